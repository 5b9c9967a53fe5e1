"""`reconstruct` and `stream`: run a request batch by batch, and hand over the samples."""

import contextlib
import io
import os
from collections.abc import Callable, Collection, Generator, Iterator, Sequence

import jax
import numpy as np
from jax import Array

from .._base.image import Images
from .._base.memory import host_memory, require_memory
from .._targets.target import Target
from ..methods.base import AbstractMethod
from . import devices
from .batching import run_batches
from .checkpoints import Checkpoint, digest_of
from .driver import REASONS, Driver, Position, Row
from .request import Fixed, Request, Start
from .result import Result, stack_histories

Progress = Callable[[float], object]
Folder = str | os.PathLike[str] | None

_HISTORIES = ("energy", "proposals", "level")


def reconstruct(
    reference: Target | Images,
    shape: Sequence[int] | None = None,
    *,
    key: Array,
    method: AbstractMethod | None = None,
    count: int = 1,
    periodic: bool = True,
    start: Start = None,
    fixed: Fixed = None,
    batch_size: int | None = None,
    progress: Progress | None = None,
    checkpoint: Folder = None,
    checkpoint_interval: float = 30,
    distributed: bool = True,
) -> Result:
    """Make `count` samples with the statistics of `reference`.

    Args:
        reference: a `Target`, or an image, array or list of them, on which the method measures
            its default descriptors. A 2D reference with a 3D `shape` is taken as isotropic.
        shape: sides in array order; by default the reference's.
        key: a JAX key. Sample i is drawn from the key and i alone.
        method: `Gaussian()`, `Annealing()` and so on; by default `Auto()`.
        periodic: whether samples wrap round at their borders.
        start: labels that every chain begins from, or a method that makes each chain its own.
        fixed: hard data: the label of each voxel that must not change, and -1 elsewhere.
        batch_size: samples made at once, under `vmap` and over all local devices. By default it
            is sized to their memory.
        progress: called now and then with the share of the work done.
        checkpoint: a folder in which the run is stored as it goes. If the run is cut off, the
            same call goes on from there, and ends in the same samples.
        checkpoint_interval: the seconds between checkpoints.
        distributed: under `jax.distributed`, share out an ensemble that all processes ask for.
            Each must then make this call, and gets all samples.
    """
    request = Request.check(reference, shape, key, method, count, periodic, start, fixed)
    require_memory(
        count * request.problem.size,
        host_memory(),
        f"A set of {count} samples",
        "Use jrecon.stream, which yields them one at a time.",
    )
    job = _Job(request, batch_size, checkpoint, checkpoint_interval, distributed)
    samples = np.zeros((count, *request.problem.shape), np.uint8)
    traces: dict[int, list] = {}
    for one in job.run(progress, (), keep=True):
        samples[one.indices[0]] = one.samples[0]
        traces[one.indices[0]] = [*(getattr(one, name)[0] for name in _HISTORIES), *one.stop_reason]
    if job.shared:
        _gather(samples, traces)
    job.forget()
    *histories, reasons = zip(*(traces[index] for index in range(count)), strict=True)
    energy, proposals, level = map(stack_histories, histories)
    target, indices = request.problem.target, tuple(range(count))
    return Result(samples, energy, proposals, level, job.levels, reasons, target, indices)


def stream(
    reference: Target | Images,
    shape: Sequence[int] | None = None,
    *,
    key: Array,
    method: AbstractMethod | None = None,
    count: int = 1,
    periodic: bool = True,
    start: Start = None,
    fixed: Fixed = None,
    batch_size: int | None = None,
    progress: Progress | None = None,
    checkpoint: Folder = None,
    checkpoint_interval: float = 30,
    distributed: bool = True,
    skip: Collection[int] = (),
) -> Generator[Result, None, None]:
    """As `reconstruct`, but yield one `Result` per sample, so that memory does not grow.

    Under `jax.distributed`, each process yields its own share; see `Result.indices`. A checkpoint
    does not keep samples that have been yielded. To go on without them, give their numbers as
    `skip`.
    """
    request = Request.check(reference, shape, key, method, count, periodic, start, fixed)
    job = _Job(request, batch_size, checkpoint, checkpoint_interval, distributed)
    return job.run(progress, skip, keep=False)


class _Job:
    """This process's share of a request, planned and placed."""

    def __init__(
        self,
        request: Request,
        batch_size: int | None,
        folder: Folder,
        interval: float,
        distributed: bool,
    ) -> None:
        together = distributed and request.count > 1 and jax.process_count() > 1
        digest = digest_of(request) if together or folder is not None else ""
        self.shared = together and devices.all_agree(digest)
        first, stride = (jax.process_index(), jax.process_count()) if self.shared else (0, 1)
        self._own, self._target = range(first, request.count, stride), request.problem.target
        self._checkpoint = None if folder is None else Checkpoint(folder, interval, digest)
        if batch_size is None and self._checkpoint:
            batch_size = self._checkpoint.batch_size
        self._placement = devices.place(batch_size, max(len(self._own), 1), request.memory)
        self._driver = Driver(request.plan(), request.key, self._placement.mesh)
        self.levels = tuple(plan.level for plan in self._driver.plans if plan.level)

    def run(
        self, progress: Progress | None, skip: Collection[int], keep: bool
    ) -> Generator[Result, None, None]:
        """With `keep`, finished batches stay in the checkpoint."""
        skip = frozenset(skip)
        total = sum(1 for _ in self._batches(skip))

        def report(done: float) -> None:
            if progress is not None:
                progress(min(done / total, 1))

        batches, checkpoint = self._batches(skip), self._checkpoint
        finished = run_batches(self._driver, batches, self._placement.lanes, checkpoint, report)
        with contextlib.closing(finished):
            for indices, position in finished:
                if checkpoint and keep:
                    checkpoint.store(indices, position)
                for place, index in enumerate(np.unique(indices).tolist()):
                    if index not in skip:
                        yield self._result(position, place, index)
                if checkpoint and not keep:
                    checkpoint.drop(indices)
                del position
        if not keep:
            self.forget()

    def forget(self) -> None:
        if self._checkpoint:
            for indices in self._batches(frozenset()):
                self._checkpoint.drop(indices)
            self._checkpoint.close()

    def _batches(self, skip: frozenset[int]) -> Iterator[np.ndarray]:
        """The last is filled up with repeats, so that one compilation serves all."""
        size = self._placement.batch_size
        for first in range(0, len(self._own), size):
            some = self._own[first : first + size]
            if not skip.issuperset(some):
                yield np.array([*some, *[some[-1]] * size])[:size]

    def _result(self, position: Position, place: int, index: int) -> Result:
        rows = [row for row in position.history if row.running[place]]
        level, energy, proposals = (
            np.array([[getattr(row, name)[place] for row in rows]], kind)
            for name, kind in zip(Row._fields, (int, float, np.int64), strict=False)
        )
        samples, reason = position.carried[place : place + 1], REASONS[position.reasons[place]]
        return Result(
            samples,
            energy,
            proposals.cumsum(1),
            level,
            self.levels,
            (reason,),
            self._target,
            (index,),
        )


def _gather(samples: np.ndarray, traces: dict[int, list]) -> None:
    """Add what the other processes made, in rounds of one sample each."""
    for first in range(0, len(samples), jax.process_count()):
        own, message = first + jax.process_index(), io.BytesIO()
        if own < len(samples):
            np.savez(message, samples[own], *traces[own])
        for index, received in enumerate(devices.exchange(message.getvalue()), first):
            if received:
                samples[index], *histories, reason = np.load(io.BytesIO(received)).values()
                traces[index] = [*histories, str(reason)]
