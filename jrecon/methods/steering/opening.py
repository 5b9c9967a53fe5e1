"""Open a way through a sample whose pores do not percolate, so that there is a flux to steer."""

import numpy as np
import scipy

from ...physics.graphs import NONE, Numbering, compressed, face_steps
from ...physics.percolation import spanning
from ..problem import Problem
from ..threshold import FREE

_THROUGH_PORE = 1e-3
"""What a step costs there, where one into the solid costs 1."""


def opened(labels: np.ndarray, problem: Problem, axis: int) -> np.ndarray:
    """With a channel through as little solid as can be. The fractions and fixed voxels stay.

    If they allow none, the labels are returned as they are.
    """
    pores = np.isin(labels, problem.pores)
    free = np.ones_like(pores) if problem.fixed is None else problem.fixed == FREE
    path = _cheapest_path(pores, pores | free, axis)
    drilled = ~pores & free & np.asarray(scipy.ndimage.binary_dilation(path & ~pores), bool)
    # The solid goes to the walls of pores that carry nothing or, if those are too few, to any.
    used = np.logical_or.reduce(spanning(pores | drilled, range(pores.ndim)))
    inner = np.asarray(scipy.ndimage.binary_erosion(pores), bool)
    walls, count = pores & free & ~path & ~inner, drilled.sum()
    spare = np.flatnonzero(walls & ~used if (walls & ~used).sum() >= count else walls)
    if not 0 < count <= len(spare):
        return labels
    filled = np.unravel_index(spare[np.arange(count) * len(spare) // count], labels.shape)
    result = labels.copy()
    result[drilled], result[filled] = labels[filled], labels[drilled]
    return result


def _cheapest_path(pores: np.ndarray, allowed: np.ndarray, axis: int) -> np.ndarray:
    """It is sought in what percolates once the pores have grown far enough."""
    grown, path = pores, np.zeros_like(pores)
    while not (near := spanning(grown, [axis])[0]).any():
        before, grown = grown, scipy.ndimage.binary_dilation(grown, iterations=2, mask=allowed)
        if np.array_equal(before, grown):
            return path
    cells = Numbering(near)
    neighbours = cells.around(cells.numbers(), NONE, face_steps(pores.ndim))
    costs = np.where(cells.at(pores), _THROUGH_PORE, 1)
    inlet, outlet = (
        np.flatnonzero(cells.places[axis] == end) for end in (0, pores.shape[axis] - 1)
    )
    graph = compressed(neighbours, costs[neighbours], cells.count)
    dijkstra = scipy.sparse.csgraph.dijkstra
    lengths, previous, _ = dijkstra(graph, True, inlet, return_predecessors=True, min_only=True)
    cell = outlet[lengths[outlet].argmin()]
    while cell >= 0:
        path[tuple(cells.places[:, cell])], cell = True, previous[cell]
    return path
