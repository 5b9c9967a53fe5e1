"""TIFF, through tifffile."""

import contextlib
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL.TiffImagePlugin import TiffImageFile

from .._base.units import METRES
from .limits import check_size, optional
from .raster import Hints, Raster, from_channels, unless_print

_RESOLUTION_UNITS = {2: 0.0254, 3: 1e-2, 4: 1e-3, 5: 1e-6}
_DAMAGE = re.compile("corrupt|invalid (page )?offset|missing|failed to read", re.IGNORECASE)


def read_tiff(path: Path, hints: Hints) -> Raster:
    with _strictly(), tifffile.TiffFile(path) as file:
        series = file.series
        page = series[0].keyframe
        # Some programs write each slice of a stack as a series of its own.
        parts = series if all(part.shape == series[0].shape for part in series) else series[:1]
        shape = (len(parts), *series[0].shape) if len(parts) > 1 else series[0].shape
        stored = path.stat().st_size * 8 * series[0].dtype.itemsize / page.bitspersample
        check_size(shape, series[0].dtype.itemsize, stored if page.compression == 1 else math.inf)
        if len(page.dataoffsets) < math.prod(page.chunked) or sum(page.databytecounts) > stored:
            raise ValueError("some of its strips are missing")
        if page.compression in tifffile.TIFF.DECOMPRESSORS and _decodes(page):
            arrays = [part.asarray() for part in parts]
            pixels = np.stack(arrays) if parts[1:] else arrays[0]
        else:
            pixels = _through_pillow(path, shape, series[0].dtype)
        lossy = page.compression in (6, 7)
        raster = Raster(pixels, lossy=lossy)
        if "S" in series[0].axes and (page.photometric in (2, 6) or page.samplesperpixel == 2):
            channel = series[0].axes.index("S") - len(series[0].axes)
            raster = from_channels(np.moveaxis(pixels, channel, -1), lossy)
        slices = (file.imagej_metadata or {}).get("images", 1)
        if slices * page.size > pixels.size and not raster.colour:
            raise ValueError(f"it should hold {slices} slices")
        return raster._replace(spacing=_spacing(file, page))


@contextlib.contextmanager
def _strictly() -> Iterator[None]:
    """Where a file is damaged, tifffile logs it and returns what it can."""
    complaints: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if complaint := next(filter(_DAMAGE.search, complaints), None):
        raise ValueError(re.sub(r"<[^>]*>\s*", "", complaint))


def _decodes(page: Any) -> bool:
    """Without imagecodecs, some of tifffile's decoders fail only when they are called."""
    try:
        page.asarray() if page.compression != 1 else None
    except ImportError:
        return False
    return True


def _through_pillow(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Pillow decodes LZW and the fax formats in ordinary files."""
    with contextlib.suppress(SyntaxError, OSError, KeyError), TiffImageFile(path) as file:
        frames = []
        for index in range(file.n_frames):
            file.seek(index)
            frames.append(np.asarray(file))
        return np.array(frames, dtype).reshape(shape)
    optional("imagecodecs", "codecs", "This TIFF file's compression, if the file is whole,")
    raise ValueError("its compression is not known")


def _spacing(file: tifffile.TiffFile, page: Any) -> tuple[float, ...] | None:
    if file.is_ome:
        found = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', file.ome_metadata or ""))
        units = {axis: METRES.get(found.get(f"{axis}Unit", "um"), math.nan) for axis in "ZYX"}
        return tuple(float(found.get(axis, "nan")) * unit for axis, unit in units.items())
    metadata = file.imagej_metadata or {}
    across, down = (float(dots) or math.nan for dots in page.resolution)
    if unit := METRES.get(str(metadata.get("unit", "")).lower()):
        y, z = (METRES.get(str(metadata.get(f"{axis}unit")).lower(), unit) for axis in "yz")
        return z * metadata.get("spacing", 1.0), y / down, unit / across
    unit = _RESOLUTION_UNITS.get(page.resolutionunit, 1)
    return unless_print((unit / down, unit / across))


def write_tiff(file: BinaryIO, raster: Raster) -> None:
    pixels, colour, spacing, _ = raster
    if pixels.dtype.char not in "BHf":
        # ImageJ reads three types. Use the first that keeps the values.
        with np.errstate(invalid="ignore", over="ignore"):
            casts = (pixels.astype(kind) for kind in "BHf")
            pixels = next((cast for cast in casts if np.array_equal(cast, pixels)), pixels)
    axes = ("ZYXS" if colour else "ZYX")[-pixels.ndim :]
    metadata: dict[str, object] = {"axes": axes}
    resolution = None
    if spacing is not None:
        microns = [size * 1e6 for size in spacing]
        metadata |= {"unit": "um", "spacing": microns[0]}
        resolution = (1 / microns[-1], 1 / microns[-2])
    tifffile.imwrite(
        file,
        pixels,
        imagej=pixels.dtype.char in ("B" if colour else "BHf"),
        photometric="rgb" if colour else "minisblack",
        resolution=resolution,
        metadata=metadata,
    )
