"""Patch synthesis of a stationary material."""

from __future__ import annotations

import copy
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.errors import InputError, check_non_negative
from .._base.grey import in_classes
from .._base.keys import host_generator
from .._base.labels import UNKNOWN
from .._base.tracing import plain_number
from .._design.prices import Prices, priced_features
from .._design.quilt import Quilt, Shading, checked_sizes, layout, quilt, waves_of
from .._design.search import Library, joined, stride_for, usable_windows
from .._targets.measurement import pooled_fractions
from ..descriptors import VolumeFraction
from ..descriptors.base import AbstractDescriptor
from .base import AbstractMethod
from .grey import GreyProblem
from .problem import Problem
from .samplers import AbstractHostStage, AbstractSampler
from .stages import in_turn
from .stopping import Info, Stopping
from .threshold import FREE
from .trim import Trim

_COMPARISONS, _FEWEST_COMPARED = 2**29, 2**14
"""Windows of the reference that all searches together look at, and that each does at least."""
_WINDOWS_PER_STEP, _MOST_STEPS = 128, 32
"""A run can be stored after each step, which costs a copy of the sample."""
_CLASSES, _JITTER = 4, 1e-3
"""The classes of lightness by which a grey image is searched, and the shade of the noise that parts
them."""


class Patches(AbstractMethod):
    """A method that pieces a sample together from patches of the reference, joined by minimum cuts.

    `jrecon.grade` adds fields to it.

    It needs the reference itself, with the samples' number of axes, and uses no descriptor. The
    search is steered towards the fractions and the surface, and away from copying more than a patch
    at a time. Then interface voxels are moved until the fractions are exact. It is a host
    stage, so its sampler cannot be traced.

    A grey or colour image is searched by a few classes of lightness, and cut by its true shades.

    Args:
        patch, overlap, ties: These are as for `jrecon.grade`.
    """

    name: ClassVar[str] = "patches"
    takes_fixed: ClassVar[bool] = True
    takes_grey: ClassVar[bool] = True
    patch: int | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    overlap: int | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    ties: float = eqx.field(default=0.05, kw_only=True, converter=plain_number)

    def __check_init__(self) -> None:
        check_non_negative("ties", self.ties)

    def default_descriptors(self, max_lag: int | tuple[int, ...]) -> list[AbstractDescriptor]:
        return [VolumeFraction()]

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return 48 * math.prod(shape)

    def make_sampler(self, problem: Problem | GreyProblem) -> AbstractSampler:
        reference = problem.reference
        if reference is None or reference.images[0].ndim != len(problem.shape):
            raise InputError(
                f"Patches for {len(problem.shape)}D samples are cut from a {len(problem.shape)}D "
                "reference image, and this target has none. Use another method, such as auto."
            )
        images, shades, fixed = reference.images, None, np.full(problem.shape, FREE, np.int16)
        if isinstance(problem, GreyProblem):
            shades = joined(images, [np.moveaxis(image.shades, 0, -1) for image in images])
            images = [in_classes(image, _CLASSES) for image in images]
        elif problem.fixed is not None:
            fixed = problem.fixed
        fractions = problem.target.fractions if shades is None else pooled_fractions(images)
        patch, overlap = checked_sizes(images, problem.shape, self.patch, self.overlap)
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
            Prices(library, np.append(fractions, mean[-1]), overlap),
            overlap,
            shades,
        )
        return stage if isinstance(problem, GreyProblem) else in_turn(problem, stage, Trim(problem))


class QuiltingState(NamedTuple):
    labels: np.ndarray
    """`UNKNOWN` where no patch lies yet."""
    sources: np.ndarray
    mismatches: np.ndarray
    owners: np.ndarray
    prices: np.ndarray
    key: Array
    step: Any


class GreyQuiltingState(NamedTuple):
    sample: Any
    shades: np.ndarray
    classes: QuiltingState


class Quilting(AbstractHostStage):
    """Patch synthesis as a chain, of which each step lays an equal share of the waves of
    windows.
    """

    has_energy: ClassVar[bool] = False
    problem: Any
    stopping: Stopping
    library: Library
    reference: np.ndarray
    known: np.ndarray
    corners: np.ndarray
    waves: list[np.ndarray]
    prices: Prices
    overlap: int
    shades: np.ndarray | None
    """The shades of a grey reference, laid out as its classes are in `reference`."""

    def init(self, key: Array, labels: Array | None = None) -> Any:
        sources, mismatches = np.full_like(self.corners, -1), np.full(len(self.corners), np.nan)
        owners, first = np.full(self.known.shape, -1, np.int32), self.prices.prices
        state = QuiltingState(self.known, sources, mismatches, owners, first, key, np.int32(0))
        if self.shades is None:
            return state
        return self._shaded(state, np.zeros((*self.known.shape, self.shades.shape[-1]), np.float32))

    def step(self, state: Any, temperature: float | Array | None = None) -> tuple[Any, Info]:
        if self.shades is None:
            return self._laid(state, None), self.info(state)
        shading = Shading(self.shades, np.array(state.shades))
        return self._shaded(self._laid(state.classes, shading), shading.canvas), self.info(state)

    def _shaded(self, classes: QuiltingState, shades: np.ndarray) -> GreyQuiltingState:
        """After the last step the sample is given the histogram. Faint noise settles its ties."""
        if classes.step < self.stopping.max_steps:
            layout = self.problem._layout
            blank = np.zeros(layout.grid_shape, jax.dtypes.canonicalize_dtype(layout.dtype))
            return GreyQuiltingState(blank, shades, classes)
        jitter = host_generator(classes.key).normal(0, _JITTER, shades.shape)
        sample = self.problem.round(np.moveaxis(shades + jitter, -1, 0))
        return GreyQuiltingState(np.asarray(sample), shades, classes)

    def _laid(self, state: QuiltingState, shading: Shading | None) -> QuiltingState:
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
            shading=shading,
        )
        return QuiltingState(*made, owners, prices.prices, state.key, state.step + np.int32(1))

    def info(self, state: Any) -> Info:
        return Info(0)
