"""Patch synthesis of a stationary material."""

from __future__ import annotations

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.errors import InputError, check_non_negative
from .._base.keys import host_generator
from .._base.labels import UNKNOWN
from .._base.tracing import plain_number
from .._design.quilt import checked_sizes, layout, quilt
from .._design.search import Library, joined, stride_for, usable_windows
from .._design.steering import Steering, priced_features
from ..descriptors import VolumeFraction
from ..descriptors.base import AbstractDescriptor
from . import noise
from .base import AbstractMethod
from .problem import Problem, cuts_of
from .samplers import AbstractSampler, AbstractStart
from .smoothing import blurred
from .stages import in_turn
from .threshold import FREE, Cuts


class Patches(AbstractMethod):
    """Quilt patches of the reference, joined by minimum cuts. `jrecon.grade` adds fields.

    It needs the reference itself, with the samples' number of axes, and uses no descriptor. The
    search is steered towards the fractions and the surface, and away from copying more than a patch
    at a time. Then interface voxels are moved until the fractions are exact. Its sampler runs on
    the host, so it cannot be traced.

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
        source = problem.target.source
        if source is None or source.images[0].ndim != len(problem.shape):
            raise InputError(
                f"Patches for {len(problem.shape)}D samples are cut from a {len(problem.shape)}D "
                "reference image, and this target has none. Use another method, such as auto."
            )
        images = source.images
        patch, overlap = checked_sizes(images, problem.shape, self.patch, self.overlap)
        fixed = np.full(problem.shape, FREE, np.int16) if problem.fixed is None else problem.fixed
        usable = usable_windows(images, patch)
        features, mean = priced_features(images, usable, patch)
        stride = stride_for(usable, patch)
        stage = Quilting(
            Library(images, patch, features, usable, 1, self.ties, stride, priced=True),
            joined(images, [image.labels for image in images]),
            np.where(fixed == FREE, UNKNOWN, fixed).astype(np.uint8),
            np.append(problem.target.fractions, mean[-1]),
            overlap,
            problem.periodic,
        )
        return in_turn(problem, stage, Trim(problem))


class Quilting(AbstractStart):
    traceable: ClassVar[bool] = False
    library: Library
    reference: np.ndarray
    known: np.ndarray
    wanted: np.ndarray
    """The fractions, and then the interface per voxel."""
    overlap: int
    periodic: bool

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        empty = self.known == UNKNOWN
        made = quilt(
            self.library,
            self.reference,
            self.known,
            empty,
            layout(empty, self.library.patch, self.overlap, self.periodic),
            Steering(self.library, self.wanted, self.overlap),
            overlap=self.overlap,
            periodic=self.periodic,
            random=host_generator(key),
        )
        return jnp.asarray(made.labels)


class Trim(AbstractStart):
    """Reach the exact counts with the fewest changes, made where they smooth an interface most."""

    cuts: Cuts
    periodic: bool = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.cuts = cuts_of(problem)
        self.periodic = problem.periodic

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        assert labels is not None
        jitter = 0.05 * noise.uniform(noise.bit_pairs(key, labels.shape)[0])

        def field(cut: int) -> Array:
            inside = (labels == self.cuts.order[cut]).astype(jnp.float32)
            return jitter - 2 * inside - blurred(inside[None], 0.3, self.periodic)[0]

        return self.cuts(field)
