"""A request for samples, checked once on the host."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.errors import InputError, check_integer, checked_key, output_shape
from .._base.image import Image, Images, as_images
from .._targets.measurement import default_max_lag
from .._targets.slices import check_representative
from .._targets.target import Target
from ..methods.auto import Auto
from ..methods.base import AbstractMethod, Plan, Problem
from ..methods.conditioning import check_room, checked_fixed, checked_start
from ..methods.starts import GivenStart
from .devices import require_room

Start = Image | ArrayLike | AbstractMethod | None
Fixed = Image | ArrayLike | None


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """All that decides the samples."""

    problem: Problem
    method: AbstractMethod
    start: np.ndarray | AbstractMethod | None
    key: Array
    count: int

    @classmethod
    def check(
        cls,
        reference: Target | Images,
        shape: Sequence[int] | None,
        key: Array,
        method: AbstractMethod | None,
        count: int,
        periodic: bool,
        start: Start,
        fixed: Fixed,
    ) -> "Request":
        method = Auto() if method is None else method
        if not isinstance(method, AbstractMethod):
            raise InputError(
                "method is an object such as jrecon.Gaussian() or jrecon.Annealing(); "
                f"got {method!r}."
            )
        method.check_inputs(start is not None, fixed is not None)
        check_integer("count", count, 1)
        key = checked_key(key)
        source = reference if isinstance(reference, Target) else as_images(reference)
        first = source if isinstance(source, Target) else source[0]
        shape = output_shape(shape, first.shape, first.ndim)
        for each in (method, start):
            if isinstance(each, AbstractMethod):
                require_room(each, shape, len(first.values))
        if not isinstance(source, Target):
            descriptors = method.default_descriptors(default_max_lag(source, shape))
            source = Target.measure(source, descriptors)
        target = source.to_3d() if len(shape) == 3 else source
        pins = None if fixed is None else checked_fixed(fixed, target, shape)
        problem = Problem(target, shape, periodic, pins)
        if start is None or isinstance(start, AbstractMethod):
            check_room(problem)
        else:
            start = checked_start(start, problem)
        if target.source is not None and not target.source.periodic:
            check_representative(target.source.images)
        return cls(problem, method, start, key, count)

    @property
    def memory(self) -> int:
        """About how many bytes one sample needs while it is being made."""
        methods = [each for each in (self.method, self.start) if isinstance(each, AbstractMethod)]
        return max(each.memory(self.problem.shape, self.problem.phases) for each in methods)

    def plan(self) -> list[Plan]:
        plans = self.method.plan(self.problem, self.start is not None)
        if isinstance(self.start, AbstractMethod):
            return self.start.plan(self.problem, False) + plans
        return plans if self.start is None else [Plan(GivenStart(self.start)), *plans]
