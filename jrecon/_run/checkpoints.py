"""A folder with one file for each batch that is under way, from which a run goes on.

A file always holds the batch's latest images. If the sampler is still the one that wrote it, the
chains go on exactly from their states. If an upgrade has changed it, they start from those images.
"""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.errors import InputError, check_non_negative, warn
from .._base.fingerprint import fingerprint, is_key
from .._files.archive import read_archive, read_version, write_archive
from .._files.atomic import check_folder, replacing, retried
from ..methods.stopping import Convergence
from . import checkpoints_v1, kernels
from .driver import Driver, Position, Record
from .request import Request

VERSION = 2
_KIND = "checkpoint"


class Writer:
    """A write that fails is a warning, once, and leaves the file before."""

    def __init__(self, folder: Path) -> None:
        check_folder(folder)
        self._folder, self._failing = folder, False

    def write(self, path: Path, kind: str, version: int, contents: Any, arrays: Any) -> None:
        try:
            self._folder.mkdir(exist_ok=True)
            with replacing(path) as file:
                write_archive(file, kind, version, contents, arrays, compress=False)
        except OSError as error:
            failed, self._failing = self._failing, True
            if not failed:
                warn(
                    f"A checkpoint could not be written to {self._folder}: {error.strerror}. The "
                    "run goes on, with the checkpoint before, and will try again."
                )
        else:
            self._failing = False


class Checkpoint:
    def __init__(
        self,
        folder: str | os.PathLike[str],
        interval: float,
        request: Request,
        vouched: bool,
        writes: bool,
    ) -> None:
        """Files of another request are refused, unless the caller has `vouched` for them.

        Of processes that share their samples, only one `writes`.
        """
        check_non_negative("checkpoint_interval", interval)
        self.folder, self.interval, self._request = Path(folder), interval, request
        self._digest, self._writes = request.digest, writes
        self._writer = Writer(self.folder)
        self.batch_size = None
        """That of the stored batches, if there are any."""
        for path in sorted(self.folder.glob("batch-*.npz")):
            contents, _ = read_archive(path, {_KIND: VERSION}, with_arrays=False)
            known = self._old_digests if read_version(path) == 1 else [self._digest]
            if not vouched and contents["digest"] not in known:
                raise InputError(
                    f"The checkpoint in {folder} is from other settings: its target, shape, "
                    "method, key or count differs. Go back to those, or remove the folder."
                )
            self.batch_size = len(contents["indices"])

    def store(self, indices: np.ndarray, position: Position, driver: Driver) -> None:
        if not self._writes:
            return
        arrays = {"labels": position.labels, "reasons": position.reasons}
        if position.reached is not None:
            arrays["reached"] = position.reached
        for name in Record._fields:
            arrays[f"history.{name}"] = [getattr(record, name) for record in position.history]
        if position.convergence is not None:
            arrays |= {f"convergence.{k}": v for k, v in position.convergence._asdict().items()}
            for place, leaf in enumerate(jax.tree.leaves(position.carried)):
                if leaf is not position.labels:
                    arrays[f"state{place}"] = jax.random.key_data(leaf) if is_key(leaf) else leaf
        contents = {
            "digest": self._digest,
            "indices": indices.tolist(),
            "stage": position.stage,
            "finished": driver.finished(position),
            **_sampler_at(driver, position.stage),
        }
        self._writer.write(self._path(indices), _KIND, VERSION, contents, arrays)

    def restore(self, indices: np.ndarray, driver: Driver) -> Position | None:
        if not (path := self._path(indices)).exists():
            return None
        contents, arrays = read_archive(path, {_KIND: VERSION})
        if contents["indices"] != indices.tolist():
            return None
        number = contents["stage"]
        now = _sampler_at(driver, number)
        if read_version(path) == 1:
            # Its stages are today's, but its target may have had other lags.
            same = contents["digest"] == self._old_digests[0]
            contents = now | {"finished": number == len(driver.stages)}
            contents["chain"] = now["chain"] if same else None
            arrays = checkpoints_v1.upgraded(arrays)
        history = tuple(map(Record, *(arrays[f"history.{name}"] for name in Record._fields)))
        position = Position(
            number, arrays["labels"], None, history, arrays["reasons"], arrays.get("reached")
        )
        if contents["finished"]:
            return position._replace(stage=len(driver.stages))
        if contents["stages"] != now["stages"]:
            return _on_its_level(position, driver)
        if "convergence.steps" not in arrays or contents["chain"] != now["chain"]:
            return position
        states = _states(arrays, driver.blank_states(indices, number), driver)
        convergence = Convergence(*(arrays[f"convergence.{name}"] for name in Convergence._fields))
        if states is None:
            return position
        return position._replace(carried=states, convergence=convergence)

    def drop(self, indices: np.ndarray) -> None:
        if self._writes:
            with contextlib.suppress(OSError):
                retried(lambda: self._path(indices).unlink(missing_ok=True))

    def close(self) -> None:
        """Remove the folder, unless something is left in it."""
        if self._writes:
            with contextlib.suppress(OSError):
                self.folder.rmdir()

    @functools.cached_property
    def _old_digests(self) -> list[str]:
        return checkpoints_v1.digests(self._request)

    def _path(self, indices: np.ndarray) -> Path:
        return self.folder / f"batch-{indices[0]}.npz"


def _sampler_at(driver: Driver, number: int) -> dict[str, Any]:
    """What a stored position at this stage rests on."""
    stages = [type(stage).__name__ for stage in driver.stages]
    levels = [list(chain.problem.shape) for chain in driver.chains.values()]
    chain = driver.chains.get(number)
    wanted = chain and [(term.value, term.full_weight) for term in chain.problem.target.terms]
    return {"stages": [stages, levels], "chain": fingerprint(wanted)}


def _states(arrays: dict[str, np.ndarray], blanks: Any, driver: Driver) -> Any:
    """The stored states; None if they are not of the form that the chain has now."""
    leaves = []
    for place, blank in enumerate(jax.tree.leaves(blanks)):
        leaf = arrays["labels"] if blank is blanks.labels else arrays.get(f"state{place}")
        if leaf is not None and is_key(blank) and leaf.dtype == np.uint32:
            leaf = jax.random.wrap_key_data(jnp.asarray(leaf), impl=jax.random.key_impl(driver.key))
        if leaf is None or (leaf.shape, leaf.dtype) != (blank.shape, blank.dtype):
            return None
        leaves.append(leaf)
    states = jax.tree.unflatten(jax.tree.structure(blanks), leaves)
    return states if driver.mesh is None else kernels.sharded(states, driver.mesh)


def _on_its_level(position: Position, driver: Driver) -> Position | None:
    """For a sampler with other stages: its first chain on images of the stored shape."""
    for number, chain in driver.chains.items():
        if chain.problem.shape == position.labels.shape[1:]:
            return position._replace(stage=number, history=())
    warn("The method no longer has the level that a checkpoint is at, so that batch starts afresh.")
    return None
