"""Lag vectors: the directions, shells and boxes on which descriptors are sampled."""

import numpy as np

from .._base.errors import InputError, format_shape

PLANES = ((1, 2), (0, 2), (0, 1))
"""The axes of a volume that span a slice normal to axis 0, 1 and 2."""


def unit_steps(directions: str, ndim: int) -> np.ndarray:
    """One step along each direction, shape (directions, ndim).

    "diagonals" are (1, 1) and (1, -1) in each coordinate plane, in the order of `PLANES`.
    """
    if directions == "axes":
        return np.eye(ndim, dtype=int)
    return np.array(
        [down + sign * across for down, across in plane_bases(ndim) for sign in (1, -1)]
    )


def along(steps: np.ndarray, max_lag: int) -> np.ndarray:
    """Lags 0..max_lag along each step, shape (directions, max_lag + 1, ndim)."""
    return steps[:, None] * np.arange(max_lag + 1)[:, None]


def box(max_lag: int, ndim: int) -> np.ndarray:
    """Every lag with components in -max_lag..max_lag, shape (2 max_lag + 1, ..., ndim)."""
    return np.moveaxis(np.indices((2 * max_lag + 1,) * ndim, np.int32) - max_lag, 0, -1)


def shells(max_lag: int, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The lags (n, ndim) whose length rounds to at most `max_lag`, and that rounded length."""
    lags = box(max_lag, ndim).reshape(-1, ndim)
    shell = np.rint(np.linalg.norm(lags, axis=-1)).astype(int)
    return lags[shell <= max_lag], shell[shell <= max_lag]


def shell_means(values: np.ndarray, shell: np.ndarray) -> np.ndarray:
    return np.bincount(shell, values) / np.bincount(shell)


def rays(basis: np.ndarray, table: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The step and the outward curve along each axis and diagonal of a centred table."""
    reach = table.shape[0] // 2
    steps = unit_steps("axes", table.ndim)
    if table.ndim > 1:
        steps = np.concatenate([steps, unit_steps("diagonals", table.ndim)])
    lines = zip(steps, along(steps, reach), strict=True)
    return [(step @ basis, table[tuple((line + reach).T)]) for step, line in lines]


def plane_bases(ndim: int) -> np.ndarray:
    """The two unit steps that span each coordinate plane, shape (1 or 3, 2, ndim)."""
    return np.eye(ndim, dtype=int)[np.array(PLANES if ndim == 3 else [(0, 1)])]


def check_reach(max_lag: int, shape: tuple[int, ...], span: int = 1, spare: int = 0) -> None:
    """The figure, which reaches over `span * max_lag + spare` lags, must fit in the image."""
    longest = (min(shape) - 1 - spare) // span
    if max_lag > longest:
        raise InputError(
            f"Lags must be shorter than every side of the image; got max_lag {max_lag} for shape "
            f"{format_shape(shape)}. Use a max_lag of at most {longest}, or a larger image."
        )
