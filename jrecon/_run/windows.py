"""Natural scatter: samples as windows of a larger one, their parent.

A parent has the reference's statistics as a whole, so its windows vary as the material's do.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ..methods.threshold import FREE

SCATTERS = ("matched", "natural")
_FEWEST, _MOST = {2: 3, 3: 2}, {2: 8, 3: 4}
"""Windows along each axis. Those of one parent share out its voxels, so n of them have 1 - 1/n of
the variance that the fraction has in the material."""
_PARENT_SIDE = {2: 192, 3: 96}
"""Small windows are cut from a parent of about this side, which holds the long lags too."""
_GAP = 16
"""At most. With fixed voxels it keeps those of one window from shaping the next."""


@dataclasses.dataclass(frozen=True)
class Tiling:
    """Sample i is window `i % each` of parent `i // each`."""

    shape: tuple[int, ...]
    tiles: tuple[int, ...]
    pitch: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], fixed: bool) -> "Tiling":
        ndim = len(shape)
        tiles = np.clip(_PARENT_SIDE[ndim] // np.array(shape), _FEWEST[ndim], _MOST[ndim])
        pitch = tuple(side + fixed * min(side // 4, _GAP) for side in shape)
        return cls(shape, tuple(tiles.tolist()), pitch)

    @property
    def each(self) -> int:
        return math.prod(self.tiles)

    @property
    def parent_shape(self) -> tuple[int, ...]:
        return tuple(n * pitch for n, pitch in zip(self.tiles, self.pitch, strict=True))

    def cut(self, parent: Any, index: int) -> np.ndarray:
        """One sample. Those that follow each other lie far apart, in case few are taken."""
        stride = next(
            n for n in range(round(0.38 * self.each), self.each) if math.gcd(n, self.each) == 1
        )
        corner = np.multiply(np.unravel_index(index * stride % self.each, self.tiles), self.pitch)
        return np.array(parent[*map(slice, corner, corner + self.shape)])

    def tiled(self, fixed: np.ndarray) -> np.ndarray:
        """The fixed voxels of a parent, each of whose windows has these."""
        gaps = [(0, gap) for gap in np.subtract(self.pitch, self.shape)]
        return np.tile(np.pad(fixed, gaps, constant_values=FREE), self.tiles)
