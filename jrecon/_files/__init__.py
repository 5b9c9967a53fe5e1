"""Read and write images, in the format that the file name's extension gives."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._base.image import DEFAULT_MAX_PHASES, MAX_PHASES, Image, checked_spacing
from .atomic import check_destination, replacing
from .formats import load, output_for
from .raster import Hints, Raster
from .segmentation import Crop, Threshold, cropped, grey, segmented

__all__ = ["read", "write"]

Name = str | os.PathLike[str]


def read(
    source: Name | Image | ArrayLike,
    *,
    spacing: float | Sequence[float] | None = None,
    mask: Name | ArrayLike | None = None,
    max_phases: int = DEFAULT_MAX_PHASES,
    threshold: Threshold = None,
    crop: Crop = None,
    raw_shape: Sequence[int] | None = None,
    raw_type: str | None = None,
    variable: str | None = None,
) -> Image:
    """Load an image from a file, or from a folder or archive of slices, or wrap an array.

    Args:
        source: a path, an array or an `Image`.
        spacing: voxel size in metres, one or per axis. It overrides the file's.
        mask: an array or file that is zero where a pixel does not count.
        max_phases: more distinct values than this mean that the image is not segmented.
        threshold: a value, rising values, or "otsu". A pixel's phase, and its new value, is the
            number of thresholds that it exceeds.
        crop: a (start, stop) pair or a slice for each axis.
        raw_shape: of a file that states none. A cube is inferred.
        raw_type: of a raw file, as NumPy names it. The default is one byte.
        variable: which array or column to take, of a file with several.
    """
    from_file = isinstance(source, str | os.PathLike)
    if isinstance(mask, str | os.PathLike):
        mask = read_marks(mask)
    if isinstance(source, Image):
        raster = Raster.of(source)
        mask = source.mask if mask is None else mask
    elif isinstance(source, str | os.PathLike):
        raster = _load(source, Hints(raw_shape, raw_type, variable))
    else:
        raster = Raster(np.asarray(source)).plain()
    with naming(source) if from_file else contextlib.nullcontext():
        raster, valid = cropped(raster, mask, crop)
        image = segmented(raster, valid, threshold, max_phases, clean=from_file)
        stated = raster.spacing if spacing is None else spacing
        return dataclasses.replace(image, spacing=checked_spacing(stated, image.ndim))


def read_field(source: Name) -> np.ndarray:
    """The numbers in a file, unsegmented. In a picture of 8 or 16 bits, white is 1.

    Args:
        source: a path.
    """
    raster = _load(source, Hints(all_axes=True))
    picture = Path(source).suffix.lower() in (".png", ".bmp", ".jpg", ".jpeg", ".tif", ".tiff", "")
    scaled = picture and raster.pixels.dtype.char in "BH" and raster.pixels.max() > 1
    return (grey(raster) / np.iinfo(raster.pixels.dtype).max).clip(0, 1) if scaled else grey(raster)


def read_marks(source: Name) -> np.ndarray:
    """True where a mask, hole or domain is not zero."""
    return read(source).nonzero


def write(
    path: Name,
    image: Image | ArrayLike,
    *,
    spacing: float | Sequence[float] | None = None,
    force: bool = False,
) -> None:
    """Save an `Image` with its own pixel values, or an array as it is.

    The file appears whole or not at all.

    Args:
        path: its extension gives the format.
        image: the image or array.
        spacing: voxel size in metres, one or per axis. It overrides the image's.
        force: replace a file that exists.
    """
    if not isinstance(image, Image):
        image = Image.from_array(image, max_phases=MAX_PHASES)
    path = Path(path)
    check_writable(path, image.ndim, image.values, force)
    raster = Raster.of(image)
    raster = raster._replace(spacing=checked_spacing(spacing, image.ndim) or raster.spacing)
    with contextlib.ExitStack() as stack:
        for part, writer in reversed(output_for(path).files.items()):
            file = stack.enter_context(replacing(part))
            writer(file, raster)
            file.flush()


def check_writable(path: Path, ndim: int, values: np.ndarray, force: bool) -> None:
    """Raise now whatever `write` would raise later about the name, the place or the format."""
    output = output_for(path)
    output.check(ndim, values)
    for part in output.files:
        check_destination(part, force)


@contextlib.contextmanager
def naming(source: object) -> Iterator[None]:
    """Say which file a mistake is in."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(source)):
            raise
        raise InputError(f"{source}: {error}") from error.__cause__


def existing(source: Name) -> Path:
    if not Path(source).exists():
        raise InputError(f"The input {source} does not exist. Check the path.")
    return Path(source)


def _load(source: Name, hints: Hints) -> Raster:
    path = existing(source)
    with naming(source):
        return load(path, hints)
