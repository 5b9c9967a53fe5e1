"""PNG, BMP and JPEG, through Pillow."""

import json
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image as Pillow
from PIL.BmpImagePlugin import BmpImageFile
from PIL.ImageFile import ImageFile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile, PngInfo

from .._base.errors import InputError
from .limits import check_size
from .raster import Hints, Raster, from_channels, unless_print

_SPACING = "Voxel size (m)"
_PIXELS_PER_BYTE = 8 * 1032
"""The most that deflate can pack."""


def read_picture(path: Path, hints: Hints) -> Raster:
    with _open(path) as file:
        check_size(file.size[::-1], 1, _PIXELS_PER_BYTE * path.stat().st_size)
        lossy = file.format == "JPEG"
        if len(file.getbands()) > 1 or file.mode == "P":
            check_size(file.size[::-1], 24)
            raster = from_channels(np.asarray(file.convert("RGBA")), lossy)
        else:
            raster = Raster(np.asarray(file), lossy=lossy)
        if _SPACING in file.info:
            return raster._replace(spacing=tuple(json.loads(file.info[_SPACING])))
        dots = file.info.get("dpi", (1, 1))[::-1]
        return raster._replace(spacing=unless_print([0.0254 / max(float(d), 1) for d in dots]))


def _open(path: Path) -> ImageFile:
    """By content. The plugin classes have no cap on pixels; `check_size` stands in for it."""
    for kind in (PngImageFile, JpegImageFile, BmpImageFile):
        try:
            return kind(path)
        except (SyntaxError, struct.error):
            continue
    raise ValueError("it starts like none of PNG, JPEG and BMP")


def _png_type(values: np.ndarray) -> type | None:
    if values.dtype == bool:
        return bool
    types = [np.uint8] if values.ndim == 2 else [np.uint8, np.uint16]
    whole = np.all(values == np.floor(values)) and values.min() >= 0
    return next((t for t in types if whole and values.max() <= np.iinfo(t).max), None)


def check_png(ndim: int, values: np.ndarray) -> None:
    if ndim != 2:
        raise InputError("PNG holds 2D images, and this one is 3D. Use .tif or .npy.")
    if _png_type(values) is None:
        raise InputError(
            f"PNG holds whole numbers from 0 to 65535, or 8-bit colours; got {values.tolist()}. "
            "Use .tif."
        )


def write_png(file: BinaryIO, raster: Raster) -> None:
    picture = Pillow.fromarray(raster.pixels.astype(_png_type(raster.pixels.max((0, 1))[None])))
    notes, dots = PngInfo(), None
    if raster.spacing is not None:
        # PNG's own field holds whole pixels per metre, so the exact size goes in a note too.
        notes.add_text(_SPACING, json.dumps(raster.spacing))
        dots = [0.0254 / max(size, 1e-9) for size in raster.spacing[::-1]]
    picture.save(file, "PNG", pnginfo=notes, dpi=dots)
