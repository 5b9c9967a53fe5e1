"""From a JAX key to random numbers on the host."""

import jax
import numpy as np
from jax import Array

from .errors import checked_key


def host_generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(jax.random.key_data(checked_key(key)).tolist())
