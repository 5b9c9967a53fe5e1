"""NRRD, through pynrrd, and VTK. Without a unit, NRRD is in millimetres and VTK in metres."""

import base64
import math
import re
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._base.units import METRES
from .limits import check_size, optional
from .raster import Hints, Raster, choose, from_channels, unless_unit
from .raw import portable

_VTK_KINDS = {"u": "UInt", "i": "Int", "f": "Float"}


def read_nrrd(path: Path, hints: Hints) -> Raster:
    import nrrd

    header = nrrd.read_header(str(path))
    bare = header["encoding"] == "raw" and not {"data file", "datafile"} & header.keys()
    check_size(header["sizes"][::-1], 1, path.stat().st_size if bare else math.inf)
    pixels, _ = nrrd.read(str(path), index_order="C")
    colour = "color" in header.get("kinds", [""])[0].lower()
    if "space directions" in header:
        sizes = np.linalg.norm(np.array(header["space directions"], float)[colour:], axis=1)
    else:
        sizes = np.array(header.get("spacings", [1] * pixels.ndim), float)[colour:]
    unit = METRES.get(header.get("space units", header.get("units", [""]))[-1].lower())
    spacing = tuple(unit * sizes[::-1]) if unit else unless_unit(sizes, 1e-3)
    return (from_channels(pixels) if colour else Raster(pixels))._replace(spacing=spacing)


def read_vtk(path: Path, hints: Hints) -> Raster:
    names = "vtkCommonCore", "vtkIOXML", "vtkIOLegacy", "util.numpy_support"
    core, xml, legacy, support = (optional(f"vtkmodules.{n}", "vtk", "Reading VTK") for n in names)
    with path.open("rb") as file:
        head = file.read(4096).decode("latin-1")
    is_xml = "<VTKFile" in head
    stated = re.search(r'WholeExtent="([^"]*)"' if is_xml else r"(?im)^DIMENSIONS(.*)", head)
    if stated is None or not re.search("(?i)ImageData|STRUCTURED_POINTS", head):
        raise ValueError("it holds no image, which is ImageData or STRUCTURED_POINTS")
    numbers = np.array(stated[1].split(), np.int64)
    claimed = (np.diff(numbers)[::2] if is_xml else numbers - 1).clip(1)[::-1]
    check_size(claimed.tolist(), 1, path.stat().st_size * (1e5 if "compressor" in head else 8))
    reader = xml.vtkXMLImageDataReader() if is_xml else legacy.vtkStructuredPointsReader()
    reader.SetFileName(str(path))
    if not is_xml:
        reader.ReadAllScalarsOn()
    # VTK reports damage in its output window and its log, and returns what it has.
    window, before = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(before)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
    if complaint := window.GetOutput().strip():
        raise ValueError(
            re.sub(r"^\S+ \(\w+\): ", "", [*complaint.splitlines()[1:2], complaint][0])
        )
    image = reader.GetOutput()
    points = np.array(image.GetDimensions())[::-1]
    arrays = {
        data.GetArrayName(index): (data.GetArray(index), shape)
        for data, shape in [
            (image.GetPointData(), points),
            (image.GetCellData(), (points - 1).clip(1)),
        ]
        for index in range(data.GetNumberOfArrays())
    }
    active = [
        s.GetName() for d in (image.GetPointData(), image.GetCellData()) if (s := d.GetScalars())
    ]
    offered = active if is_xml and active and hints.variable is None else list(arrays)
    array, shape = arrays[choose(offered, hints.variable, "array")]
    raster = from_channels(np.array(support.vtk_to_numpy(array)).reshape(*shape, -1))
    return raster._replace(spacing=unless_unit(image.GetSpacing(), 1))


def write_vti(file: BinaryIO, raster: Raster) -> None:
    """One cell per voxel, compressed layer by layer."""
    pixels = portable(raster.pixels)
    blocks = [zlib.compress(layer.data, 3) for layer in pixels]
    sizes = np.array([len(blocks), pixels[0].nbytes, 0, *map(len, blocks)], "<u8")
    extent = " ".join(f"0 {side}" for side in (*raster.shape[::-1], 0)[:3])
    lengths = (raster.spacing or (1.0,) * 3)[::-1]
    spacing = " ".join(f"{size:.12g}" for size in (*lengths, lengths[0])[:3])
    file.write(
        '<?xml version="1.0"?>\n<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
        f'<ImageData WholeExtent="{extent}" Origin="0 0 0" Spacing="{spacing}">\n'
        f'<Piece Extent="{extent}">\n<CellData Scalars="phase">\n'
        f'<DataArray type="{_VTK_KINDS[pixels.dtype.kind]}{8 * pixels.itemsize}" Name="phase" '
        f'NumberOfComponents="{3 if raster.colour else 1}" format="binary">\n'.encode()
    )
    file.write(base64.b64encode(sizes.tobytes()) + base64.b64encode(b"".join(blocks)))
    file.write(b"\n</DataArray>\n</CellData>\n</Piece>\n</ImageData>\n</VTKFile>\n")
