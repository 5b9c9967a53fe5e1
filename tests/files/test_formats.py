"""Each format against an independent reader or writer."""

import bz2
import gzip
import lzma
import shutil
import sys
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from brute import random_labels
from PIL import Image as Pillow
from scipy import ndimage

from jrecon import InputError, JreconWarning, read, write

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import SimpleITK
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkFeatureEdges, vtkMassProperties
from vtkmodules.vtkIOGeometry import vtkSTLReader
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

VOLUME = random_labels((11, 6, 3), 2, 0)
SPACING = (3e-6, 2e-6, 1e-6)


def through_itk(path, compress=False):
    image = SimpleITK.GetImageFromArray(VOLUME, isVector=False)
    image.SetSpacing([1e3 * size for size in SPACING[::-1]])
    SimpleITK.WriteImage(image, path, compress)


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["rock"] = VOLUME.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def slices(path):
    path.mkdir()
    for index, layer in enumerate(VOLUME):
        Pillow.fromarray(255 * layer).save(path / f"slice{index + 1}.BMP")
    for stray in ("notes.txt", "Thumbs.db", "._slice1.BMP"):
        (path / stray).write_text("not a slice")


def archived(path, kind):
    slices(path.parent / "stack")
    shutil.make_archive(path.parent / "a", kind, path.parent, "stack")


def wrapped(path, module):
    with module.open(path, "wb") as file:
        np.save(file, VOLUME)


WRITERS = {
    "a.npz": lambda path: np.savez_compressed(path, rock=VOLUME[None], size=2.0),
    "a.mat": lambda path: scipy.io.savemat(path, {"rock": 1.0 + VOLUME, "size": 2.0}),
    "b.mat": matlab_73,
    "a.mha": lambda path: through_itk(path, compress=True),
    "a.mhd": through_itk,
    "a.nrrd": lambda path: through_itk(path, compress=True),
    "a.vtk": through_itk,
    "big.TIF": lambda path: tifffile.imwrite(
        path, VOLUME, bigtiff=True, compression="lzw", photometric="minisblack"
    ),
    "a.gslib": lambda path: path.write_text(
        "grid 3 6 11\n1\nfacies\n" + "\n".join(map(str, VOLUME.ravel()))
    ),
    "a.txt": lambda path: path.write_text(
        "\n\n".join("\n".join(" ".join(map(str, row)) for row in layer) for layer in VOLUME)
    ),
    "folder": slices,
    "a.zip": lambda path: archived(path, "zip"),
    "a.tar.gz": lambda path: archived(path, "gztar"),
    "a.npy.gz": lambda path: wrapped(path, gzip),
    "a.npy.bz2": lambda path: wrapped(path, bz2),
    "a.npy.xz": lambda path: wrapped(path, lzma),
}


@pytest.mark.filterwarnings("ignore:.*with no unit")
@pytest.mark.parametrize("name", WRITERS)
def test_what_others_write_is_read_and_refused_when_cut_short(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    image = read(path)
    np.testing.assert_array_equal(image.labels, VOLUME)
    if name in ("a.mha", "a.mhd", "a.nrrd"):
        assert image.spacing == pytest.approx(SPACING)
    if path.is_file() and name != "a.txt":
        path.write_bytes(path.read_bytes()[: 3 * path.stat().st_size // 5])
        with pytest.raises(InputError, match="whole"):
            read(path)


@pytest.mark.parametrize("name", ["a.raw", "a.mhd", "a.mha", "a.vti", "a.nrrd"])
def test_what_is_written_is_read_by_others(tmp_path, name):
    write(tmp_path / name, np.uint16(300) * VOLUME, spacing=SPACING)
    if name == "a.vti":
        reader = vtkXMLImageDataReader()
        reader.SetFileName(str(tmp_path / name))
        reader.Update()
        image = reader.GetOutput()
        pixels = vtk_to_numpy(image.GetCellData().GetScalars()).reshape(VOLUME.shape)
        spacing = image.GetSpacing()[::-1]
    else:
        image = SimpleITK.ReadImage(tmp_path / name.replace(".raw", ".mhd"))
        pixels, spacing = SimpleITK.GetArrayFromImage(image), 1e-3 * np.flip(image.GetSpacing())
    np.testing.assert_array_equal(pixels, 300.0 * VOLUME)
    np.testing.assert_array_equal(read(tmp_path / name), VOLUME)
    np.testing.assert_allclose([spacing, read(tmp_path / name).spacing], [SPACING] * 2)


def test_an_stl_surface_is_watertight_and_faces_out(tmp_path):
    solid = random_labels((9, 10, 11), 2, 0)
    solid[:4] = 1
    write(tmp_path / "a.stl", solid, spacing=2e-3)
    reader, edges, mass = vtkSTLReader(), vtkFeatureEdges(), vtkMassProperties()
    reader.SetFileName(str(tmp_path / "a.stl"))
    edges.FeatureEdgesOff()
    for measure in (edges, mass):
        measure.SetInputConnection(reader.GetOutputPort())
        measure.Update()
    assert edges.GetOutput().GetNumberOfCells() == 0
    facets = np.fromfile(tmp_path / "a.stl", [("", "(4,3)f4"), ("", "u2")], offset=84)
    signed = np.linalg.det(facets["f0"][:, 1:]).sum() / 6
    assert (
        signed
        == pytest.approx(mass.GetVolume(), rel=1e-3)
        == pytest.approx(8 * solid.sum(), rel=0.15)
    )


def test_raw_voxels(tmp_path):
    (cube := random_labels((5, 5, 5), 2, 0)).tofile(tmp_path / "cube.raw")
    with pytest.warns(JreconWarning, match="cube of uint8, 5x5x5"):
        np.testing.assert_array_equal(read(tmp_path / "cube.raw"), cube)
    VOLUME.astype(">f4").tofile(tmp_path / "a.raw")
    image = read(tmp_path / "a.raw", raw_shape=VOLUME.shape, raw_type=">f4")
    assert (image.labels == VOLUME).all() and image.values.tolist() == [0, 1]
    with pytest.raises(InputError, match="--raw-shape"):
        read(tmp_path / "a.raw")


@pytest.mark.parametrize("mode", ["1", "L", "P", "LA", "RGB", "RGBA"])
@pytest.mark.parametrize("suffix", [".PNG", ".tif"])
def test_every_pixel_type_gives_the_same_labels(tmp_path, disks, mode, suffix):
    Pillow.fromarray(255 * disks).convert(mode).save(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(read(tmp_path / f"a{suffix}"), disks)


def test_png_keeps_its_spacing_and_ignores_a_screens(tmp_path, disks):
    write(tmp_path / "a.png", disks, spacing=(5.345e-6, 1e-3))
    Pillow.fromarray(disks).save(tmp_path / "b.png", dpi=(96, 96))
    assert [read(tmp_path / n).spacing for n in ("a.png", "b.png")] == [(5.345e-6, 1e-3), None]


@pytest.mark.parametrize("name", ["a.jpg", "smooth.png", "few-shades.png"])
def test_noise_on_two_phases_is_cleaned_with_a_notice(tmp_path, disks, name):
    soft = ndimage.gaussian_filter(1.0 * disks, 0.6)
    shades = {"a.jpg": disks, "smooth.png": soft, "few-shades.png": np.rint(8 * soft) / 8}[name]
    Pillow.fromarray(np.rint(255 * shades).astype("u1")).save(tmp_path / name)
    with pytest.warns(JreconWarning, match="two phases"):
        image = read(tmp_path / name)
    assert image.values.tolist() == [0, 255] and np.mean(image.labels != disks) < 0.005


def test_greyscale_needs_a_threshold(tmp_path, three_phases):
    noise = np.random.default_rng(0).integers(20, size=three_phases.shape, dtype="u1")
    for name, pixels in {"a.png": 100 * three_phases + noise, "b.jpg": 120 * three_phases}.items():
        Pillow.fromarray(pixels).save(tmp_path / name)
        with pytest.raises(InputError, match="--threshold"):
            read(tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / "a.png", threshold=[19, 150]), three_phases)
    with pytest.warns(JreconWarning, match="threshold is 19"):
        np.testing.assert_array_equal(read(tmp_path / "a.png", threshold="otsu"), three_phases > 0)


def test_a_crop_or_a_mask_leaves_out_a_scale_bar(tmp_path, disks):
    pixels = np.dstack([255 * disks] * 3)
    pixels[90:, :, 0] = np.arange(96)
    Pillow.fromarray(pixels).save(tmp_path / "a.png")
    write(tmp_path / "mask.png", np.indices((96, 96))[0] < 90)
    for options in ({"crop": np.s_[:90, :]}, {"mask": tmp_path / "mask.png"}):
        image = read(tmp_path / "a.png", **options)
        assert image.values.tolist() == [0, 255] and image.fractions[1] == disks[:90].mean()
    with pytest.raises(InputError, match="inside each axis"):
        read(tmp_path / "a.png", crop=[(0, 900), (0, 96)])


@pytest.mark.parametrize("side, message", [(10**5, "up to 4096"), (3000, "too short")])
@pytest.mark.parametrize("name", ["a.mha", "a.nrrd", "a.vtk", "a.npy", "a.npz"])
def test_a_header_that_claims_too_much_is_refused(tmp_path, name, side, message):
    sides, path = f"{side} {side} {side}", tmp_path / name
    texts = {
        "a.mha": f"DimSize = {sides}\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n",
        "a.nrrd": f"NRRD0004\ntype: uchar\ndimension: 3\nsizes: {sides}\nencoding: raw\n\n",
        "a.vtk": f"# vtk DataFile\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS {sides}\n",
    }
    header = {"descr": "|u1", "fortran_order": False, "shape": (side,) * 3}
    if name in texts:
        path.write_text(texts[name])
    else:
        with (tmp_path / "a.npy").open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
        with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
            archive.write(tmp_path / "a.npy", "a.npy")
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    write(tmp_path / "a.vti", VOLUME)
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkIOXML", None)
    with pytest.raises(InputError, match="`vtk` extra"):
        read(tmp_path / "a.vti")


@pytest.mark.filterwarnings("ignore:.*(two phases with JPEG|with no unit|a cube)")
@pytest.mark.parametrize(
    "name, threshold, shape, fraction",
    [
        ("berea_icl_200.npz", None, (200,) * 3, 0.1987),
        ("ketton_mosser.zip", None, (256,) * 3, 0.873),
        ("bone_lhdl.zip", 63, (200,) * 3, 0.228),
        ("strebelle.gslib", None, (250, 250), 0.2767),
        ("formats/ketton_slice.bmp", None, (128, 128), 0.1259),
        ("formats/deepore_sample.jpg", None, (256, 256), 0.7825),
        ("formats/berea_dpm.raw", None, (110,) * 3, 0.8221),
        ("formats/berea_slice.vtk", None, (400, 400), 0.7987),
        ("formats/ormir_test.nrrd", None, (25,) * 3, 0.0052),
        ("formats/ormir_test.mha", None, (25,) * 3, 0.0052),
    ],
)
def test_real_files(data, name, threshold, shape, fraction):
    image = read(data / name, threshold=threshold)
    assert image.shape == shape and image.fractions[1] == pytest.approx(fraction, abs=5e-4)


@pytest.mark.filterwarnings("ignore:.*Left out. data_orient")
@pytest.mark.parametrize("name", ["aggregates_palette.png", "puma_fibers.vti"])
def test_real_greyscale_files_ask_for_a_threshold(data, name):
    with pytest.raises(InputError, match="--threshold"):
        read(data / "formats" / name)
