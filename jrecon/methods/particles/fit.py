"""Find the particles in 3D whose sections look like those of an image."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from jax import Array, lax

from ..._base.compiling import Kernel
from ..._base.errors import InputError
from ..._base.image import Image
from ..._targets.slices import in_cubes
from ..bodies import fitting, sections
from ..bodies.dice import Dice
from ..bodies.fitting import Knob, Parameters
from ..bodies.painting import Points
from ..bodies.sections import Window
from ..bodies.sizes import Sizes
from ..threshold import Cuts
from . import measuring, splitting
from .pack import Filling, Pack, Species

_KNOBS = {
    "size": Knob(0.15, 0.5, 6.0, 1.0),
    "spread": Knob(0.2, 0.0, 1.0, 0.55, 5),
    "aspect": Knob(0.2, 0.0, 1.6, 0.55),
    "stretch": Knob(0.0, -1.0, 1.0, 1.0, 20),
    "angularity": Knob(0.3, 0.0, 1.0, 0.03),
    "parting": Knob(0.0, -0.3, 0.15, 4.0),
    "gap": Knob(0.0, -0.3, 1.0, 4.0),
    "width": Knob(0.3, -1.0, 3.5, 0.9),
    "coating": Knob(0.0, -8.0, 12.0, 0.45),
}
"""The gap and the parting are in diameters."""
_IN_A_PLANE = {"gap": Knob(0.0, -0.3, 1.5, 0.6)}
"""There the centres are seen, so the gap follows their distances, and the parting the contacts."""
_OF_SHORT_FIBRES = {
    "aspect": Knob(2.5, 0.7, 3.7, 0.25, 200),
    "spread": Knob(0.05, 0.0, 0.3, 0.5, 1e9),
    "stretch": Knob(0.0, -1.5, 1.5, 1.5, 20),
}
_WIDEST = 64
"""Pixels across a typical particle. An image of larger ones is fitted at every few pixels."""
_PARTICLES, _ROUNDS = 300, 12
"""The particles in a trial, and its rounds of pushing."""
_LEANING = 4.0
"""The factor from the logarithm of the sections' mean stretch to that of the matrix which leans the
axes."""
_TAIL = 2.3
_FEW_TOUCHING, _LEAST_GAP = 0.12, 1.1
"""With fewer contacts for each particle of a plane, all are kept so many pixels apart."""
_SMALLEST_ANGULAR = 12
"""Pixels across. What looks like corners of smaller particles is noise."""


class Fitted(NamedTuple):
    species: Species
    along: int | None
    """The axis of fibres that have no ends. Their species is then that of their sections."""
    widths: np.ndarray
    coatings: np.ndarray
    """These and the widths are the settings of a `Filling`."""


def fit_to(
    images: Sequence[Image],
    order: Sequence[int],
    kind: str | None,
    voxel: np.ndarray,
    orthogonal: bool,
) -> Fitted:
    """`order` has the particles' phase first, and the phase that is left over last.

    `voxel` has the sides of the sample's voxels, in the unit of the result's lengths.
    """
    images, ndim = in_cubes(images), len(voxel)
    typical = splitting.judged(images, order[0]).diameter
    step = int(typical / _WIDEST + 1)
    grids = [
        one.labels if one.mask is None else np.where(one.mask, one.labels, np.int16(-1))
        for one in images
    ]
    windows = sections.windows_of(grids, orthogonal, typical, step)
    along = measuring.unchanging_axis(images) if kind in (None, "fibre") else None
    windows = [one for one in windows if along in (None, one.normal)]
    normals, reach = sorted({one.normal for one in windows}), max(0.12 * typical / step, 1.0)
    wanted, pieces = measuring.statistics(windows, order, reach)
    if (count := int(np.count_nonzero(pieces.weights))) < 3:
        raise InputError(
            "The image shows too few particles to tell their size. Give a larger one, name their "
            "value with --phase (phase=), or use the default method."
        )
    fibres = kind == "fibre" or (kind is None and measuring.look_like_fibres(pieces, ndim))
    if fibres and ndim == 3 and len(normals) == 1 and wanted["aspect"] < 0.3:
        along = normals[0]
    flat, fibres = 2 if along is not None else ndim, fibres and along is None
    knobs = _KNOBS | (_OF_SHORT_FIBRES if fibres else {})
    if flat == 2:
        windows, normals = [one._replace(normal=0) for one in windows], [0]
        knobs |= {
            name: knobs[name]._replace(slope=1.0) for name in ("spread", "aspect") if not fibres
        }
    by_centres = flat == 2 and not fibres
    knobs |= _IN_A_PLANE if by_centres else {}
    # A few contacts say too little to fit, and necks or flats would then spoil the outlines.
    apart = by_centres and measuring.share_touching(windows, order[0]) < _FEW_TOUCHING
    widest = max(measuring.near_centres(windows, order[0]) - typical / step, 0) if apart else 0
    faceted = kind == "angular" or (kind is None and not fibres and typical > _SMALLEST_ANGULAR)
    counts = np.bincount(
        np.concatenate([x.pixels[x.pixels >= 0] for x in windows]), minlength=len(order)
    )

    least = _LEAST_GAP * voxel[[n != along for n in range(ndim)]].max()

    def model(now: Parameters, scale: float = 1) -> Fitted:
        round_, aspect = kind == "sphere", float(now["aspect"])
        shape = np.eye(flat)[0] - 1 / flat if fibres else np.linspace(0.5, -0.5, flat)
        # A fibre's sections show its width, and little of its length.
        log_size = now["size"] + (aspect / 3 - 0.35 if fibres and flat == 3 else 0)
        sizes = Sizes.by_volume(log_size, now["spread"], _TAIL, flat).times(scale)
        gap, parting = (float(now[name] * typical * scale / step) for name in ("gap", "parting"))
        species = Species(
            counts[order[0]] / counts.sum(),
            sizes,
            shape * aspect * (not round_),
            scipy.linalg.expm(_LEANING * sections.log_stretch(now["stretch"], normals, flat)),
            max(min(gap, widest * scale), least) if apart else gap,
            fibres,
            float(now["angularity"]) if faceted else None,
            0.0 if fibres else 0.6,
            least if apart else parting if by_centres else None,
        )
        return Fitted(species, along, scale * np.exp(now["width"]), now["coating"])

    first = fitting.first_guess(knobs, wanted)
    trial = _Trial(model(first), fitting.trial_windows(windows, count), order, counts, reach)

    def paired(found: Parameters) -> Parameters:
        return found if by_centres else found | {"gap": found["parting"]}

    def tried(now: Parameters, dice: Dice) -> Parameters:
        return paired(trial(model(now), dice))

    return model(fitting.fitted(knobs, paired(wanted), count, first, tried), step * voxel[-1])


class _Trial:
    """A small packing, cut by windows like the image's. Every one has the same compiled code."""

    def __init__(
        self, first: Fitted, windows: list[Window], order: Sequence[int], counts: Any, reach: float
    ) -> None:
        self._windows, self._order, self._reach = windows, order, reach
        pixels = len(windows) * windows[0].pixels.size
        self._cuts = Cuts(
            np.array(order, "u1"), (counts / counts.sum() * pixels).astype("i4"), None
        )
        self._like = trial_pack(first.species, _PARTICLES, None)

    def __call__(self, fitted: Fitted, dice: Dice) -> Parameters:
        pack, windows = trial_pack(fitted.species, _PARTICLES, self._like), self._windows
        filling = Filling(self._cuts, fitted.widths.astype("f4"), fitted.coatings.astype("f4"))
        planes, shape = fitting.planes_through(pack.box, windows, dice), windows[0].pixels.shape
        grids = np.asarray(_cut.on(0)(pack, filling, planes, dice, shape)).astype(np.int16)
        seen = [
            x._replace(pixels=np.where(x.pixels < 0, -1, grid))
            for x, grid in zip(windows, grids, strict=True)
        ]
        return measuring.statistics(seen, self._order, self._reach)[0]


def trial_pack(species: Species, count: int, like: Pack | None, most: Any = np.inf) -> Pack:
    """So many particles, in a box that is shaped as they are, and has sides of at `most` these."""
    shares = np.linalg.norm(species.leaning, axis=1) / np.linalg.norm(species.leaning)
    shape = np.hypot(species.radii[0] * shares, species.radii[-1] * (1 - shares**2) ** 0.5)
    volume = count / species.number_in(1)
    for _ in range(20):
        shape = np.minimum(shape * (volume / shape.prod()) ** (1 / species.ndim), most)
    return Pack.of(species, shape, count, like)


@Kernel
def _cut(pack: Pack, filling: Filling, planes: Points, dice: Dice, shape: tuple[int, ...]) -> Array:
    bodies = pack.arranged(dice, _ROUNDS)[0]
    painted = lax.map(lambda points: pack.painted(bodies, points, shape), planes)
    return filling.labels(dice, painted, pack.parting)
