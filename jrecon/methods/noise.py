"""Random numbers that XLA fuses into the loop that uses them.

On the CPU, `jax.random` runs Threefry as a rolled loop over whole arrays, which costs three
times the FFT of a Gaussian sample. Written out, the same generator is one vectorised pass.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(secret: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, bit for bit as in `jax.random`."""
    schedule = (secret[0], secret[1], secret[0] ^ secret[1] ^ _PARITY)
    left, right = left + schedule[0], right + schedule[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << turn) | (right >> (32 - turn))) ^ left
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


def bits_at(key: Array, counters: Array) -> tuple[Array, Array]:
    """Two independent random `uint32` for each distinct counter."""
    return threefry(jax.random.bits(key, (2,), jnp.uint32), jnp.zeros_like(counters), counters)


def bit_pairs(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    return bits_at(key, lax.iota(jnp.uint32, math.prod(shape)).reshape(shape))


def uniform(bits: Array) -> Array:
    """Strictly between 0 and 1."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def normal(bits: Array) -> Array:
    centred = (bits >> 8).astype(jnp.int32).astype(jnp.float32) - (2**23 - 0.5)
    return math.sqrt(2) * lax.erf_inv(centred * 2.0**-23)
