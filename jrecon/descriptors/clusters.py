"""Connected clusters, and the two-point cluster function."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Shaped

from .._base.errors import check_integer
from . import lags
from .base import AbstractDescriptor, AbstractLagged, Slice, Tally, as_phases
from .counting import count, crisp, pair_counts, placements


class TwoPointCluster(AbstractLagged):
    """The probability that x and x + r lie in one cluster: (phases, ndim, max_lag + 1).

    Voxels connect through faces, and not through masked voxels. `phases` defaults to all.
    """

    max_lag: int = eqx.field(default=32, static=True)
    phases: tuple[int, ...] | None = eqx.field(
        default=None, static=True, kw_only=True, converter=as_phases
    )

    def __check_init__(self) -> None:
        check_integer("max_lag", self.max_lag, 0)

    @property
    def name(self) -> str:
        return "two-point-cluster"

    def from_slice(self, measured: Slice) -> tuple[AbstractDescriptor, np.ndarray]:
        isotropic = np.broadcast_to(measured.value.mean(1, keepdims=True), measured.value.shape)
        return super().from_slice(measured._replace(value=isotropic))

    def tally(self, indicators: Array, mask: Array | None, periodic: bool) -> Tally:
        shape = indicators.shape[1:]
        line = lags.along(np.eye(len(shape), dtype=int), self.max_lag)

        def one_phase(field: Array) -> Array:
            clusters = label_clusters(field, periodic)
            padded = _pad(clusters, [(0, self.max_lag)] * len(shape), periodic)

            def at(offset: Array) -> Array:
                joined = field & (lax.dynamic_slice(padded, list(offset), shape) == clusters)
                return count(joined[None])[0]

            return lax.map(at, jnp.asarray(line.reshape(-1, len(shape)))).reshape(line.shape[:2])

        hits = lax.map(one_phase, crisp(self.select(indicators)))
        if mask is None:
            return Tally(hits, jnp.asarray(placements(shape, line, periodic)))
        return Tally(hits, pair_counts(mask[None], mask[None], line, periodic)[0])


def label_clusters(field: Array, periodic: bool) -> Array:
    """For each voxel of the field, the least flat position in its cluster; `field.size` elsewhere.

    Each round hooks every tree to the least of its neighbours and then flattens the trees, so a
    winding cluster takes a number of rounds that is logarithmic in its length.
    """
    outside = field.size

    def flatten(state: tuple[Array, Array]) -> tuple[Array, Array]:
        jumped = state[0][state[0]]
        return jumped, jnp.any(jumped != state[0])

    def hook(state: tuple[Array, Array]) -> tuple[Array, Array]:
        parents = state[0]
        roots = least = parents[:-1].reshape(field.shape)
        padded = _pad(roots, [(1, 1)] * field.ndim, periodic)
        for step in np.eye(field.ndim, dtype=int):
            for corner in (1 + step, 1 - step):
                least = jnp.minimum(least, lax.dynamic_slice(padded, corner.tolist(), field.shape))
        least = jnp.where(field, least, outside)
        hooked = parents.at[roots].min(least), jnp.array(True)
        return lax.while_loop(lambda state: state[1], flatten, hooked)[0], jnp.any(least != roots)

    own = jnp.where(jnp.append(field, False), jnp.arange(outside + 1, dtype=jnp.int32), outside)
    parents = lax.while_loop(lambda state: state[1], hook, (own, jnp.array(True)))[0]
    return parents[:-1].reshape(field.shape)


def _pad(clusters: Array, widths: list[tuple[int, int]], periodic: bool) -> Array:
    if periodic:
        return jnp.pad(clusters, widths, "wrap")
    return jnp.pad(clusters, widths, constant_values=clusters.size)


def two_point_cluster(
    indicator: Shaped[ArrayLike, "*shape"],
    max_lag: int = 32,
    periodic: bool = False,
    *,
    mask: Bool[ArrayLike, "*shape"] | None = None,
) -> Float[Array, "ndim lags"]:
    """The probability that x and x + r lie in one face-connected cluster of the phase."""
    return TwoPointCluster(max_lag).of_one(indicator, periodic, mask)
