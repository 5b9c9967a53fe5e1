"""An approximate inverse of a Laplacian: one W-cycle of aggregation multigrid.

An aggregate is a connected piece of a 2 x 2 (x 2) block. Pores on the two sides of a thin wall
therefore never merge, which is what slows geometric multigrid down on a rock.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.bits import take
from .graphs import NONE, Laplacian, Rows, pad, padded_size, sealed

_DAMPING = 0.85
_DIRECT = 500
_ANCHOR = 0.2
_MOST_LOOSE = 0.05
# Piecewise constant corrections are about twice too stiff, and so are scaled up.
_OVER_CORRECTION = 1.8


class Operator(NamedTuple):
    """A Laplacian on the device."""

    diagonal: Array
    links: Rows

    @classmethod
    def of(cls, matrix: Laplacian) -> "Operator":
        count = len(matrix.diagonal)
        diagonal = pad(matrix.diagonal.astype(np.float32), padded_size(count), 1)
        return cls(jax.device_put(diagonal), Rows.of(matrix.neighbours, matrix.weights, count))

    def __call__(self, vector: Array) -> Array:
        return self.diagonal * vector - self.links(vector)


class Multigrid(NamedTuple):
    """Symmetric and positive definite, as MINRES needs its preconditioner to be."""

    operators: list[Operator]
    """Finest first."""
    parents: list[Array]
    inverse: Array
    """Of the coarsest matrix, which is not among `operators`; or, if flat, of its diagonal."""

    @classmethod
    def of(cls, matrix: Laplacian) -> "Multigrid":
        operators, parents = [], []
        while not operators or not (len(matrix.diagonal) <= _DIRECT or _is_anchored(matrix)):
            operators.append(Operator.of(matrix))
            parent, matrix = _coarsen(matrix)
            spare = padded_size(len(matrix.diagonal)) - 1
            parent = pad(parent, len(operators[-1].diagonal), NONE)
            parents.append(jax.device_put(np.where(parent == NONE, spare, parent).astype("i4")))
        count = len(matrix.diagonal)
        inverse = 1 / matrix.diagonal
        if count <= _DIRECT:
            dense = np.diag(matrix.diagonal).astype(float)
            lower, higher, weights = matrix.edges()
            dense[lower, higher] = dense[higher, lower] = -weights
            inverse = np.linalg.inv(dense)
        inverse = np.pad(inverse, (0, padded_size(count) - count))
        return cls(operators, parents, jax.device_put(inverse.astype("f4")))

    def __call__(self, load: Array, level: int = 0) -> Array:
        if level == len(self.operators) and self.inverse.ndim == 1:
            return self.inverse * load
        if level == len(self.operators):
            return jnp.matmul(self.inverse, load, precision="highest")
        operator, parent = self.operators[level], self.parents[level]
        guess = _DAMPING * load / operator.diagonal
        left = (1 - _DAMPING) * load + operator.links(guess)
        size = len([*self.parents, self.inverse][level + 1])
        summed = jnp.zeros(size, load.dtype).at[parent].add(left, mode="promise_in_bounds")
        coarse = sealed(self._twice(sealed(summed), level + 1))
        guess = sealed(guess + _OVER_CORRECTION * take(coarse, parent))
        return (1 - _DAMPING) * guess + _DAMPING * (
            load + operator.links(guess)
        ) / operator.diagonal

    def _twice(self, load: Array, level: int) -> Array:
        if level == len(self.operators):
            return self(load, level)

        def improve(turn: Array, guess: Array) -> Array:
            left = lax.cond(turn, lambda: load - self.operators[level](guess), lambda: load)
            return guess + self(left, level)

        return lax.fori_loop(0, 2, improve, jnp.zeros_like(load))


@jax.jit
def cycle(multigrid: Multigrid, load: Array) -> Array:
    """Compiled apart, it serves every matrix on one pore space, and every use of each."""
    return multigrid(load)


def _is_anchored(matrix: Laplacian) -> bool:
    """Whether walls hold nearly every unknown, so that its diagonal is a fair inverse."""
    held = 1 - matrix.weights.sum(0) / matrix.diagonal
    return bool(np.mean(held < _ANCHOR) < _MOST_LOOSE)


def _coarsen(matrix: Laplacian) -> tuple[np.ndarray, Laplacian]:
    """The aggregate of each unknown, and the Galerkin matrix of the aggregates."""
    count = len(matrix.diagonal)
    edges, places = matrix.edges(), matrix.places >> 1
    block = np.ravel_multi_index(tuple(places), places.max(1) + 1).astype(np.int32)
    inner = block.take(edges[0]) == block.take(edges[1])
    within, between = ([x.take(at) for x in edges] for at in map(np.flatnonzero, (inner, ~inner)))
    joins = sparse.csr_array((within[2].astype(float), tuple(within[:2])), (count, count))
    pieces, piece = connected_components(joins, directed=False)
    # An unknown with no neighbours is left to the smoother, so that coarsening always ends.
    kept = np.zeros(pieces, bool)
    kept[piece[(matrix.neighbours != NONE).any(0)]] = True
    parent = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, NONE)[piece]
    size, bins = int(kept.sum()), parent + 1
    diagonal = np.bincount(bins, matrix.diagonal, size + 1)[1:]
    diagonal -= 2 * np.bincount(parent.take(within[0]), within[2], size)
    pairs = parent.take(between[0]), parent.take(between[1])
    links = sparse.csr_array((between[2].astype(float), pairs), (size, size))
    member = np.zeros(size + 1, np.int32)
    member[bins] = np.arange(count, dtype=np.int32)
    coarse_places = places.take(member[1:], 1)
    coarse = sparse.csr_array(sparse.diags_array(diagonal) - links - links.T)
    return parent, Laplacian.from_sparse(coarse, coarse_places)
