"""What a target knows besides its statistics, in a form that JAX's transformations pass over."""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import GetAttrKey

from .._base.fingerprint import fingerprint
from .._base.tracing import is_traced
from .measurement import Source

_Class = TypeVar("_Class", bound=type)


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """The static part of a target that differs from one reference to the next.

    All origins with one number of phases are equal, so that targets stack and share compiled code.
    JAX may then put one target's leaves together with another's origin. So the leaves include the
    origin's `checksum`, and an origin is used only with its own.
    """

    values: np.ndarray
    spacing: tuple[float, ...] | None
    shape: tuple[int, ...] | None
    source: Source | None
    phases: int

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin) and self.phases == other.phases

    def __hash__(self) -> int:
        return self.phases

    def __repr__(self) -> str:
        return f"Origin of {self.phases} phases"

    @functools.cached_property
    def checksum(self) -> np.ndarray:
        """A float, since `jax.grad` takes no other leaf. Single precision holds it exactly."""
        source = self.source and self.source.checksum
        digits = fingerprint(self.values, self.spacing, self.shape, source)[:6]
        return np.array(int(digits, 16), np.float32)

    def fields_for(self, checksum: Any) -> dict[str, Any]:
        """The fields of a target that has this leaf."""
        fields: dict[str, Any] = dict.fromkeys(("values", "spacing", "shape", "source"))
        concrete = isinstance(checksum, np.ndarray | np.generic | jax.Array)
        if not concrete or is_traced(checksum) or checksum.shape or checksum.dtype.kind != "f":
            return fields
        if np.asarray(checksum) != self.checksum:
            return fields | {"values": np.arange(self.phases, dtype=np.uint8)}
        return {name: getattr(self, name) for name in fields}


def pytree_with_origin(kind: _Class) -> _Class:
    """Register the class of targets, whose leaves are their terms, fractions and checksum."""

    def flatten(target: Any) -> tuple[list[tuple[Any, Any]], Any]:
        if "_origin" not in vars(target):
            fields = target.values, target.spacing, target.shape, target.source
            origin = Origin(*fields, len(target.fractions))
            vars(target).update(_checksum=origin.checksum, _origin=origin)
        names = "terms", "fractions", "_checksum"
        return [(GetAttrKey(n), getattr(target, n)) for n in names], (target.ndim, target._origin)

    def unflatten(static: Any, children: Any) -> Any:
        (ndim, origin), (terms, fractions, checksum) = static, children
        target = kind(terms, fractions, ndim=ndim, **origin.fields_for(checksum))
        vars(target).update(_checksum=checksum, _origin=origin)
        return target

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
    return kind
