"""The settings of gradient-relaxed matching."""

import math
from typing import ClassVar

import equinox as eqx
import numpy as np
import optax

from ..._base.errors import InputError, check_integer, check_non_negative
from ...descriptors.base import AbstractDescriptor
from ...descriptors.gradients import why_no_gradient
from ..annealing import Annealing
from ..base import AbstractMethod, Level, Plan, Problem, Stopping, default_tolerance
from .descent import Course, Descent, Goal
from .relaxation import Relaxation

STEPS = 20
_ADAM = optax.adam(0.3, b2=0.99)
_BLUR = 0.25
_LAST_SHARPNESS = 4.0
_LAST_PACE = 1 / 3


class Gradient(AbstractMethod):
    """Minimise the target's energy over phase probabilities, and round at the exact fractions.

    A step is 10 iterations of the optimiser. Its energy is that of the best rounded image so far.

    Args:
        optimizer: any Optax optimiser, such as `optax.lbfgs()`. The default is Adam. It moves
            logits of size 1, so learning rates of 0.1 to 0.5 suit Adam and its kin.
        max_steps: the budget, over which the probabilities are sharpened. The default is 20.
        tolerance: as for `Annealing`.
    """

    name: ClassVar[str] = "gradient"
    takes_start: ClassVar[bool] = True
    takes_fixed: ClassVar[bool] = True
    optimizer: optax.GradientTransformation | None = eqx.field(default=None, static=True)
    max_steps: int | None = eqx.field(default=None, kw_only=True)
    tolerance: float | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.optimizer, optax.GradientTransformation | None):
            raise InputError(
                "optimizer is an Optax optimiser, such as optax.adam(0.3) or optax.lbfgs(); "
                f"got {self.optimizer!r}."
            )
        if self.max_steps is not None:
            check_integer("max_steps", self.max_steps, 0)
        if self.tolerance is not None:
            check_non_negative("tolerance", self.tolerance)

    def default_descriptors(self, max_lag: int) -> list[AbstractDescriptor]:
        return Annealing().default_descriptors(max_lag)

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return math.prod(shape) * 150 * phases

    def plan(self, problem: Problem, started: bool) -> list[Plan]:
        goals = []
        for term in problem.target.terms:
            if reason := why_no_gradient(term.descriptor, problem.shape, problem.phases):
                raise InputError(
                    "The gradient method needs descriptors with gradients, and "
                    f"{term.descriptor.name} has none: {reason}. Leave it out, or use annealing."
                )
            arrays = (np.asarray(array, np.float32) for array in (term.value, term.full_weight))
            goals.append(Goal(term.descriptor, *arrays))
        steps = STEPS if self.max_steps is None else self.max_steps
        descent = Descent(
            tuple(goals), Relaxation(problem), _course(steps), self.optimizer or _ADAM
        )
        tolerance = default_tolerance(problem.target) if self.tolerance is None else self.tolerance
        # Sharpening goes on to the last step, so a pause in the energy is no reason to stop.
        stopping = Stopping(steps, tolerance, patience=steps + 1)
        return [Plan(descent, stopping, Level(problem.shape, problem.free / problem.size))]


def _course(steps: int) -> Course:
    # Padded, so that similar budgets share one compiled kernel.
    done = np.minimum(np.arange((steps // 256 + 1) * 256) / max(steps - 1, 1), 1, dtype=np.float32)
    # Blur keeps noise out while shapes form. It fades, so that single voxels can be set in the end.
    return Course(_BLUR * (1 - np.sqrt(done)), _LAST_SHARPNESS**done, _LAST_PACE**done)
