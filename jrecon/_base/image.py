"""A segmented image: phase labels, and what is needed to write them back as they came."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError, format_shape

MAX_PHASES = 255
"""Labels are bytes, and one value is kept for 'outside the image'."""
DEFAULT_MAX_PHASES = 16


class Unsegmented(InputError):
    """The image has too many values for each to be a phase."""


@dataclasses.dataclass(frozen=True, eq=False)
class Image:
    """A segmented 2D or 3D image. Build one with `jrecon.read` or `Image.from_array`.

    Attributes:
        labels: The phase of each voxel, as a `uint8` label from 0, in array order (z, y, x).
        values: The pixel value of each phase, in ascending order. The shape is (phases,), or
            (phases, 3) for colours.
        spacing: The voxel size along each axis in metres, or None where it is not known.
        mask: An array that is True where a pixel counts, or None if all do.
        colours: The red, green and blue in which the file displays each phase, with shape (phases,
            3). It is None unless the file has a palette or shows zero as white.
    """

    labels: np.ndarray
    values: np.ndarray
    spacing: tuple[float, ...] | None = None
    mask: np.ndarray | None = None
    colours: np.ndarray | None = None

    @classmethod
    def from_array(
        cls,
        array: ArrayLike,
        *,
        spacing: float | Sequence[float] | None = None,
        mask: ArrayLike | None = None,
        max_phases: int = DEFAULT_MAX_PHASES,
    ) -> Image:
        """Make each distinct value of `array` a phase, in ascending order.

        Args:
            array: A 2D or 3D array. Axes of length one are dropped while more than two remain.
            spacing: The voxel size in metres, as one number or one for each axis.
            mask: An array that is False where a pixel is ignored, whatever it holds.
            max_phases: An image with more distinct values than this is refused as not segmented.
        """
        if hasattr(array, "crystals"):
            raise InputError(
                "This needs an image of phases, and got a map of grains. For samples of that, use "
                "the default method, which is polycrystal."
            )
        if hasattr(array, "shades"):
            raise InputError(
                "This needs phases, and the image was read as grey. Read it with --threshold "
                "(threshold=) in place of --grey (grey=True)."
            )
        pixels = np.asarray(array)
        if pixels.dtype.kind not in "buif":
            raise InputError(
                f"An image is an array of numbers; got {type(array).__name__} of {pixels.dtype}. "
                "To load a file, use jrecon.read."
            )
        valid = None if mask is None else checked_mask(mask, pixels.shape)
        while pixels.ndim > 2 and 1 in pixels.shape:
            pixels = pixels.squeeze(pixels.shape.index(1))
        if pixels.ndim not in (2, 3) or pixels.size == 0:
            raise InputError(
                f"An image has 2 or 3 axes and some pixels; got shape {pixels.shape}. "
                "Pass one slice or one volume, without a channel axis."
            )
        valid = None if valid is None else valid.reshape(pixels.shape)
        values = _distinct(pixels if valid is None else pixels[valid], min(max_phases, MAX_PHASES))
        labels = np.zeros(pixels.shape, np.uint8)
        for value in values[1:]:
            labels += pixels >= value
        if valid is not None:
            labels[~valid] = 0
        return cls(labels, values, checked_spacing(spacing, pixels.ndim), valid)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.labels.shape

    @property
    def ndim(self) -> int:
        return self.labels.ndim

    @property
    def counts(self) -> np.ndarray:
        """The number of unmasked pixels in each phase."""
        labels = self.labels if self.mask is None else self.labels[self.mask]
        return np.array([np.count_nonzero(labels == phase) for phase in range(len(self.values))])

    @property
    def fractions(self) -> np.ndarray:
        counts = self.counts
        return counts / counts.sum()

    @property
    def nonzero(self) -> np.ndarray:
        """The image as a mask, which is True where its value is not zero or its colour is not
        black.
        """
        return (np.count_nonzero(self.values.reshape(len(self.values), -1), 1) > 0)[self.labels]

    def in_phases(self, values: np.ndarray, name: str) -> Image:
        """Return the same image, labelled by another list of pixel values that includes its own.

        Args:
            values: The pixel value of each phase.
            name: What an error calls this image if one of its values is not among them.
        """
        labels = match_values(self.values, values)
        if labels.min() < 0:
            raise InputError(
                f"{name} must have the reference's pixel values, {values.tolist()}; "
                f"got {self.values.tolist()}. Save both alike."
            )
        same = len(labels) == len(values)
        relabelled = self.labels if same else labels.astype(np.uint8)[self.labels]
        colours = self.colours if same else None
        return dataclasses.replace(self, labels=relabelled, values=values, colours=colours)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.labels, dtype=dtype, copy=copy)


Images = Image | ArrayLike | Sequence[Image | ArrayLike]


def as_images(reference: Images) -> list[Image]:
    """Turn one image, or a list of images of one material, into a list with common labels."""
    several = isinstance(reference, list | tuple) and all(np.ndim(item) != 1 for item in reference)
    items: Sequence = reference if several else [reference]  # pyright: ignore[reportAssignmentType]
    if not items:
        raise InputError("Give at least one reference image; got an empty list.")
    images = share_phases(
        [item if isinstance(item, Image) else Image.from_array(item) for item in items]
    )
    require_phases(images[0])
    return images


def match_values(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The label of each of `values` among `known`, or -1 where it is none of them."""
    labels = known.tolist()
    return np.array([labels.index(value) if value in labels else -1 for value in values.tolist()])


def select_values(values: np.ndarray, wanted: ArrayLike, name: str) -> np.ndarray:
    """Say for each phase whether its pixel value is `wanted`, which is a value, a colour or
    a list.
    """
    given, labels = np.asarray(wanted), np.array([-1])
    colour = values.ndim == 2
    if given.dtype.kind in "buif" and given.size and (not colour or given.shape[-1:] == (3,)):
        given = given.astype(values.dtype) if values.dtype.kind == "f" else given
        labels = match_values(given.reshape(-1, *values.shape[1:]), values)
    if labels.min() < 0:
        raise InputError(
            f"{name} must be among the image's pixel values, {values.tolist()}; "
            f"got {np.asarray(wanted).tolist()}."
        )
    return np.isin(np.arange(len(values)), labels)


def pore_labels(values: np.ndarray, pore: ArrayLike) -> tuple[int, ...]:
    """Return the labels that `pore` names, among the phases with these pixel `values`."""
    chosen = select_values(values, pore, "pore")
    if chosen.all():
        raise InputError(f"Some phase must be solid, but pore names all of {values.tolist()}.")
    return tuple(np.flatnonzero(chosen).tolist())


def colours_of(images: Sequence[Image]) -> np.ndarray | None:
    """Return the display colours of images that have common labels, if any image has them."""
    return next((image.colours for image in images if image.colours is not None), None)


def share_phases(images: Sequence[Image]) -> list[Image]:
    """Relabel images of one material so that equal pixel values have equal labels."""
    first = images[0]
    for image in images[1:]:
        if image.ndim != first.ndim or image.values.ndim != first.values.ndim:
            raise InputError(
                "Images of one material must be all 2D or all 3D, and all grey or all colour; "
                f"got shape {format_shape(first.shape)} with values {first.values.tolist()} and "
                f"shape {format_shape(image.shape)} with values {image.values.tolist()}."
            )
    values = np.unique(np.concatenate([image.values for image in images]), axis=0)
    if len(values) > max(2, *(len(image.values) for image in images)):
        raise InputError(
            "Images of one material must use the same pixel values, and one must show every "
            f"phase; got {[image.values.tolist() for image in images]}. Save them alike."
        )
    return [image.in_phases(values, "An image") for image in images]


def require_phases(image: Image) -> None:
    if len(image.values) < 2:
        raise InputError(
            "A microstructure has at least two phases; every pixel here has the value "
            f"{image.values[0].tolist()}. Check the segmentation and the mask."
        )


def checked_spacing(spacing: float | Sequence[float] | None, ndim: int) -> tuple[float, ...] | None:
    if spacing is None:
        return None
    sizes = np.asarray(spacing, float)
    if sizes.shape not in ((), (ndim,)) or not np.all(np.isfinite(sizes) & (sizes > 0)):
        raise InputError(
            "The voxel size (spacing) is one positive length in metres, or one for each of the "
            f"{ndim} axes; got {spacing!r}."
        )
    return tuple(np.broadcast_to(sizes, ndim).tolist())


def checked_mask(mask: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    valid = np.asarray(mask) != 0
    if valid.shape != shape:
        raise InputError(
            f"A mask has the shape of its image, {format_shape(shape)}; "
            f"got {format_shape(valid.shape)}."
        )
    if not valid.any():
        raise InputError("The mask hides every pixel. It must be True where a pixel counts.")
    return valid


def _distinct(pixels: np.ndarray, limit: int) -> np.ndarray:
    """Sorted distinct values. Works in pieces, so that a greyscale volume is refused at once."""
    values = np.empty(0, pixels.dtype)
    flat = pixels.ravel(order="K")
    for start in range(0, flat.size, 1 << 20):
        piece = flat[start : start + (1 << 20)]
        for value in values:
            piece = piece[piece != value]
        values = np.union1d(values, piece)
        if not np.all(np.isfinite(values)):
            raise InputError("Pixel values must be finite; found NaN or infinity. Mask them out.")
        if len(values) > limit:
            raise Unsegmented(
                f"The image is not segmented: it has at least {len(values)} distinct values, and "
                f"at most {limit} count as phases. To keep its shades or colours, give --grey "
                "(grey= in jrecon.read). To cut it into phases, give --threshold (threshold=) a "
                "value, several, or otsu. Or leave out a scale bar with --crop or --mask; or, if "
                "each value is a phase, raise --max-phases. If each is a grain, give --grain-map."
            )
    return values
