"""A folder with one file for each batch that is under way, from which a run goes on."""

import contextlib
import dataclasses
import functools
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.errors import InputError, check_non_negative
from .._files.archive import read_archive, write_archive
from .._files.atomic import check_folder, replacing
from . import kernels
from .driver import Driver, Position, Row, Watch

VERSION = 1
_KIND = "checkpoint"
_DEEPEST = 24


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str], interval: float, digest: str) -> None:
        """`digest` stands for all that decides the samples. Files with another are refused."""
        check_non_negative("checkpoint_interval", interval)
        self.folder, self.interval, self._digest = Path(folder), interval, digest
        check_folder(self.folder)
        self.batch_size = None
        """That of the stored batches, if there are any."""
        for path in sorted(self.folder.glob("batch-*.npz")):
            contents, _ = read_archive(path, {_KIND: VERSION}, with_arrays=False)
            if contents["digest"] != digest:
                raise InputError(
                    f"The checkpoint in {folder} is from other settings: its target, shape, "
                    "method, key or count differs. Go back to those, or remove the folder."
                )
            self.batch_size = len(contents["indices"])

    def store(self, indices: np.ndarray, position: Position) -> None:
        leaves = [
            jax.random.key_data(leaf) if _is_key(leaf) else leaf
            for leaf in jax.tree.leaves(position.carried)
        ]
        arrays = {f"carried{place}": leaf for place, leaf in enumerate(leaves)}
        arrays |= {"reasons": position.reasons}
        arrays |= {
            f"watch.{k}": v for k, v in zip(Watch._fields, position.watch or (), strict=False)
        }
        arrays |= {
            f"row.{name}": [getattr(r, name) for r in position.history] for name in Row._fields
        }
        contents = {"digest": self._digest, "indices": indices.tolist(), "stage": position.number}
        self.folder.mkdir(exist_ok=True)
        with replacing(self._path(indices)) as file:
            write_archive(file, _KIND, VERSION, contents, arrays, compress=False)

    def restore(self, indices: np.ndarray, driver: Driver) -> Position | None:
        if not self._path(indices).exists():
            return None
        contents, arrays = read_archive(self._path(indices), {_KIND: VERSION})
        if contents["indices"] != indices.tolist():
            return None
        number, carried, watch = contents["stage"], arrays["carried0"], None
        if "watch.steps" in arrays:
            watch = Watch(*(arrays[f"watch.{name}"] for name in Watch._fields))
            blanks, structure = jax.tree.flatten(driver.blank_states(indices, number))
            stored = (arrays[f"carried{place}"] for place in range(len(blanks)))
            leaves = [
                jax.random.wrap_key_data(jnp.asarray(leaf), impl=driver.key_kind)
                if _is_key(blank)
                else leaf
                for blank, leaf in zip(blanks, stored, strict=True)
            ]
            carried = kernels.placed(structure.unflatten(leaves), driver.mesh, True)
        history = tuple(map(Row, *(arrays[f"row.{name}"] for name in Row._fields)))
        return Position(number, carried, watch, history, arrays["reasons"])

    def drop(self, indices: np.ndarray) -> None:
        self._path(indices).unlink(missing_ok=True)

    def close(self) -> None:
        """Remove the folder, unless something is left in it."""
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def _path(self, indices: np.ndarray) -> Path:
        return self.folder / f"batch-{indices[0]}.npz"


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def digest_of(*settings: Any) -> str:
    """A checksum that is the same in another process.

    A function counts by its name and by what it closes over, so a change in its code goes unseen.
    """
    checksum = hashlib.sha256()
    for part in _parts(settings, _DEEPEST):
        checksum.update(part.encode() + b"\0" if isinstance(part, str) else part.tobytes())
    return checksum.hexdigest()


def _parts(value: Any, depth: int) -> Iterator[str | np.ndarray]:
    inner: Any = ()
    if value is None or isinstance(value, bool | int | float | str):
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(jax.random.key_data(value) if _is_key(value) else value)  # pyright: ignore
        yield from (f"{array.dtype}{array.shape}", array)
    elif isinstance(value, list | tuple | dict):
        yield str(len(value))
        inner = value.items() if isinstance(value, dict) else value
    else:
        yield getattr(value, "__qualname__", type(value).__qualname__)
        if isinstance(value, functools.partial):
            inner = value.func, value.args, value.keywords
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            inner = [getattr(value, field.name) for field in dataclasses.fields(value)]
        else:
            inner = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
    for item in inner if depth else ():
        yield from _parts(item, depth - 1)
