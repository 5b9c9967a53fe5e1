"""Random numbers that XLA fuses into the loop that uses them.

On the CPU, `jax.random` runs Threefry as a rolled loop over whole arrays, which costs three
times the FFT of a Gaussian sample. Written out, the same generator is one vectorised pass.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.compiling import Kernel
from .._base.tracing import array_module, is_tracing

_RUN = 2**15
"""Words that NumPy draws at a time, which stay in its cache through all rounds."""
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(secret: Any, left: Any, right: Any) -> tuple[Any, Any]:
    """Threefry-2x32 with 20 rounds, bit for bit as in `jax.random`."""
    schedule = (secret[0], secret[1], secret[0] ^ secret[1] ^ _PARITY)
    left, right = left + schedule[0], right + schedule[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            left += right
            wrapped = right >> (32 - turn)
            right <<= turn
            right |= wrapped
            right ^= left
        left += schedule[group % 3]
        right += schedule[(group + 1) % 3]
        right += np.uint32(group)
    return left, right


@Kernel
def _secret(key: Array) -> Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def secret_of(key: Array) -> Any:
    """The two words that stand for a key here."""
    return array_module().asarray(_secret.on(0)(key))


def derived(secret: Any, first: Any, second: Any) -> Any:
    """Another secret for each pair of whole numbers."""
    xp = array_module()
    numbers = (xp.asarray(number, np.uint32).reshape(1) for number in (first, second))
    return xp.concatenate(threefry(secret, *numbers))


def words(secret: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """Two independent random `uint32` for each place; the same in NumPy as under a trace."""
    size = math.prod(shape)
    if is_tracing():
        counters = lax.iota(jnp.uint32, size).reshape(shape)
        return threefry(secret, jnp.zeros_like(counters), counters)
    drawn = np.empty((2, size), np.uint32)
    for first in range(0, size, _RUN):
        counters = np.arange(first, min(first + _RUN, size), dtype=np.uint32)
        drawn[:, first : first + _RUN] = threefry(secret, np.zeros_like(counters), counters)
    return drawn[0].reshape(shape), drawn[1].reshape(shape)


def integers(secret: Any, shape: tuple[int, ...], kind: type[np.unsignedinteger]) -> Any:
    """A random `uint8` or `uint16` for each place, several from each word."""
    xp, rows = array_module(), (*shape[:-1], -(-shape[-1] * np.dtype(kind).itemsize // 8))
    return xp.stack(words(secret, rows), -1).view(kind).reshape(*shape[:-1], -1)[..., : shape[-1]]


def bits_at(key: Array, counters: Array) -> tuple[Array, Array]:
    """Two independent random `uint32` for each distinct counter."""
    return threefry(secret_of(key), jnp.zeros_like(counters), counters)


def bit_pairs(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    return words(secret_of(key), shape)


def uniform(bits: Any) -> Any:
    """Strictly between 0 and 1."""
    return ((bits >> 9).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23


def normal(bits: Array) -> Array:
    centred = (bits >> 8).astype(jnp.int32).astype(jnp.float32) - (2**23 - 0.5)
    return math.sqrt(2) * lax.erf_inv(centred * 2.0**-23)
