"""What a chain may change: which voxels, and which outcomes."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..problem import Problem
from ..threshold import FREE
from .canvas import Canvas


class AbstractConstraint(eqx.Module):
    free: eqx.AbstractVar[int]
    """The number of voxels that may change."""

    @abc.abstractmethod
    def sites(self, labels: Array) -> Array | None:
        """Their flat positions in a start image; None for all."""

    @property
    def reach(self) -> int:
        """How far along an axis `neighbourhood` goes."""
        return 0

    def neighbourhood(self, canvas: Canvas, place: Array) -> Array | None:
        """The flat canvas positions that decide whether a voxel may change; None if none do."""
        return None

    def allows(self, labels: Array) -> Array:
        """Whether a neighbourhood may end up with the labels along the last axis."""
        return jnp.ones(labels.shape[:-1], bool)


class HardData(AbstractConstraint):
    """Any voxel may change, unless the problem fixes it."""

    positions: np.ndarray | None
    free: int = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        fixed, self.free = problem.fixed, problem.free
        self.positions = None if fixed is None else np.flatnonzero(fixed == FREE).astype(np.int32)

    def sites(self, labels: Array) -> Array | None:
        return None if self.positions is None else jnp.asarray(self.positions)
