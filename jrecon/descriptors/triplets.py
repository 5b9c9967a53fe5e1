"""The three-point correlation along Feng's polar paths (equation 27 and figure 14)."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Shaped

from .._base.errors import InputError, check_integer, check_non_negative, format_shape
from . import lags
from .base import AbstractPerPhase, Tally, as_phases, rarer_phases
from .counting import count, figure_counts, placements


class ThreePoint(AbstractPerPhase):
    """The probability that x, x + r1 and x + r2 lie in a phase: (phases, planes, steps).

    r1 has length `radii[0]` and lies at `angle` degrees. r2 has length `radii[1]` and goes once
    round in `steps` equal steps. Angles run from the last axis of a plane towards the first, and
    lags are rounded to voxels. A 2D image has one plane and a volume three.

    With `normalize` it is the third central moment over its value at lag zero (Feng, equation
    27), which is not defined at a fraction of one half. A target's `phases` default to all but
    the most abundant.
    """

    radii: tuple[float, ...] = eqx.field(default=(4, 4), static=True, converter=tuple)
    angle: float = eqx.field(default=0.0, static=True, kw_only=True)
    steps: int = eqx.field(default=24, static=True, kw_only=True)
    normalize: bool = eqx.field(default=False, static=True, kw_only=True)
    phases: tuple[int, ...] | None = eqx.field(
        default=None, static=True, kw_only=True, converter=as_phases
    )

    def __check_init__(self) -> None:
        if len(self.radii) != 2:
            raise InputError(f"radii holds the lengths of two lags; got {self.radii}.")
        for radius in self.radii:
            check_non_negative("A radius", radius)
        check_integer("steps", self.steps, 1)

    @property
    def name(self) -> str:
        return "three-point"

    def check(self, shape: tuple[int, ...], phases: int) -> None:
        super().check(shape, phases)
        if np.any(np.ptp(self.triangles(len(shape)), axis=-2) >= shape):
            raise InputError(
                f"Each triangle must fit in the image; got radii {self.radii} for shape "
                f"{format_shape(shape)}. Use shorter radii."
            )

    def default_phases(self, fractions: np.ndarray) -> tuple[int, ...]:
        return rarer_phases(fractions)

    def within(self, reach: int) -> Self:
        shrink = min(reach / max(sum(self.radii), 1), 1)
        return dataclasses.replace(self, radii=[radius * shrink for radius in self.radii])

    def balance(self, value: np.ndarray) -> np.ndarray:
        return np.array(0.01 if self.normalize else 1.0)

    def triangles(self, ndim: int) -> np.ndarray:
        """The three corners, shape (planes, steps, 3, ndim)."""
        turning = 2 * np.pi * np.arange(self.steps) / self.steps
        angles = np.stack(np.broadcast_arrays(0, np.radians(self.angle), turning), -1)
        corners = (
            np.stack([np.sin(angles), np.cos(angles)], -1) * np.array([0, *self.radii])[:, None]
        )
        return np.rint(corners.round(9)).astype(int) @ lags.plane_bases(ndim)[:, None]

    def tally(self, indicators: Array, mask: Array | None, periodic: bool) -> Tally:
        shape = indicators.shape[1:]
        fields, triangles = self.select(indicators), self.triangles(len(shape))
        if mask is None:
            trials = jnp.asarray(placements(shape, np.ptp(triangles, axis=-2), periodic))
        else:
            trials = figure_counts(mask[None], triangles, periodic)[0]
        if not self.normalize:
            return Tally(figure_counts(fields, triangles, periodic), trials)
        known = jnp.ones(shape, bool) if mask is None else mask
        mean = count(fields) / count(known[None])
        centred = jnp.where(known, fields - mean.reshape(-1, *(1,) * len(shape)), 0)
        skew = count(centred**3) / count(known[None])
        skew = jnp.where(jnp.abs(skew) < 1e-7, jnp.nan, skew)
        return Tally(figure_counts(centred, triangles, periodic) / skew[:, None, None], trials)


def three_point(
    indicator: Shaped[ArrayLike, "*shape"],
    radii: Sequence[float] = (4, 4),
    periodic: bool = False,
    *,
    angle: float = 0.0,
    steps: int = 24,
    mask: Bool[ArrayLike, "*shape"] | None = None,
    normalize: bool = True,
) -> Float[Array, "planes steps"]:
    """Feng's equation 27 along a polar path; without `normalize`, the plain probability."""
    descriptor = ThreePoint(tuple(radii), angle=angle, steps=steps, normalize=normalize)
    return descriptor.of_one(indicator, periodic, mask)
