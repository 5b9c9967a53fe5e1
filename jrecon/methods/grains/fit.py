"""Find the grains whose plane cuts have patterns nearest to a target's."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._base.compiling import Kernel
from ..._base.errors import InputError
from ..._targets.target import Target, values_of
from ...descriptors import Patterns, lags
from .field import GrainShape, draw_seeds, grain_field

# The size of a lattice cell in voxels, then the grain shape. The search is logarithmic.
_LOWEST = np.array([3, 0.05, 0.01, 0.05, 0.01])
_HIGHEST = np.array([120, 0.7, 3, 1, 3])
_SCOUTS = 64
_REFINEMENTS = 110
_SIDE = {2: 288, 3: 128}
_CELLS = {2: (64, 64), 3: (24, 24, 24)}


_draw_seeds = Kernel(draw_seeds)


class Packing(NamedTuple):
    phase: int
    """The label of the grains."""
    sizes: np.ndarray
    """Of a lattice cell along each axis, in voxels."""
    grain_shape: GrainShape
    misfit: float
    """The squared Hellinger distance from the target, over that of white noise."""


def usable_term(target: Target) -> tuple[Patterns, np.ndarray] | None:
    """The first patterns along the axes."""
    return next((one for one in values_of(target, Patterns) if one[0].directions == "axes"), None)


def fit_packing(target: Target) -> Packing:
    """Try each phase as the grains. The result depends on the target alone, and on no key."""
    term = usable_term(target)
    if term is None:
        raise InputError(
            "Grains are fitted to patterns; this target has "
            f"{', '.join(term.descriptor.name for term in target.terms)}. Add jrecon.Patterns()."
        )
    descriptor = term[0].within(_SIDE[target.ndim] // 2)
    value = term[1][:, :, [term[0].strides.index(stride) for stride in descriptor.strides]]
    histograms = np.asarray(value, float).tobytes(), value.shape
    return _fitted(descriptor, *histograms, tuple(target.fractions.tolist()), target.ndim)


@functools.lru_cache(maxsize=8)
def _fitted(
    descriptor: Patterns,
    data: bytes,
    shape: tuple[int, ...],
    fractions: tuple[float, ...],
    ndim: int,
) -> Packing:
    """The fit takes seconds, so a call with another key or count finds it done."""
    # These take over a second to import, which no other method should wait for.
    from scipy.optimize import minimize
    from scipy.stats import qmc

    value = np.frombuffer(data).reshape(shape)
    wanted = dict(zip(descriptor.phases or (), value, strict=True))
    if len(fractions) == 2:
        phase, histograms = next(iter(wanted.items()))
        wanted = {phase: histograms, 1 - phase: histograms[..., ::-1]}
    stretch = _stretch(value, descriptor, ndim)
    probe = dataclasses.replace(descriptor, phases=None)
    filled = np.bitwise_count(np.arange(value.shape[-1])).astype(int)

    def settings(point: np.ndarray) -> tuple[np.ndarray, GrainShape]:
        size, *grain_shape = (_LOWEST * (_HIGHEST / _LOWEST) ** point).astype(np.float32)
        return size * stretch, GrainShape(*map(np.asarray, grain_shape))

    def misfits(point: np.ndarray, phases: list[int]) -> list[float]:
        cuts = np.asarray(_plane_cuts(seeds, *settings(point)))
        found = []
        for phase in phases:
            share = np.float64(fractions[phase])
            inside = cuts < np.quantile(cuts, share, method="lower")
            white = share**filled * (1 - share) ** (descriptor.size**2 - filled)
            distances = [_distance(wanted[phase], h) for h in (_histograms(probe, inside), white)]
            found.append(distances[0] / (distances[1] + 1e-9))
        return found

    seeds = _draw_seeds.on(math.prod(_CELLS[ndim]))(jax.random.key(0), _CELLS[ndim])
    scouts = qmc.Sobol(len(_LOWEST), seed=0).random(_SCOUTS)  # pyright: ignore[reportCallIssue]
    scores = np.array([misfits(point, list(wanted)) for point in scouts])
    best, column = np.unravel_index(scores.argmin(), scores.shape)
    phase, first = list(wanted)[column], scouts[best]
    simplex = np.vstack([first, first + np.diag(np.where(first < 0.5, 0.15, -0.15))])
    result = minimize(
        lambda point: misfits(point, [phase])[0],
        first,
        method="Nelder-Mead",
        bounds=[(0, 1)] * len(first),
        options={"maxfev": _REFINEMENTS, "initial_simplex": simplex},
    )
    return Packing(phase, *settings(result.x), float(result.fun))


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.sum((np.sqrt(np.maximum(first, 0)) - np.sqrt(second)) ** 2))


def _stretch(value: np.ndarray, descriptor: Patterns, ndim: int) -> np.ndarray:
    """The mean chord along each axis, over their geometric mean."""
    histograms = value[:, :, np.argmin(descriptor.strides)].sum(0)
    code = np.arange(histograms.shape[-1])
    changes = [histograms @ ((code ^ (code >> bit)) & 1) for bit in (descriptor.size, 1)]
    crossings = np.einsum("kp,pkd->d", np.array(changes), lags.plane_bases(ndim)) + 1e-9
    chords = (np.exp(np.log(crossings).mean()) / crossings).clip(1 / 8, 8)
    return chords.astype(np.float32)


@Kernel
def _plane_cuts(seeds: Array, sizes: Array, grain_shape: GrainShape) -> Array:
    """The field on each coordinate plane. The planes tilt a little, to meet seeds at all depths."""
    ndim, cuts = len(sizes), []
    run = np.arange(_SIDE[ndim], dtype=np.float32)
    for down, across in lags.plane_bases(ndim).astype(np.float32):
        normal = 1 - down - across
        steps = down + 0.07 * normal, across + 0.11 * normal
        cuts.append(steps[0][:, None, None] * run[:, None] + steps[1][:, None, None] * run)
    return grain_field(seeds, list(np.stack(cuts, 1) / sizes[:, None, None, None]), grain_shape)


def _histograms(descriptor: Patterns, planes: np.ndarray) -> np.ndarray:
    tally = descriptor._tally_on_host(planes, None, False)
    assert tally is not None, "the planes are small"
    hits = tally[0][:, 0].astype(np.float32)
    return hits / hits.sum(-1, keepdims=True)
