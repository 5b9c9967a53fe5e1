"""The relation between the correlation of a Gaussian field and that of its cut (Feng, 3.1-3.3).

Equation 23 gives its derivative in closed form. Integrated from zero with rho = sin(theta), the
integrand is smooth, so a short Gauss-Legendre rule gives equation 17 to rounding.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_TABLE = 1025


@jax.jit
def cut_covariance(gaussian: ArrayLike, first: ArrayLike, second: ArrayLike) -> Array:
    """Covariance of two cuts, of fractions `first` and `second`, at Gaussian correlation given."""
    h, k = ndtri(first)[..., None], ndtri(second)[..., None]
    half = jnp.arcsin(jnp.clip(gaussian, -1, 1)) / 2
    theta = half[..., None] * (_NODES + 1)
    exponent = (h - k) ** 2 / (2 * jnp.cos(theta) ** 2 + 1e-30) + h * k / (
        1 + jnp.sin(theta) + 1e-30
    )
    return half * jnp.sum(_WEIGHTS * jnp.exp(-jnp.maximum(exponent, 0)), -1) / (2 * jnp.pi)


def _table(fraction: ArrayLike) -> tuple[Array, Array]:
    angles = jnp.linspace(-jnp.pi / 2, jnp.pi / 2, _TABLE)
    covariance = cut_covariance(jnp.sin(angles), fraction, fraction)
    return angles, jax.lax.cummax(covariance / covariance[-1])


@jax.jit
def binary_correlation(gaussian: ArrayLike, fraction: ArrayLike) -> Array:
    """R_I from R_G, for a cut that keeps `fraction` of the field (equation 17)."""
    return jnp.interp(jnp.arcsin(jnp.clip(gaussian, -1, 1)), *_table(fraction))


@jax.jit
def gaussian_correlation(binary: ArrayLike, fraction: ArrayLike) -> Array:
    """R_G from R_I: the inverse of `binary_correlation`, clipped to the compatibility bounds."""
    angles, table = _table(fraction)
    return jnp.sin(jnp.interp(binary, table, angles))


def compatibility_bounds(fraction: float) -> tuple[float, float]:
    """The range of R_I that a cut Gaussian field can have (equations 24 and 25)."""
    return -min(fraction, 1 - fraction) / max(fraction, 1 - fraction), 1.0
