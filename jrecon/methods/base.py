"""What a method is: settings that plan a list of stages, each a pure function of its state."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from .._base.errors import InputError
from .._targets.target import Target
from ..descriptors.base import AbstractDescriptor

FREE = -1
"""In an array of fixed voxels, a voxel that is not fixed."""


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """One checked request for samples."""

    target: Target
    shape: tuple[int, ...]
    periodic: bool = True
    fixed: np.ndarray | None = None
    """The label of each fixed voxel, and `FREE` elsewhere."""
    gray_parents: int | None = None
    """For the stable-phase method: how many 2 x 2 (x 2) blocks of the start image are mixed.
    Only those may change, and they must stay mixed."""

    @property
    def free(self) -> int:
        """The number of voxels that may change."""
        if self.gray_parents is not None:
            return self.gray_parents * 2 ** len(self.shape)
        return self.size if self.fixed is None else int(np.count_nonzero(self.fixed == FREE))

    @property
    def fixed_counts(self) -> np.ndarray:
        """Fixed voxels per phase."""
        if self.fixed is None:
            return np.zeros(self.phases, np.int64)
        return np.bincount(self.fixed[self.fixed != FREE], minlength=self.phases)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def phases(self) -> int:
        return len(self.target.fractions)

    @property
    def counts(self) -> np.ndarray:
        """Voxels per phase: each within one voxel of its fraction, and together all of them."""
        exact = self.target.fractions * self.size
        counts = np.floor(exact).astype(np.int64)
        counts[np.argsort(counts - exact, kind="stable")[: self.size - counts.sum()]] += 1
        return counts


class Stopping(NamedTuple):
    """When the driver ends a chain."""

    max_steps: int
    tolerance: float
    patience: int


def default_tolerance(target: Target) -> float:
    rarest = min(share for share in target.fractions if share > 0)
    peaks = (np.abs(term.value).max() for term in target.terms)
    return 1e-3 * float(min(rarest * (1 - rarest), *peaks))


class Diagnostics(NamedTuple):
    """What one step reports."""

    energy: Array
    error: Array
    """The largest absolute residual."""
    proposals: Array
    """Proposals whose change in energy was evaluated."""
    accepted: Array


class AbstractStage(eqx.Module):
    """Makes one sample in one go, possibly from the sample of the stage before."""

    @abc.abstractmethod
    def init(self, key: Array, previous: Array | None) -> Any:
        """The `uint8` labels; for an iterative stage, its first state."""


class AbstractHostStage(AbstractStage):
    """A stage that is not compiled as a whole. It calls its own kernels, for one sample."""


class AbstractIterativeStage(AbstractStage):
    """Improves one sample step by step."""

    @abc.abstractmethod
    def step(self, state: Any) -> tuple[Any, Diagnostics]: ...

    def diagnose(self, state: Any) -> Diagnostics | None:
        """The diagnostics of a first state; None if the first call of `step` only finds them."""
        return None

    @abc.abstractmethod
    def labels(self, state: Any) -> Array:
        """The field of the state that holds the sample."""


class Level(NamedTuple):
    """One iterative stage of a run."""

    shape: tuple[int, ...]
    visited: float
    """The share of its voxels that were open to change."""


class Plan(NamedTuple):
    """A stage, with what the host needs in order to run it."""

    stage: AbstractStage
    stopping: Stopping | None = None
    level: Level | None = None


class AbstractMethod(eqx.Module):
    """Settings of a way to reconstruct."""

    name: ClassVar[str]
    takes_start: ClassVar[bool] = False
    """Whether it can refine a start image. A hierarchy can wrap any method that does."""
    takes_fixed: ClassVar[bool] = False

    def check_inputs(self, started: bool, fixed: bool) -> None:
        if started and not self.takes_start:
            raise InputError(f"The {self.name} method takes no start image. Use annealing.")
        if fixed and not self.takes_fixed:
            raise InputError(f"The {self.name} method takes no fixed voxels. Use annealing.")

    @abc.abstractmethod
    def default_descriptors(self, max_lag: int) -> list[AbstractDescriptor]:
        """What to measure on a reference image if the user does not say."""

    @abc.abstractmethod
    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        """About how many bytes one sample needs while it is being made."""

    @abc.abstractmethod
    def plan(self, problem: Problem, started: bool) -> list[Plan]:
        """Check the problem and do the work that all samples share.

        If `started`, the first stage is handed an image to begin from.
        """
