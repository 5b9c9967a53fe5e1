"""Sparse matrices on the voxels of a pore space.

A rock is mostly solid, so unknowns are numbered compactly, and each sample has matrices of another
size. Compiling for those would take longer than the solve, so SciPy multiplies them on the host.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

NONE = -1


def summed(vector: np.ndarray, bins: np.ndarray, size: int) -> np.ndarray:
    """The sum of the entries in each of `size` bins."""
    return np.bincount(bins, vector, size).astype(vector.dtype)


def compressed(columns: np.ndarray, weights: np.ndarray, width: int) -> scipy.sparse.csr_array:
    """From `columns` (entries, rows) that are below `width` or `NONE`, and weights like them."""
    found = columns != NONE
    starts = np.zeros(columns.shape[1] + 1, np.int32)
    np.cumsum(found.sum(0, np.uint8), out=starts[1:])
    found = np.ascontiguousarray(found.T).ravel()
    given = np.asarray(weights, np.float32), columns
    entries = (np.broadcast_to(x, columns.shape).T.ravel()[found] for x in given)
    return scipy.sparse.csr_array((*entries, starts), (columns.shape[1], width))


def _rows(matrix: scipy.sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(len(matrix.indptr) - 1, dtype=np.int32), np.diff(matrix.indptr))


class Laplacian(NamedTuple):
    """A symmetric matrix: its diagonal, less a weight for each pair of neighbours."""

    diagonal: np.ndarray
    links: scipy.sparse.csr_array
    places: np.ndarray
    """Grid coordinates, shape (ndim, unknowns)."""

    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of neighbours once: the lower number, the higher, and the weight."""
        rows = _rows(self.links)
        once = np.flatnonzero(self.links.indices > rows)
        return rows.take(once), self.links.indices.take(once), self.links.data.take(once)


class Numbering:
    """Numbers the marked points of a grid, and looks up values at their neighbours."""

    def __init__(self, marked: np.ndarray, first: int = 0) -> None:
        self.places = np.array(np.nonzero(marked), np.int32)
        self.count = self.places.shape[1]
        self.numbers = np.full(marked.shape, NONE, np.int32)
        self.numbers[marked] = np.arange(first, first + self.count, dtype=np.int32)

    def around(self, values: np.ndarray, beyond: int, steps: Sequence[np.ndarray]) -> np.ndarray:
        """`values` at each step from each point, and `beyond` outside their grid."""
        framed = np.pad(values, 1, constant_values=beyond)
        strides = np.cumprod((1, *framed.shape[:0:-1]))[::-1]
        flat, found = strides @ self.places, np.empty((len(steps), self.count), values.dtype)
        for step, row in zip(steps, found, strict=True):
            framed.ravel()[(step + 1) @ strides :].take(flat, out=row, mode="clip")
        return found


def face_steps(ndim: int) -> list[np.ndarray]:
    """Back and forth along axis 0, then along axis 1, and so on."""
    return [sign * step for step in np.eye(ndim, dtype=int) for sign in (-1, 1)]


def turned(pores: np.ndarray, sizes: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """An image and its voxel sizes, with that axis first."""
    order = [axis, *(other for other in range(pores.ndim) if other != axis)]
    return np.ascontiguousarray(pores.transpose(order)), sizes[order]
