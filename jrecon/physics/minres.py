"""Preconditioned MINRES, stopped by what a flux meter would read."""

import abc
import functools
import math
import operator
from collections.abc import Callable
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


class _Scalars(NamedTuple):
    norms: Any
    cosines: Any
    sines: Any
    residual: Any


class _State(NamedTuple):
    """As in algorithm 4.1 of Elman, Silvester and Wathen; pairs hold the last two values."""

    solution: Vector
    lanczos: tuple[Vector, Vector]
    preconditioned: Vector
    directions: tuple[Vector, Vector]
    scalars: _Scalars


def solve(system: AbstractSystem, control: Control) -> tuple[float, Ending, Vector]:
    """The flux, how the solve ended, and the solution in NumPy."""
    (tolerance, limit, progress), state, first = control, _first_state(system), None
    flux, error, steps = math.inf, math.inf, 0
    # The first step only preconditions the load.
    for steps in range(limit + 1):
        state = _step(system, state, np.bool_(steps == 0))
        residual = abs(float(state.scalars.residual))
        first = first or residual
        if 0 < residual < first:
            progress(min(math.log(residual / first) / math.log(0.1 * tolerance), 1))
        if residual**2 > tolerance**2 * flux and steps < limit and flux > 0:
            continue
        flux, leaks = _measure(system, state.solution)
        if flux > 0:
            passing = np.cumsum(np.append(0, leaks), dtype=float)
            error = max(np.ptp(passing) / flux, residual / math.sqrt(flux))
            if error <= tolerance or not residual > _HOPELESS * tolerance * math.sqrt(flux):
                break
    ending = Ending(bool(error <= tolerance), steps, float(error))
    return float(flux), ending, state.solution


def dot(first: Vector, second: Vector) -> Any:
    return functools.reduce(
        operator.add, ((a * b).sum() for a, b in zip(first, second, strict=True))
    )


def _combine(*terms: tuple[Any, Vector]) -> Vector:
    scaled = ([factor * part for part in vector] for factor, vector in terms)
    return tuple(functools.reduce(operator.iadd, parts) for parts in zip(*scaled, strict=True))


def _first_state(system: AbstractSystem) -> _State:
    def zeros() -> Vector:
        return tuple(np.zeros(part.shape, np.float32) for part in system.load)

    scalars = (np.array(x, np.float32) for x in ([1, 1], [1, 1], [0, 0], 0))
    return _State(zeros(), (zeros(), zeros()), zeros(), (zeros(), zeros()), _Scalars(*scalars))


def _step(system: AbstractSystem, state: _State, first: np.bool_) -> _State:
    solution, last, basis, (older, old), scalars = state
    lanczos, delta = _extend(system, last, basis, scalars.norms, first)
    preconditioned = system.precondition(lanczos)
    vectors = solution, older, old, basis, lanczos, preconditioned
    solution, direction, scalars = _update(vectors, scalars, delta, first)
    return _State(solution, (last[1], lanczos), preconditioned, (old, direction), scalars)


def _extend(
    system: AbstractSystem, last: tuple[Vector, Vector], basis: Vector, norms: Any, first: Any
) -> tuple[Vector, Any]:
    """The next Lanczos vector, and its entry on the diagonal."""
    (older, old), (before, norm), image = last, norms, system.apply(basis)
    delta = dot(image, basis) / norm**2
    lanczos = _combine(
        (1 / norm, image),
        (-delta / norm, old),
        (-norm / before, older),
        (first.astype(np.float32), system.load),
    )
    return lanczos, delta


def _update(
    vectors: tuple[Vector, ...], scalars: _Scalars, delta: Any, first: Any
) -> tuple[Vector, Vector, _Scalars]:
    """The next solution and direction."""
    solution, older, old, basis, lanczos, preconditioned = vectors
    (_, norm), (c0, c1), (s0, s1), residual = scalars
    after = np.sqrt(np.maximum(dot(preconditioned, lanczos), 1e-36))
    a0 = c1 * delta - c0 * s1 * norm
    a1 = np.hypot(a0, after)
    a2, a3 = s1 * delta + c0 * c1 * norm, s0 * norm
    cosine, sine = np.where(first, 1, a0 / a1), np.where(first, 0, after / a1)
    direction = _combine((1 / (norm * a1), basis), (-a3 / a1, older), (-a2 / a1, old))
    pairs = (np.stack(pair) for pair in ([norm, after], [c1, cosine], [s1, sine]))
    scalars = _Scalars(*pairs, residual=np.where(first, after, -sine * residual))
    return _combine((1, solution), (cosine * residual, direction)), direction, scalars


def _measure(system: AbstractSystem, solution: Vector) -> tuple[Any, Any]:
    return system.flows(solution, _combine((1, system.load), (-1, system.apply(solution))))
