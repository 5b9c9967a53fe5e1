"""NumPy and MATLAB files. Nothing is unpickled, and no axis is taken for colour."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from .._base.errors import InputError
from .limits import check_size, optional
from .raster import Hints, Raster, choose


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    first = np.lib.format.read_magic(stream) == (1, 0)
    reader = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    return reader(stream)


def read_npy(stream: IO[bytes], length: int) -> np.ndarray:
    shape, _, dtype = _npy_header(stream)
    check_size(shape, dtype.itemsize, length)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _image_among(shapes: Mapping[str, tuple[int, ...]], hints: Hints) -> str:
    images = [name for name, shape in shapes.items() if sum(side > 1 for side in shape) in (2, 3)]
    return choose(images, hints.variable, "2D or 3D array")


def read_array(path: Path, hints: Hints) -> Raster:
    with path.open("rb") as stream:
        return Raster(read_npy(stream, path.stat().st_size))


def read_npz(path: Path, hints: Hints) -> Raster:
    with zipfile.ZipFile(path) as archive:
        if "jrecon.json" in archive.namelist():
            raise InputError("This is no image, but something that jrecon stored. Use jrecon.load.")
        shapes = {}
        for name in archive.namelist():
            with archive.open(name) as stream:
                shapes[name.removesuffix(".npy")] = _npy_header(stream)[0]
        entry = archive.getinfo(_image_among(shapes, hints) + ".npy")
        with archive.open(entry) as stream:
            return Raster(read_npy(stream, entry.file_size))


def read_mat(path: Path, hints: Hints) -> Raster:
    from scipy import io

    if io.matlab.matfile_version(str(path))[0] == 2:
        with optional("h5py", "hdf5", "A MATLAB 7.3 file").File(path) as file:
            shapes = {name: item.shape for name, item in file.items() if hasattr(item, "shape")}
            array = file[_image_among(shapes, hints)]
            check_size(array.shape, array.dtype.itemsize)
            return Raster(array[...].T)
    shapes = {name: shape for name, shape, _ in io.whosmat(str(path))}
    name = _image_among(shapes, hints)
    check_size(shapes[name], 8, 8 * 1032 * path.stat().st_size)
    return Raster(np.asarray(io.loadmat(str(path), variable_names=[name])[name]))


def write_array(file: BinaryIO, raster: Raster) -> None:
    np.save(file, raster.pixels)
