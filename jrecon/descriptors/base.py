"""What a descriptor is, and the two wrappers that give any function the same interface."""

import abc
import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jaxtyping import ArrayLike, Bool, Float, Shaped

from .._base.errors import InputError, check_integer, format_shape
from .counting import count, is_crisp, ratio
from .lags import check_reach


class Tally(NamedTuple):
    """A descriptor before its one division. Tallies of several images add."""

    hits: Array
    trials: Array


class Sparse(NamedTuple):
    """A change in a histogram: one count moves from each source bin to its destination."""

    sources: Array
    destinations: Array


class Slice(NamedTuple):
    """What was measured on one slice of a volume."""

    value: np.ndarray
    fractions: np.ndarray


class AbstractDescriptor(eqx.Module):
    """Settings of a statistic, callable on phase indicators of shape (phases, *shape).

    Indicators are booleans for a crisp image and probabilities for a relaxed one.
    """

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @abc.abstractmethod
    def tally(self, indicators: Array, mask: Array | None, periodic: bool) -> Tally:
        """Measure indicators that are already zero wherever `mask` is False."""

    def __call__(
        self,
        indicators: Shaped[ArrayLike, "phases *shape"],
        *,
        periodic: bool = False,
        mask: Bool[ArrayLike, "*shape"] | None = None,
    ) -> Float[Array, "..."]:
        fields, valid = checked_fields(indicators, mask)
        self.check(fields.shape[1:], len(fields))
        return _evaluate(self, fields, valid, periodic)

    def of_one(self, indicator: ArrayLike, periodic: bool, mask: ArrayLike | None) -> Array:
        """The value for a single indicator, without the phase axis."""
        return self(jnp.asarray(indicator)[None], periodic=periodic, mask=mask)[0]

    def balance(self, value: np.ndarray) -> np.ndarray:
        """Default weights for a wanted value, with which a flip costs about as much as in S2."""
        return np.array(1.0)

    def within(self, reach: int) -> Self:
        """The same descriptor, cut down to span at most `reach` lags."""
        return self

    def check(self, shape: tuple[int, ...], phases: int) -> None:
        """Raise `InputError` if these settings make no sense for such an image."""

    def check_value(self, value: np.ndarray, fractions: np.ndarray, ndim: int) -> None:
        """Raise `InputError` if a value given by the user contradicts the fractions."""

    def bind(self, fractions: np.ndarray) -> Self:
        """Settle the settings that were left to depend on the material."""
        return self

    def at_fractions(self, value: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """The value for a like material with other fractions, as far as that is known."""
        return value

    def from_slice(self, measured: Slice) -> tuple["AbstractDescriptor", np.ndarray]:
        """The descriptor and value for an isotropic volume, given the value on one slice."""
        return self.from_slices([measured] * 3, measured.fractions)

    def from_slices(
        self, measured: Sequence[Slice], fractions: np.ndarray
    ) -> tuple["AbstractDescriptor", np.ndarray]:
        """The same, given slices normal to axes 0, 1 and 2 and the fractions of the volume."""
        return OnSlices(self), np.stack([plane.value for plane in measured])


class AbstractIncremental(AbstractDescriptor):
    """A descriptor made of integer counts, whose change under a flip depends on nearby voxels."""

    @abc.abstractmethod
    def stencil(self, ndim: int) -> np.ndarray:
        """Offsets (..., ndim) of the voxels that `change` reads. With r it holds -r."""

    @abc.abstractmethod
    def change(self, window: Array, old: Array, new: Array, ndim: int) -> Array | Sparse:
        """The flat `int32` change in `counts` when a voxel goes from label `old` to `new`.

        `window` holds the labels at the stencil before the flip. Beyond the border of an image
        that is not periodic it holds -1.
        """

    @abc.abstractmethod
    def trials(self, shape: tuple[int, ...], periodic: bool) -> np.ndarray:
        """What `counts` are divided by, on an image with no mask."""

    def counts(self, indicators: Array, periodic: bool) -> Array:
        """Exact `int32` hits on a crisp image."""
        return self.tally(indicators, None, periodic).hits


class PlainFunction(AbstractDescriptor):
    """A user's function or module. It gets floating-point indicators, zero where masked."""

    function: Callable[[Array], Array]

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def balance(self, value: np.ndarray) -> np.ndarray:
        # The units are unknown, so the value is scaled to the size of a typical S2.
        return np.array(0.01 / (np.mean(value**2) or 0.01))

    def tally(self, indicators: Array, mask: Array | None, periodic: bool) -> Tally:
        size = float(math.prod(indicators.shape[1:])) if mask is None else count(mask[None])[0]
        value = jnp.asarray(self.function(indicators.astype(float)), float)
        return Tally(value * size, jnp.asarray(size, float))


class OnSlices(AbstractDescriptor):
    """A 2D descriptor pooled over the slices of a volume: one value for each normal axis."""

    descriptor: AbstractDescriptor

    @property
    def name(self) -> str:
        return f"{self.descriptor.name} on slices"

    def balance(self, value: np.ndarray) -> np.ndarray:
        return np.stack([np.broadcast_to(self.descriptor.balance(one), one.shape) for one in value])

    def check(self, shape: tuple[int, ...], phases: int) -> None:
        for axis in range(3):
            self.descriptor.check(shape[:axis] + shape[axis + 1 :], phases)

    def tally(self, indicators: Array, mask: Array | None, periodic: bool) -> Tally:
        @jax.checkpoint
        def one(plane: tuple[Array, Array | None]) -> Array:
            tally = self.descriptor.tally(*plane, periodic)
            return jnp.stack(jnp.broadcast_arrays(*tally)).astype(float)

        def planes(axis: int) -> tuple[Array, Array | None]:
            valid = None if mask is None else jnp.moveaxis(mask, axis, 0)
            return jnp.moveaxis(indicators, axis + 1, 0), valid

        # A few slices at a time, since a network's activations on all of them would not fit.
        batch = None if jax.default_backend() == "cpu" else 16
        if len(set(indicators.shape[1:])) == 1:
            stack = jax.tree.map(lambda *x: jnp.concatenate(x), *map(planes, range(3)))
            sums = jnp.split(jax.lax.map(one, stack, batch_size=batch), 3)
        else:
            sums = [jax.lax.map(one, planes(axis), batch_size=batch) for axis in range(3)]
        return Tally(*jnp.stack([part.sum(0) for part in sums], 1))


Descriptor = AbstractDescriptor | Callable[[Array], Array]


def as_descriptor(descriptor: Descriptor) -> AbstractDescriptor:
    if isinstance(descriptor, AbstractDescriptor):
        return descriptor
    if isinstance(descriptor, type) or not callable(descriptor):
        raise InputError(
            "A descriptor is an object such as jrecon.TwoPoint(max_lag=32), or a function of the "
            f"phase indicators; got {descriptor!r}."
        )
    return PlainFunction(descriptor)


def one_hot(labels: ArrayLike, phases: int) -> Array:
    labels = jnp.asarray(labels)
    return labels == np.arange(phases, dtype=np.uint8).reshape(-1, *(1,) * labels.ndim)


def as_phases(phases: int | Sequence[int] | None) -> tuple[int, ...] | None:
    """Normalise the `phases` setting of a descriptor."""
    if phases is None:
        return None
    chosen = np.atleast_1d(phases).tolist()
    for phase in chosen:
        check_integer("A phase label", phase, 0)
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"phases must name one or more different labels; got {phases!r}.")
    return tuple(chosen)


class AbstractPerPhase(AbstractDescriptor):
    """A descriptor of some chosen phases. None means all of them, until `bind` is called."""

    phases: eqx.AbstractVar[tuple[int, ...] | None]

    def check(self, shape: tuple[int, ...], phases: int) -> None:
        if self.phases is not None and max(self.phases) >= phases:
            raise InputError(
                f"{self.name} asks for phase {max(self.phases)}, but the labels are 0 to "
                f"{phases - 1}. Phases are numbered in the order of their pixel values."
            )

    def bind(self, fractions: np.ndarray) -> Self:
        if self.phases is not None:
            return self
        # A copy, since a descriptor's constructor need not take its fields.
        bound = copy.copy(self)
        object.__setattr__(bound, "phases", self.default_phases(fractions))
        return bound

    def default_phases(self, fractions: np.ndarray) -> tuple[int, ...]:
        return tuple(range(len(fractions)))

    def select(self, indicators: Array) -> Array:
        if self.phases is None or self.phases == tuple(range(len(indicators))):
            return indicators
        # Slices, since the gradient of a gather is a slow scatter.
        return jnp.stack([indicators[phase] for phase in self.phases])

    def member(self, labels: Array) -> Array:
        """Whether `labels` are in each chosen phase, as `int32` with a leading phase axis."""
        assert self.phases is not None, "bind the descriptor first"
        chosen = np.array(self.phases, np.int32).reshape(-1, *(1,) * labels.ndim)
        return (labels == chosen).astype(jnp.int32)


class AbstractLagged(AbstractPerPhase):
    """A descriptor of chosen phases, sampled at lags up to `max_lag`."""

    max_lag: eqx.AbstractVar[int]

    def check(self, shape: tuple[int, ...], phases: int) -> None:
        super().check(shape, phases)
        check_reach(self.max_lag, shape)

    def within(self, reach: int) -> Self:
        return dataclasses.replace(self, max_lag=min(self.max_lag, reach))


def rarer_phases(fractions: np.ndarray) -> tuple[int, ...]:
    """All but the most abundant phase, whose statistics suffer most from an image's borders."""
    return tuple(sorted(np.argsort(fractions, kind="stable")[:-1].tolist()))


def checked_fields(fields: ArrayLike, mask: ArrayLike | None) -> tuple[Array, Array | None]:
    """A stack of indicators as booleans or floats, and its mask as booleans."""
    if np.ndim(fields) not in (3, 4):
        raise InputError(
            f"Descriptors take 2D or 3D images; got an image of shape {np.shape(fields)[1:]}. "
            "A descriptor object takes one indicator per phase, stacked on a leading axis."
        )
    fields = jnp.asarray(fields)
    valid = None if mask is None else jnp.asarray(mask) != 0
    if valid is not None:
        if valid.shape != fields.shape[1:]:
            raise InputError(
                f"A mask has the shape of its image, {format_shape(fields.shape[1:])}; "
                f"got {format_shape(valid.shape)}."
            )
        fields = jnp.where(valid, fields, jnp.zeros((), fields.dtype))
    if fields.dtype != bool and not isinstance(fields, Tracer):
        low, high = float(fields.min()), float(fields.max())
        if not -0.5 < low <= high < 1.5:
            raise InputError(
                f"An indicator has values from 0 to 1; got {low:g} to {high:g}. "
                "Select a phase first, as in `image == 255`."
            )
    if is_crisp(fields):
        return fields.astype(bool), valid
    return fields.astype(jnp.promote_types(fields.dtype, jnp.float32)), valid


@eqx.filter_jit
def _evaluate(
    descriptor: AbstractDescriptor, fields: Array, mask: Array | None, periodic: bool
) -> Array:
    return ratio(*descriptor.tally(fields, mask, periodic))
