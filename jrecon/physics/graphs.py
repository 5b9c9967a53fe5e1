"""Sparse matrices on the voxels of a pore space, stored so that a product is a few gathers.

A rock is mostly solid, so unknowns are numbered compactly. Every vector ends in spare entries
that stay zero. A missing neighbour points at the last one, and needs no mask.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._base.bits import take

NONE = -1


def padded_size(count: int) -> int:
    """Room for `count` unknowns and a spare, rounded so that like samples share compiled code."""
    grain = max(1 << max(count.bit_length() - 5, 0), 256)
    return (count // grain + 1) * grain


def pad(array: np.ndarray, size: int, value: float = 0) -> np.ndarray:
    widths = [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])]
    return np.pad(array, widths, constant_values=value)


def sealed(vector: Array) -> Array:
    """The vector with its last entry zero.

    XLA does not fuse through a scatter. So this also keeps it from recomputing the vector for
    each neighbour that reads it, which costs ten times the product itself.
    """
    return vector.at[np.full(2, len(vector) - 1)].set(0, mode="promise_in_bounds")


class Rows(NamedTuple):
    """A matrix with a few entries in each row."""

    columns: Array
    """Shape (entries, rows)."""
    weights: Array
    """The same shape, or (entries, 1) if all rows have the same."""

    @classmethod
    def of(cls, columns: np.ndarray, weights: np.ndarray, width: int) -> "Rows":
        """From columns that are below `width`, or `NONE`."""
        size, spare = padded_size(columns.shape[1]), padded_size(width) - 1
        # Unsigned, `NONE` is the largest number.
        columns = pad(np.asarray(columns, np.int32), size, NONE).view(np.uint32)
        columns = np.minimum(columns, spare, out=columns).view(np.int32)
        weights = weights if weights.shape[1] == 1 else pad(weights, size)
        return cls(*jax.device_put((columns, np.asarray(weights, "f4"))))

    def __call__(self, vector: Array) -> Array:
        vector = sealed(vector)
        terms = [w * take(vector, at) for at, w in zip(self.columns, self.weights, strict=True)]
        return sealed(functools.reduce(jnp.add, terms))


class Laplacian(NamedTuple):
    """A symmetric matrix on the host: its diagonal, less a weight for each pair of neighbours."""

    diagonal: np.ndarray
    neighbours: np.ndarray
    """Shape (entries, unknowns), with `NONE` for no neighbour."""
    weights: np.ndarray
    places: np.ndarray
    """Grid coordinates, shape (ndim, unknowns)."""

    @classmethod
    def from_sparse(cls, matrix: sparse.csr_array, places: np.ndarray) -> "Laplacian":
        diagonal = matrix.diagonal()
        links = sparse.csr_array(sparse.diags_array(diagonal) - matrix)
        links.eliminate_zeros()
        lengths = np.diff(links.indptr)
        rows = np.repeat(np.arange(len(diagonal)), lengths)
        entries = np.arange(links.nnz) - links.indptr[rows]
        neighbours = np.full((max(lengths.max(initial=0), 1), len(diagonal)), NONE, np.int32)
        weights = np.zeros(neighbours.shape, np.float32)
        neighbours[entries, rows], weights[entries, rows] = links.indices, links.data
        return cls(diagonal, neighbours, weights, places)

    def edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of neighbours once: the lower number, the higher, and the weight."""
        own, found = np.arange(len(self.diagonal), dtype=np.int32), []
        for neighbours, weights in zip(self.neighbours, self.weights, strict=True):
            lower = np.flatnonzero(neighbours > own)
            found.append((lower.astype(np.int32), neighbours.take(lower), weights.take(lower)))
        lower, higher, weights = map(np.concatenate, zip(*found, strict=True))
        return lower, higher, weights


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
