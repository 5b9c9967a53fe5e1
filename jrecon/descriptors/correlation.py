"""The two-point correlation S2."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Shaped

from .._base.errors import InputError, check_choice, check_integer
from . import lags, spectral
from .base import (
    AbstractDescriptor,
    AbstractIncremental,
    AbstractLagged,
    Slice,
    Tally,
    as_phases,
    rarer_phases,
)
from .counting import is_crisp, pair_counts, placements
from .interpolation import Section, interpolate, radial_profile

_FEW_LAGS = 4
"""From this many lags on, an FFT is the quicker way to correlate a relaxed image."""
_NAMES = {
    "axes": "two-point",
    "diagonals": "two-point-diagonals",
    "radial": "two-point-radial",
    "map": "two-point-map",
}


class TwoPoint(AbstractLagged, AbstractIncremental):
    """S2[i, j, ...]: the probability that x is in `phases[i]` and x + r is in `phases[j]`.

    Args:
        max_lag: the longest lag, in steps along a direction.
        directions: which lags r, and so the trailing shape of the value.
            "axes": (ndim, max_lag + 1).
            "diagonals": (2 or 6, max_lag + 1); (1, 1) and (1, -1) in each coordinate plane.
            "radial": (max_lag + 1,); all lags pooled by their rounded length.
            "map": (2 max_lag + 1,) * ndim, with lag zero in the middle.
        phases: labels to correlate. A target defaults to all but the most abundant, whose
            correlations follow from the others; called directly, the default is all.
    """

    max_lag: int = eqx.field(default=32, static=True)
    directions: str = eqx.field(default="axes", static=True, kw_only=True)
    phases: tuple[int, ...] | None = eqx.field(
        default=None, static=True, kw_only=True, converter=as_phases
    )

    def __check_init__(self) -> None:
        check_integer("max_lag", self.max_lag, 0)
        check_choice("directions", self.directions, _NAMES)

    @property
    def name(self) -> str:
        return _NAMES[self.directions]

    def check_value(self, value: np.ndarray, fractions: np.ndarray, ndim: int) -> None:
        found = value[..., self.distances(ndim) == 0]
        expected = np.diag(fractions[np.array(self.phases)])
        if np.abs(found - expected[..., None]).max() > 0.01 * expected.max():
            raise InputError(
                f"S2 at lag 0 is the phase fraction: {expected.tolist()} for phases {self.phases}; "
                f"got {found[..., 0].tolist()}. Give S2 itself, not a normalised correlation, and "
                "say which phase it describes with TwoPoint(phases=...)."
            )

    def default_phases(self, fractions: np.ndarray) -> tuple[int, ...]:
        return rarer_phases(fractions)

    def distances(self, ndim: int) -> np.ndarray:
        """The length in voxels of the lag behind each entry; for "radial", the mean length."""
        offsets, used = _offsets(self.directions, self.max_lag, ndim)
        return np.sum(np.linalg.norm(offsets, axis=-1) * used, -1) / used.sum(-1)

    def lag_vectors(self, ndim: int) -> tuple[np.ndarray, np.ndarray]:
        """The lags (..., m, ndim) pooled in each entry, and which of the m places are in use."""
        return _offsets(self.directions, self.max_lag, ndim)

    def tally(self, indicators: Array, mask: Array | None, periodic: bool) -> Tally:
        shape = indicators.shape[1:]
        if self.directions in ("axes", "diagonals"):
            if mask is None:
                trials = jnp.asarray(self.trials(shape, periodic))
            else:
                trials = self._count(mask[None], periodic)[0, 0]
            return Tally(self.counts(indicators, periodic), trials)

        def sums(fields: Array) -> Array:
            pairs = spectral.pair_map(fields, self.max_lag, periodic)
            radial = self.directions == "radial"
            return spectral.shell_sums(pairs, self.max_lag, len(shape)) if radial else pairs

        if mask is not None:
            return Tally(sums(self.select(indicators)), sums(mask[None])[0, 0])
        closed_form = (
            spectral.unmasked_map if self.directions == "map" else spectral.unmasked_shells
        )
        trials = jnp.asarray(closed_form(shape, self.max_lag, periodic))
        return Tally(sums(self.select(indicators)), trials)

    def counts(self, indicators: Array, periodic: bool) -> Array:
        return self._count(self.select(indicators), periodic)

    def _count(self, fields: Array, periodic: bool) -> Array:
        offsets, used = self.lag_vectors(fields.ndim - 1)
        if is_crisp(fields) or self.max_lag < _FEW_LAGS:
            counts = pair_counts(fields, fields, offsets, periodic)
        else:
            counts = spectral.pair_sums(fields, offsets, periodic)
        return jnp.where(used, counts, 0).sum(-1, dtype=counts.dtype)

    def trials(self, shape: tuple[int, ...], periodic: bool) -> np.ndarray:
        offsets, used = self.lag_vectors(len(shape))
        return np.sum(placements(shape, offsets, periodic) * used, -1)

    def stencil(self, ndim: int) -> np.ndarray:
        offsets = self.lag_vectors(ndim)[0].reshape(-1, ndim)
        return np.stack([offsets, -offsets])

    def change(self, window: Array, old: Array, new: Array, ndim: int) -> Array:
        offsets, used = self.lag_vectors(ndim)
        gain = (self.member(new) - self.member(old))[:, None]
        ahead, behind = self.member(window[0]), self.member(window[1])
        # At lag zero the voxel at the far end flips too.
        ahead += gain * ~offsets.any(-1).ravel()
        pairs = gain[:, None] * ahead[None] + behind[:, None] * gain[None]
        if used.shape[-1] > 1:
            pairs = jnp.where(used, pairs.reshape(-1, *used.shape), 0).sum(-1, dtype=jnp.int32)
        return pairs.ravel()

    def sections(self, forward: np.ndarray, backward: np.ndarray, ndim: int) -> list[Section]:
        """S_ij as a function of the lag vector, from this descriptor's S_ij and S_ji."""
        if self.directions == "map":
            return [Section(np.eye(ndim, dtype=int), forward)]
        if self.directions == "radial":
            distance = np.linalg.norm(lags.box(self.max_lag, ndim), axis=-1)
            table = np.interp(distance, self.distances(ndim), forward)
            return [Section(np.eye(ndim, dtype=int), table)]
        steps = lags.unit_steps(self.directions, ndim)
        lines = np.concatenate([backward[:, :0:-1], forward], axis=1)
        return [Section(step[None], line) for step, line in zip(steps, lines, strict=True)]

    def at_fractions(self, value: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return _refit(value, old[np.array(self.phases)], new[np.array(self.phases)])

    def from_slice(self, measured: Slice) -> tuple[AbstractDescriptor, np.ndarray]:
        value = (measured.value + measured.value.swapaxes(0, 1)) / 2
        distances = self.distances(3)
        fractions = measured.fractions[np.array(self.phases)]
        lifted = np.empty(value.shape[:2] + distances.shape)
        for pair in np.ndindex(value.shape[:2]):
            if self.directions == "map":
                far = float(fractions[pair[0]] * fractions[pair[1]])
                lifted[pair] = np.interp(distances, *radial_profile(value[pair]), right=far)
            elif self.directions == "radial":
                lifted[pair] = np.interp(distances, self.distances(2), value[pair])
            else:
                lifted[pair] = value[pair].mean(0)
        return self, lifted

    def from_slices(
        self, measured: Sequence[Slice], fractions: np.ndarray
    ) -> tuple[AbstractDescriptor, np.ndarray]:
        chosen = np.array(self.phases)
        planes = [self.at_fractions(plane.value, plane.fractions, fractions) for plane in measured]
        if self.directions == "radial":
            return self.from_slice(Slice(np.mean(planes, 0), fractions))
        offsets = self.lag_vectors(3)[0][..., 0, :]
        lifted = np.empty(planes[0].shape[:2] + offsets.shape[:-1])
        for i, j in np.ndindex(lifted.shape[:2]):
            sections = [
                Section(basis @ spanning, table)
                for spanning, plane in zip(lags.plane_bases(3), planes, strict=True)
                for basis, table in self.sections(plane[i, j], plane[j, i], 2)
            ]
            far = float(fractions[chosen[i]] * fractions[chosen[j]])
            lifted[i, j] = interpolate(sections, offsets, far)
        return self, lifted


def _refit(value: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Move S2 from fractions `old` to `new`, keeping the shape of each autocorrelation."""
    spread = (slice(None),) * 2 + (None,) * (value.ndim - 2)
    auto = np.stack([(value[i, i] - p**2) / max(p - p**2, 1e-12) for i, p in enumerate(old)])
    memory = (auto[:, None] + auto[None]) / 2
    far = np.outer(new, new) - np.outer(old, old)
    return value + memory * np.diag(new - old)[spread] + (1 - memory) * far[spread]


@functools.lru_cache(maxsize=8)
def _offsets(directions: str, max_lag: int, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    if directions == "radial":
        vectors, shell = lags.shells(max_lag, ndim)
        sizes = np.bincount(shell)
        used = np.arange(sizes.max()) < sizes[:, None]
        offsets = np.zeros((*used.shape, ndim), np.int32)
        offsets[used] = vectors[np.argsort(shell, kind="stable")]
        return offsets, used
    if directions == "map":
        offsets = lags.box(max_lag, ndim)
    else:
        offsets = lags.along(lags.unit_steps(directions, ndim), max_lag)
    return offsets[..., None, :], np.ones((*offsets.shape[:-1], 1), bool)


def two_point(
    indicator: Shaped[ArrayLike, "*shape"],
    max_lag: int = 32,
    periodic: bool = False,
    *,
    other: Shaped[ArrayLike, "*shape"] | None = None,
    directions: str = "axes",
    mask: Bool[ArrayLike, "*shape"] | None = None,
) -> Float[Array, "..."]:
    """The probability that x and x + r both lie in a phase; shape (ndim, max_lag + 1) by default.

    With `other`, the cross-correlation: x in `indicator` and x + r in `other`. `directions` is
    as for `TwoPoint`. A pair counts only if `mask` is True at both ends.

    >>> stripes = np.tile([True, False], (4, 2))
    >>> two_point(stripes, max_lag=2, periodic=True).tolist()
    [[0.5, 0.5, 0.5], [0.5, 0.0, 0.5]]
    """
    fields = [indicator] if other is None else [indicator, other]
    if np.shape(fields[-1]) != np.shape(indicator):
        raise InputError(
            f"`other` must have the indicator's shape {np.shape(indicator)}; "
            f"got {np.shape(fields[-1])}."
        )
    descriptor = TwoPoint(max_lag, directions=directions)
    stack = jnp.stack([jnp.asarray(field) for field in fields])
    return descriptor(stack, periodic=periodic, mask=mask)[0, -1]
