"""Estimate a correlation function at lags where it was not measured. Runs on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from . import lags


class LagTable(NamedTuple):
    """A function of the lag, known on a line, a plane or a whole box through the origin."""

    basis: np.ndarray
    """Lag of one step along each axis of the table, shape (table.ndim, ndim)."""
    table: np.ndarray
    """Values, with odd sides and lag zero in the middle."""


def radial_profile(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distances and direction-averaged values of a centred map.

    The shortest distances are kept apart, because the drop to lag 1 is the surface area and a
    shell of unit width would mix it with lag sqrt(2).
    """
    reach = lags.reach_of(table)
    distance = np.linalg.norm(lags.box(reach, table.ndim), axis=-1).ravel()
    inside = distance < max(reach) + 0.5
    group = np.where(distance < 2.5, distance, np.rint(distance))[inside]
    group = np.unique(group, return_inverse=True)[1]
    return lags.shell_means(distance[inside], group), lags.shell_means(table.ravel()[inside], group)


def interpolate(sections: Sequence[LagTable], queries: np.ndarray, far: float) -> np.ndarray:
    """Values at `queries` (..., ndim), and `far` where no section reaches.

    Each section is read at the point that is nearest in direction and equally far from the
    origin, and the nearest directions count most. Angles and distances are taken in the metric
    that makes the correlation length the same all round, so an elliptical correlation is
    recovered exactly whatever its orientation.
    """
    metric = _metric(sections, far)
    points = queries.reshape(-1, queries.shape[-1]).astype(float)
    length2 = np.maximum(np.sum(points @ metric * points, -1), 1e-30)
    norm = np.full(len(points), 1e-9)
    total = far * norm
    for basis, table in sections:
        reach = np.array(lags.reach_of(table))
        overlap = points @ metric @ basis.T
        steps = overlap @ np.linalg.inv(basis @ metric @ basis.T)
        cos2 = np.clip((np.sum(steps * overlap, -1) + 1e-30) / length2, 1e-12, 1)
        steps /= np.sqrt(cos2)[:, None]
        inside = np.all(np.abs(steps) <= reach + 0.5, -1)
        weight = inside * cos2 / (1 - cos2 + 1e-9) ** 2
        total += weight * scipy.ndimage.map_coordinates(
            table, (steps + reach).T, order=1, mode="nearest"
        )
        norm += weight
    return (total / norm).reshape(queries.shape[:-1])


def decay_length(curve: np.ndarray, level: float) -> float:
    """The lag at which a curve that starts at 1 falls to `level`, extrapolated if it never does."""
    below = np.flatnonzero(curve < level)
    if below.size == 0:
        return (len(curve) - 1) * (1 - level) / max(1 - curve[-1], 1e-3)
    lag = max(int(below[0]), 1)
    return lag - (level - curve[lag]) / max(curve[lag - 1] - curve[lag], 1e-12)


def _metric(sections: Sequence[LagTable], far: float) -> np.ndarray:
    """The quadratic form that is nearest to 1 wherever the function has fallen half way."""
    ndim = sections[0].basis.shape[1]
    rows, inverse_squares = [], []
    for basis, table in sections:
        for step, curve in lags.rays(basis, table - far):
            if len(curve) == 1 or curve[0] == 0:
                return np.eye(ndim)
            rows.append(np.outer(step, step).ravel())
            inverse_squares.append(decay_length(curve / curve[0], 0.5) ** -2)
    form = np.linalg.lstsq(np.array(rows), np.array(inverse_squares))[0].reshape(ndim, ndim)
    scales, frame = np.linalg.eigh(form)
    return frame * np.maximum(scales / scales.max(), 1e-4) @ frame.T
