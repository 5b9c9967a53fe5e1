"""Patch synthesis of a stationary material."""

from __future__ import annotations

import copy
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.errors import InputError, check_non_negative
from .._base.keys import host_generator
from .._base.labels import UNKNOWN
from .._base.tracing import plain_number
from .._design.prices import Prices, priced_features
from .._design.quilt import Quilt, checked_sizes, layout, quilt, waves_of
from .._design.search import Library, joined, stride_for, usable_windows
from ..descriptors import VolumeFraction
from ..descriptors.base import AbstractDescriptor
from . import noise
from .base import AbstractMethod
from .problem import Problem, cuts_of
from .samplers import AbstractHostStage, AbstractSampler, AbstractStart
from .smoothing import blurred
from .stages import in_turn
from .stopping import Info, Stopping
from .threshold import FREE, Cuts

_COMPARISONS, _FEWEST_COMPARED = 2**29, 2**14
"""Windows of the reference that all searches together look at, and that each does at least."""
_WINDOWS_PER_STEP, _MOST_STEPS = 128, 32
"""A run can be stored after each step, which costs a copy of the sample."""


class Patches(AbstractMethod):
    """Quilt patches of the reference, joined by minimum cuts. `jrecon.grade` adds fields.

    It needs the reference itself, with the samples' number of axes, and uses no descriptor. The
    search is steered towards the fractions and the surface, and away from copying more than a patch
    at a time. Then interface voxels are moved until the fractions are exact. It is a host
    stage, so its sampler cannot be traced.

    Args:
        patch, overlap, ties: as for `jrecon.grade`.
    """

    name: ClassVar[str] = "patches"
    takes_fixed: ClassVar[bool] = True
    patch: int | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    overlap: int | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    ties: float = eqx.field(default=0.05, kw_only=True, converter=plain_number)

    def __check_init__(self) -> None:
        check_non_negative("ties", self.ties)

    def default_descriptors(self, max_lag: int | tuple[int, ...]) -> list[AbstractDescriptor]:
        return [VolumeFraction()]

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return 32 * math.prod(shape)

    def make_sampler(self, problem: Problem) -> AbstractSampler:
        reference = problem.reference
        if reference is None or reference.images[0].ndim != len(problem.shape):
            raise InputError(
                f"Patches for {len(problem.shape)}D samples are cut from a {len(problem.shape)}D "
                "reference image, and this target has none. Use another method, such as auto."
            )
        images = reference.images
        patch, overlap = checked_sizes(images, problem.shape, self.patch, self.overlap)
        fixed = np.full(problem.shape, FREE, np.int16) if problem.fixed is None else problem.fixed
        usable = usable_windows(images, patch)
        features, mean = priced_features(images, usable, patch)
        stride = stride_for(usable, patch)
        corners = layout(fixed == FREE, patch, overlap, problem.periodic)
        most = max(_COMPARISONS / len(corners), _FEWEST_COMPARED)
        library = Library(images, patch, features, usable, 1, self.ties, stride, True, most)
        waves = waves_of(corners, patch, problem.shape)
        steps = min(-(-len(corners) // _WINDOWS_PER_STEP), len(waves), _MOST_STEPS)
        stage = Quilting(
            problem,
            Stopping(steps),
            library,
            joined(images, [image.labels for image in images]),
            np.where(fixed == FREE, UNKNOWN, fixed).astype(np.uint8),
            corners,
            waves,
            Prices(library, np.append(problem.target.fractions, mean[-1]), overlap),
            overlap,
        )
        return in_turn(problem, stage, Trim(problem))


class QuiltingState(NamedTuple):
    labels: np.ndarray
    """`UNKNOWN` where no patch lies yet."""
    sources: np.ndarray
    mismatches: np.ndarray
    owners: np.ndarray
    prices: np.ndarray
    key: Array
    step: Any


class Quilting(AbstractHostStage):
    """Each step lays an equal share of the waves of windows."""

    has_energy: ClassVar[bool] = False
    problem: Problem
    stopping: Stopping
    library: Library
    reference: np.ndarray
    known: np.ndarray
    corners: np.ndarray
    waves: list[np.ndarray]
    prices: Prices
    overlap: int

    def init(self, key: Array, labels: Array | None = None) -> QuiltingState:
        sources, mismatches = np.full_like(self.corners, -1), np.full(len(self.corners), np.nan)
        owners, first = np.full(self.known.shape, -1, np.int32), self.prices.prices
        return QuiltingState(self.known, sources, mismatches, owners, first, key, np.int32(0))

    def step(self, state: Any, temperature: float | Array | None = None) -> tuple[Any, Info]:
        owners, prices = state.owners.copy(), copy.copy(self.prices)
        prices.prices, steps = state.prices, int(self.stopping.max_steps)
        first, end = (len(self.waves) * int(n) // steps for n in (state.step, state.step + 1))
        made = quilt(
            self.library,
            self.reference,
            self.known,
            self.known == UNKNOWN,
            self.corners,
            prices,
            overlap=self.overlap,
            periodic=self.problem.periodic,
            random=host_generator(state.key),
            waves=self.waves[first:end],
            owners=owners,
            begun=Quilt(*state[:3]),
        )
        state = QuiltingState(*made, owners, prices.prices, state.key, state.step + np.int32(1))
        return state, self.info(state)

    def info(self, state: Any) -> Info:
        return Info(0)


class Trim(AbstractStart):
    """Reach the exact counts with the fewest changes, made where they smooth an interface most."""

    cuts: Cuts
    periodic: bool = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.cuts = cuts_of(problem)
        self.periodic = problem.periodic

    def _can_share(self, devices: int) -> bool:
        return False

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        assert labels is not None
        jitter = 0.05 * noise.uniform(noise.words(noise.seed_of(key), labels.shape)[0])

        def field(cut: int) -> Array:
            inside = (labels == self.cuts.order[cut]).astype(jnp.float32)
            return jitter - 2 * inside - blurred(inside[None], 0.3, self.periodic)[0]

        return self.cuts(field)
