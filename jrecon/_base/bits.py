"""Find the k-th marked voxel without listing them all; `jnp.nonzero` costs several FFTs."""

import jax.numpy as jnp
from jax import Array, lax

from ..descriptors.counting import pad_last

WORD = 32


def columns(flat: Array, fill: float) -> Array:
    """Reshape the last axis to (WORD, words), so that flat position p is bit p // words."""
    words = -(-flat.shape[-1] // WORD)
    return pad_last(flat, WORD * words, fill).reshape(*flat.shape[:-1], WORD, words)


def pack(marks: Array) -> Array:
    """One word per column. XLA does this in a single vectorised pass, unlike a plain sum."""
    bits = jnp.uint32(1) << jnp.arange(WORD, dtype=jnp.uint32)[:, None]
    return jnp.where(marks, bits, 0).sum(-2, dtype=jnp.uint32)


def running_counts(words: Array) -> Array:
    """The set bits before each word, and after the last."""
    counts = lax.population_count(words).astype(jnp.int32)
    return jnp.cumsum(jnp.pad(counts, (1, 0)), dtype=jnp.int32)


def select(words: Array, before: Array, ranks: Array) -> tuple[Array, Array]:
    """The word and the bit of each ranked set bit, given `before = running_counts(words)`."""
    levels = max(len(words) - 1, 1).bit_length()

    # Each trial is one gather over all ranks; `jnp.searchsorted` does several times the work.
    def halve_words(level: Array, word: Array) -> Array:
        trial = jnp.minimum(word + (1 << (levels - 1 - level)).astype(jnp.int32), len(words) - 1)
        return jnp.where(take(before, trial) <= ranks, trial, word)

    def halve_bits(level: Array, bit: Array) -> Array:
        trial = bit + (WORD // 2 >> level).astype(jnp.uint32)
        return jnp.where(lax.population_count(bits & ((1 << trial) - 1)) <= within, trial, bit)

    word = lax.fori_loop(0, levels, halve_words, jnp.zeros(ranks.shape, jnp.int32))
    bits, within = take(words, word), (ranks - take(before, word)).astype(jnp.uint32)
    bit = lax.fori_loop(0, 5, halve_bits, jnp.zeros(ranks.shape, jnp.uint32))
    return word, bit.astype(jnp.int32)


def take(array: Array, positions: Array) -> Array:
    """`array[positions]` with no handling of negative or outlying positions."""
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(array, positions[..., None], numbers, (1,), mode="promise_in_bounds")
