"""The file formats: for each, a reader, a writer, and a check of what it can hold."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import tifffile
from numpy.typing import ArrayLike
from PIL import Image as Pillow
from PIL.PngImagePlugin import PngImageFile

from ..errors import InputError
from ..image import Image
from ..memory import host_memory, require_memory

_METRES = {"nm": 1e-9, "um": 1e-6, "µm": 1e-6, "\\u00B5m": 1e-6, "micron": 1e-6, "microns": 1e-6}
_METRES |= {"mm": 1e-3, "cm": 1e-2, "m": 1.0}


class Raster(NamedTuple):
    """Pixels as a file holds them."""

    pixels: np.ndarray
    colour: bool = False
    """Whether the last axis holds red, green and blue."""
    spacing: tuple[float, ...] | None = None

    @classmethod
    def of(cls, image: Image) -> "Raster":
        return cls(image.values[image.labels], image.values.ndim == 2, image.spacing)

    def segmented(
        self, spacing: float | Sequence[float] | None, mask: ArrayLike | None, max_phases: int
    ) -> Image:
        pixels, colour = self.pixels, self.colour
        if colour and np.all(pixels == pixels[..., :1]):
            pixels, colour = pixels[..., 0], False
        # A colour is coded as one number, in the order of red, then green, then blue.
        shifts = np.array([32, 16, 0])
        if colour:
            pixels = (pixels.astype(np.int64) << shifts).sum(-1)
        spacing = self.spacing if spacing is None else spacing
        image = Image.from_array(pixels, spacing=spacing, mask=mask, max_phases=max_phases)
        if not colour:
            return image
        colours = ((image.values[:, None] >> shifts) & 0xFFFF).astype(self.pixels.dtype)
        return Image(image.labels, colours, image.spacing, image.mask)


class Format(NamedTuple):
    name: str
    read: Callable[[Path], Raster]
    write: Callable[[BinaryIO, Raster], None]
    check: Callable[[int, np.ndarray], None]
    """Given the number of axes and the pixel values, raises if they cannot be written."""


def format_of(path: Path) -> Format:
    try:
        return _FORMATS[path.suffix.lower()]
    except KeyError:
        raise InputError(
            f"A file name must end in one of {', '.join(_FORMATS)}; got {path.name!r}."
        ) from None


def _require_room(path: Path, shape: Sequence[int], itemsize: int) -> None:
    needed = math.prod(shape) * (itemsize + 2)
    require_memory(needed, host_memory(), f"The image in {path}", "Crop it, or check the file.")


def _read_png(path: Path) -> Raster:
    # The plugin class has no cap on pixels; the memory check stands in for it.
    with PngImageFile(path) as file:
        _require_room(path, file.size, len(file.getbands()))
        if file.mode in ("P", "PA", "LA", "RGB", "RGBA"):
            return Raster(np.asarray(file.convert("RGBA"))[..., :3], colour=True)
        return Raster(np.asarray(file))


def _png_type(values: np.ndarray) -> type | None:
    if values.dtype == bool:
        return bool
    types = [np.uint8] if values.ndim == 2 else [np.uint8, np.uint16]
    whole = np.all(values == np.floor(values)) and values.min() >= 0
    return next((t for t in types if whole and values.max() <= np.iinfo(t).max), None)


def _check_png(ndim: int, values: np.ndarray) -> None:
    if ndim != 2:
        raise InputError("PNG holds 2D images, and this one is 3D. Use .tif or .npy.")
    if _png_type(values) is None:
        raise InputError(
            f"PNG holds whole numbers from 0 to 65535, or 8-bit colours; got {values.tolist()}. "
            "Use .tif."
        )


def _write_png(file: BinaryIO, raster: Raster) -> None:
    Pillow.fromarray(raster.pixels.astype(_png_type(raster.pixels.max((0, 1))[None]))).save(
        file, "PNG"
    )


def _read_tiff(path: Path) -> Raster:
    with tifffile.TiffFile(path) as file:
        series = file.series
        page = series[0].keyframe
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise InputError(
                f"{path} uses a compression that needs imagecodecs. Install jrecon's `codecs` "
                "extra, or save the file uncompressed."
            )
        # Some programs write each slice of a stack as a series of its own.
        parts = series if all(part.shape == series[0].shape for part in series) else series[:1]
        _require_room(path, (len(parts), *series[0].shape), series[0].dtype.itemsize)
        pixels = np.stack([part.asarray() for part in parts]) if parts[1:] else parts[0].asarray()
        colour = "S" in series[0].axes and page.photometric == tifffile.PHOTOMETRIC.RGB
        if colour:
            channel = series[0].axes.index("S") - len(series[0].axes)
            pixels = np.moveaxis(pixels, channel, -1)[..., :3]
        metadata = file.imagej_metadata or {}
        if file.is_imagej and metadata.get("images", 1) * page.size > pixels.size and not colour:
            raise ValueError(f"it should hold {metadata['images']} slices")
        unit = _METRES.get(metadata.get("unit", ""))
        if unit is None:
            return Raster(pixels, colour)
        across, down = page.resolution
        spacing = (unit * metadata.get("spacing", 1.0), unit / down, unit / across)
        ndim = sum(side > 1 for side in pixels.shape) - colour
        return Raster(pixels, colour, spacing[-max(ndim, 2) :])


def _write_tiff(file: BinaryIO, raster: Raster) -> None:
    pixels, colour, spacing = raster
    if pixels.dtype.char not in "BHf":
        # ImageJ reads three types. Use the first that keeps the values.
        with np.errstate(invalid="ignore", over="ignore"):
            casts = (pixels.astype(kind) for kind in "BHf")
            pixels = next((cast for cast in casts if np.array_equal(cast, pixels)), pixels)
    axes = "ZYX"[colour - pixels.ndim :] + "S" * colour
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


def _read_npy(path: Path) -> Raster:
    mapped = np.lib.format.open_memmap(path, mode="r")
    _require_room(path, mapped.shape, mapped.itemsize)
    return Raster(np.array(mapped))


def _check_npy(ndim: int, values: np.ndarray) -> None:
    if values.ndim == 2:
        raise InputError(
            "A .npy file cannot mark an axis as colour, and these phases are colours. Use .tif."
        )


_TIFF = Format("TIFF", _read_tiff, _write_tiff, lambda ndim, values: None)
_FORMATS = {
    ".png": Format("PNG", _read_png, _write_png, _check_png),
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".npy": Format(
        "NumPy", _read_npy, lambda file, raster: np.save(file, raster.pixels), _check_npy
    ),
}
