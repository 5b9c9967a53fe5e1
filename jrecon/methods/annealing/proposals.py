"""Draw the voxels and the acceptance noise for all proposals of a step at once."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.tracing import array_module, is_tracing
from .. import noise
from .candidates import Candidates
from .heat import CLOSING


class Proposals(NamedTuple):
    sites: Any
    """Flat positions, shape (proposals, 1 or 2). A kernel takes them as places on its canvas."""
    valid: Any
    chances: Any
    """Random words, for `allowances`."""
    labels: Any = None
    """What each voxel would become, where a flip has one outcome."""
    gains: Any = None
    """Under a `Pull`, what each flip would add to each property."""


def draw_flips(secret: Any, pool: Candidates, size: int, count: Any) -> Proposals:
    """Any voxel, with each other phase as an outcome. The first `count` of `size` are used."""
    phases, total = len(pool.bounds) - 1, pool.bounds[-1]
    picks, chances = noise.words(secret, (phases, size))
    valid = array_module().broadcast_to(total > 0, size)
    return Proposals(pool.sites(_below(picks[0], total))[:, None], valid, chances.T)


def draw_swaps(secret: Any, pool: Candidates, size: int, count: Any) -> Proposals:
    """Any voxel, and then one of another phase."""
    picks, chances = noise.words(secret, (2, size))
    ranks, valid = _unlike_pair(picks, pool.bounds[:, None])
    return Proposals(pool.sites(ranks).T, valid, chances[:1].T)


def draw_balanced(secret: Any, pool: Candidates, size: int, count: Any) -> Proposals:
    """As a swap, of which only the first voxel changes.

    At the close all phases that are there are drawn equally often, so that a rare one comes back
    to its count too.
    """
    xp, (picks, (chances, within)) = array_module(), noise.words(secret, (2, size))
    sizes = xp.diff(pool.bounds)
    present = xp.cumsum(xp.concatenate([np.zeros(1, bool), sizes > 0]), dtype=np.int32)
    closing = xp.arange(size) >= count - CLOSING
    bounds = xp.where(closing, present[:, None], pool.bounds[:, None])
    ranks, valid = _unlike_pair(picks, bounds)
    old, new = (ranks[:, None] >= bounds[1:-1]).sum(1, np.int32)
    sites = pool.sites(pool.bounds[old] + _below(within, sizes[old]))
    return Proposals(sites[:, None], valid, chances[:, None], new)


DRAWS = {"swap": draw_swaps, "flip": draw_flips, "balanced": draw_balanced}


def first_visits(proposals: Proposals, size: int) -> Proposals:
    """Drop proposals that share a voxel with an earlier one.

    Swaps are drawn by the phases at the start of a step. With each voxel in one swap at most,
    the reverse step is drawn just as often, which detailed balance requires.
    """
    xp, sites = array_module(), proposals.sites
    number = xp.broadcast_to(xp.arange(len(sites), dtype=np.int32)[:, None], sites.shape)
    earliest = xp.full(size, len(sites), np.int32)
    if is_tracing():
        earliest = earliest.at[sites].min(number)
    else:
        np.minimum.at(earliest, sites.ravel(), number.ravel())
    return proposals._replace(valid=proposals.valid & xp.all(earliest[sites] == number, -1))


def _unlike_pair(picks: Any, bounds: Any) -> tuple[Any, Any]:
    """Ranks (2, proposals) that have one of `bounds` between them, and whether any such exist."""
    xp, total = array_module(), bounds[-1]
    first = _below(picks[0], total)
    begin, end = xp.zeros_like(first), total
    for bound in bounds[1:-1]:
        begin = xp.where(bound <= first, bound, begin)
        end = xp.where(bound > first, xp.minimum(bound, end), end)
    second = _below(picks[1], total - (end - begin))
    second += xp.where(second >= begin, end - begin, 0)
    return xp.stack([first, second]), total > end - begin


def _below(bits: Any, limit: Any) -> Any:
    return (bits % array_module().maximum(limit, 1).astype(np.uint32)).astype(np.int32)
