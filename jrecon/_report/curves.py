"""Descriptor values as labelled curves, in physical units where the spacing is known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import descriptors as d
from .._targets.target import Target
from ..descriptors import lags
from ..descriptors.base import AbstractDescriptor, AbstractPerPhase, OnSlices
from ..descriptors.features import AbstractFeatures
from ..descriptors.interpolation import radial_profile
from ..descriptors.morphology import NAMES

_MICRONS = 1e6


class Curve(NamedTuple):
    label: str
    x: np.ndarray
    y: np.ndarray


class Panel(NamedTuple):
    """One descriptor. Its x values are numbers or, for a set of scalars, their names."""

    title: str
    xlabel: str
    curves: list[Curve]


def panel(
    descriptor: AbstractDescriptor, value: np.ndarray, ndim: int, spacing: tuple[float, ...] | None
) -> Panel:
    """The autocorrelations of a two-point descriptor, and the whole of any other."""
    if isinstance(descriptor, OnSlices):
        flat = spacing[1:] if _cubic(spacing) and spacing else None
        return panel(descriptor.descriptor, value.mean(0), 2, flat)._replace(title=descriptor.name)
    if isinstance(descriptor, AbstractFeatures) or not isinstance(descriptor, AbstractPerPhase):
        return Panel(descriptor.name, "entry", [Curve("", np.arange(value.size), value.ravel())])
    if isinstance(descriptor, d.TwoPoint):
        value = np.einsum("ii...->i...", value)
    parts = [_of_phase(descriptor, one, ndim, spacing) for one in value]
    curves = [
        curve._replace(label=f"phase {phase}{curve.label and ', '}{curve.label}")
        for phase, (_, some) in zip(descriptor.phases or range(len(value)), parts, strict=True)
        for curve in some
    ]
    return Panel(descriptor.name, parts[0][0], curves)


def panels(target: Target, values: Sequence[np.ndarray]) -> list[Panel]:
    """One for each term of the target, showing these values."""
    pairs = zip(target.terms, values, strict=True)
    return [panel(term.descriptor, value, target.ndim, target.spacing) for term, value in pairs]


def _cubic(spacing: tuple[float, ...] | None) -> bool:
    return spacing is not None and np.allclose(spacing, spacing[0], rtol=1e-3, atol=0)


def _of_phase(
    descriptor: AbstractPerPhase, value: np.ndarray, ndim: int, spacing: tuple[float, ...] | None
) -> tuple[str, list[Curve]]:
    # What mixes directions has a physical length only if the voxels are cubes.
    size, unit = (spacing[0] * _MICRONS, "um") if spacing and _cubic(spacing) else (1.0, "voxel")
    directions = getattr(descriptor, "directions", "axes")
    match descriptor:
        case d.TwoPoint(directions="radial"):
            return f"distance ({unit})", [Curve("", descriptor.distances(ndim) * size, value)]
        case d.TwoPoint(directions="map"):
            distance, mean = radial_profile(value)
            return f"distance ({unit})", [Curve("mean over directions", distance * size, mean)]
        case d.PoreSize():
            return f"ball radius ({unit})", [Curve("", np.arange(len(value)) * size, value)]
        case d.Minkowski():
            names = [name + f" (1/{unit}^{k})" * (k > 0) for k, name in enumerate(NAMES[ndim])]
            names[0] += " fraction"
            scaled = value / size ** np.arange(ndim + 1)
            return "density", [Curve("", np.char.replace(names, "^1", ""), scaled)]
        case d.VolumeFraction():
            return "", [Curve("", np.array(["fraction"]), value[None])]
        case d.ThreePoint():
            angles = np.arange(descriptor.steps) * 360 / descriptor.steps
            return "angle (degrees)", [Curve("", angles, value.mean(0))]
        case d.Patterns():
            filled = np.bitwise_count(np.arange(value.shape[-1]))
            return "voxels of the pattern in the phase", [
                Curve(f"stride {stride}", np.unique(filled), np.bincount(filled, histogram))
                for stride, histogram in zip(descriptor.strides, value.mean(0), strict=True)
            ]
    sizes, unit = (np.array(spacing) * _MICRONS, "um") if spacing else (1.0, "voxel")
    return f"length ({unit})", [
        Curve(
            f"along {_direction(step)}", np.arange(len(line)) * np.linalg.norm(step * sizes), line
        )
        for step, line in zip(lags.unit_steps(directions, ndim), value, strict=True)
    ]


def _direction(step: np.ndarray) -> str:
    named = zip("zyx"[-len(step) :], step, strict=True)
    return "".join(f"{'+' if sign > 0 else '-'}{axis}" for axis, sign in named if sign).lstrip("+")


def as_table(shown: Panel) -> str:
    """A few columns of each curve, under a row of x values whenever those change."""
    rows, previous = [f"{shown.title}"], None
    for label, x, y in shown.curves:
        columns = np.arange(len(x))
        if len(x) > 10:
            doubling = np.append(0, 2 ** np.arange((len(x) - 1).bit_length()))
            columns = columns[:: len(x) // 8] if "angle" in shown.xlabel else doubling
        heads = [head if isinstance(head, str) else f"{head:.4g}" for head in x[columns].tolist()]
        widths = [max(len(head) + 2, 11) for head in heads]
        cells = [
            f"{cell:.6f}" if cell == 0 or abs(cell) >= 1e-3 else f"{cell:.2e}"
            for cell in y[columns]
        ]
        for name, texts in [(shown.xlabel, heads)] * (heads != previous) + [(label, cells)]:
            rows.append(f"  {name:<34}" + "".join(map(str.rjust, texts, widths)))
        previous = heads
    return "\n".join(rows)
