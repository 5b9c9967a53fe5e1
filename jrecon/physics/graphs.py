"""Sparse matrices on the voxels of a pore space.

A rock is mostly solid, so unknowns are numbered compactly, and each sample has matrices of another
size. On a CPU, compiling for those would take longer than the solve, so SciPy multiplies there.
On an accelerator a product is a few gathers. For that, every vector ends in spare entries that
stay zero. A missing neighbour points at the last one, and needs no mask.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._base.bits import take
from .._base.tracing import is_tracing

NONE = -1


def in_numpy() -> bool:
    return jax.default_backend() == "cpu"


def placed(tree: Any) -> Any:
    """Where the solves run."""
    return tree if in_numpy() else jax.device_put(tree)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A function of `array_module()`, which is jitted unless the solves run in NumPy."""
    jitted = jax.jit(function, **options)
    return functools.wraps(function)(lambda *x: (function if in_numpy() else jitted)(*x))


def padded_size(count: int) -> int:
    """Room for `count` unknowns and a spare, rounded so that like samples share compiled code."""
    grain = max(1 << max(count.bit_length() - 5, 0), 256)
    return (count // grain + 1) * grain


def pad(array: np.ndarray, size: int, value: float = 0) -> np.ndarray:
    widths = [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])]
    return np.pad(array, widths, constant_values=value)


def sealed(vector: Any) -> Any:
    """The vector with its last entry zero.

    XLA does not fuse through a scatter. So this also keeps it from recomputing the vector for
    each neighbour that reads it, which costs ten times the product itself.
    """
    if is_tracing():
        return vector.at[np.full(2, len(vector) - 1)].set(0, mode="promise_in_bounds")
    vector[-1] = 0
    return vector


def summed(vector: Any, bins: Any, size: int) -> Any:
    """The sum of the entries in each of `size` bins."""
    if is_tracing():
        return jnp.zeros(size, vector.dtype).at[bins].add(vector, mode="promise_in_bounds")
    return np.bincount(bins, vector, size).astype(vector.dtype)


def compressed(columns: np.ndarray, weights: np.ndarray, width: int) -> sparse.csr_array:
    """From `columns` (entries, rows) that are below `width` or `NONE`, and weights like them."""
    found = columns != NONE
    starts = np.zeros(columns.shape[1] + 1, np.int32)
    np.cumsum(found.sum(0, np.uint8), out=starts[1:])
    found = np.ascontiguousarray(found.T).ravel()
    entries = (np.broadcast_to(x, columns.shape).T.ravel()[found] for x in (weights, columns))
    return sparse.csr_array((*entries, starts), (columns.shape[1], width))


class Gathers(NamedTuple):
    """A matrix with a few entries in each row, on a device."""

    columns: Any
    """Shape (entries, rows)."""
    weights: Any
    """The same shape, or (entries, 1) if all are the same."""

    def __matmul__(self, vector: Array) -> Array:
        vector = sealed(vector)
        terms = [w * take(vector, at) for at, w in zip(self.columns, self.weights, strict=True)]
        return sealed(functools.reduce(jnp.add, terms))


def multiplier(matrix: sparse.csr_array) -> Any:
    """The matrix for `@` with padded vectors, where the solves run."""
    size, width = map(padded_size, matrix.shape or ())
    weights = matrix.data.astype(np.float32, copy=False)
    if in_numpy():
        starts = pad(matrix.indptr, size + 1, matrix.nnz)
        return sparse.csr_array((weights, matrix.indices, starts), (size, width))
    rows = _rows(matrix)
    entries = np.arange(matrix.nnz) - matrix.indptr[rows]
    columns = np.full((entries.max(initial=0) + 1, size), width - 1, np.int32)
    table = np.zeros(columns.shape, np.float32)
    columns[entries, rows], table[entries, rows] = matrix.indices, weights
    uniform = matrix.nnz > 0 and weights.min() == weights.max()
    return jax.device_put(Gathers(columns, table[:, :1] * 0 + weights[0] if uniform else table))


def _rows(matrix: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(len(matrix.indptr) - 1, dtype=np.int32), np.diff(matrix.indptr))


class Laplacian(NamedTuple):
    """A symmetric matrix on the host: its diagonal, less a weight for each pair of neighbours."""

    diagonal: np.ndarray
    links: sparse.csr_array
    places: np.ndarray
    """Grid coordinates, shape (ndim, unknowns)."""

    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of neighbours once: the lower number, the higher, and the weight."""
        rows = _rows(self.links)
        once = np.flatnonzero(self.links.indices > rows)
        return rows.take(once), self.links.indices.take(once), self.links.data.take(once)


class Grid:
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
