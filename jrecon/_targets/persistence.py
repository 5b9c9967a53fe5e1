"""How far each phase persists: the chance of finding it again some lags on, along each axis."""

from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.tracing import is_traced, numpy_for
from ..descriptors import TwoPoint, lags
from .measurement import Reference, pooled_fractions
from .target import Target, values_of


def same_phase_chances(target: Target, reference: Reference | None, max_lag: int) -> Any:
    """Shape (phases, ndim, max_lag + 1), with NaN where it is not known; or None if none is.

    It is measured on the images if there are any, and else read from the target's S2.
    """
    if reference is not None and not is_traced(reference):
        try:
            return _measured(reference, target.ndim, max_lag)
        except InputError:  # A mask leaves no pair at some lag.
            pass
    for descriptor, value in values_of(target, TwoPoint):
        if descriptor.directions != "diagonals":
            return _from_two_point(descriptor, value, target, max_lag)
    return None


def _measured(reference: Reference, ndim: int, max_lag: int) -> np.ndarray:
    shortest = min(min(image.shape) for image in reference.images)
    reach, curves = min(max_lag, shortest - 1), []
    for phase, fraction in enumerate(pooled_fractions(reference.images)):
        _, value = reference.measure(TwoPoint(reach, phases=phase), ndim)
        curves.append(value[0, 0] / (fraction or np.nan))
    return _up_to(np.stack(curves), max_lag)


def _from_two_point(descriptor: TwoPoint, value: Any, target: Target, max_lag: int) -> Any:
    xp, chosen, p = numpy_for(value, target.fractions), descriptor.phases or (), target.fractions
    lines = xp.stack(
        [_along(descriptor, value, axis, target.ndim, max_lag) for axis in range(target.ndim)], 2
    )
    curves = []
    for phase in range(len(p)):
        if phase in chosen:
            both = lines[chosen.index(phase), chosen.index(phase)]
        else:  # The last phase is what all others leave.
            both = (
                lines.sum((0, 1)) + 2 * p[phase] - 1 + (0 if len(chosen) + 1 == len(p) else np.nan)
            )
        curves.append(both / xp.where(p[phase] > 0, p[phase], np.nan))
    return xp.stack(curves)


def _along(descriptor: TwoPoint, value: Any, axis: int, ndim: int, max_lag: int) -> Any:
    """S2 of each pair of the descriptor's phases, along one axis."""
    reach = lags.per_axis(descriptor.max_lag, ndim)
    if descriptor.directions == "map":
        value = value[..., *(slice(n, None) if a == axis else n for a, n in enumerate(reach))]
    elif descriptor.directions == "axes":
        value = value[..., axis, : reach[axis] + 1]
    return _up_to(value, max_lag)


def _up_to(curves: Any, max_lag: int) -> Any:
    curves = curves[..., : max_lag + 1]
    widths = [(0, 0)] * (curves.ndim - 1) + [(0, max_lag + 1 - curves.shape[-1])]
    return numpy_for(curves).pad(curves, widths, constant_values=np.nan)
