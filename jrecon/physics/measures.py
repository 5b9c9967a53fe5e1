"""The properties that are wanted of many images, each as a named array."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._base.image import Image, pore_labels
from .composite import checked_constants, effective_properties
from .contacts import interfaces
from .transport import checked_axes, properties


@dataclasses.dataclass(frozen=True)
class Measures:
    """The settings are those of `properties` and `effective_properties`."""

    pore: Any = None
    axis: Any = "all"
    permeability: bool = True
    walls: str = "face"
    conductivity: Any = None
    young: Any = None
    poisson: Any = None
    boundary: str = "periodic"
    interfaces: bool = False
    accuracy: dict[str, Any] = dataclasses.field(default_factory=dict)
    """A `tolerance` or `max_iterations` in place of each solver's own."""

    def check(self, values: np.ndarray, ndim: int) -> None:
        """Raise `InputError` if the settings do not suit images with these pixel values."""
        checked_axes(self.axis, ndim)
        checked_constants(values, self.conductivity, self.young, self.poisson)
        if self.pore is not None:
            pore_labels(values, self.pore)

    def __call__(self, image: Image) -> dict[str, np.ndarray]:
        """The image may lack a phase, and its pores need not connect."""
        found: dict[str, Any] = {"fractions": image.fractions, "converged": True}
        if self.interfaces:
            found["interface"] = sum(interfaces(image).areas.values())
        if self.pore is not None:
            found |= self._transport(image)
        if self.conductivity is not None or self.young is not None:
            names = "conductivity", "young", "poisson", "boundary"
            given = {name: getattr(self, name) for name in names}
            effective = effective_properties(image, **given, **self.accuracy)
            names = "conductivity", "stiffness", "young", "bulk_modulus", "shear_modulus"
            found |= {name: x for name in names if (x := getattr(effective, name)) is not None}
            found["converged"] &= effective.converged
        return {name: np.asarray(value) for name, value in found.items()}

    def _transport(self, image: Image) -> dict[str, Any]:
        axes = checked_axes(self.axis, image.ndim)
        porosity = float(image.fractions[list(pore_labels(image.values, self.pore))].sum())
        names = ["connected_porosity", "formation_factor", *["permeability"] * self.permeability]
        if porosity in (0, 1):  # Between free-slip sides, nothing holds the flow back.
            plain = [1, 1, math.inf] if porosity else [0, math.inf, 0]
            rows = {name: [float(x)] * len(axes) for name, x in zip(names, plain, strict=False)}
            return {"porosity": porosity, "specific_surface": 0.0, **rows}
        settings = {"permeability": self.permeability, "walls": self.walls, **self.accuracy}
        each = properties(image, pore=self.pore, axis=axes, **settings)
        return {
            "porosity": porosity,
            "specific_surface": each[0].specific_surface,
            "converged": all(one.converged for one in each),
            **{name: [float(getattr(one, name)) for one in each] for name in names},
        }
