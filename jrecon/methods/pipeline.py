"""Methods in a row."""

import warnings
from typing import ClassVar

from .._base.errors import InputError, JreconWarning
from ..descriptors.base import AbstractDescriptor
from .base import AbstractMethod, Plan, Problem


class Pipeline(AbstractMethod):
    """Run methods in turn, each starting from the samples of the one before.

    All get the same target. By default that holds the descriptors of the last.

    >>> from jrecon import Annealing, Gaussian, Gradient
    >>> len(Pipeline(Gaussian(), Gradient(), Annealing()).methods)
    3
    """

    name: ClassVar[str] = "pipeline"
    takes_start: ClassVar[bool] = True
    takes_fixed: ClassVar[bool] = True
    methods: tuple[AbstractMethod, ...]

    def __init__(self, *methods: AbstractMethod) -> None:
        if not methods or not all(isinstance(method, AbstractMethod) for method in methods):
            raise InputError(
                "A pipeline takes one or more methods, as in "
                f"Pipeline(jrecon.Gaussian(), jrecon.Gradient()); got {methods!r}."
            )
        for method in methods[1:]:
            method.check_inputs(started=True, fixed=False)
        self.methods = methods

    def check_inputs(self, started: bool, fixed: bool) -> None:
        self.methods[0].check_inputs(started, False)
        self.methods[-1].check_inputs(False, fixed)

    def default_descriptors(self, max_lag: int) -> list[AbstractDescriptor]:
        return self.methods[-1].default_descriptors(max_lag)

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return max(method.memory(shape, phases) for method in self.methods)

    def plan(self, problem: Problem, started: bool) -> list[Plan]:
        first, *rest = self.methods
        first.check_inputs(started, False)
        later = [plan for method in rest for plan in method.plan(problem, True)]
        with warnings.catch_warnings():
            if rest and not first.takes_start:
                # What a direct method misses, the others make good.
                warnings.simplefilter("ignore", JreconWarning)
            return first.plan(problem, started) + later
