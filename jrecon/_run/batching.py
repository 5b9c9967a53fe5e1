"""Keep several batches under way, report progress, and store checkpoints now and then."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import numpy as np

from .._base.threads import cores, submit
from .checkpoints import Checkpoint
from .driver import Driver, Position

_SLICE = 0.1
"""Seconds that a thread runs a batch before it reports back."""


@dataclasses.dataclass(eq=False)
class _Batch:
    indices: np.ndarray
    position: Position
    stored: float = dataclasses.field(default_factory=time.monotonic)
    future: Future[Position] | None = None


def run_batches(
    driver: Driver,
    batches: Iterable[np.ndarray],
    checkpoint: Checkpoint | None,
    progress: Callable[[float], object],
) -> Generator[tuple[np.ndarray, Position], None, None]:
    """Yield the finished batches in order. `progress` gets the number done, with fractions."""
    waiting, done, threads = iter(batches), 0, driver.placement.threads
    active: list[_Batch] = []
    compiling = False
    seconds = min(_SLICE, checkpoint.interval) if checkpoint else _SLICE

    def work(indices: np.ndarray, position: Position) -> Position:
        deadline = time.monotonic() + seconds
        while True:
            position = driver.advance(indices, position, seconds)
            if driver.finished(position) or time.monotonic() >= deadline:
                return position

    def moved(batch: _Batch, position: Position) -> None:
        batch.position, batch.future = position, None
        if checkpoint and time.monotonic() - batch.stored >= checkpoint.interval:
            checkpoint.store(batch.indices, position, driver)
            batch.stored = time.monotonic()

    def busy() -> list[_Batch]:
        return [batch for batch in active if not driver.finished(batch.position)]

    pool, compilers = ThreadPoolExecutor(threads), ThreadPoolExecutor(cores())
    try:
        while True:
            # A finished batch may wait for an earlier one, while its thread takes the next.
            free = min(threads - len(busy()), 2 * threads - 1 - len(active))
            for indices in itertools.islice(waiting, free):
                stored = checkpoint.restore(indices, driver) if checkpoint else None
                active.append(_Batch(indices, stored or driver.at_start(indices)))
                if not (compiling or driver.finished(active[-1].position)):
                    driver.compile_ahead(compilers, indices, active[-1].position)
                    compiling = True
            if not active:
                return
            for batch in busy():
                if threads == 1:
                    moved(batch, driver.advance(batch.indices, batch.position, seconds))
                elif batch.future is None:
                    batch.future = submit(pool, work, batch.indices, batch.position)
            if not driver.finished(active[0].position):
                wait([batch.future for batch in active if batch.future], None, FIRST_COMPLETED)
                for batch in active:
                    if batch.future and batch.future.done():
                        moved(batch, batch.future.result())
            progress(done + sum(driver.share_done(batch.position) for batch in active))
            if driver.finished(active[0].position):
                yield active[0].indices, active[0].position
                done, active, batch = done + 1, active[1:], None
    except BaseException:
        for batch in active:
            if checkpoint and batch.position.carried is not None:
                with contextlib.suppress(OSError):
                    checkpoint.store(batch.indices, batch.position, driver)
        raise
    finally:
        for each in (compilers, pool):
            each.shutdown(cancel_futures=True)
