"""Keep several batches under way, report progress, and store checkpoints now and then."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import jax
import numpy as np

from .checkpoints import Checkpoint
from .driver import Driver, Position

_SLICE = 0.1
"""Seconds that a thread runs a batch before it reports back."""


@dataclasses.dataclass(eq=False)
class _Lane:
    indices: np.ndarray
    position: Position
    stored: float = dataclasses.field(default_factory=time.monotonic)
    future: Future[Position] | None = None


def run_batches(
    driver: Driver,
    batches: Iterable[np.ndarray],
    lanes: int,
    checkpoint: Checkpoint | None,
    progress: Callable[[float], object],
) -> Generator[tuple[np.ndarray, Position], None, None]:
    """Yield the finished batches in order. `progress` gets the number done, with fractions."""
    waiting, done = iter(batches), 0
    active: list[_Lane] = []
    x64, device = (jax.config.values[name] for name in ("jax_enable_x64", "jax_default_device"))
    seconds = min(_SLICE, checkpoint.interval) if checkpoint else _SLICE

    def work(indices: np.ndarray, position: Position) -> Position:
        deadline = time.monotonic() + seconds
        # What a context manager sets in JAX holds in its own thread only.
        with jax.enable_x64(x64), jax.default_device(device):
            while True:
                position = driver.advance(indices, position)
                if driver.finished(position) or time.monotonic() >= deadline:
                    return position

    def moved(lane: _Lane, position: Position) -> None:
        lane.position, lane.future = position, None
        if checkpoint and time.monotonic() - lane.stored >= checkpoint.interval:
            checkpoint.store(lane.indices, position)
            lane.stored = time.monotonic()

    def busy() -> list[_Lane]:
        return [lane for lane in active if not driver.finished(lane.position)]

    pool = ThreadPoolExecutor(lanes)
    try:
        while True:
            # A finished batch may wait for an earlier one, while its thread takes the next.
            free = min(lanes - len(busy()), 2 * lanes - 1 - len(active))
            for indices in itertools.islice(waiting, free):
                stored = checkpoint.restore(indices, driver) if checkpoint else None
                active.append(_Lane(indices, stored or driver.begin(indices)))
            if not active:
                return
            for lane in busy():
                if lanes == 1:
                    moved(lane, driver.advance(lane.indices, lane.position))
                elif lane.future is None:
                    lane.future = pool.submit(work, lane.indices, lane.position)
            if not driver.finished(active[0].position):
                wait([lane.future for lane in active if lane.future], None, FIRST_COMPLETED)
                for lane in active:
                    if lane.future and lane.future.done():
                        moved(lane, lane.future.result())
            progress(done + sum(driver.share_done(lane.position) for lane in active))
            if driver.finished(active[0].position):
                yield active[0].indices, active[0].position
                done, active, lane = done + 1, active[1:], None
    except BaseException:
        for lane in active:
            if checkpoint and (lane.position.number or lane.position.watch):
                with contextlib.suppress(OSError):
                    checkpoint.store(lane.indices, lane.position)
        raise
    finally:
        pool.shutdown(cancel_futures=True)
