"""Preconditioned MINRES, stopped by what a flux meter would read."""

import abc
import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

Vector = tuple[Any, ...]

_HOPELESS = 1e-3
"""This far below the tolerance, what is left of the imbalance is rounding."""


class Ending(NamedTuple):
    """How a solve ended."""

    converged: bool
    iterations: int
    error: float
    """The larger of two shares: by how much the flux differs between cross-sections, and the
    residual in the norm of dissipated power. The flux itself is far more accurate."""


class Control(NamedTuple):
    tolerance: float
    max_iterations: int
    progress: Callable[[float], object]
    """Gets an estimate of the share done."""


class AbstractSystem(abc.ABC):
    """A symmetric system, driven by a unit drop along axis 0, whose `load . solution` is a flux."""

    load: Vector

    @abc.abstractmethod
    def apply(self, vector: Vector) -> Vector: ...

    @abc.abstractmethod
    def precondition(self, vector: Vector) -> Vector: ...

    @abc.abstractmethod
    def flows(self, solution: Vector, residual: Vector) -> tuple[Any, Any]:
        """The best estimate of the total flux, and what leaks from each layer along axis 0."""


def solve(system: AbstractSystem, control: Control) -> tuple[float, Ending, Vector]:
    """The flux, how the solve ended, and the solution."""
    (tolerance, limit, progress), iterates = control, _iterates(system)
    (solution, first), flux, error, steps = next(iterates), math.inf, math.inf, 0
    residual = first
    while True:
        if 0 < residual < first:
            progress(min(math.log(residual / first) / math.log(0.1 * tolerance), 1))
        if residual**2 <= tolerance**2 * flux or steps == limit or not flux > 0:
            unbalanced = _combine((1, system.load), (-1, system.apply(solution)))
            flux, leaks = system.flows(solution, unbalanced)
            if flux > 0:
                passing = np.cumsum(np.append(0, leaks), dtype=float)
                error = max(np.ptp(passing) / flux, residual / math.sqrt(flux))
            hopeless = flux > 0 and not residual > _HOPELESS * tolerance * math.sqrt(flux)
            if error <= tolerance or hopeless or steps == limit:
                return float(flux), Ending(bool(error <= tolerance), steps, float(error)), solution
        (solution, residual), steps = next(iterates), steps + 1


def _iterates(system: AbstractSystem) -> Iterator[tuple[Vector, Any]]:
    """Ever better solutions, and their residuals: algorithm 4.1 of Elman, Silvester and Wathen."""

    def preconditioned(vector: Vector) -> tuple[Vector, Any]:
        image = system.precondition(vector)
        return image, np.sqrt(np.maximum(dot(image, vector), 1e-36))

    lanczos, (basis, norm) = system.load, preconditioned(system.load)
    solution = earlier = older = old = tuple(np.zeros(x.shape, np.float32) for x in lanczos)
    before, residual, (c0, c1), (s0, s1) = 1, norm, (1, 1), (0, 0)
    while True:
        yield solution, float(abs(residual))
        image = system.apply(basis)
        delta = dot(image, basis) / norm**2
        terms = (1 / norm, image), (-delta / norm, lanczos), (-norm / before, earlier)
        earlier, lanczos = lanczos, _combine(*terms)
        del image, terms
        following, after = preconditioned(lanczos)
        a0, a2, a3 = c1 * delta - c0 * s1 * norm, s1 * delta + c0 * c1 * norm, s0 * norm
        a1 = np.hypot(a0, after)
        (c0, c1), (s0, s1) = (c1, a0 / a1), (s1, after / a1)
        older, old = old, _combine((1 / (norm * a1), basis), (-a3 / a1, older), (-a2 / a1, old))
        solution, residual = _combine((1, solution), (c1 * residual, old)), -s1 * residual
        basis, before, norm = following, norm, after


def dot(first: Vector, second: Vector) -> Any:
    return functools.reduce(
        operator.add, ((a * b).sum() for a, b in zip(first, second, strict=True))
    )


def _combine(*terms: tuple[Any, Vector]) -> Vector:
    scaled = ([factor * part for part in vector] for factor, vector in terms)
    return tuple(functools.reduce(operator.iadd, parts) for parts in zip(*scaled, strict=True))
