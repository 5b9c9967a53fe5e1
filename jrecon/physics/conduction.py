"""Steady conduction by finite volumes: fixed potentials on the end faces, and sealed sides."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .graphs import NONE, Laplacian, Numbering, compressed, face_steps, summed
from .minres import AbstractSystem, Control, Ending, Vector, dot, solve
from .multigrid import Levels, Multigrid


@dataclasses.dataclass
class _Conduction(AbstractSystem):
    """The unknown is the potential less a linear drop, which keeps rounding errors small."""

    multigrid: Multigrid
    load: Vector
    layer: Any
    linear_power: Any
    """What the linear drop alone would dissipate."""
    layers: int

    def apply(self, vector: Vector) -> Vector:
        return (self.multigrid.operators[0](vector[0]),)

    def precondition(self, vector: Vector) -> Vector:
        return (self.multigrid(vector[0]),)

    def flows(self, solution: Vector, residual: Vector) -> tuple[Any, Any]:
        # At unit drop the current equals the power, whose error is of second order.
        power = self.linear_power - dot(self.load, solution) - dot(residual, solution)
        return power, summed(residual[0], self.layer, self.layers)


class Conducted(NamedTuple):
    conductivity: float
    convergence: Ending
    potential: np.ndarray
    """Of each cell. It rises by 1 from one end face to the other."""


class Network:
    """Voxels that conduct through their faces. It is assembled once for all axes."""

    def __init__(
        self, cells: Numbering, sizes: np.ndarray, conductivity: np.ndarray | None = None
    ) -> None:
        """Voxels have these `sizes`, and each cell its `conductivity`, or else 1."""
        self.cells, ndim = cells, len(sizes)
        self._scales = ((sizes[0] / sizes) ** 2).astype(np.float32)
        neighbours = cells.around(cells.numbers, NONE, face_steps(ndim))
        weights = np.repeat(self._scales, 2)[:, None]
        self._conductivity = (
            np.ones(cells.count, np.float32) if conductivity is None else conductivity
        )
        if conductivity is not None:
            others = conductivity[neighbours]
            weights = weights * (2 * conductivity * others / (conductivity + others))
        self._weights = weights * (neighbours != NONE)
        self._ahead = neighbours[1::2].copy()
        links = compressed(neighbours, weights, cells.count)
        self.levels = Levels(Laplacian(self._weights.sum(0), links, cells.places))

    def along(self, axis: int, control: Control, leak: float = 0) -> Conducted:
        """All cells must reach both ends. A conductance `leak` ties each to the linear drop."""
        layer, layers = self.cells.places[axis], self.cells.numbers.shape[axis]
        back, forth = self._weights[2 * axis : 2 * axis + 2]
        inlet, outlet = (
            self._scales[axis] * self._conductivity * (layer == end) for end in (0, layers - 1)
        )
        load = (forth + outlet - back - inlet) / layers
        power = (forth.sum(dtype=float) + (inlet + outlet).sum(dtype=float) / 2) / layers**2
        # An end face is half a voxel away, and so conducts twice as well as a neighbour.
        multigrid = self.levels.multigrid(2 * (inlet + outlet) + np.float32(leak))
        system = _Conduction(multigrid, (load,), layer, np.float32(power), layers)
        current, convergence, (rest,) = solve(system, control)
        area = self.cells.numbers.size / layers * float(self._scales[axis])
        potential = (layer.astype(np.float32) + 0.5) / layers + rest
        return Conducted(current * layers / area, convergence, potential)

    def power(self, potential: np.ndarray) -> np.ndarray:
        """What each cell spends in the links to its next neighbours."""
        pairs = zip(self._ahead, self._weights[1::2], strict=True)
        return np.sum([weights * (potential.take(at) - potential) ** 2 for at, weights in pairs], 0)


def formation_factor(
    pores: np.ndarray, sizes: np.ndarray, control: Control
) -> tuple[float, Ending]:
    """Along axis 0, for pores that all reach both ends and voxels of these `sizes`."""
    found = Network(Numbering(pores), sizes).along(0, control)
    return 1 / found.conductivity, found.convergence
