"""Creeping flow on a staggered grid: pressures in the pore voxels, velocities on their faces.

Walls are no-slip and lie on voxel faces. The two ends have fixed pressures and no normal gradient
of velocity. The other sides are mirrors: sealed, and free-slip.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from .._base.threads import fetched
from .._base.tracing import array_module
from .conduction import Network
from .graphs import (
    NONE,
    Grid,
    Laplacian,
    compressed,
    face_steps,
    kernel,
    multiplier,
    pad,
    padded_size,
    placed,
    summed,
)
from .minres import AbstractSystem, Control, Convergence, Vector, dot, solve
from .multigrid import Levels, Multigrid, Operator, cycle

_MOBILITY_CYCLES = 3
_SLOWEST = 0.02
WALLS = {"face": 2, "centre": 1}
"""Where a flat wall lies in the first solid voxel, and one over its distance from the fluid."""


class _Stokes(AbstractSystem):
    """Vectors are (velocity, pressure less a linear drop)."""

    friction: Multigrid
    darcy: Multigrid
    gradient: Any
    convergence: Any
    """Minus the divergence: the transpose of `gradient`."""
    load: Vector
    layer: Array
    layers: int = eqx.field(static=True)

    def apply(self, vector: Vector) -> Vector:
        velocity, pressure = vector
        force = self.friction.operators[0](velocity) + self.gradient @ pressure
        return force, self.convergence @ velocity

    def precondition(self, vector: Vector) -> Vector:
        # Within a pore the Schur complement is near the identity, and across many it is Darcy's
        # law. Their inverses add, as in Cahouet and Chabard's preconditioner.
        return cycle(self.friction, vector[0]), vector[1] + cycle(self.darcy, vector[1])

    def flows(self, solution: Vector, residual: Vector) -> tuple[Array, Array]:
        # The value of the Lagrangian, whose error is of second order.
        flux = dot(self.load, solution) + dot(residual, solution)
        return flux, summed(residual[1], self.layer, self.layers)


def permeability(
    pores: np.ndarray, sizes: np.ndarray, walls: str, control: Control
) -> tuple[float, Convergence]:
    """Along axis 0, in squared units of `sizes`, for pores that all reach both ends."""
    relative, layers = sizes / sizes[0], len(pores)
    cells, steps = Grid(pores), np.eye(pores.ndim, dtype=int)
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
    speeds = fetched(_respond(friction, pad(share, padded_size(count))))[:count] / share
    conductance = np.append(np.maximum(speeds, 1e-3) * slopes[axis_of] ** 2, 0)[faces]
    neighbours = cells.around(cells.numbers, NONE, face_steps(pores.ndim))
    darcy = Laplacian(
        conductance.sum(0), compressed(neighbours, conductance, cells.count), cells.places
    )

    signs = np.array([[-1], [1]], np.float32)
    size = padded_size(cells.count)
    force = pad(np.where(axis_of == 0, share, 0) / np.float32(layers), padded_size(count))
    system = _Stokes(
        friction=friction,
        darcy=Levels(darcy).multigrid(),
        gradient=multiplier(compressed(sides, signs * slopes[axis_of], cells.count)),
        convergence=multiplier(compressed(faces, np.outer(slopes, -signs).reshape(-1, 1), count)),
        load=placed((force.astype(np.float32), np.zeros(size, np.float32))),
        layer=placed(pad(cells.places[0], size)),
        layers=layers,
    )
    flux, convergence, _ = solve(system, control)
    return flux * layers / pores[0].size * float(sizes[0]) ** 2, convergence


def mobility(network: Network, pores: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Roughly the speed in each cell of the pores, were all walls parallel to the force."""
    cells = network.cells
    walls = cells.around(~pores, False, face_steps(pores.ndim))
    drag = WALLS["face"] * np.repeat((sizes[0] / sizes) ** 2, 2).astype(np.float32) @ walls
    force = pad(np.ones(cells.count, np.float32), padded_size(cells.count))
    speeds = fetched(_respond(network.levels.multigrid(drag), force))[: cells.count]
    return np.maximum(speeds, _SLOWEST) * np.float32(sizes[0] ** 2)


def _component(
    pores: np.ndarray, axis: int, sizes: np.ndarray, shear: float, first: int
) -> tuple[Grid, tuple[np.ndarray, ...]]:
    """The open faces normal to `axis`, numbered from `first`, and the viscous matrix on them."""
    widths = [(int(other == axis),) * 2 for other in range(pores.ndim)]
    framed = np.moveaxis(np.pad(pores, widths, "edge").astype(np.int8), axis, 0)
    wet = framed[1:] + framed[:-1]
    if axis > 0:
        wet[[0, -1]] = 1
    wet = np.moveaxis(wet, 0, axis)
    grid, steps = Grid(wet == 2, first), face_steps(pores.ndim)
    # A face between two solid voxels lies behind the wall. Any other is a voxel away and has its
    # own velocity, or zero. Nothing drags from beyond the sample.
    drag = np.array([shear, 1, 1, 0], np.float32)[grid.around(wet, 3, steps)]
    weights = np.repeat(np.repeat(sizes**-2, 2).astype(np.float32)[:, None], grid.count, 1)
    if axis == 0:
        weights[2:, grid.places[0] % len(pores) == 0] /= 2
    neighbours = grid.around(grid.numbers, NONE, steps)
    return grid, ((drag * weights).sum(0), neighbours, weights, grid.places)


def _respond(friction: Multigrid, force: np.ndarray) -> Array:
    """Roughly the velocity of each face under a unit force, by steepest descent."""
    velocity, left = placed((np.zeros_like(force), force))
    for _ in range(_MOBILITY_CYCLES):
        velocity, left = _descend(friction.operators[0], velocity, left, cycle(friction, left))
    return velocity


@kernel
def _descend(
    operator: Operator, velocity: Array, left: Array, direction: Array
) -> tuple[Array, Array]:
    change = operator(direction)
    length = (left * direction).sum() / array_module().maximum((change * direction).sum(), 1e-30)
    return velocity + length * direction, left - length * change
