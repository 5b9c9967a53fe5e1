"""Transport through a pore space, the effective properties of a composite, and their geometry."""

from .capillary import Drainage, drainage
from .composite import EffectiveProperties, effective_properties
from .contacts import Interfaces, interfaces
from .homogenisation import conductivity, stiffness
from .terms import Conductivity, Stiffness
from .transport import Properties, properties

__all__ = [
    "Conductivity",
    "Drainage",
    "EffectiveProperties",
    "Interfaces",
    "Properties",
    "Stiffness",
    "conductivity",
    "drainage",
    "effective_properties",
    "interfaces",
    "properties",
    "stiffness",
]
