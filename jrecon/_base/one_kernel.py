"""Ask XLA's CPU compiler to emit a loop whole, as it does by itself for tiny ones.

That rests on an internal attribute, and the compiler aborts the process where it does not suit. So
a loop is marked only where that is known to work. Any other runs the same, but more slowly.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax

from .compiling import KNOWN_VERSIONS
from .tracing import usual_promotion

_SAFE_OPERATIONS = """
    abs add and bitcast_convert_type broadcast_in_dim clamp concatenate convert_element_type div
    dynamic_slice dynamic_update_slice eq floor gather ge gt integer_pow iota jit le lt max min mul
    ne neg not optimization_barrier or pad population_count reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem reshape rev rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign slice split sqrt squeeze stack sub tile
    transpose unstack while xor
"""
"""What XLA's CPU compiler can emit inside one function."""
_LIBRARY_SIZE = 4096
"""It hands a reduction of this many floats to a library, which it cannot call from there."""


def as_one_kernel(function: Callable[..., tuple[Any, ...]]) -> Callable[..., tuple[Any, ...]]:
    """Under `vmap` its calls take turns, since a batched write would be a scatter."""
    # The compiler aborts if an argument is unused, so every argument is also returned.
    whole = jax.jit(usual_promotion(lambda *arguments: (function(*arguments), arguments)))

    @jax.custom_batching.sequential_vmap
    def marked(*arguments: Any) -> tuple[Any, ...]:
        (first, *rest), _ = whole(*arguments)
        return _mark(first, whole, arguments), *rest

    return marked


def total(values: Any) -> jax.Array:
    """The sum along the last axis, in runs that are short enough to stay within one kernel."""
    firsts = range(0, values.shape[-1], _LIBRARY_SIZE - 1)
    return functools.reduce(
        operator.add, (values[..., first : first + _LIBRARY_SIZE - 1].sum(-1) for first in firsts)
    )


def _mark(result: Any, whole: Any, arguments: tuple[Any, ...]) -> Any:
    if not jax.__version__.startswith(KNOWN_VERSIONS):
        return result
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
        from jax.extend.core import jaxprs_in_params
    except ImportError:
        return result

    def suits(jaxpr: Any) -> bool:
        inner = (one for step in jaxpr.eqns for one in jaxprs_in_params(step.params))
        return all(map(_is_safe, jaxpr.eqns)) and all(map(suits, inner))

    if not suits(whole.trace(*arguments).jaxpr.jaxpr):
        return result
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def _is_safe(step: Any) -> bool:
    if step.primitive.name.startswith("reduce_"):
        values = step.invars[0].aval
        if values.dtype.kind == "f" and values.size >= _LIBRARY_SIZE:
            return False
    return step.primitive.name in _SAFE_OPERATIONS.split()
