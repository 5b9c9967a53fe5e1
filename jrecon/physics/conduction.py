"""Steady conduction by finite volumes: fixed potentials on the end faces, and sealed sides."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .graphs import NONE, Grid, Laplacian, face_steps, pad, padded_size
from .minres import AbstractSystem, Control, Convergence, Vector, dot, solve
from .multigrid import Multigrid, cycle


class _Conduction(AbstractSystem):
    """The unknown is the potential less a linear drop, which keeps rounding errors small."""

    multigrid: Multigrid
    load: Vector
    layer: Array
    linear_power: Array
    """What the linear drop alone would dissipate."""
    layers: int = eqx.field(static=True)

    def apply(self, vector: Vector) -> Vector:
        return (self.multigrid.operators[0](vector[0]),)

    def precondition(self, vector: Vector) -> Vector:
        return (cycle(self.multigrid, vector[0]),)

    def flows(self, solution: Vector, residual: Vector) -> tuple[Array, Array]:
        # At unit drop the current equals the power, whose error is of second order.
        power = self.linear_power - dot(self.load, solution) - dot(residual, solution)
        return power, jax.ops.segment_sum(residual[0], self.layer, self.layers)


def formation_factor(
    pores: np.ndarray, sizes: np.ndarray, control: Control
) -> tuple[float, Convergence]:
    """Along axis 0, for pores that all reach both ends and voxels of these `sizes`."""
    cells, layers = Grid(pores), len(pores)
    neighbours = cells.around(cells.numbers, NONE, face_steps(pores.ndim))
    weights = np.repeat((sizes[0] / sizes) ** 2, 2).astype(np.float32)[:, None]
    layer = cells.places[0]
    linked = neighbours != NONE
    inlet, outlet = layer == 0, layer == layers - 1
    # An end face is half a voxel away, and so conducts twice as well as a neighbour.
    diagonal = (weights * linked).sum(0) + 2 * inlet + 2 * outlet
    entering, leaving = linked[0] | inlet, linked[1] | outlet
    load = (entering.astype(np.float32) - leaving) / layers
    power = (linked[1].sum() + (inlet.sum() + outlet.sum()) / 2) / layers**2
    size = padded_size(cells.count)
    system = _Conduction(
        multigrid=Multigrid.of(Laplacian(diagonal, neighbours, weights * linked, cells.places)),
        load=(jax.device_put(pad(load, size).astype("f4")),),
        layer=jnp.asarray(pad(layer, size)),
        linear_power=jnp.asarray(power, jnp.float32),
        layers=layers,
    )
    current, convergence = solve(system, control)
    return pores[0].size / layers / current, convergence
