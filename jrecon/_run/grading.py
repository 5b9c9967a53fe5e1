"""`grade` and `fill`: structures that follow descriptor fields, made of a reference's patches."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.errors import InputError, check_non_negative, format_shape, output_shape, warn
from .._base.fingerprint import fingerprint
from .._base.image import Image, Images, as_images, colours_of, share_phases
from .._base.keys import host_generator
from .._base.labels import UNKNOWN
from .._base.memory import host_memory, require_memory
from .._design.connect import one_piece
from .._design.goals import Fields, make_goals, volume_field
from .._design.quilt import checked_sizes, layout, quilt
from .._design.search import Library, joined, probes, usable_windows
from .._design.trimming import trimmed
from .._design.windows import at_corners, box_sums, solid_phases
from .._targets.measurement import common_spacing
from . import quilt_checkpoints

_BYTES_PER_VOXEL = 48


class Spread(NamedTuple):
    """Of an error over the windows."""

    maximum: float
    mean: float

    @classmethod
    def of(cls, errors: np.ndarray) -> Spread:
        known = errors[np.isfinite(errors)]
        return cls(float(known.max()), float(known.mean())) if known.size else cls(0.0, 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Synthesis:
    """A structure, and its (N, D)-compatibility with the reference and the fields.

    Attributes:
        image: the structure, with the reference's pixel values and spacing.
        mismatch: N, the share of each window's overlap at which its patch differed.
        deviation: D, the weighted error of all fields, each over its range in the reference.
        errors: the absolute error of each field, in its own units. Like D, it is measured on the
            finished structure, in each window that lies wholly in the domain.
        unreachable: for each field, the centres of the windows where the reference has no such
            value.
        repaired: the voxels that were changed to make the solid one piece.
        patch, overlap: as used.
    """

    image: Image
    mismatch: Spread
    deviation: Spread
    errors: dict[str, Spread]
    unreachable: dict[str, np.ndarray]
    repaired: int
    patch: int
    overlap: int


def grade(
    reference: Images,
    shape: Sequence[int] | None = None,
    fields: Fields = (),
    *,
    key: Array,
    patch: int | None = None,
    overlap: int | None = None,
    alpha: float = 0.5,
    weights: Mapping[str, float] | None = None,
    ties: float = 0.05,
    solid: ArrayLike | None = None,
    domain: Image | ArrayLike | None = None,
    connected: bool = False,
    euler: int | None = None,
    turn: bool = False,
    trim: bool = False,
    progress: Callable[[float], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 30,
) -> Synthesis:
    """Make a graded structure from the patches of one or more references.

    Args:
        reference: an image or volume, or a list of them.
        shape: sides in array order; by default the domain's, or else the reference's.
        fields: what `jrecon.fields.measure` should give on the result, for each of its names or
            descriptors: a number, an array of any size that is stretched over the output, or a
            function of the voxel coordinates. A list of pairs will do for a mapping.
        key: a JAX key.
        patch: the side of a window. The default comes from the correlation length.
        overlap: between neighbouring windows; by default about a quarter of the patch.
        alpha: the weight of the mismatch in the overlap. The fields get 1 - alpha.
        weights: of the fields, by name. They are equal by default.
        ties: any window whose cost is within this share of the least may be drawn.
        solid: the pixel value of the solid, or a list of them. The default is the highest.
        domain: true where material is wanted. The rest gets the lowest value that is not solid.
        connected: make the solid one piece, by bridging or removing islands.
        euler: use only windows whose solid has this Euler number, which picks a unit-cell type.
        turn: also take patches from the references turned and mirrored, so that each axis of
            theirs points each way. It is for a material whose direction does not matter.
        trim: at the end, thicken or thin the solid by up to a voxel where it misses the
            volume field. That cuts no strut and closes no hole, but roughens flat walls.
        progress: called now and then with the share of the work done.
        checkpoint: a folder in which the run is stored as it goes. If the run is cut off, the
            same call goes on from there, and ends in the same structure.
        checkpoint_interval: the seconds between checkpoints.
    """
    images = as_images(reference)
    inside = None if domain is None else _marks(domain)
    shape = output_shape(shape, images[0].shape if inside is None else inside.shape, 2)
    needed = _BYTES_PER_VOXEL * math.prod(shape)
    require_memory(needed, host_memory(), f"Shape {format_shape(shape)}", "Use a smaller shape.")
    empty = np.ones(shape, bool) if inside is None else _checked_region("domain", inside, shape)
    running = progress, checkpoint, checkpoint_interval
    settings = _Settings(key, patch, overlap, alpha, weights, ties, solid, euler, turn, *running)
    return _synthesise(images, None, empty, fields, settings, connected, trim)


def fill(
    image: Image | ArrayLike,
    hole: Image | ArrayLike,
    fields: Fields | None = None,
    *,
    key: Array,
    reference: Images | None = None,
    patch: int | None = None,
    overlap: int | None = None,
    alpha: float = 0.5,
    weights: Mapping[str, float] | None = None,
    ties: float = 0.05,
    solid: ArrayLike | None = None,
    turn: bool = False,
    progress: Callable[[float], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 30,
) -> Synthesis:
    """Fill the voxels where `hole` is true with patches of the rest, which stays as it is.

    Args:
        image: a 2D or 3D image. What it holds in the hole is ignored.
        hole: true where voxels are to be made.
        fields: as for `grade`. A field of None is interpolated from the windows round the hole.
            The default is volume, surface and Euler number, all interpolated.
        reference: further images to take patches from.
        key, patch, overlap, alpha, weights, ties, solid, turn, progress: as for `grade`.
        checkpoint, checkpoint_interval: likewise.
    """
    shape = image.shape if isinstance(image, Image) else np.shape(image)
    empty = _checked_region("hole", _marks(hole), shape)
    known = ~empty if not isinstance(image, Image) or image.mask is None else ~empty & image.mask
    if not known.any():
        raise InputError("Some of the image must be known, but the hole covers everything.")
    if isinstance(image, Image):
        present, labels = np.unique(image.labels[known]), image.labels
        labels = np.where(
            known, np.searchsorted(present, np.arange(256)).astype(np.uint8)[labels], 0
        )
        colours = None if image.colours is None else image.colours[present]
        host = Image(labels, image.values[present], image.spacing, known, colours)
    else:
        host = Image.from_array(image, mask=known)
    images = as_images(share_phases([host, *([] if reference is None else as_images(reference))]))
    fields = dict.fromkeys(("volume", "surface", "euler")) if fields is None else fields
    running = progress, checkpoint, checkpoint_interval
    settings = _Settings(key, patch, overlap, alpha, weights, ties, solid, None, turn, *running)
    made = _synthesise(images, images[0], empty.reshape(host.shape), fields, settings)
    if not isinstance(image, Image) or image.mask is None:
        return made
    # Masked voxels outside the hole gave no patches, and keep their values.
    values = np.unique(np.concatenate([image.values, made.image.values]), axis=0)
    old, new = (one.in_phases(values, "The image").labels for one in (image, made.image))
    colours = image.in_phases(values, "The image").colours
    whole = Image(np.where(empty, new, old), values, image.spacing, image.mask | empty, colours)
    return dataclasses.replace(made, image=whole)


class _Settings(NamedTuple):
    key: Array
    patch: int | None
    overlap: int | None
    alpha: float
    weights: Mapping[str, float] | None
    ties: float
    solid: ArrayLike | None
    euler: int | None
    turn: bool
    progress: Callable[[float], object] | None
    checkpoint: str | os.PathLike[str] | None
    checkpoint_interval: float


def _marks(region: Image | ArrayLike) -> np.ndarray:
    return region.nonzero if isinstance(region, Image) else np.asarray(region) != 0


def _checked_region(name: str, marks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if marks.shape != shape:
        raise InputError(
            f"The {name} must have the shape of the output, {format_shape(shape)}; "
            f"got {format_shape(marks.shape)}."
        )
    if not marks.any():
        raise InputError(f"The {name} is empty. Mark its voxels with a value other than zero.")
    return marks


def _turned(image: Image) -> list[Image]:
    """With its axes in each cyclic order, and each of those mirrored through its centre."""
    if image.spacing and not np.allclose(image.spacing, image.spacing[0], rtol=1e-3, atol=0):
        raise InputError(f"To be turned, a reference needs cubic voxels; got {image.spacing} m.")
    found = []
    for shift, step in itertools.product(range(image.ndim), (1, -1)):
        order, flip = np.roll(range(image.ndim), shift), (slice(None, None, step),) * image.ndim
        mask = None if image.mask is None else image.mask.transpose(order)[flip]
        found.append(
            dataclasses.replace(image, labels=image.labels.transpose(order)[flip], mask=mask)
        )
    return found


def _allowed(
    images: list[Image], patch: int, solid: np.ndarray, euler: int | None
) -> list[np.ndarray]:
    usable = usable_windows(images, patch)
    if euler is None:
        return usable
    numbers = [at_corners(image, "euler", patch, solid) for image in images]
    found = np.concatenate([number[ok] for number, ok in zip(numbers, usable, strict=True)])
    if euler not in found:
        raise InputError(
            f"No window of side {patch} has the Euler number {euler}. The reference offers "
            f"{np.unique(found).astype(int).tolist()}."
        )
    return [ok & (number == euler) for number, ok in zip(numbers, usable, strict=True)]


def _synthesise(
    images: list[Image],
    host: Image | None,
    empty: np.ndarray,
    fields: Fields,
    settings: _Settings,
    connected: bool = False,
    trim: bool = False,
) -> Synthesis:
    first, shape, alpha = images[0], empty.shape, settings.alpha
    if first.ndim != len(shape):
        raise InputError(
            f"Patches keep the reference's {first.ndim} axes; got shape {format_shape(shape)}. "
            "For a volume from a slice, reconstruct one first and use that as the reference."
        )
    check_non_negative("ties", settings.ties)
    if not 0 <= alpha <= 1:
        raise InputError(f"alpha is a weight from 0 to 1; got {alpha!r}.")
    random = host_generator(settings.key)
    solid, spacing = solid_phases(first, settings.solid), common_spacing(images)
    if solid.all():
        raise InputError(
            f"Some phase must be void, but solid names all of {first.values.tolist()}."
        )
    patch, overlap = checked_sizes(images, shape, settings.patch, settings.overlap)
    images = [one for image in images for one in _turned(image)] if settings.turn else images
    allowed, canvas = _allowed(images, patch, solid, settings.euler), empty
    if settings.euler is not None:
        # A last window that is moved inside would hold its unit cell out of step.
        canvas = np.pad(empty, [(0, patch - overlap - 1)] * empty.ndim)
    corners = layout(canvas, patch, overlap, False, even=settings.euler is not None)
    places = (corners[:, None] + probes(patch, len(shape))).clip(0, np.array(canvas.shape) - patch)
    goals = make_goals(fields, settings.weights, images, allowed, solid, patch, places, shape, host)
    fractions = volume_field(fields, shape) if trim else None

    def features(values: list[np.ndarray], lead: tuple[int, ...]) -> np.ndarray:
        parts = [goal.scaled(value) for goal, value in zip(goals, values, strict=True)]
        return np.concatenate([np.zeros((*lead, 0)), *parts], -1, dtype="f4") * np.float32(
            1 - alpha
        )

    offered = [features([g.offered[i] for g in goals], ok.shape) for i, ok in enumerate(allowed)]
    known = np.full(canvas.shape, UNKNOWN, np.uint8)
    stored = None
    if settings.checkpoint is not None:
        wanted = [(goal.name, goal.weight, goal.wanted) for goal in goals]
        chosen = patch, overlap, alpha, settings.ties, solid, settings.euler, settings.key
        digest = fingerprint([(one.labels, one.mask) for one in images], empty, wanted, chosen)
        stored = quilt_checkpoints.QuiltCheckpoint(
            settings.checkpoint, settings.checkpoint_interval, digest
        )
    made = quilt(
        Library(images, patch, offered, allowed, alpha, settings.ties),
        joined(images, [image.labels for image in images]),
        known if host is None else np.where(np.asarray(host.mask), host.labels, known),
        canvas,
        corners,
        features([goal.wanted for goal in goals], places.shape[:2]),
        overlap=overlap,
        periodic=False,
        random=random,
        progress=settings.progress,
        begun=stored and stored.restore(),
        store=stored and stored.store,
    )
    made = made._replace(labels=made.labels[tuple(map(slice, shape))])
    outside, void = made.labels == UNKNOWN, np.uint8(solid.argmin())
    labels, repaired = np.where(outside, void, made.labels), 0
    before = after = solid[labels]
    if connected:
        after = one_piece(before, empty)
        repaired = int(np.count_nonzero(after != before))
        if repaired > 0.05 * before.sum():
            warn(
                f"Making the solid one piece changed {repaired / before.sum():.0%} of it. Raise "
                "alpha or the density, or use a reference whose solid is connected."
            )
    if fractions is not None:
        after = trimmed(after, empty, patch, fractions)
    labels = np.where(after == before, labels, np.where(after, np.uint8(solid.argmax()), void))
    image = Image(labels, first.values, spacing, None, colours_of(images))
    within = np.minimum(corners, np.array(shape) - patch)
    whole = (within == corners).all(1) & (box_sums(outside, [patch] * len(shape))[*within.T] == 0)
    errors = [goal.errors(image, within, patch, solid)[whole] for goal in goals]
    weighted = (goal.weight * error / goal.span for goal, error in zip(goals, errors, strict=True))
    if settings.checkpoint is not None:
        quilt_checkpoints.remove(settings.checkpoint)
    return Synthesis(
        image,
        Spread.of(made.mismatches),
        Spread.of(sum(weighted, np.zeros(1))),
        {goal.name: Spread.of(error) for goal, error in zip(goals, errors, strict=True)},
        {goal.name: corners[goal.unreachable] + patch // 2 for goal in goals},
        repaired,
        patch,
        overlap,
    )
