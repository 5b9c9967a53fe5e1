"""An approximate inverse of a Laplacian: one W-cycle of aggregation multigrid.

An aggregate is a connected piece of a 2 x 2 (x 2) block. Pores on the two sides of a thin wall
therefore never merge, which is what slows geometric multigrid down on a rock.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from .graphs import NONE, Laplacian, summed

_DAMPING = 0.85
"""Of the Jacobi sweeps before and after each coarse correction."""
_DIRECT = 500
"""Unknowns, up to which a matrix is inverted."""
_ANCHOR = 0.2
"""The share of its diagonal that walls must give, for an unknown to count as held by them."""
_MOST_LOOSE = 0.05
"""Coarsening ends once no more than this share of the unknowns is not so held."""
_OVER_CORRECTION = 1.8
"""Piecewise constant corrections are about twice too stiff, and so are scaled up."""


class Operator(NamedTuple):
    """A Laplacian as a function of a vector."""

    diagonal: Any
    links: Any

    def __call__(self, vector: Any) -> Any:
        return self.diagonal * vector - self.links @ vector


class Multigrid(NamedTuple):
    """Symmetric and positive definite, as MINRES needs its preconditioner to be."""

    operators: list[Operator]
    """Finest first."""
    parents: list[Any]
    """The aggregate of each unknown. One that has none points just past the last."""
    inverse: Any
    """Of the coarsest matrix, which is not among `operators`; or, if flat, of its diagonal."""

    def __call__(self, load: Any, level: int = 0) -> Any:
        if level == len(self.operators) and self.inverse.ndim == 1:
            return self.inverse * load
        if level == len(self.operators):
            return (self.inverse * load).sum(1)
        operator, parent = self.operators[level], self.parents[level]
        guess = _DAMPING * load / operator.diagonal
        left = (1 - _DAMPING) * load + operator.links @ guess
        size = len([*self.parents, self.inverse][level + 1])
        coarse = self._twice(summed(left, parent, size + 1)[:size], level + 1)
        guess += np.append(_OVER_CORRECTION * coarse, np.float32(0)).take(parent)
        relaxed = (load + operator.links @ guess) / operator.diagonal
        return (1 - _DAMPING) * guess + _DAMPING * relaxed

    def _twice(self, load: Any, level: int) -> Any:
        guess = self(load, level)
        if level == len(self.operators):
            return guess
        return guess + self(load - self.operators[level](guess), level)


class Levels:
    """A matrix, coarsened once for all that differ from it on the diagonal alone."""

    def __init__(self, matrix: Laplacian) -> None:
        self._diagonals, self._links, self._parents = [], [], []
        while not self._links or not (len(matrix.diagonal) <= _DIRECT or _is_anchored(matrix)):
            self._diagonals.append(matrix.diagonal)
            self._links.append(matrix.links.astype(np.float32, copy=False))
            parent, matrix = _coarsen(matrix)
            self._parents.append(np.where(parent == NONE, len(matrix.diagonal), parent).astype(int))
        self._coarsest = matrix

    def multigrid(self, added: np.ndarray | None = None) -> Multigrid:
        """For the matrix with `added` on its diagonal."""
        diagonals, count = [], len(self._coarsest.diagonal)
        sizes = [len(parent) for parent in self._parents] + [count]
        extra = np.zeros(sizes[0]) if added is None else added
        for own, parent, size in zip(self._diagonals, self._parents, sizes[1:], strict=True):
            diagonals.append((own + extra).astype(np.float32))
            extra = np.bincount(parent, extra, size + 1)[:size]
        diagonal = self._coarsest.diagonal + extra
        inverse = 1 / diagonal
        if count <= _DIRECT:
            inverse = np.linalg.inv(np.diag(diagonal) - self._coarsest.links.toarray())
        operators = list(map(Operator, diagonals, self._links))
        return Multigrid(operators, self._parents, inverse.astype(np.float32))


def _is_anchored(matrix: Laplacian) -> bool:
    """Whether walls hold nearly every unknown, so that its diagonal is a fair inverse."""
    linked = matrix.links @ np.ones(len(matrix.diagonal), matrix.links.dtype)
    return bool(np.mean(linked >= (1 - _ANCHOR) * matrix.diagonal) < _MOST_LOOSE)


def _coarsen(matrix: Laplacian) -> tuple[np.ndarray, Laplacian]:
    """The aggregate of each unknown, and the Galerkin matrix of the aggregates."""
    count = len(matrix.diagonal)
    edges, places = matrix.edges(), matrix.places >> 1
    block = np.ravel_multi_index(tuple(places), places.max(1) + 1).astype(np.int32)
    inner = block.take(edges[0]) == block.take(edges[1])
    within, between = ([x.take(at) for x in edges] for at in map(np.flatnonzero, (inner, ~inner)))
    joins = scipy.sparse.csr_array((within[2].astype(float), tuple(within[:2])), (count, count))
    pieces, piece = scipy.sparse.csgraph.connected_components(joins, directed=False)
    # An unknown with no neighbours is left to the smoother, so that coarsening always ends.
    kept = np.zeros(pieces, bool)
    kept[piece[np.diff(matrix.links.indptr) > 0]] = True
    parent = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, NONE)[piece]
    size, bins = int(kept.sum()), parent + 1
    diagonal = np.bincount(bins, matrix.diagonal, size + 1)[1:]
    diagonal -= 2 * np.bincount(parent.take(within[0]), within[2], size)
    pairs = parent.take(between[0]), parent.take(between[1])
    links = scipy.sparse.csr_array((between[2].astype(float), pairs), (size, size))
    member = np.zeros(size + 1, np.int32)
    member[bins] = np.arange(count, dtype=np.int32)
    return parent, Laplacian(
        diagonal, scipy.sparse.csr_array(links + links.T), places.take(member[1:], 1)
    )
