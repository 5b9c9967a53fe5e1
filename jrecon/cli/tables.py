"""Descriptor values as short text tables."""

import numpy as np

from ..descriptors import TwoPoint, lags
from ..descriptors.base import AbstractDescriptor
from ..image import Image


def tables(descriptor: AbstractDescriptor, value: np.ndarray, image: Image) -> str:
    if not isinstance(descriptor, TwoPoint):
        return f"{descriptor.name}: {value.round(6).tolist()}"
    if descriptor.directions == "map":
        return f"{descriptor.name}: shape {value.shape}; use --json for the values"
    shown = [0] + [2**power for power in range(descriptor.max_lag.bit_length())]
    rows = [f"{descriptor.name + ', lag':<34}" + "".join(f"{lag:>10}" for lag in shown)]
    if descriptor.directions == "radial":
        value, titles = value[:, :, None], ["all directions"]
    else:
        titles = [
            f"along {tuple(s)}" for s in lags.unit_steps(descriptor.directions, image.ndim).tolist()
        ]
    for phase in range(len(value)):
        for title, curve in zip(titles, value[phase, phase], strict=True):
            cells = "".join(f"{curve[lag]:>10.6f}" for lag in shown)
            rows.append(f"{f'  phase {phase}, {title}':<34}{cells}")
    return "\n".join(rows)
