"""Methods in a row."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import ClassVar

from .._base.errors import InputError, JreconWarning
from ..descriptors.function import Descriptor
from .base import AbstractMethod
from .problem import Problem
from .samplers import AbstractSampler
from .stages import in_turn


class Pipeline(AbstractMethod):
    """Run methods in turn, each starting from the samples of the one before.

    Args:
        methods: in order. All get the same target, which by default holds the descriptors of the
            last.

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

    def default_descriptors(self, max_lag: int | tuple[int, ...]) -> Sequence[Descriptor]:
        return self.methods[-1].default_descriptors(max_lag)

    def _splits(self) -> bool:
        return all(method._splits() for method in self.methods)

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return max(method.memory(shape, phases) for method in self.methods)

    def make_sampler(self, problem: Problem) -> AbstractSampler:
        first, *rest = self.methods
        first.check_inputs(problem.started, False)
        later = [method.make_sampler(problem.replace(started=True)) for method in rest]
        with warnings.catch_warnings():
            if rest and not first.takes_start:
                # What a direct method misses, the others make good.
                warnings.simplefilter("ignore", JreconWarning)
            return in_turn(problem, first.make_sampler(problem), *later)
