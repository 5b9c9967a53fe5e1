"""Descriptors of unbroken runs along lines: the lineal path and chord lengths."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Shaped

from .._base.errors import check_choice, check_integer
from . import lags
from .base import AbstractDescriptor, AbstractIncremental, AbstractLagged, Slice, Tally, as_phases
from .correlation import two_point
from .counting import Shifts, both, complement, is_crisp, placements, ratio, stored, total
from .relaxed_runs import relaxed_run_counts


class _AbstractRuns(AbstractLagged, AbstractIncremental):
    max_lag: int = eqx.field(default=32, static=True)
    directions: str = eqx.field(default="axes", static=True, kw_only=True)
    phases: tuple[int, ...] | None = eqx.field(
        default=None, static=True, kw_only=True, converter=as_phases
    )

    def __check_init__(self) -> None:
        check_integer("max_lag", self.max_lag, 1)
        check_choice("directions", self.directions, ("axes", "diagonals"))

    def _line(self, ndim: int, length: int) -> np.ndarray:
        return lags.along(lags.unit_steps(self.directions, ndim), length)

    def from_slice(self, measured: Slice) -> tuple[AbstractDescriptor, np.ndarray]:
        count = len(lags.unit_steps(self.directions, 3))
        return self, np.repeat(measured.value.mean(1, keepdims=True), count, 1)

    def from_slices(
        self, measured: Sequence[Slice], fractions: np.ndarray
    ) -> tuple[AbstractDescriptor, np.ndarray]:
        chosen = np.array(self.phases)
        scaled = [
            m.value * (fractions / m.fractions.clip(1e-12))[chosen, None, None] for m in measured
        ]
        lines = np.concatenate(scaled, 1)
        if self.directions == "diagonals":
            return self, lines
        axes = np.ravel(lags.PLANES)
        return self, np.stack([lines[:, axes == axis].mean(1) for axis in range(3)], 1)


class LinealPath(_AbstractRuns):
    """The probability that r + 1 voxels in a row lie in a phase: (phases, directions, max_lag + 1).

    `directions` is "axes" or "diagonals", as for `TwoPoint`. `phases` defaults to all.
    """

    @property
    def name(self) -> str:
        return "lineal-path" + "-diagonals" * (self.directions == "diagonals")

    def balance(self, value: np.ndarray) -> np.ndarray:
        # A flip changes the count at lag r by up to r + 1, where it changes S2 by 1.
        return 1 / (1 + np.arange(self.max_lag + 1) / 4) ** 2

    def tally(self, indicators: Array, mask: Array | None, periodic: bool) -> Tally:
        line = self._line(indicators.ndim - 1, self.max_lag)
        hits = _run_counts(self.select(indicators), line, periodic)
        if mask is None:
            return Tally(hits, jnp.asarray(self.trials(indicators.shape[1:], periodic)))
        return Tally(hits, _run_counts(mask[None], line, periodic))

    def trials(self, shape: tuple[int, ...], periodic: bool) -> np.ndarray:
        return placements(shape, self._line(len(shape), self.max_lag), periodic)

    def stencil(self, ndim: int) -> np.ndarray:
        line = self._line(ndim, self.max_lag)[:, 1:]
        return np.stack([line, -line])

    def change(self, window: Array, old: Array, new: Array, ndim: int) -> Array:
        runs = _first_break(self.member(window.ravel()), window, 2 * self.max_lag) >> 1
        lag = jnp.arange(self.max_lag + 1, dtype=jnp.int32)
        through = jnp.minimum(runs[:, 0], lag) + jnp.minimum(runs[:, 1], lag) - lag + 1
        gain = self.member(new) - self.member(old)
        return (gain[:, None, None] * jnp.maximum(through, 0)).ravel()


class ChordLength(_AbstractRuns):
    """Chords of each length 0..max_lag, per voxel: (phases, directions, max_lag + 1).

    A chord is a run in the phase with a voxel of another phase at each end, so one that a border
    or mask cuts does not count. Entry 0 is zero. Settings are as for `LinealPath`.
    """

    @property
    def name(self) -> str:
        return "chord-length" + "-diagonals" * (self.directions == "diagonals")

    def check(self, shape: tuple[int, ...], phases: int) -> None:
        super().check(shape, phases)
        lags.check_reach(self.max_lag, shape, spare=1)

    def balance(self, value: np.ndarray) -> np.ndarray:
        # Rare lengths count for more, as in a chi-squared statistic.
        mean = value.mean(-1, keepdims=True) + 1e-12
        return 8 * mean / (value + mean)

    def tally(self, indicators: Array, mask: Array | None, periodic: bool) -> Tally:
        line = self._line(indicators.ndim - 1, self.max_lag + 1)
        inside = self.select(indicators)
        hits = _run_counts(inside, line, periodic, complement(inside, mask))[..., 1:]
        hits = hits.at[..., 0].set(0)
        if mask is None:
            return Tally(hits, jnp.asarray(self.trials(indicators.shape[1:], periodic)))
        return Tally(hits, _run_counts(mask[None], line, periodic)[..., 1:])

    def trials(self, shape: tuple[int, ...], periodic: bool) -> np.ndarray:
        return placements(shape, self._line(len(shape), self.max_lag + 1)[:, 1:], periodic)

    def stencil(self, ndim: int) -> np.ndarray:
        line = self._line(ndim, self.max_lag + 1)[:, 1:]
        return np.stack([line, -line])

    def change(self, window: Array, old: Array, new: Array, ndim: int) -> Array:
        length = jnp.arange(self.max_lag + 1, dtype=jnp.int32)
        never = 2 * len(length)
        # A run that the border ends is no chord.
        ends = _first_break(self.member(window.ravel()), window, never)
        runs = jnp.where(ends & 1, never, ends >> 1)
        ahead, behind = runs[:, 0], runs[:, 1]
        joined = (
            (length == ahead + behind + 1).astype(jnp.int32)
            - (length == ahead)
            - (length == behind)
        )
        gain = self.member(new) - self.member(old)
        return (gain[:, None, None] * joined * (length > 0)).ravel()


def _first_break(inside: Array, window: Array, never: int) -> Array:
    """Per phase and ray of `window`: twice the run from its start, plus 1 if the border ends it.

    `inside` is flat, and stays so until the minimum, which lets XLA vectorise the work.
    """
    place = np.broadcast_to(2 * np.arange(window.shape[-1], dtype=np.int32), window.shape).ravel()
    breaks = stored(jnp.where(inside, never, place + (window.ravel() < 0)))
    rays = breaks.reshape(-1, *window.shape)
    # XLA pads a longer reduction, and then checks bounds at every entry.
    parts = (rays[..., i : i + 32].min(-1, keepdims=True) for i in range(0, rays.shape[-1], 32))
    return functools.reduce(jnp.minimum, parts)


def _run_counts(
    inside: Array, line: np.ndarray, periodic: bool, ends: Array | None = None
) -> Array:
    """Per phase, direction and lag r: the x with x..x + r inside.

    With `ends`: those with x and x + r in `ends`, and all between them inside.
    """
    if not is_crisp(inside):
        return relaxed_run_counts(inside, line[:, 1], line.shape[1] - 1, periodic, ends)
    lattice = Shifts(inside.shape[1:], line, periodic)
    first, tail = lattice.head(inside if ends is None else ends), lattice.tail(inside)
    last = None if ends is None else lattice.tail(ends)

    def extend(run: Array, shift: Array) -> tuple[Array, Array]:
        longer = both(run, lattice.shifted(tail, shift))
        return longer, total(longer if last is None else both(run, lattice.shifted(last, shift)))

    counts = lax.map(lambda shifts: lax.scan(extend, first, shifts)[1], lattice.shifts[:, 1:])
    zero = jnp.broadcast_to(total(first)[:, None, None], (len(inside), len(line), 1))
    return jnp.concatenate([zero, counts.transpose(2, 0, 1)], -1)


def lineal_path(
    indicator: Shaped[ArrayLike, "*shape"],
    max_lag: int = 32,
    periodic: bool = False,
    *,
    directions: str = "axes",
    mask: Bool[ArrayLike, "*shape"] | None = None,
) -> Float[Array, "directions lags"]:
    """The probability that r + 1 voxels in a row lie in the phase: (directions, max_lag + 1)."""
    return LinealPath(max_lag, directions=directions).of_one(indicator, periodic, mask)


def chord_length(
    indicator: Shaped[ArrayLike, "*shape"],
    max_lag: int = 32,
    periodic: bool = False,
    *,
    directions: str = "axes",
    mask: Bool[ArrayLike, "*shape"] | None = None,
    normalize: bool = True,
) -> Float[Array, "directions lengths"]:
    """The share of chords that have each length 0..max_lag; longer ones make up the rest.

    Without `normalize`, chords per voxel, as `ChordLength` gives them.

    >>> chord_length(np.tile([1, 0, 1, 1, 0], (5, 1)), 3, periodic=True)[1].tolist()
    [0.0, 0.5, 0.5, 0.0]
    """
    density = ChordLength(max_lag, directions=directions).of_one(indicator, periodic, mask)
    if not normalize:
        return density
    other = 1 - jnp.asarray(indicator, float)
    ends = two_point(indicator, 1, periodic, other=other, directions=directions, mask=mask)
    return ratio(density, ends[:, 1:])
