"""A pytree class for parts that only jrecon's own code calls."""

import equinox as eqx


class Internal(eqx.Module):
    """Its methods are plain ones. Equinox makes a pytree of each, a third of a small eager step."""

    __getattribute__ = object.__getattribute__
