"""What a target knows besides its statistics, in a form that JAX's transformations pass over."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from .._base.fingerprint import fingerprint
from .._base.tracing import is_traced
from .measurement import Source


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """The static part of a target that differs from one reference to the next.

    All origins are equal, so that targets stack and share compiled code. JAX may then put one
    target's leaves together with another's origin. So the leaves include the origin's `checksum`,
    and an origin is used only with its own.
    """

    values: np.ndarray
    spacing: tuple[float, ...] | None
    shape: tuple[int, ...] | None
    source: Source | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "Origin"

    @functools.cached_property
    def checksum(self) -> np.ndarray:
        """A float, since `jax.grad` takes no other leaf. Single precision holds it exactly."""
        source = self.source and self.source.checksum
        digits = fingerprint(self.values, self.spacing, self.shape, source)[:6]
        return np.array(int(digits, 16), np.float32)

    def fields_for(self, checksum: Any, phases: int) -> dict[str, Any]:
        """The fields of a target that has this leaf."""
        fields = dict.fromkeys(field.name for field in dataclasses.fields(self))
        concrete = isinstance(checksum, np.ndarray | np.generic | jax.Array)
        if not concrete or is_traced(checksum) or checksum.shape or checksum.dtype.kind != "f":
            return fields
        if np.asarray(checksum) != self.checksum:
            return fields | {"values": np.arange(phases, dtype=np.uint8)}
        return {name: getattr(self, name) for name in fields}
