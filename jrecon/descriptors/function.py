"""Any JAX function, or callable module, as a descriptor."""

import functools
import inspect
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.errors import InputError, format_shape
from .._base.tracing import numpy_for
from .base import AbstractDescriptor, Tally
from .counting import count

Descriptor = AbstractDescriptor | Callable[..., Array]


class PlainFunction(AbstractDescriptor):
    """It gets floating-point indicators, and `mask` and `periodic` if it has such parameters."""

    function: Callable[..., Array]

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    @property
    def takes_mask(self) -> bool:
        return _asks_for(self.function, "mask", type(None))

    def balance(self, value: np.ndarray) -> np.ndarray:
        # The units are unknown, so the value is scaled to the size of a typical S2.
        xp = numpy_for(value)
        square = xp.mean(value**2)
        return xp.asarray(0.01 / xp.where(square > 0, square, 0.01))

    def tally(self, indicators: Array, mask: Array | None, periodic: bool) -> Tally:
        phases, *shape = indicators.shape
        asked = {}
        if self.takes_mask:
            asked["mask"] = jnp.ones(shape, bool) if mask is None else mask
        if _asks_for(self.function, "periodic", bool):
            asked["periodic"] = periodic
        try:
            value = jnp.asarray(self.function(indicators.astype(float), **asked), float)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{self.name} must take the indicators of {phases} phases on shape "
                f"{format_shape(shape)}, under jit, but fails: {str(error).partition(chr(10))[0]} "
                "One that is made for a single size needs images and samples of that size, and no "
                "hierarchy."
            ) from error
        size = float(math.prod(shape)) if mask is None else count(mask[None])[0]
        return Tally(value * size, jnp.asarray(size, float))


def _asks_for(function: Callable[..., Array], name: str, default: type) -> bool:
    """A parameter that already has a value of its own, or a default of another type, keeps it."""
    if isinstance(function, functools.partial) and name in function.keywords:
        return False
    try:
        _, *others = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # It has no signature, or no parameter.
        return False
    return any(
        one.name == name
        and one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)
        and (one.default is one.empty or isinstance(one.default, default))
        for one in others
    )


def as_descriptor(descriptor: Descriptor) -> AbstractDescriptor:
    if isinstance(descriptor, AbstractDescriptor):
        return descriptor
    if isinstance(descriptor, type) or not callable(descriptor):
        raise InputError(
            "A descriptor is an object such as jrecon.TwoPoint(max_lag=32), or a function of the "
            f"phase indicators; got {descriptor!r}."
        )
    return PlainFunction(descriptor)
