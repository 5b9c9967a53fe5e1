"""The engineering constants of a Voigt matrix."""

from typing import Any

import numpy as np

from .._base.tracing import numpy_for

_LOOSE = 1e-7
"""The share of the largest stiffness that counts as rounding."""


def compliance(stiffness: Any) -> Any:
    """It stays finite for a solid that does not hold together."""
    xp = numpy_for(stiffness)
    slack = _LOOSE * xp.abs(stiffness).max() + 1e-30
    return xp.linalg.inv(stiffness + slack * xp.eye(len(stiffness)))


def young_moduli(stiffness: Any) -> Any:
    """Along each axis, with the other sides free. In 2D they are those of plane strain."""
    return 1 / compliance(stiffness).diagonal()[: _ndim(stiffness)]


def poisson_ratios(stiffness: np.ndarray) -> np.ndarray:
    """Entry (i, j) is the narrowing along j under a pull along i."""
    ndim = _ndim(stiffness)
    normal = compliance(stiffness)[:ndim, :ndim]
    return np.eye(ndim) - normal / normal.diagonal()[:, None]


def shear_moduli(stiffness: np.ndarray) -> np.ndarray:
    return 1 / compliance(stiffness).diagonal()[_ndim(stiffness) :]


def isotropic_moduli(stiffness: np.ndarray) -> tuple[float, float]:
    """Bulk and shear modulus, as Hill's mean of the averages of stiffness and of compliance."""
    ndim, soft = _ndim(stiffness), compliance(stiffness)
    shears = len(stiffness) - 1
    (whole, normal, shear), (s_whole, s_normal, s_shear) = (
        (one[:ndim, :ndim].sum(), one.diagonal()[:ndim].sum(), one.diagonal()[ndim:].sum())
        for one in (stiffness, soft)
    )
    voigt = (normal - whole / ndim + 2 * shear) / (2 * shears)
    reuss = shears / (2 * (s_normal - s_whole / ndim) + s_shear)
    return float(whole / ndim**2 + 1 / s_whole) / 2, float(voigt + reuss) / 2


def _ndim(stiffness: Any) -> int:
    return {3: 2, 6: 3}[len(stiffness)]


def isotropic_stiffness(bulk: float, shear: float, ndim: int) -> np.ndarray:
    normal = np.arange(ndim * (ndim + 1) // 2) < ndim
    return np.diag(shear * (1.0 + normal)) + (bulk - 2 * shear / ndim) * np.outer(normal, normal)
