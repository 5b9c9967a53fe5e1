"""Read and write images, in the format that the file name's extension gives."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..image import MAX_PHASES, Image, checked_spacing
from .atomic import check_destination, replacing
from .formats import Raster, format_of

__all__ = ["read", "write"]


def read(
    source: str | os.PathLike[str] | Image | ArrayLike,
    *,
    spacing: float | Sequence[float] | None = None,
    mask: ArrayLike | None = None,
    max_phases: int = 16,
) -> Image:
    """Load a segmented PNG, TIFF or `.npy` file, or wrap an array.

    Args:
        spacing: voxel size in metres, one or per axis. It overrides the file's.
        mask: True where a pixel counts.
        max_phases: more distinct values than this mean that the image is not segmented.
    """
    if isinstance(source, Image):
        raster = Raster.of(source)
        mask = source.mask if mask is None else mask
    elif isinstance(source, str | os.PathLike):
        raster = _load(Path(source))
    else:
        raster = Raster(np.asarray(source))
    try:
        return raster.segmented(spacing, mask, max_phases)
    except InputError as error:
        if isinstance(source, str | os.PathLike):
            raise InputError(f"{source}: {error}") from None
        raise


def write(
    path: str | os.PathLike[str],
    image: Image | ArrayLike,
    *,
    spacing: float | Sequence[float] | None = None,
    force: bool = False,
) -> None:
    """Save an `Image` with its own pixel values, or an array as it is.

    The file appears whole or not at all. An existing one is replaced only with `force`.
    """
    if not isinstance(image, Image):
        image = Image.from_array(image, max_phases=MAX_PHASES)
    path = Path(path)
    check_writable(path, image.ndim, image.values, force)
    raster = Raster.of(image)
    raster = raster._replace(spacing=checked_spacing(spacing, image.ndim) or raster.spacing)
    with replacing(path) as file:
        format_of(path).write(file, raster)


def check_writable(path: Path, ndim: int, values: np.ndarray, force: bool) -> None:
    """Raise now whatever `write` would raise later about the name, the place or the format."""
    format_of(path).check(ndim, values)
    check_destination(path, force)


def _load(path: Path) -> Raster:
    if not path.is_file():
        found = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"The input must be a file, but {path} {found}. Check the path.")
    form = format_of(path)
    try:
        return form.read(path)
    except InputError:
        raise
    except Exception as error:  # Decoders raise almost anything on a damaged file.
        raise InputError(
            f"{path} cannot be read as {form.name}: {error}. Check that the file is whole and "
            "that its extension is right."
        ) from error
