"""Series, channels, rows and sides: what is taken of a file, and what is said of the rest."""

import gzip

import labs
import nrrd
import numpy as np
import pytest
import tifffile
from labs import PLANE, VOLUME, noted
from PIL import Image as Pillow

from jrecon import InputError, read
from jrecon._files.formats.grids import is_curve

same = np.testing.assert_array_equal


def test_series_of_a_tiff(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        file.write(VOLUME[0, ::2, ::2], subfiletype=1)
        file.write(VOLUME[0])
        file.write(VOLUME[1:])
    image, notes = noted(path)
    same(image, VOLUME)
    assert "Left out: series0 (7x10)" in notes and "--variable" in notes
    assert read(path, variable="series0").shape == (7, 10)


def test_pages_that_are_stored_in_other_ways_keep_their_order(tmp_path):
    volume = labs.blobs((12, 14, 20))
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        for depth, layer in enumerate(volume):
            file.write(layer, compression="zlib" if depth in (3, 4) else None, metadata=None)
    same(read(path), volume)


def test_an_inverted_slice_is_noted(tmp_path):
    for depth, layer in enumerate(VOLUME):
        np.save(tmp_path / f"s{depth}.npy", 1 - layer if depth == 5 else layer)
    assert "Slices 4 and 5" in noted(tmp_path)[1]


def test_the_realisations_of_gslib_are_frames(tmp_path):
    (path := tmp_path / "a.out").write_text(
        "t\n1 20 14 3 0 0 0 1 1 1 2\nf\n" + lines(VOLUME.reshape(-1, 1))
    )
    same(read(path, frame=1), VOLUME[3:])


def test_images_of_an_ome_file_stay_apart_each_with_its_size(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        for name, size, pixels in ("near", 2, PLANE), ("far", 7, 1 - PLANE):
            sizes = {f"PhysicalSize{axis}": size for axis in "XY"}
            file.write(pixels, metadata={"Name": name, "PhysicalSizeXUnit": "\u00b5m", **sizes})
    image, notes = noted(path)
    same(image, PLANE)
    assert image.spacing == (2e-6, 2e-6) and "far" in notes
    assert read(path, variable="far").spacing == (7e-6, 7e-6)


@pytest.mark.parametrize(
    ("names", "note"),
    [
        ([f"z_{depth:g}um" for depth in np.arange(6) / 4 + 0.5], ""),
        ([f"z_{depth}" for depth in range(-3, 3)], ""),
        ([f"scan1.{number}" for number in range(7, 13)], ""),
        ([f"cut-{number}" for number in range(8, 14)], ""),
        ([f"s{number}_at{90 - number}" for number in range(6)], ""),
        ([f"s{number}" for number in (1, 2, 3, 5, 6, 7)], "skip after 3"),
        (list("abcdef"), ""),
    ],
)
def test_slices_come_in_order_of_depth(tmp_path, names, note):
    for name, layer, mode in zip(names, VOLUME, ["L", "RGB", "P", "LA", "L", "RGBA"], strict=True):
        Pillow.fromarray(255 * layer).convert(mode).save(tmp_path / f"{name}.png")
    image, notes = noted(tmp_path)
    same(image.values[image.labels], 255 * VOLUME)
    assert note in notes and bool(note) == bool(notes)


@pytest.mark.parametrize("form", ["sample{0}_{1:03}", "{1}_sample{0}", "rock{0}.{1:03}", "{2}{1}"])
def test_two_series_in_a_folder_are_not_mixed(tmp_path, form):
    for series, volume in enumerate([VOLUME, 1 - VOLUME[:5]]):
        for depth, layer in enumerate(volume):
            name = form.format(series + 1, depth, ["wet", "dry"][series])
            with gzip.open(tmp_path / f"{name}.npy.gz", "wb") as file:
                np.save(file, layer)
    image, notes = noted(tmp_path)
    same(image, VOLUME)
    other = form.format(2, 0, "dry") + ".npy.gz"
    assert f"Left out: {other} (5 files)" in notes
    same(read(tmp_path, variable=other), 1 - VOLUME[:5])


def test_channels_are_no_axis(tmp_path):
    path, other = tmp_path / "a.tif", labs.blobs(PLANE.shape, seed=1)
    tifffile.imwrite(path, np.stack([PLANE, other]), imagej=True, metadata={"axes": "CYX"})
    with pytest.raises(InputError, match="--channel"):
        read(path)
    same(read(path, channel=1), other)
    same(read(path, axes="zyx"), [PLANE, other])
    likely = np.float32([0.8 - 0.7 * PLANE, 0.1 + 0.5 * PLANE, 0.1 + 0.2 * PLANE])
    tifffile.imwrite(path, likely, imagej=True, metadata={"axes": "CYX"})
    image, notes = noted(path)
    same(image, PLANE)
    assert "likeliest" in notes


def test_frames_and_many_channels_are_slices_only_where_there_are_none(tmp_path):
    path, tall = tmp_path / "a.tif", labs.blobs((9, 14, 20))
    for axes in ("TYX", "CYX"):
        tifffile.imwrite(path, tall, imagej=True, metadata={"axes": axes})
        image, notes = noted(path)
        assert (image.labels == tall).all() and "taken as slices" in notes
    tifffile.imwrite(path, np.stack([VOLUME, 1 - VOLUME]), imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(InputError, match="--frame"):
        read(path)
    same(read(path, frame=1), 1 - VOLUME)
    for options in ({"frame": 2}, {"frame": 0, "channel": 1}, {"axes": "zyx"}, {"axes": "zzyx"}):
        with pytest.raises(InputError, match=r"--(frame|channel|axes)"):
            read(path, **options)


@pytest.mark.parametrize("count", [3, 4])
def test_a_few_slices_stored_as_colours_are_ambiguous(tmp_path, count):
    planes = np.stack([labs.blobs((32, 40), seed=seed) for seed in range(count)])
    tifffile.imwrite(path := tmp_path / "a.tif", planes, photometric="rgb", planarconfig="separate")
    with pytest.raises(InputError, match=r"ambiguous.*--axes zyx"):
        read(path)
    same(read(path, axes="zyx"), planes)


def test_colours_of_inks_and_of_nrrd(tmp_path):
    colours = np.uint8([[0, 0, 255], [200, 30, 0]])
    Pillow.fromarray(colours[PLANE]).convert("CMYK").save(tmp_path / "a.tif")
    nrrd.write(
        str(tmp_path / "a.nrrd"), colours[PLANE], {"kinds": ["domain", "domain", "RGB-color"]}
    )
    labs.itk(tmp_path / "b.nrrd", colours[VOLUME])
    for name, labels in {"a.tif": PLANE, "a.nrrd": PLANE.T, "b.nrrd": VOLUME}.items():
        image, _ = noted(tmp_path / name)
        same(image.values[image.labels], colours[labels])
    same(read(colours[PLANE], axes="yxs"), PLANE)


@pytest.mark.parametrize(
    ("name", "kind", "said"),
    [
        ("rock_20x14x6.raw", "u1", "6x14x20"),
        ("rock_6x14x20.raw", "u1", "6x14x20"),
        ("uint16_20_14_6.dat", "<u2", "6x14x20"),
        ("scan2_x20_y14_z6.raw", "<u2", "16 bits"),
        ("20x14x6_5um.raw", "<f4", "float32"),
    ],
)
def test_sides_in_a_name(tmp_path, name, kind, said):
    VOLUME.astype(kind).tofile(tmp_path / name)
    image, notes = noted(tmp_path / name)
    same(image.values[image.labels], VOLUME)
    assert said in notes


def lines(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


GRID = VOLUME[2].tolist()
POINTS = [(0.5 * x, 0.5 * y, z, value) for (z, y, x), value in np.ndenumerate(VOLUME)]


@pytest.mark.parametrize(
    ("name", "text", "labels"),
    [
        ("a.csv", lines([range(20), *GRID]), GRID),
        ("a.csv", lines([["", *range(20)], *([n, *row] for n, row in enumerate(GRID))]), GRID),
        ("a.csv", lines([[f"V{n}" for n in range(20)], *GRID]), GRID),
        ("a.csv", lines([["x", "y", "z", "phase"], *POINTS[::-1]]), VOLUME),
        (
            "a.csv",
            lines([["phase", "Y [um]", "X [um]"], *((v, y, x) for x, y, z, v in POINTS if z == 2)]),
            GRID,
        ),
        (
            "a.out",
            "title\n1 20 14 6 0 0 0 1 1 1 1\nfacies\n" + lines(VOLUME.reshape(-1, 1)),
            VOLUME,
        ),
        ("a.csv", lines(POINTS), VOLUME),
        ("a.csv", lines([[*"xyzp", "note"], ["um"] * 3, *((*p, "ok") for p in POINTS)]), VOLUME),
        ("a_64x64.txt", lines(PLANE[:64, :64].reshape(-1, 1)), PLANE[:64, :64]),
    ],
    ids=range(9),
)
def test_tables_that_are_images(tmp_path, name, text, labels):
    (tmp_path / name).write_text(text)
    same(noted(tmp_path / name)[0], labels)
    assert not is_curve(tmp_path / name)


@pytest.mark.parametrize("row", [0, 1, 7, 13])
@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "?", ""])
def test_a_row_with_a_bad_cell_is_named_and_never_dropped(tmp_path, row, cell):
    rows = [[cell, *one[1:]] if number == row else one for number, one in enumerate(GRID)]
    (tmp_path / "a.csv").write_text(lines(rows))
    with pytest.raises(InputError, match=f"line {row + 1} "):
        read(tmp_path / "a.csv")
