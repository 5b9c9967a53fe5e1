"""Join a new patch to what is there: by a minimum cut or, at voxels that must stay, by bending."""

import functools

import numpy as np
import scipy


@functools.lru_cache(maxsize=8)
def _neighbours(shape: tuple[int, ...]) -> np.ndarray:
    """The flat positions (2, pairs) of voxels that share a face."""
    numbers = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    lines = [np.moveaxis(numbers, axis, 0) for axis in range(len(shape))]
    return np.concatenate([[line[:-1].ravel(), line[1:].ravel()] for line in lines], 1)


def minimum_cut(
    differs: np.ndarray,
    overlap: np.ndarray,
    empty: np.ndarray,
    exits: np.ndarray,
    inner: np.ndarray,
) -> np.ndarray:
    """True where the new patch should replace the old voxels, of those that `differ`.

    A seam between two voxels of the `overlap` costs one for each that differs (Kwatra et al.).
    One at its edge costs two if the voxel differs. The edges are towards `empty` voxels, which
    the patch fills, and at `exits`, the number of faces towards old voxels outside the window.
    Of the cuts of least cost, this is the one that gives the patch most nearly the `inner` voxels.
    """
    differing = np.flatnonzero(differs)
    if not len(differing):
        return differs
    size, (first, second) = differs.size, _neighbours(differs.shape)
    wrong, shared, bare = differs.ravel(), overlap.ravel(), empty.ravel()
    entries = np.bincount(np.append(first[bare[second]], second[bare[first]]), minlength=size)
    costs = (wrong[first].astype(np.int32) + wrong[second]) * (shared[first] & shared[second])
    links, unit, prefers = np.flatnonzero(costs), len(differing) + 1, inner.ravel()[differing]
    source, sink = np.full((2, len(differing)), [[size], [size + 1]])
    tails = np.concatenate([first[links], second[links], source, differing])
    heads = np.concatenate([second[links], first[links], differing, sink])
    capacities = np.concatenate(
        [unit * costs[links]] * 2
        + [2 * unit * entries[differing] + prefers, 2 * unit * exits.ravel()[differing] + ~prefers]
    )
    # Only the voxels on a link are numbered. The source and the sink come last.
    nodes = np.flatnonzero(np.bincount(np.append(tails, heads)))
    number = np.zeros(size + 2, np.int32)
    number[nodes] = range(len(nodes))
    edges = capacities.astype(np.int32), (number[tails], number[heads])
    graph, ends = scipy.sparse.csr_array(edges, (len(nodes),) * 2), number[size:].tolist()
    spare = graph - scipy.sparse.csgraph.maximum_flow(graph, *ends).flow
    reached = scipy.sparse.csgraph.breadth_first_order(spare, ends[0], return_predecessors=False)
    taken = np.zeros(size + 2, bool)
    taken[nodes[reached]] = True
    return taken[:size].reshape(differs.shape) & differs


def bend(patch: np.ndarray, held: np.ndarray, fixed: np.ndarray, reach: float) -> np.ndarray:
    """The patch, with its interfaces moved to meet the labels `held` at the `fixed` voxels.

    The gap between the two signed distances at the nearest fixed voxel fades out over `reach`.
    A patch that agrees with the fixed voxels stays as it is.
    """
    if np.array_equal(patch[fixed], held[fixed]):
        return patch
    away, nearest = scipy.ndimage.distance_transform_edt(~fixed, return_indices=True)  # pyright: ignore
    share = np.clip(1 - (away - 1) / reach, 0, 1)
    own, wanted = patch[tuple(nearest)], held[tuple(nearest)]

    def depth(inside: np.ndarray) -> np.ndarray:
        if inside.all() or not inside.any():
            return np.where(inside, reach, -reach)
        within, without = (scipy.ndimage.distance_transform_edt(side) for side in (inside, ~inside))
        return np.where(inside, within - 0.5, 0.5 - without).clip(-reach, reach)  # pyright: ignore

    phases = np.union1d(patch, wanted)
    scores = [
        depth(patch == phase) + share * (depth(wanted == phase) - depth(own == phase))
        for phase in phases
    ]
    return phases[np.argmax(scores, 0)]
