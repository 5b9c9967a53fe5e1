"""The default method: a recipe made of the others."""

import warnings
from typing import ClassVar

from ..descriptors.base import AbstractDescriptor
from ..errors import JreconWarning
from .annealing import Annealing
from .base import AbstractMethod, Plan, Problem
from .gaussian import Gaussian
from .gaussian.model import usable_terms


class Auto(AbstractMethod):
    """A Gaussian sample, annealed until it matches the target."""

    name: ClassVar[str] = "auto"
    takes_start: ClassVar[bool] = True
    takes_fixed: ClassVar[bool] = True

    def default_descriptors(self, max_lag: int) -> list[AbstractDescriptor]:
        return Annealing().default_descriptors(max_lag)

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return max(Gaussian().memory(shape, phases), Annealing().memory(shape, phases))

    def plan(self, problem: Problem, started: bool) -> list[Plan]:
        if started or not usable_terms(problem.target):
            return Annealing().plan(problem, started)
        finish = Annealing().plan(problem, True)
        with warnings.catch_warnings():
            # What the Gaussian start misses, annealing makes good.
            warnings.simplefilter("ignore", JreconWarning)
            return Gaussian().plan(problem, False) + finish
