"""Creeping flow on a staggered grid: pressures in the pore voxels, velocities on their faces.

Walls are no-slip and lie on voxel faces. The two ends have fixed pressures and no normal gradient
of velocity. The other sides are mirrors: sealed, and free-slip.
"""

import dataclasses
from typing import Any

import numpy as np

from .conduction import Network
from .graphs import NONE, Laplacian, Numbering, compressed, face_steps, summed
from .minres import AbstractSystem, Control, Ending, Vector, dot, solve
from .multigrid import Levels, Multigrid

_MOBILITY_CYCLES = 3
"""Steps of descent that estimate how fast the fluid is at each place."""
_SLOWEST = 0.02
"""A floor on that estimate, which keeps every pore voxel conducting."""
WALLS = {"face": 2, "centre": 1}
"""Where a flat wall lies in the first solid voxel, and one over its distance from the fluid."""


@dataclasses.dataclass
class _Stokes(AbstractSystem):
    """Vectors are (velocity, pressure less a linear drop)."""

    friction: Multigrid
    darcy: Multigrid
    gradient: Any
    convergence: Any
    """Minus the divergence: the transpose of `gradient`."""
    load: Vector
    layer: np.ndarray
    layers: int

    def apply(self, vector: Vector) -> Vector:
        velocity, pressure = vector
        force = self.friction.operators[0](velocity) + self.gradient @ pressure
        return force, self.convergence @ velocity

    def precondition(self, vector: Vector) -> Vector:
        # Within a pore the Schur complement is near the identity, and across many it is Darcy's
        # law. Their inverses add, as in Cahouet and Chabard's preconditioner.
        return self.friction(vector[0]), vector[1] + self.darcy(vector[1])

    def flows(self, solution: Vector, residual: Vector) -> tuple[np.ndarray, np.ndarray]:
        # The value of the Lagrangian, whose error is of second order.
        flux = dot(self.load, solution) + dot(residual, solution)
        return flux, summed(residual[1], self.layer, self.layers)


def permeability(
    pores: np.ndarray, sizes: np.ndarray, walls: str, control: Control
) -> tuple[float, Ending]:
    """Along axis 0, in squared units of `sizes`, for pores that all reach both ends."""
    relative, layers = sizes / sizes[0], len(pores)
    cells, steps = Numbering(pores), np.eye(pores.ndim, dtype=int)
    matrices, sides, faces, first = [], [], [], 0
    for axis, step in enumerate(steps):
        grid, matrix = _component(pores, axis, relative, WALLS[walls], first)
        matrices.append(matrix)
        sides.append(grid.around(cells.numbers, NONE, [-step, 0 * step]))
        faces.append(cells.around(grid.numbers, NONE, [0 * step, step]))
        first += grid.count
    count, sides, faces = first, np.concatenate(sides, 1), np.concatenate(faces)
    axis_of = np.repeat(np.arange(pores.ndim), [len(matrix[0]) for matrix in matrices])
    share = np.where((sides == NONE).any(0), np.float32(0.5), np.float32(1))
    diagonal, neighbours, weights, places = (
        np.concatenate(parts, -1) for parts in zip(*matrices, strict=True)
    )
    del matrices
    links = compressed(neighbours, weights, count)
    friction = Levels(Laplacian(diagonal, links, places)).multigrid()

    slopes = (1 / relative).astype(np.float32)
    speeds = _respond(friction, share) / share
    conductance = np.append(np.maximum(speeds, 1e-3) * slopes[axis_of] ** 2, 0)[faces]
    neighbours = cells.around(cells.numbers, NONE, face_steps(pores.ndim))
    darcy = Laplacian(
        conductance.sum(0), compressed(neighbours, conductance, cells.count), cells.places
    )

    signs = np.array([[-1], [1]], np.float32)
    force = np.where(axis_of == 0, share, 0) / np.float32(layers)
    system = _Stokes(
        friction=friction,
        darcy=Levels(darcy).multigrid(),
        gradient=compressed(sides, signs * slopes[axis_of], cells.count),
        convergence=compressed(faces, np.outer(slopes, -signs).reshape(-1, 1), count),
        load=(force.astype(np.float32), np.zeros(cells.count, np.float32)),
        layer=cells.places[0],
        layers=layers,
    )
    flux, convergence, _ = solve(system, control)
    return flux * layers / pores[0].size * float(sizes[0]) ** 2, convergence


def mobility(network: Network, pores: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Roughly the speed in each cell of the pores, were all walls parallel to the force."""
    cells = network.cells
    walls = cells.around(~pores, False, face_steps(pores.ndim))
    drag = WALLS["face"] * np.repeat((sizes[0] / sizes) ** 2, 2).astype(np.float32) @ walls
    speeds = _respond(network.levels.multigrid(drag), np.ones(cells.count, np.float32))
    return np.maximum(speeds, _SLOWEST) * np.float32(sizes[0] ** 2)


def _component(
    pores: np.ndarray, axis: int, sizes: np.ndarray, shear: float, first: int
) -> tuple[Numbering, tuple[np.ndarray, ...]]:
    """The open faces normal to `axis`, numbered from `first`, and the viscous matrix on them."""
    widths = [(int(other == axis),) * 2 for other in range(pores.ndim)]
    framed = np.moveaxis(np.pad(pores, widths, "edge").astype(np.int8), axis, 0)
    wet = framed[1:] + framed[:-1]
    if axis > 0:
        wet[[0, -1]] = 1
    wet = np.moveaxis(wet, 0, axis)
    grid, steps = Numbering(wet == 2, first), face_steps(pores.ndim)
    # A face between two solid voxels lies behind the wall. Any other is a voxel away and has its
    # own velocity, or zero. Nothing drags from beyond the sample.
    drag = np.array([shear, 1, 1, 0], np.float32)[grid.around(wet, 3, steps)]
    weights = np.repeat(np.repeat(sizes**-2, 2).astype(np.float32)[:, None], grid.count, 1)
    if axis == 0:
        weights[2:, grid.places[0] % len(pores) == 0] /= 2
    neighbours = grid.around(grid.numbers, NONE, steps)
    return grid, ((drag * weights).sum(0), neighbours, weights, grid.places)


def _respond(friction: Multigrid, force: np.ndarray) -> np.ndarray:
    """Roughly the velocity of each face under a unit force, by steepest descent."""
    velocity, left = np.zeros_like(force), force
    for _ in range(_MOBILITY_CYCLES):
        direction = friction(left)
        change = friction.operators[0](direction)
        length = (left * direction).sum() / np.maximum((change * direction).sum(), 1e-30)
        velocity, left = velocity + length * direction, left - length * change
    return velocity
