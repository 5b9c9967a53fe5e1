"""Voxel sizes are used as stated, and whatever is assumed is said."""

import labs
import numpy as np
import pytest
import tifffile
from labs import VOLUME, noted

import jrecon
from jrecon import InputError, read


def nrrd(lines):
    header = f"NRRD0005\ntype: uchar\ndimension: 3\nsizes: 20 14 6\nencoding: raw\n{lines}\n\n"
    return "a.nrrd", lambda path: path.write_bytes(header.encode() + VOLUME.tobytes())


def tiff(**options):
    return "a.tif", lambda path: tifffile.imwrite(path, VOLUME, **options)


def imagej(**metadata):
    return tiff(imagej=True, resolution=(0.5, 0.25), metadata={"axes": "ZYX", **metadata})


def metaimage(lines):
    return "a.mha", lambda path: labs.metaimage(path, f"ElementSpacing = 1 2 3\n{lines}")


def rectilinear(step):
    lines = "".join(
        f"{axis}_COORDINATES {side + 1} float\n{str(2 * np.arange(side + 1) ** step)[1:-1]}\n"
        for axis, side in zip("XYZ", VOLUME.shape[::-1], strict=True)
    )
    text = "# vtk DataFile Version 2.0\nt\nASCII\nDATASET RECTILINEAR_GRID\nDIMENSIONS 21 15 7\n"
    text += f"{lines}CELL_DATA {VOLUME.size}\nSCALARS Phases int 1\nLOOKUP_TABLE default\n"
    return "a.vtk", lambda path: path.write_text(text + " ".join(map(str, VOLUME.flat)) + "\n")


SPACE = "space dimension: 3\nspace directions: (1,0,0) (0,2,0) (0,0,3)\nspace units: "


@pytest.mark.parametrize(
    ("file", "microns", "note"),
    [
        (nrrd(SPACE + '"nanometers" ' * 3), (3e-3, 2e-3, 1e-3), ""),
        (nrrd(SPACE + '"\u00b5m" ' * 3), (3, 2, 1), ""),
        (nrrd(SPACE + '"pixel" ' * 3), None, ""),
        (nrrd(SPACE + '"cubit" ' * 3), None, "'cubit', which is no known length"),
        (nrrd('spacings: 1 2 3\nunits: "nm" "um" "mm"'), (3000, 2, 1e-3), ""),
        (nrrd("spacings: 1 2 3"), (3000, 2000, 1000), "taken to be mm"),
        (metaimage(""), (3000, 2000, 1000), "taken to be mm"),
        (metaimage("DistanceUnits = um\n"), (3, 2, 1), ""),
        (imagej(unit="micron", spacing=7), (7, 4, 2), ""),
        (imagej(unit="\\u00C5", spacing=7, zunit="nm"), (7e-3, 4e-4, 2e-4), ""),
        (imagej(unit="mm"), (4000, 4000, 2000), "no distance between its slices"),
        (imagej(unit="parsec"), None, "no known length"),
        (tiff(resolution=(2000, 2000), resolutionunit=3), (5, 5, 5), "no distance"),
        (tiff(resolution=(300, 300), resolutionunit=2), None, ""),
        (tiff(resolution=(508, 508), resolutionunit=2), None, "50 um"),
        (rectilinear(1), (2e6,) * 3, "taken to be m."),
    ],
    ids=range(16),
)
def test_what_a_file_states(tmp_path, file, microns, note):
    file[1](path := tmp_path / file[0])
    image, notes = noted(path)
    np.testing.assert_array_equal(image, VOLUME)
    assert image.spacing == (microns and pytest.approx(1e-6 * np.array(microns), 1e-6, 0))
    assert note in notes and bool(note) == bool(notes)
    assert read(path, spacing=2e-6).spacing == (2e-6,) * 3


def test_an_uneven_grid_is_refused(tmp_path):
    rectilinear(2)[1](tmp_path / "a.vtk")
    with pytest.raises(InputError, match="not evenly spaced"):
        read(tmp_path / "a.vtk")


def test_slices_give_their_distance_and_must_agree(tmp_path):
    def save(depth, dots):
        options = {"resolution": (dots, dots), "metadata": {"unit": "um", "spacing": 0.05}}
        tifffile.imwrite(tmp_path / f"s{depth}.tif", VOLUME[depth], imagej=True, **options)

    [save(depth, 50) for depth in range(6)]
    assert read(tmp_path).spacing == pytest.approx((5e-8, 2e-8, 2e-8), rel=1e-6, abs=0)
    save(4, 25)
    with pytest.raises(InputError, match=r"one pixel size.*s4\.tif"):
        read(tmp_path)


def curve(tmp_path, heading):
    rows = "".join(f"{2 * n},{0.04 + 0.16 * 0.7**n}\n" for n in range(12))
    (tmp_path / "s2.csv").write_text(f"{heading}\n{rows}", encoding="utf-8")
    return noted(tmp_path / "s2.csv", jrecon.read_two_point)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("r (nanometers),S2", 1e-9),
        ("distance in millimetres,S2", 1e-3),
        ("r ($\\mu$m),S2", 1e-6),
        ("r/\u00c5,S2", 1e-10),
        ("# a 5 mm core; distances in um\n# r,S2", 1e-6),
        ("lag [px],S2", None),
    ],
)
def test_the_unit_of_a_curve(tmp_path, heading, unit):
    target, _ = curve(tmp_path, heading)
    assert target.spacing == (unit and pytest.approx((2 * unit,) * 2, rel=1e-6, abs=0))
    assert target.terms[0].value[0, 0, 0, 1 if unit else 2] == pytest.approx(0.152)


def test_a_curves_unit_is_never_guessed_in_silence(tmp_path):
    assert "taken to be voxels" in curve(tmp_path, "r,S2")[1]
    for heading in ("r (mils),S2", "r (10 nm),S2", "r in feet,S2"):
        with pytest.raises(InputError, match="no known length"):
            curve(tmp_path, heading)
    with pytest.raises(InputError, match="This is a curve"):
        read(tmp_path / "s2.csv")
