"""The problem whose samples are polycrystals."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from ..._base.errors import InputError
from ..._grains.crystal import Crystal
from ..._grains.grain_map import GrainMap
from ..problem import AbstractProblem
from .cells import Population


class GrainTarget(eqx.Module):
    """What the grains of a sample are drawn from. It is the `target` of their `Result`."""

    crystals: tuple[Crystal, ...] = eqx.field(static=True)
    populations: tuple[Population, ...]
    """A population of grains for each phase."""
    roughness: float
    steps: np.ndarray
    """The sides of a voxel, in the unit of the populations' lengths. Their product is 1."""
    units: np.ndarray
    """The true length of that unit along each axis, to any scale."""
    spacing: tuple[float, ...] | None = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def grain_map(
        self, grid: np.ndarray, tables: Mapping[str, np.ndarray], whole: bool
    ) -> GrainMap:
        """Make the map of one sample, which is not `whole` if it is a window of a larger one."""
        options = {"crystals": self.crystals, "spacing": self.spacing}
        return GrainMap.from_array(grid, **tables, **options, periodic=self.periodic and whole)


class GrainProblem(AbstractProblem):
    """A request for polycrystals, whose `reference` is the maps, and whose samples have the tables
    `phases` and `orientations`.
    """

    dtype: ClassVar[Any] = np.int32
    orthogonal: bool = eqx.field(default=False, static=True, kw_only=True)

    @property
    def _given(self) -> Any:
        return self.reference, self.shape, self.periodic


def checked_maps(reference: Any, orthogonal: bool) -> list[GrainMap]:
    """Check the maps, and give them all one list of phases.

    A phase is known by its name and its symmetry.
    """
    maps: list[Any] = list(reference) if isinstance(reference, list | tuple) else [reference]
    if not maps or not all(isinstance(one, GrainMap) for one in maps):
        raise InputError(
            "The polycrystal method takes maps of grains. Read an EBSD map, or an image of grain "
            "numbers with --grain-map (grain_map=True)."
        )
    if len({one.ndim for one in maps}) > 1:
        raise InputError("Maps of one material must be all 2D or all 3D.")
    if orthogonal and (len(maps) != 3 or maps[0].ndim != 2):
        raise InputError(f"Orthogonal maps are three, of (y,x), (z,x) and (z,y); got {len(maps)}.")
    sizes = np.array([one.spacing for one in maps if one.spacing]).reshape(-1, maps[0].ndim)
    if not np.allclose(sizes, sizes[:1, :1] if orthogonal else sizes[:1], 0.01, 0):
        raise InputError(
            f"Maps of one material must have one step; got {(1e6 * sizes).round(4).tolist()} um. "
            "Resample them."
        )
    return _in_common(maps) if maps[1:] else maps


def _in_common(maps: Sequence[GrainMap]) -> list[GrainMap]:
    def names(found: GrainMap) -> list[tuple[str, str, int]]:
        plain = [(one.name.lower(), one.symmetry) for one in found.crystals]
        return [(*name, plain[:n].count(name)) for n, name in enumerate(plain)]

    crystals: dict[Any, Crystal] = {}
    for found in maps:
        for name, crystal in zip(names(found), found.crystals, strict=True):
            crystals.setdefault(name, crystal)
    places = [np.array([[*crystals].index(name) for name in names(one)], np.uint8) for one in maps]
    return [
        dataclasses.replace(one, phases=own[one.phases], crystals=tuple(crystals.values()))
        for one, own in zip(maps, places, strict=True)
    ]
