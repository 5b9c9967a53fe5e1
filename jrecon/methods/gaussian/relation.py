"""The relation between the correlation of a Gaussian field and that of its cut (Feng, 3.1-3.3).

Equation 23 gives its derivative in closed form. Integrated from zero with rho = sin(theta), the
integrand is smooth, so a short Gauss-Legendre rule gives equation 17 to rounding.
"""

from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy
from jax.typing import ArrayLike

from ..._base.tracing import numpy_for

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_TABLE = 1025
"""Points of the table from which the relation is inverted."""


def cut_covariance(gaussian: ArrayLike, first: ArrayLike, second: ArrayLike) -> Any:
    """Covariance of two cuts, of fractions `first` and `second`, at Gaussian correlation given."""
    xp = numpy_for(gaussian, first, second)
    special = jax.scipy.special if xp is jnp else scipy.special
    h, k = (xp.asarray(special.ndtri(fraction))[..., None] for fraction in (first, second))
    half = xp.arcsin(xp.clip(xp.asarray(gaussian, float), -1, 1)) / 2
    theta = half[..., None] * (_NODES + 1)
    exponent = (h - k) ** 2 / (2 * xp.cos(theta) ** 2 + 1e-30) + h * k / (1 + xp.sin(theta) + 1e-30)
    return half * xp.sum(_WEIGHTS * xp.exp(-xp.maximum(exponent, 0)), -1) / (2 * np.pi)


def _table(fraction: ArrayLike) -> tuple[np.ndarray, Any]:
    angles = np.linspace(-np.pi / 2, np.pi / 2, _TABLE)
    covariance = cut_covariance(np.sin(angles), fraction, fraction)
    rising = np.maximum.accumulate if numpy_for(fraction) is np else jax.lax.cummax
    return angles, rising(covariance / covariance[-1])


def binary_correlation(gaussian: ArrayLike, fraction: ArrayLike) -> Any:
    """R_I from R_G, for a cut that keeps `fraction` of the field (equation 17)."""
    xp = numpy_for(gaussian, fraction)
    return xp.interp(xp.arcsin(xp.clip(gaussian, -1, 1)), *_table(fraction))


def gaussian_correlation(binary: ArrayLike, fraction: ArrayLike) -> Any:
    """R_G from R_I: the inverse of `binary_correlation`, clipped to the compatibility bounds."""
    xp, (angles, table) = numpy_for(binary, fraction), _table(fraction)
    return xp.sin(xp.interp(binary, table, angles))


def compatibility_bounds(fraction: float) -> tuple[float, float]:
    """The range of R_I that a cut Gaussian field can have (equations 24 and 25)."""
    return -min(fraction, 1 - fraction) / max(fraction, 1 - fraction), 1.0
