"""Which code reads and writes each extension."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from .._base.errors import InputError
from . import arrays, containers, grids, pictures, raw, stl, tiff, volumes
from .limits import decoding
from .raster import Hints, Raster

Writer = Callable[[BinaryIO, Raster], None]

_DEEPEST = 4
_READERS: dict[str, tuple[str, Callable[[Path, Hints], Raster]]] = {
    suffix: (name, reader)
    for name, reader, suffixes in [
        ("a picture", pictures.read_picture, ".png .bmp .jpg .jpeg"),
        ("TIFF", tiff.read_tiff, ".tif .tiff .btf"),
        ("NumPy", arrays.read_array, ".npy"),
        ("NumPy", arrays.read_npz, ".npz"),
        ("MATLAB", arrays.read_mat, ".mat"),
        ("raw voxels", raw.read_raw, ".raw .bin .ubc"),
        ("MetaImage", raw.read_metaimage, ".mhd .mha"),
        ("NRRD", volumes.read_nrrd, ".nrrd .nhdr"),
        ("VTK", volumes.read_vtk, ".vti .vtk"),
        ("a text grid", grids.read_grid, ".gslib .sgems .txt .csv .dat .out"),
    ]
    for suffix in suffixes.split()
}


def load(path: Path, hints: Hints, depth: int = 0) -> Raster:
    """Errors do not name `path` itself, which may lie in a spare folder."""
    suffix = path.suffix.lower()
    if depth > _DEEPEST:
        raise InputError("It is packed too many times over. Unpack it first.")
    if path.is_dir():
        slices = containers.slices_in(path, [*_READERS, *containers.WRAPPERS])
        return containers.stacked(slices, lambda one: load(one, hints, depth + 1))
    if suffix in (*containers.WRAPPERS, *containers.ARCHIVES):
        with decoding(path.name, "an archive"), tempfile.TemporaryDirectory() as folder:
            return load(containers.unpack(path, Path(folder)), hints, depth + 1)
    if suffix not in _READERS and hints.raw_shape is None:
        known = [*_READERS, *containers.ARCHIVES, *containers.WRAPPERS]
        raise InputError(
            f"A file name must end in one of {', '.join(known)}; got {path.name!r}. For bare "
            "voxels under another name, give --raw-shape."
        )
    name, reader = _READERS.get(suffix, _READERS[".raw"])
    with decoding(path.name, name):
        raster = reader(path, hints)
    raster = raster if hints.all_axes and not depth and not raster.colour else raster.plain()
    native = raster.pixels.dtype.newbyteorder("=")
    return raster._replace(pixels=raster.pixels.astype(native, copy=False))


class Output(NamedTuple):
    files: dict[Path, Writer]
    """The file that was named comes last."""
    check: Callable[[int, np.ndarray], None]
    """Given the number of axes and the pixel values, raises if they cannot be written."""
    compressed: bool


def _check_npy(ndim: int, values: np.ndarray) -> None:
    if values.ndim == 2:
        raise InputError(
            "A .npy file cannot mark an axis as colour, and these phases are colours. Use .tif."
        )


_WRITERS: dict[str, Writer] = {
    ".png": pictures.write_png,
    ".tif": tiff.write_tiff,
    ".tiff": tiff.write_tiff,
    ".npy": arrays.write_array,
    ".vti": volumes.write_vti,
    ".raw": raw.write_voxels,
    ".mhd": raw.write_voxels,
    ".mha": raw.write_mha,
    ".stl": stl.write_stl,
}
_CHECKS = {".png": pictures.check_png, ".npy": _check_npy, ".stl": stl.check_stl}


def output_for(path: Path) -> Output:
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(
            f"A file name must end in one of {', '.join(_WRITERS)}; got {path.name!r}."
        )
    files = {path: _WRITERS[suffix]}
    if suffix in (".raw", ".mhd"):
        data, header = (
            path if suffix == own else path.with_suffix(own) for own in (".raw", ".mhd")
        )
        pair = {
            data: raw.write_voxels,
            header: functools.partial(raw.write_header, data_file=data.name),
        }
        files = dict(sorted(pair.items(), key=lambda item: item[0] == path))
    return Output(files, _CHECKS.get(suffix, lambda ndim, values: None), suffix in (".png", ".vti"))
