"""The formats of scanners and segmentation tools: whole, in part, cut short, and damaged."""

import contextlib
import functools
import gzip
import shutil
import sys
import tracemalloc
import warnings

import h5py
import labs
import nibabel
import nrrd
import numpy as np
import openpyxl
import pytest
import scipy.io
import tifffile
import zarr
from labs import SPACING, VOLUME, SimpleITK, noted

import jrecon
from jrecon import InputError, read, write
from jrecon._files import lazy, limits

STATED = {
    "a.nii": labs.itk,
    "a.nii.gz": labs.itk,
    "a.hdr": labs.itk,
    "a.mrc": labs.mrc,
    "a.h5": labs.ilastik,
    "a.dream3d": labs.dream3d,
    "nx.dream3d": functools.partial(labs.dream3d, nx=True),
    "a.ome.zarr": labs.ome_zarr,
    "v2.zarr": functools.partial(labs.ome_zarr, version=2),
    "series": labs.dicom,
    "frames.dcm": labs.itk,
    "a.mha": functools.partial(labs.itk, compress=True),
    "a.nrrd": functools.partial(labs.itk, compress=True),
    "a.nhdr": labs.itk,
    **{
        f"{codec}a.am": functools.partial(labs.amira, codec=codec)
        for codec in ("", "ASCII", "HxZip", "HxByteRLE")
    },
}
UNSTATED = {
    "f.npy": lambda path: np.save(path, np.asfortranarray(VOLUME)),
    "a.npz": lambda path: np.savez_compressed(path, VOLUME),
    "a.mat": lambda path: scipy.io.savemat(path, {"rock": {"bw": VOLUME, "name": "Berea"}}),
    "cells.mat": lambda path: scipy.io.savemat(path, {"c": np.array([VOLUME, "x"], object)}),
    "plain.zarr": lambda path: zarr.create_array(path, data=VOLUME, chunks=(4, 8, 8)),
    "strips.tif": lambda path: tifffile.imwrite(path, VOLUME, compression="zlib", rowsperstrip=3),
    "tiles.tif": lambda path: tifffile.imwrite(path, VOLUME, compression="lzw", tile=(16, 16)),
    "a_20x14x6.raw": VOLUME.tofile,
}
WRITERS = STATED | UNSTATED


@pytest.mark.parametrize("name", WRITERS)
def test_whole_cropped_and_cut_short(tmp_path, monkeypatch, name):
    WRITERS[name](path := tmp_path / name)
    image, _ = noted(path)
    np.testing.assert_array_equal(image.labels, VOLUME)
    assert image.spacing == (pytest.approx(SPACING, 1e-5, 0) if name in STATED else None)
    monkeypatch.setattr(lazy, "_BLOCK", 64)
    for crop in np.s_[1:5, 2:-1, 3:19], np.s_[2:3, :, 1:]:
        part, _ = noted(path, crop=crop)
        np.testing.assert_array_equal(part.labels, VOLUME[crop].squeeze())
        assert part.spacing == (image.spacing and image.spacing[-part.ndim :])
    data = {"a.hdr": path.with_suffix(".img"), "a.nhdr": path.with_suffix(".raw")}.get(name, path)
    if path.is_dir():
        chunks = sorted(path.glob("labels/rock/0/[0c]*")) or sorted(path.glob("[cI]*"))
        data = next(one for one in [chunks[0], *sorted(chunks[0].rglob("*"))] if one.is_file())
    data.write_bytes(data.read_bytes()[: data.stat().st_size * 9 // 10])
    with pytest.raises(InputError, match="whole"):
        noted(path)


def sparse(path, header, side):
    with path.open("wb") as file:
        file.write(header)
        file.seek(len(header) + side**3 - 1)
        file.write(b"\1")


def huge_npy(path, side):
    np.lib.format.open_memmap(path, "w+", "u1", (side,) * 3)[-1, -1, -1] = 1


def huge_tiff(path, side):
    tifffile.memmap(path, shape=(side,) * 3, dtype="u1", bigtiff=True)[-1, -1, -1] = 1


def huge_hdf5(path, side):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", (side,) * 3, "u1", chunks=(32,) * 3)[-1, -1, -1] = 1


def huge_zarr(path, side):
    zarr.create_array(path, shape=(side,) * 3, dtype="u1", chunks=(32,) * 3)[-1, -1, -1] = 1


def huge_nifti(path, side):
    header = nibabel.Nifti1Header()
    header.set_data_shape((side,) * 3), header.set_data_dtype("u1"), header.set_data_offset(352)
    sparse(path, header.binaryblock + bytes(4), side)


def with_text(text):
    return lambda path, side: sparse(path, text.replace("N N N", f"{side} " * 3).encode(), side)


HUGE = {
    "a.npy": huge_npy,
    "a.tif": huge_tiff,
    "a.h5": huge_hdf5,
    "a.zarr": huge_zarr,
    "a.nii": huge_nifti,
    "a.raw": with_text(""),
    "a.mha": with_text("DimSize = N N N\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n"),
    "a.nrrd": with_text("NRRD0004\ntype: uchar\ndimension: 3\nsizes: N N N\nencoding: raw\n\n"),
    "a.am": with_text("# Avizo BINARY 3.0\ndefine Lattice N N N\nLattice { byte Data } @1\n@1\n"),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_scan_larger_than_memory_is_read_in_part(tmp_path, monkeypatch, name):
    HUGE[name](path := tmp_path / name, 500)
    monkeypatch.setattr(limits, "host_memory", lambda: 10**8)
    with pytest.raises(InputError, match="--crop"):
        noted(path)
    tracemalloc.start()
    try:
        image, _ = noted(path, crop=np.s_[-8:, -9:, -10:])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert image.shape == (8, 9, 10) and image.labels[-1, -1, -1] == image.labels.sum() == 1
    assert peak < 500**3 / 4


COLOURED = jrecon.Image(VOLUME, np.uint8([[0, 0, 255], [200, 30, 0]]), SPACING)


@pytest.mark.parametrize("suffix", [".h5", ".zarr", ".nrrd"])
@pytest.mark.parametrize(
    "image",
    [
        read(VOLUME > 0),
        read(-1.5 * VOLUME[2], spacing=1e-6),
        read(VOLUME, spacing=SPACING),
        COLOURED,
    ],
)
def test_what_is_written_comes_back_with_no_note(tmp_path, suffix, image):
    write(path := tmp_path / f"a{suffix}", 1 - VOLUME)
    with pytest.raises(InputError, match="force"):
        write(path, image)
    write(path, image, force=True)
    again = read(path)
    np.testing.assert_array_equal(again.values[again.labels], image.values[image.labels])
    assert again.spacing == (image.spacing and pytest.approx(image.spacing, 1e-9, 0))
    assert list(tmp_path.iterdir()) == [path]


def test_others_read_what_is_written(tmp_path):
    for name in ("a.h5", "a.zarr", "a.nrrd"):
        write(tmp_path / name, VOLUME, spacing=SPACING)
    np.testing.assert_array_equal(nrrd.read(str(tmp_path / "a.nrrd"))[0].T, VOLUME)
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(file["labels"], VOLUME)
        assert file["labels"].attrs["element_size_um"].tolist() == [3, 2, 1]
    (pyramid,) = (group := zarr.open(tmp_path / "a.zarr")).attrs["multiscales"]
    np.testing.assert_array_equal(group[pyramid["datasets"][0]["path"]], VOLUME)
    assert pyramid["datasets"][0]["coordinateTransformations"][0]["scale"] == [3, 2, 1]
    assert [axis["name"] + axis["unit"] for axis in pyramid["axes"]] == [
        f"{n}micrometer" for n in "zyx"
    ]
    shutil.make_archive(tmp_path / "a", "zip", tmp_path, "a.zarr")
    np.testing.assert_array_equal(read(tmp_path / "a.zip"), VOLUME)


def test_a_folder_that_is_no_store_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        write(tmp_path / "a.zarr", VOLUME, force=True)


def test_absent_chunks_and_slices_are_noted(tmp_path):
    UNSTATED["plain.zarr"](tmp_path / "a.zarr")
    (tmp_path / "a.zarr/c/0/0/0").unlink()
    assert "chunks are not stored" in noted(tmp_path / "a.zarr")[1]
    labs.dicom(tmp_path / "b")
    labs.dicom(tmp_path / "b", 1 - VOLUME[:3], "1.2.4", "SCOUT")
    (tmp_path / "b/IM0").unlink()
    image, notes = noted(tmp_path / "b")
    assert image.shape[0] == 5 and "Is one missing" in notes and "Left out: SCOUT0" in notes
    np.testing.assert_array_equal(read(tmp_path / "b", variable="SCOUT0"), 1 - VOLUME[:3])


def test_materials_keep_their_colours_and_imods_bytes_have_no_sign(tmp_path):
    labs.amira(tmp_path / "a.am")
    assert read(tmp_path / "a.am").colours.tolist() == [[0, 0, 0], [255, 51, 0]]
    labs.mrcfile.write(tmp_path / "a.mrc", (255 * VOLUME).view("i1"))
    assert read(tmp_path / "a.mrc").values.tolist() == [-1, 0]
    with (tmp_path / "a.mrc").open("r+b") as file:
        file.seek(152), file.write(b"IMOD")
    assert read(tmp_path / "a.mrc").values.tolist() == [0, 255]


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.h5", "h5py", "hdf5"), ("a.zarr", "zarr", "zarr")]
)
def test_a_missing_extra_is_named_with_its_install_line(tmp_path, monkeypatch, name, module, extra):
    write(tmp_path / name, VOLUME)
    monkeypatch.setitem(sys.modules, module, None)
    for attempt in (lambda: read(tmp_path / name), lambda: write(tmp_path / f"b{name}", VOLUME)):
        with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
            attempt()


def slices_beside(path, names):
    for name, layer in zip(names, VOLUME, strict=True):
        layer.tofile(path.with_name(name))


NAMES = [f"s{number:02}.raw" for number in range(3, 15, 2)]
METAIMAGES = {
    "text": lambda p: labs.metaimage(
        p, "BinaryData = False\n", " ".join(map(str, VOLUME.flat)).encode() + b"\n"
    ),
    "tail": lambda p: labs.metaimage(p, "HeaderSize = -1\n", b"spare" + VOLUME.tobytes()),
    "order": lambda p: labs.metaimage(
        p, "BinaryDataByteOrderMSB = 1\n", VOLUME.astype(">u2").tobytes(), kind="USHORT"
    ),
    "list": lambda p: (
        slices_beside(p, NAMES),
        labs.metaimage(p, "", "\n".join([*NAMES, ""]).encode(), "LIST"),
    ),
    "pattern": lambda p: (slices_beside(p, NAMES), labs.metaimage(p, "", b"", "s%02d.raw 3 13 2")),
    "wrapped": lambda p: (
        p.with_name("a.raw.gz").write_bytes(gzip.compress(VOLUME.tobytes())),
        labs.metaimage(p, "", b"", "a.raw"),
    ),
}


@pytest.mark.parametrize("form", METAIMAGES)
def test_metaimage_as_itk_reads_it(tmp_path, form):
    METAIMAGES[form](path := tmp_path / "a.mhd")
    image = read(path)
    np.testing.assert_array_equal(image.values[image.labels], VOLUME)
    np.testing.assert_array_equal(SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path)), VOLUME)


def test_a_header_beside_voxels_counts_only_if_it_names_them(tmp_path):
    (cube := labs.blobs((8, 8, 8))).tofile(tmp_path / "a.raw")
    VOLUME.tofile(tmp_path / "b.raw")
    labs.metaimage(tmp_path / "a.mhd", "", b"", "b.raw")
    np.testing.assert_array_equal(noted(tmp_path / "a.raw")[0], cube)


def test_a_curve_in_a_workbook(tmp_path):
    book, curve = openpyxl.Workbook(), [0.09 + 0.21 * 0.5**lag for lag in range(8)]
    book.active["A1"] = "Measured in spring"
    for title, factor in ("wet", 1), ("dry", 0.9):
        sheet = book.create_sheet(title)
        for row in [["r (nm)", "S2"], *([5 * n, factor * s] for n, s in enumerate(curve))]:
            sheet.append([None, *row])
    book.save(tmp_path / "a.xlsx")
    target, notes = noted(tmp_path / "a.xlsx", jrecon.read_two_point)
    assert target.spacing == pytest.approx((5e-9, 5e-9), rel=1e-6, abs=0) and "and not dry" in notes
    np.testing.assert_allclose(target.terms[0].value[0, 0, 0], curve, atol=1e-6)
    dry = jrecon.read_two_point(tmp_path / "a.xlsx", variable="dry", spacing=5e-9)
    assert dry.fractions[1] == pytest.approx(0.27)


def in_text(text):
    return lambda path: path.write_text(text)


ROWS = [f"{x},{y},{z},{value}\n" for (z, y, x), value in np.ndenumerate(VOLUME[:2, :5, :6])]
OURS = {name: WRITERS[name] for name in WRITERS if name.endswith((".am", ".mha", ".nrrd", ".mrc"))}
OURS |= {f"{name}.mhd": writer for name, writer in METAIMAGES.items()}
OURS |= {
    "a.gslib": in_text(
        "t\n1 6 5 2 0 0 0 1 1 2\nf\n" + "\n".join(map(str, VOLUME[:2, :5, :6].flat))
    ),
    "points.csv": in_text("x (um),y (um),z (um),phase\n" + "".join(ROWS)),
    "grid.csv": lambda path: np.savetxt(path, VOLUME[2], "%d", ",", header="a title"),
    "s2.csv": in_text("r (um);S2\n" + "".join(f"{n};0,{30 - n}\n" for n in range(9))),
    "fei.tif": lambda path: tifffile.imwrite(
        path,
        VOLUME[2],
        extratags=[(34682, "s", 0, "[Scan]\nPixelWidth=2e-8\n[Image]\nResolutionY=12\n")],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OURS)
def test_damage_ends_in_an_image_or_a_message(tmp_path, name):
    OURS[name](path := tmp_path / name)
    data, random = path.read_bytes(), np.random.default_rng(0)
    reader = jrecon.read_two_point if name == "s2.csv" else read
    words = [
        b"",
        b"0",
        b"-1",
        b"9" * 11,
        b"1e400",
        b"nan",
        b"\n",
        b"\0",
        b"\xff",
        b"{",
        b"%",
        b"@2",
    ]
    refused = 0
    for _ in range(10 if name == "s2.csv" else 120):
        damaged = data
        for _ in range(random.integers(1, 4)):
            at = random.integers(min(len(damaged), random.choice([60, 450, 10**4])))
            word = random.choice([*words, random.bytes(1)])
            damaged = damaged[:at] + word + damaged[at + random.integers(3) :]
        path.write_bytes(damaged)
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
            refused += 1
            assert abs(reader(path).fractions.sum() - 1) < 1e-6
            refused -= 1
    assert refused > 0
