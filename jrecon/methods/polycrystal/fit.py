"""Find the grains in 3D whose sections look like those of a map."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from ..._base.compiling import Kernel
from ..._base.errors import InputError
from ..._grains.grain_map import GrainMap
from ..._grains.measures import boundaries, diameter_of, in_pieces
from ..._grains.texture import boundaries_of
from ..bodies import fitting, sections
from ..bodies.dice import Dice
from ..bodies.fitting import Knob, Parameters
from ..bodies.geometry import random_axes
from ..bodies.painting import Points
from ..bodies.sections import Window
from ..bodies.sizes import Sizes
from .cells import Cells, Population
from .twins import Twinning

_KNOBS = {
    "size": Knob(0.15, 0.5, 6.0, 1.0),
    "spread": Knob(0.55, 0.05, 0.9, 0.45, 20),
    "tail": Knob(1.7, 0.8, 2.6, 0.06, 300),
    "aspect": Knob(0.6, 0.0, 1.6, 0.4, 20),
    "stretch": Knob(0.0, -2.5, 2.5, 0.85, 5),
    "roughness": Knob(0.3, 0.0, 1.3, 0.25),
    "twins": Knob(1.0, 0.0, 4.0, 0.3),
    "twin_width": Knob(0.3, 0.08, 0.6, 2.5),
}
_WIDEST = 24
"""Pixels across a typical grain. A map of larger ones is fitted at every few pixels."""
_LEAST_TWINS = 0.05
"""The share of a phase's boundaries, from which it has twins. Chance gives about 0.004."""
_GRAINS, _FEWEST_GRAINS, _MOST_GRAINS = 500, 30, 3000
"""The usual number of grains in a trial, the fewest in each of its phases, and the most in a trial.
"""


class Fit(NamedTuple):
    populations: list[Population]
    roughness: float


class _Seen(NamedTuple):
    """A window, and what is known of the numbers in it."""

    window: Window
    phases: np.ndarray
    twins: Any
    """It tells for pairs of numbers whether they are twins."""


def fit_to(maps: Sequence[GrainMap], orthogonal: bool, ndim: int) -> Fit:
    phases, fractions = len(maps[0].crystals), pooled_fractions(maps)
    voxels = [one.sizes for one in maps]
    widths = [diameter_of(x, one.ndim) for x, one in zip(voxels, maps, strict=True)]
    typical = float(np.average(np.concatenate(widths), weights=np.concatenate(voxels)))
    step = int(max(min(typical / _WIDEST + 0.5, min(min(x.shape[-2:]) for x in maps) / 48), 1))
    windows = sections.windows_of([one.grains for one in maps], orthogonal, typical, step)
    normals, known = sorted({one.normal for one in windows}), list(map(_twins_in, maps))
    seen = [_Seen(one, maps[one.source].phases, known[one.source]) for one in windows]
    wanted, count = _statistics(seen, phases, normals)
    if count < 2 * len(windows):
        raise InputError(
            "The map shows too few grains to tell their size. Give a larger one, or lower "
            "--misorientation; or state the size with --diameter, and give no map."
        )
    wanted["size"] = np.nan_to_num(wanted["size"], nan=1)
    twinned = np.nan_to_num(wanted["twins"]) >= _LEAST_TWINS
    unused = () if twinned.any() else ("twins", "twin_width")
    knobs = {name: knob for name, knob in _KNOBS.items() if name not in unused}

    def model(now: Parameters, scale: int = 1) -> Fit:
        populations = [
            Population(
                fractions[n],
                Sizes.by_volume(now["size"][n], now["spread"][n], now["tail"][n], ndim).times(
                    scale
                ),
                sections.log_stretch(now["stretch"][n], normals, ndim),
                float(now["aspect"][n]),
                float(now["twins"][n] * twinned[n]),
                float(now["twin_width"][n]),
            )
            for n in range(phases)
        ]
        return Fit(populations, float(now["roughness"]))

    first = fitting.first_guess(_KNOBS, wanted)
    first["size"] = first["size"] + 0.2 * twinned
    trial = _Trial(model(first), fitting.trial_windows(windows, count), bool(twinned.any()))
    return model(
        fitting.fitted(knobs, wanted, count, first, lambda now, dice: trial(model(now), dice)), step
    )


def pooled_fractions(maps: Sequence[GrainMap]) -> np.ndarray:
    voxels = np.sum([one.fractions * one.sizes.sum() for one in maps], 0)
    return voxels / voxels.sum()


def _twins_in(found: GrainMap) -> Any:
    meeting, base = boundaries_of(found), len(found.phases)
    codes = meeting.pairs[meeting.twins] @ [base, 1]
    return lambda pairs: np.isin(np.sort(pairs) @ [base, 1], codes)


class _Trial:
    """A small polycrystal, cut by windows like the map's. Every one has the same compiled code."""

    def __init__(self, first: Fit, windows: list[Window], twinned: bool) -> None:
        shares = _shares(first.populations)
        fewest = _FEWEST_GRAINS / shares[shares > 0].min()
        self._total = round(np.clip(fewest, _GRAINS, _MOST_GRAINS))
        self._windows, self._twinned = windows, twinned
        self._like = self._cells(first, None)
        self._tile = self._like.tile(2)

    def _cells(self, fit: Fit, like: Cells | None) -> Cells:
        populations = fit.populations
        shares = _shares(populations)
        counts = np.maximum(np.floor(shares * self._total), shares > 0).astype(int)
        counts[counts.argmax()] += self._total - counts.sum()
        volume = self._total / sum(one.number_in(1) for one in populations)
        sides = scipy.linalg.expm(sum(one.fraction * one.stretch for one in populations)).diagonal()
        box = sides * (volume / sides.prod()) ** (1 / len(sides))
        return Cells.of(populations, fit.roughness, box, counts.tolist(), like)

    def __call__(self, fit: Fit, dice: Dice) -> Parameters:
        cells, windows = self._cells(fit, self._like), self._windows
        twinning = Twinning.of(fit.populations, cells, self._twinned)
        planes, shape = fitting.planes_through(cells.box, windows, dice), windows[0].pixels.shape
        grids = np.asarray(_cut.on(0)(cells, twinning, planes, dice, shape, self._tile))
        phases, layers = np.repeat(cells.phases, twinning.layers), twinning.layers

        def twins(pairs: np.ndarray) -> np.ndarray:
            return (pairs[:, 0] // layers == pairs[:, 1] // layers) & (pairs.sum(1) % 2 == 1)

        seen = [
            _Seen(one._replace(pixels=np.where(one.pixels < 0, -1, grid)), phases, twins)
            for one, grid in zip(windows, grids, strict=True)
        ]
        return _statistics(seen, len(fit.populations), sorted({one.normal for one in windows}))[0]


def _shares(populations: Sequence[Population]) -> np.ndarray:
    """Return each population's share of the grains, by number."""
    counts = np.array([one.number_in(1) for one in populations])
    return counts / counts.sum()


@Kernel
def _cut(
    cells: Cells, twinning: Twinning, planes: Points, dice: Dice, shape: tuple[int, ...], tile: int
) -> Array:
    seeds, counts = cells.arranged(dice.to("seeds"))[0], twinning.counts(dice.to("counts"))
    normals = random_axes(dice.to("normals"), len(counts), np.eye(len(cells.box), dtype="f4"))[0]

    def one(given: tuple[Points, Array]) -> Array:
        points, own = given[0], dice.to("waves").to(given[1])
        numbers = cells.painted(seeds, own, points, shape, tile, rough=True)
        return twinning.divided(dice, counts, seeds, normals, cells.box, points, numbers)

    return lax.map(one, (planes, jnp.arange(len(planes.corner))))


def _statistics(
    seen: Sequence[_Seen], phases: int, normals: Sequence[int]
) -> tuple[Parameters, int]:
    """With a first axis over the phases, where they have their own. Also the number of pieces."""
    grids, owners, meetings, count = [], [], [], 0
    for window, own, twins in seen:
        numbered, numbers = in_pieces(window.pixels)
        pairs, faces = boundaries(numbered, False)
        meetings.append(np.column_stack([pairs + count, faces.astype(int), twins(numbers[pairs])]))
        grids, owners, count = [*grids, numbered], [*owners, own[numbers]], count + len(numbers)
    pieces, owners = (
        sections.pieces_of(grids, [one.window.normal for one in seen]),
        np.concatenate(owners),
    )
    first, second, faces, twins = np.concatenate(meetings).T
    unequal = np.abs(np.log(pieces.areas[first] / pieces.areas[second]))
    each = []
    for phase in range(phases):
        lengths = faces * ((owners[first] == phase) | (owners[second] == phase))
        of_twins = lengths * twins
        own = pieces.among(owners == phase)
        measured = sections.sizes_and_shapes(own, normals)
        # All pieces give the steadier size, and the whole ones that by which a map is described.
        whole = own._replace(
            weights=np.minimum(own.weights * own.standing_for, own.weights.max(initial=0))
        )
        both = measured["size"], whole.mean(whole.log_diameters)
        each.append(
            measured
            | {"size": both[0] if np.isnan(both[1]) else np.mean(both)}
            | {"twins": of_twins.sum() / (lengths.sum() or np.nan)}
            | {"twin_width": -(of_twins @ unequal) / (of_twins.sum() or np.nan)}
        )
    found = {name: np.array([one[name] for one in each]) for name in each[0]}
    # In units of the grains' size, so that an error of that does not count twice.
    boundary = max(faces.sum(), 1) / pieces.areas.sum() * np.exp(pieces.mean(pieces.log_diameters))
    return found | {"roughness": np.log(boundary)}, count
