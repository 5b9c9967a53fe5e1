"""Patch synthesis of a stationary material."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.errors import InputError, check_non_negative
from .._base.keys import host_generator
from .._design.quilt import Steering, checked_sizes, layout, quilt
from .._design.search import UNKNOWN, Library, joined, usable_windows
from .._design.windows import box_sums
from ..descriptors import VolumeFraction
from ..descriptors.base import AbstractDescriptor
from . import noise
from .base import FREE, AbstractHostStage, AbstractMethod, AbstractStage, Plan, Problem
from .scales import blurred
from .threshold import Cuts


class Patches(AbstractMethod):
    """Quilt patches of the reference, joined by minimum cuts. `jrecon.grade` adds fields.

    It needs the reference itself, with the samples' number of axes, and uses no descriptor. The
    search is steered towards the fractions and away from copying more than a patch at a time.
    Then interface voxels are moved until the fractions are exact.

    Args:
        patch, overlap, ties: as for `jrecon.grade`.
    """

    name: ClassVar[str] = "patches"
    takes_fixed: ClassVar[bool] = True
    patch: int | None = eqx.field(default=None, kw_only=True)
    overlap: int | None = eqx.field(default=None, kw_only=True)
    ties: float = eqx.field(default=0.05, kw_only=True)

    def __check_init__(self) -> None:
        check_non_negative("ties", self.ties)

    def default_descriptors(self, max_lag: int) -> list[AbstractDescriptor]:
        return [VolumeFraction()]

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return 32 * math.prod(shape)

    def plan(self, problem: Problem, started: bool) -> list[Plan]:
        source = problem.target.source
        if source is None or source.images[0].ndim != len(problem.shape):
            raise InputError(
                f"Patches for {len(problem.shape)}D samples are cut from a {len(problem.shape)}D "
                "reference image, and this target has none. Use another method, such as auto."
            )
        images = source.images
        patch, overlap = checked_sizes(images, problem.shape, self.patch, self.overlap)
        shares = [
            np.stack(
                [
                    box_sums(im.labels == phase, [patch] * im.ndim)
                    for phase in range(problem.phases)
                ],
                -1,
            )
            / np.float32(patch**im.ndim)
            for im in images
        ]
        fixed = np.full(problem.shape, FREE, np.int16) if problem.fixed is None else problem.fixed
        stage = _Quilting(
            Library(images, patch, shares, usable_windows(images, patch), 1, self.ties),
            joined(images, [image.labels for image in images]),
            np.where(fixed == FREE, UNKNOWN, fixed).astype(np.uint8),
            problem.target.fractions,
            overlap,
            problem.periodic,
        )
        return [Plan(stage), Plan(_Trim(problem))]


class _Quilting(AbstractHostStage):
    library: Library
    reference: np.ndarray
    known: np.ndarray
    fractions: np.ndarray
    overlap: int
    periodic: bool

    def init(self, key: Array, previous: Array | None) -> np.ndarray:
        empty = self.known == UNKNOWN
        return quilt(
            self.library,
            self.reference,
            self.known,
            empty,
            layout(empty, self.library.patch, self.overlap, self.periodic),
            Steering(self.fractions),
            overlap=self.overlap,
            periodic=self.periodic,
            random=host_generator(key),
        ).labels


class _Trim(AbstractStage):
    """Reach the exact counts with the fewest changes, made where they smooth an interface most."""

    cuts: Cuts
    periodic: bool = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        order = np.argsort(problem.target.fractions, kind="stable").tolist()
        self.cuts = Cuts.of(problem, order)
        self.periodic = problem.periodic

    def init(self, key: Array, previous: Array | None) -> Array:
        assert previous is not None
        jitter = 0.05 * noise.uniform(noise.bit_pairs(key, previous.shape)[0])

        def field(cut: int) -> Array:
            inside = (previous == self.cuts.order[cut]).astype(jnp.float32)
            return jitter - 2 * inside - blurred(inside[None], 0.3, self.periodic)[0]

        return self.cuts(field)
