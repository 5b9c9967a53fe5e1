"""`jit` with the compiler settings that get to a first result soonest."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax

from .tracing import is_tracing, join_arrays, split_arrays

KNOWN_VERSIONS = ("0.10.", "0.11.", "0.12.")
"""Of JAX. Another may lack the compiler's options and attributes that are used here."""
_QUICK = {"xla_cpu_use_fusion_emitters": False}
"""In JAX 0.10 the CPU's older code generator takes about half the time. Its code is as fast in the
annealing loop, and up to twice as slow in passes over a whole image."""
_OPTIMISED = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
_SMALL = 2**18
"""Voxels, up to which a run waits longer for the compiler than for its code."""


class Kernel:
    """A jitted function whose arguments are traced where they are arrays, and else static."""

    def __init__(self, function: Callable[..., Any]) -> None:
        def flat(arrays: tuple[Any, ...], static: Any) -> Any:
            return function(*join_arrays(arrays, static))

        flat.__name__ = flat.__qualname__ = function.__name__
        functools.update_wrapper(self, function)
        self.function = function
        self._jitted = jax.jit(flat, static_argnums=1)
        self._quick = copy.copy(self)
        self._quick._jitted = jax.jit(flat, static_argnums=1, compiler_options=_QUICK)
        self._inner_loop = copy.copy(self._quick)
        options = (_QUICK if _has_two_generators() else {}) | _OPTIMISED
        self._inner_loop._jitted = jax.jit(flat, static_argnums=1, compiler_options=options)

    def __call__(self, *arguments: Any) -> Any:
        return self._jitted(*split_arrays(arguments))

    def trace(self, *arguments: Any) -> Any:
        """Ahead of a call, which finds this work done. Arrays may be `jax.ShapeDtypeStruct`."""
        return self._jitted.trace(*split_arrays(arguments))

    def on(self, voxels: int) -> "Kernel":
        """The kernel for images of this size. Inside a user's `jit`, the settings are of that."""
        return (
            self._quick if _takes_options() and _has_two_generators() and voxels <= _SMALL else self
        )

    def as_inner_loop(self) -> "Kernel":
        """For short calls by the thousand. It is optimised even where JAX is told not to bother."""
        return self._inner_loop if _takes_options() else self


def _has_two_generators() -> bool:
    return jax.__version__.startswith("0.10.")


def _takes_options() -> bool:
    known = jax.default_backend() == "cpu" and jax.__version__.startswith(KNOWN_VERSIONS)
    return known and not is_tracing()


def size_class(length: int, least: int) -> int:
    """What to pad an array to, so that few lengths are ever compiled."""
    while least < length:
        least *= 8
    return least
