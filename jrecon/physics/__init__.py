"""Transport through a pore space, the effective properties of a composite, and their geometry."""

from .capillary import Drainage, drainage
from .composite import EffectiveProperties, effective_properties
from .contacts import Interfaces, interfaces
from .homogenisation import conductivity, stiffness
from .sizes import ScatterBySize, scatter_by_size
from .terms import Conductivity, Stiffness
from .transport import Properties, properties

__all__ = [
    "Conductivity",
    "Drainage",
    "EffectiveProperties",
    "Interfaces",
    "Properties",
    "ScatterBySize",
    "Stiffness",
    "conductivity",
    "drainage",
    "effective_properties",
    "interfaces",
    "properties",
    "scatter_by_size",
    "stiffness",
]
