"""Arrays of which only the part that is asked for is read, so that a scan may exceed memory."""

import contextlib
import math
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .dataset import Window
from .limits import check_length

_BLOCK = 1 << 24
DEFLATE = 1032
"""The most bytes that deflate packs into one."""

Opener = Callable[[], contextlib.AbstractContextManager[Any]]
"""Gives a stream at the first voxel, with `read`, `tell`, and a `seek` that need only go ahead."""


class Lazy:
    def __init__(self, shape: Sequence[int], dtype: Any, read: Callable[[Window], Any]) -> None:
        """`read` gets a slice for each axis, with both its ends."""
        self.shape, self.dtype, self._read = tuple(map(int, shape)), np.dtype(dtype), read

    def __getitem__(self, window: Window) -> np.ndarray:
        return self._read(window)


def whole(shape: Sequence[int]) -> Window:
    return tuple(slice(0, side) for side in shape)


def sides(window: Window) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in window)


def transposed(pixels: Any) -> Lazy:
    return Lazy(pixels.shape[::-1], pixels.dtype, lambda window: pixels[window[::-1]].T)


def stacked(shape: Sequence[int], lead: int, dtype: Any, layer: Callable[..., Any]) -> Lazy:
    """`layer` gets a flat index into the first `lead` axes, and a window on the others."""

    def read(window: Window) -> np.ndarray:
        found = np.empty(sides(window), dtype)
        for place in np.ndindex(found.shape[:lead]):
            at = [part.start + n for part, n in zip(window, place, strict=False)]
            found[place] = layer(_flat(at, shape), window[lead:])
        return found

    return Lazy(shape, dtype, read)


def sequential(opener: Opener, shape: Sequence[int], dtype: Any, most_bytes: float) -> Lazy:
    """Voxels in C order. `most_bytes` is what their file could hold if it is whole."""
    size = np.dtype(dtype).itemsize
    check_length(shape, size, most_bytes)
    # Entries of this axis are read in runs. What lies in one entry is cut once it is read.
    axis = next(n for n in range(len(shape)) if math.prod(shape[n + 1 :]) * size <= _BLOCK)
    entry = math.prod(shape[axis + 1 :]) * size

    def read(window: Window) -> np.ndarray:
        found, run = np.empty(sides(window), dtype), _BLOCK // max(entry, 1)
        with opener() as stream:
            first = stream.tell()
            for place in np.ndindex(found.shape[:axis]):
                for done in range(0, found.shape[axis], run):
                    count = min(run, found.shape[axis] - done)
                    at = [part.start + n for part, n in zip(window, (*place, done), strict=False)]
                    stream.seek(first + _flat(at, shape) * entry)
                    if len(data := stream.read(count * entry)) < count * entry:
                        raise ValueError("it ends before its voxels do")
                    block = np.frombuffer(data, dtype).reshape(count, *shape[axis + 1 :])
                    found[*place, done : done + count] = block[:, *window[axis + 1 :]]
            stream.read(1)  # At its end, a compressed stream tests its checksum.
        return found

    return Lazy(shape, dtype, read)


def in_file(path: Path, offset: int, shape: Sequence[int], dtype: Any) -> Lazy:
    return sequential(lambda: at(path, offset), shape, dtype, path.stat().st_size - offset)


@contextlib.contextmanager
def at(path: Path, offset: int) -> Iterator[Any]:
    with path.open("rb") as file:
        file.seek(offset)
        yield file


class Pieces(contextlib.AbstractContextManager):
    """A stream of the bytes that a generator yields."""

    def __init__(self, pieces: Generator[bytes, None, None]) -> None:
        self._pieces, self._held, self._place = pieces, bytearray(), 0

    def read(self, count: int) -> bytearray:
        while len(self._held) < count and (piece := next(self._pieces, None)) is not None:
            self._held += piece
        data = self._held[:count]
        del self._held[:count]
        self._place += len(data)
        return data

    def seek(self, place: int) -> None:
        while self._place < place and self.read(min(place - self._place, _BLOCK)):
            pass

    def tell(self) -> int:
        return self._place

    def __exit__(self, *_: object) -> None:
        self._pieces.close()


def inflated(path: Path, offset: int, skip: int = 0) -> Generator[bytes, None, None]:
    """What zlib or gzip packed, from byte `skip` of it."""
    with at(path, offset) as file:
        inflater = zlib.decompressobj(47)
        while not inflater.eof:
            packed = inflater.unconsumed_tail or file.read(1 << 16)
            if not (piece := inflater.decompress(packed, _BLOCK)) and not packed:
                raise ValueError("its compressed voxels end early")
            yield piece[skip:]
            skip = max(skip - len(piece), 0)


def _flat(place: Sequence[int], shape: Sequence[int]) -> int:
    index = 0
    for at, side in zip(place, shape, strict=False):
        index = index * side + at
    return index
