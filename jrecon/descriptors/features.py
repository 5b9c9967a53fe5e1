"""Statistics of the responses of a small convolutional network, at several scales."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError, check_integer, checked_key, format_shape
from .base import AbstractPerPhase, OnSlices, Tally, as_phases, rarer_phases

SIDE = 5
"""Of the patch that the first layer sees."""


class AbstractFeatures(AbstractPerPhase):
    """Means and products of channels: (phases, scales, channels + 1, channels + 1).

    Each scale averages the one before over 2 x 2 pixels. Channel 0 is constant, so row 0 holds the
    means. A volume is measured on its slices, with a leading axis for the three normals.
    """

    layers: eqx.AbstractVar[tuple[np.ndarray, ...]]
    """Each has shape (scales, outputs, inputs + 1), with the bias in its first column."""

    @property
    def scales(self) -> int:
        return len(self.layers[0])

    def default_phases(self, fractions: np.ndarray) -> tuple[int, ...]:
        return rarer_phases(fractions)

    def check(self, shape: tuple[int, ...], phases: int) -> None:
        super().check(shape, phases)
        if min(shape) < SIDE << (self.scales - 1):
            raise InputError(
                f"With {self.scales} scales, {self.name} needs sides of {SIDE << (self.scales - 1)} "
                f"or more; got shape {format_shape(shape)}. Use fewer scales."
            )

    def within(self, reach: int) -> "AbstractFeatures":
        scales = max(reach // (SIDE - 1), 1).bit_length()
        return eqx.tree_at(lambda one: one.layers, self, tuple(w[:scales] for w in self.layers))

    def balance(self, value: np.ndarray) -> np.ndarray:
        # Each product counts against the power of its two channels, so that rare ones are heard.
        power = np.einsum("...ii->...i", value)
        power = power + 0.02 * power[..., 1:].mean(-1, keepdims=True) + 1e-9
        return 1e-3 / (power[..., None] * power[..., None, :])

    def tally(self, indicators: Array, mask: Array | None, periodic: bool) -> Tally:
        if indicators.ndim == 4:
            return OnSlices(self).tally(indicators, mask, periodic)
        fields = self.select(indicators).astype(jnp.float32)
        known = jnp.ones(fields.shape[1:], jnp.float32) if mask is None else mask.astype("f4")
        hits, trials = [], []
        for scale in range(self.scales):
            channels = respond([layer[scale] for layer in self.layers], patches(fields, periodic))
            channels = with_constant(channels)
            if mask is not None:
                channels *= patches(known, periodic).min(0) == 1
            hits.append(jnp.einsum("pin,pjn->pij", channels, channels, precision="highest"))
            trials.append(jax.lax.stop_gradient(hits[-1][0, :1, :1]))
            fields, known = halve(fields), halve(known)
        return Tally(jnp.stack(hits, 1), jnp.stack(trials))


def halve(fields: Array) -> Array:
    rows, columns = (side // 2 * 2 for side in fields.shape[-2:])
    pairs = fields[..., :rows:2, :] + fields[..., 1:rows:2, :]
    return (pairs[..., :columns:2] + pairs[..., 1:columns:2]) / 4


def patches(fields: Array, periodic: bool) -> Array:
    """The pixels of every patch of the last two axes: (..., SIDE ** 2, places)."""
    lead = fields.shape[:-2]
    if periodic:
        fields = jnp.pad(fields, [(0, 0)] * len(lead) + [(0, SIDE - 1)] * 2, "wrap")
    flat = fields.reshape(-1, 1, *fields.shape[-2:])
    found = jax.lax.conv_general_dilated_patches(flat, (SIDE, SIDE), (1, 1), "VALID")
    return found.reshape(*lead, SIDE**2, -1)


def with_constant(channels: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(channels[..., :1, :]), channels], -2)


def respond(layers: list[np.ndarray] | list[Array], channels: Array) -> Array:
    """Dense layers with rectifiers, on channels of shape (..., inputs, places)."""
    for layer in layers:
        mixed = jnp.matmul(layer[:, 1:], channels, precision="highest")
        channels = jax.nn.relu(mixed + layer[:, :1])
    return channels


def random_layer(key: Array, scales: int, outputs: int, inputs: int) -> np.ndarray:
    random = np.random.default_rng(jax.random.key_data(checked_key(key)).tolist())
    return (random.standard_normal((scales, outputs, inputs + 1)) / math.sqrt(inputs)).astype("f4")


class RandomFeatures(AbstractFeatures):
    """Feature statistics of one layer of random 5 x 5 filters. The key only draws the filters.

    The value has shape (phases, scales, channels + 1, channels + 1). A target's `phases` default
    to all but the most abundant.
    """

    layers: tuple[np.ndarray, ...]
    phases: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        key: Array,
        scales: int = 3,
        channels: int = 24,
        phases: int | tuple[int, ...] | None = None,
    ) -> None:
        check_integer("scales", scales, 1)
        check_integer("channels", channels, 1)
        layer = random_layer(key, scales, channels, SIDE**2)
        # Filters that sum to zero see interfaces only, and those are what S2 says least about.
        layer[..., 1:] -= layer[..., 1:].mean(-1, keepdims=True)
        layer[..., 0] = -TUNE["bias"] * np.abs(layer[..., 0])
        self.layers, self.phases = (layer,), as_phases(phases)

    @property
    def name(self) -> str:
        return "random-features"

TUNE = dict(bias=1.0)

class TrainedFeatures(AbstractFeatures):
    """Feature statistics of a network from `jrecon.train_features`, shaped as `RandomFeatures`."""

    layers: tuple[np.ndarray, ...]
    phases: tuple[int, ...] | None = eqx.field(default=None, static=True, converter=as_phases)

    @property
    def name(self) -> str:
        return "trained-features"
