"""Files as labs' own tools write them, made without jrecon."""

import itertools
import json
import warnings
import zlib

import h5py
import mrcfile
import numpy as np
import zarr
from scipy import ndimage

import jrecon

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    import SimpleITK


def blobs(shape, fraction=0.25, seed=0, size=2.0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), size)
    return (field > np.quantile(field, 1 - fraction)).astype(np.uint8)


VOLUME, PLANE = blobs((6, 14, 20)), blobs((96, 128))
SPACING = (3e-6, 2e-6, 1e-6)


def noted(source, reader=jrecon.read, **options):
    """What is read, and all notes as one text."""
    with warnings.catch_warnings(
        record=True, action="always", category=jrecon.JreconWarning
    ) as caught:
        found = reader(source, **options)
    assert all(one.category is jrecon.JreconWarning for one in caught), caught
    return found, " ".join(str(one.message) for one in caught)


def itk(path, pixels=VOLUME, compress=False):
    image = SimpleITK.GetImageFromArray(pixels, isVector=pixels.ndim == 4)
    image.SetSpacing([1e3 * size for size in SPACING[::-1]])
    SimpleITK.WriteImage(image, path, compress)


def mrc(path):
    """Its sections run along x, and its columns along z."""
    with mrcfile.new(path, VOLUME.T.astype("i1")) as file:
        file.header.mapc, file.header.maps = 3, 1
        file.header.mx, file.header.mz = VOLUME.shape[2], VOLUME.shape[0]
        file.voxel_size = tuple(1e10 * size for size in SPACING[::-1])


def dicom(path, volume=VOLUME, series="1.2.3", prefix="IM"):
    """With no extension, and with names and numbers that do not give the order."""
    path.mkdir(exist_ok=True)
    writer = SimpleITK.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for number, depth in enumerate(np.random.default_rng(0).permutation(len(volume))):
        image = SimpleITK.GetImageFromArray(volume[depth].astype("i2"))
        image.SetSpacing([1e3 * size for size in SPACING[:0:-1]])
        tags = {"0008|0060": "CT", "0020|000e": series, "0020|0013": str(number)}
        tags |= {"0020|0032": f"0\\0\\{0.003 * depth:.4f}", "0020|0037": "1\\0\\0\\0\\1\\0"}
        [image.SetMetaData(*tag) for tag in tags.items()]
        writer.SetFileName(str(path / "next.dcm"))
        writer.Execute(image)
        (path / "next.dcm").rename(path / f"{prefix}{number}")


def ilastik(path):
    with h5py.File(path, "w") as file:
        array = file.create_dataset("exported_data", data=VOLUME.T[None, ..., None], chunks=True)
        array.attrs["axistags"] = json.dumps({"axes": [{"key": name} for name in "txyzc"]})
        array.attrs["element_size_um"] = 1e6 * np.array(SPACING)


def dream3d(path, nx=False):
    sizes = np.float32(1e6 * np.array(SPACING[::-1]))
    with h5py.File(path, "w") as file:
        geometry = file.create_group("DataStructure/Image" if nx else "DataContainers/Volume")
        if nx:
            geometry.attrs["_SPACING"] = sizes
        else:
            geometry["_SIMPL_GEOMETRY/SPACING"] = sizes
        geometry["CellData/FeatureIds"] = np.arange(VOLUME.size).reshape(*VOLUME.shape, 1)
        geometry["CellData/Phases"] = 1 + VOLUME[..., None].astype("i4")
        geometry["FeatureData/Phases"] = np.ones((9, 1), "i4")


def ome_zarr(path, version=3):
    """A greyscale image with two levels, and its segmentation."""
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    root = zarr.open_group(path, mode="w", zarr_format=version)
    scan = np.arange(VOLUME.size).reshape(VOLUME.shape)
    for group, pixels in (root, scan), (root.create_group("labels").create_group("rock"), VOLUME):
        levels = []
        for level, step in enumerate((1, 2)):
            data = pixels[None, None, ::step, ::step, ::step]
            group.create_array(str(level), data=data)
            scale = {"type": "scale", "scale": [1, 1, *(1e9 * step * size for size in SPACING)]}
            levels.append({"path": str(level), "coordinateTransformations": [scale]})
        attributes = {"multiscales": [{"axes": axes, "datasets": levels}]}
        group.attrs.update({"ome": attributes} if version == 3 else attributes)


def run_lengths(data):
    """Runs of three or more are repeats, and all else is literal."""
    coded, pending = b"", b""
    for value, run in itertools.groupby(data):
        count = len(list(run))
        if count < 3 and len(pending) < 120:
            pending += bytes([value] * count)
            continue
        coded += bytes([128 + len(pending)]) + pending if pending else b""
        coded += b"".join(bytes([min(count - n, 127), value]) for n in range(0, count, 127))
        pending = b""
    return coded + (bytes([128 + len(pending)]) + pending if pending else b"")


def amira(path, codec="", volume=VOLUME):
    data = {"HxZip": zlib.compress, "HxByteRLE": run_lengths}.get(codec, bytes)(volume.tobytes())
    form, coded = "BINARY-LITTLE-ENDIAN", f"({codec},{len(data)})" if codec else ""
    if codec == "ASCII":
        form, coded, data = codec, "", "\n".join(map(str, volume.ravel())).encode()
    depth, height, width = volume.shape
    header = f"""# AmiraMesh {form} 2.1

define Lattice {width} {height} {depth}

Parameters {{
    Materials {{
        Exterior {{
            Id 1
        }}
        Grain {{
            Id 2,
            Color 1 0.2 0
        }}
    }}
    Units {{
        Coordinates "\u00b5m"
    }}
    BoundingBox 5 {4 + width} 0 {2 * (height - 1)} -3 {3 * (depth - 2)},
    CoordType "uniform"
}}

Lattice {{ byte Labels }} @1{coded}

# Data section follows
@1
"""
    path.write_bytes(header.encode() + data + b"\n")


def metaimage(path, lines="", data=None, name="LOCAL", kind="UCHAR"):
    header = f"NDims = 3\nDimSize = 20 14 6\nElementType = MET_{kind}\n{lines}"
    data = VOLUME.tobytes() if data is None else data
    path.write_bytes(f"{header}ElementDataFile = {name}\n".encode() + data)
