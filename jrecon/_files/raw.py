"""Bare voxels, alone or with a MetaImage header. MetaImage lengths are in millimetres."""

import math
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._base.errors import InputError, checked_shape, format_shape
from .limits import check_size
from .raster import Hints, Raster, from_channels, unless_unit

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8", "LONG": "i4", "ULONG": "u4"}
_IN_MILLIMETRES = "ElementSpacing is in mm"


def inferred_shape(count: int, hints: Hints, ndims: tuple[int, ...]) -> tuple[int, ...]:
    """The given shape, or equal sides."""
    if hints.raw_shape is not None:
        shape = checked_shape(hints.raw_shape)
        if math.prod(shape) != count:
            raise InputError(
                f"Shape {format_shape(shape)} has {math.prod(shape)} voxels, but the file has "
                f"{count}. Check --raw-shape and --raw-type, and that the file is whole."
            )
        return shape
    for ndim in ndims:
        if count > 1 and round(count ** (1 / ndim)) ** ndim == count:
            return (round(count ** (1 / ndim)),) * ndim
    raise InputError(
        f"The file states no shape, and its {count} voxels make no cube. Give --raw-shape ZxYxX "
        "(raw_shape=), and --raw-type unless each voxel is one byte."
    )


def read_raw(path: Path, hints: Hints) -> Raster:
    if hints.raw_shape is None and path.with_suffix(".mhd").is_file():
        return read_metaimage(path.with_suffix(".mhd"), hints)
    length, name = path.stat().st_size, hints.raw_type or "u1"
    if hints.raw_shape is not None and hints.raw_type is None:
        name = "<u2" if length == 2 * math.prod(checked_shape(hints.raw_shape)) else name
    try:
        dtype = np.dtype(name)
    except TypeError:
        dtype = np.dtype(object)
    if dtype.kind not in "buif" or length % dtype.itemsize:
        raise InputError(
            "--raw-type is a number type, such as uint8, float32 or >u2, that divides the file's "
            f"{length} bytes; got {name!r}."
        )
    shape = inferred_shape(length // dtype.itemsize, hints, (3,))
    check_size(shape, dtype.itemsize)
    return Raster(np.fromfile(path, dtype).reshape(shape))


def read_metaimage(path: Path, hints: Hints) -> Raster:
    header: dict[str, str] = {}
    with path.open("rb") as file:
        while "ElementDataFile" not in header:
            name, found, value = file.readline(4096).decode("utf-8-sig").partition("=")
            if not name or (name.strip() and not found):
                raise ValueError("its header has no ElementDataFile")
            header[name.strip()] = value.strip()
        start = file.tell()

    def flag(name: str) -> bool:
        return header.get(name, "").lower() == "true"

    source = path
    if header["ElementDataFile"].upper() != "LOCAL":
        source, start = path.parent / header["ElementDataFile"], int(header.get("HeaderSize", 0))
    if not source.is_file() or not {"DimSize", "ElementType"} <= header.keys():
        raise ValueError(f"it needs DimSize, ElementType and the data file {source.name}")
    order = ">" if flag("BinaryDataByteOrderMSB") or flag("ElementByteOrderMSB") else "<"
    dtype = np.dtype(order + _TYPES[header["ElementType"].removeprefix("MET_")])
    channels = int(header.get("ElementNumberOfChannels", 1))
    shape = [*map(int, header["DimSize"].split()[::-1])] + ([channels] if channels > 1 else [])
    length, stored = math.prod(shape) * dtype.itemsize, source.stat().st_size
    if flag("CompressedData"):
        check_size(shape, dtype.itemsize, 1032 * stored)
        unpacked = zlib.decompressobj(47).decompress(source.read_bytes()[max(start, 0) :], length)
        pixels = np.frombuffer(unpacked, dtype).reshape(shape)
    else:
        check_size(shape, dtype.itemsize, stored - max(start, 0))
        offset = stored - length if start < 0 else start
        pixels = np.fromfile(source, dtype, math.prod(shape), offset=offset).reshape(shape)
    sizes = [*map(float, header.get("ElementSpacing", header.get("ElementSize", "1")).split())]
    stated = header.get("Comment") == _IN_MILLIMETRES
    spacing = tuple(1e-3 * size for size in sizes[::-1]) if stated else unless_unit(sizes, 1e-3)
    return (from_channels(pixels) if channels > 1 else Raster(pixels))._replace(spacing=spacing)


def portable(pixels: np.ndarray) -> np.ndarray:
    """Little-endian, in a type that C has."""
    dtype = {"?": "u1", "e": "f4"}.get(pixels.dtype.char, pixels.dtype)
    return np.ascontiguousarray(pixels, np.dtype(dtype).newbyteorder("<"))


def write_voxels(file: BinaryIO, raster: Raster) -> None:
    file.write(portable(raster.pixels).data)


def write_header(file: BinaryIO, raster: Raster, data_file: str) -> None:
    code = portable(raster.pixels[:0]).dtype.str[1:]
    header = {
        "ObjectType": "Image",
        "NDims": len(raster.shape),
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "DimSize": " ".join(map(str, raster.shape[::-1])),
        "ElementNumberOfChannels": 3 if raster.colour else 1,
        "ElementType": "MET_" + next(name for name, own in _TYPES.items() if own == code),
    }
    if raster.spacing is not None:
        sizes = " ".join(f"{1e3 * size:.12g}" for size in raster.spacing[::-1])
        header |= {"Comment": _IN_MILLIMETRES, "ElementSpacing": sizes}
    lines = header | {"ElementDataFile": data_file}
    file.write("".join(f"{name} = {value}\n" for name, value in lines.items()).encode())


def write_mha(file: BinaryIO, raster: Raster) -> None:
    write_header(file, raster, "LOCAL")
    write_voxels(file, raster)
