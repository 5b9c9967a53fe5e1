"""The ordinary files in `cases` of the data, each with its result or the words of its note."""

import pytest
from labs import noted

import jrecon

STACK, SLICE, SMALL = (12, 32, 40), (96, 128), (6, 10, 14)
READ = {
    "four_phases_outside_255.tif": ((128, 128), [0.1961, 0.1932, 0.1889, 0.16, 0.2617], "circle"),
    "four_facies_nodata.gslib": ((128, 128), [0.2656, 0.2617, 0.2559, 0.2168], "-999"),
    "five_minerals.png": ((200, 256), [0.7407, 0.0044, 0.0038, 0.0031, 0.248], ""),
    "coating_five.png": ((200, 256), [0.6412, 0.0007, 0.1074, 0.0007, 0.25], ""),
    "core_transparent.png": ((200, 256), [0.7986, 0.2014], "transparent"),
    "weka_probabilities.tif": (SLICE, [0.2469, 0.7531], "likeliest"),
    "thumbnail_first.tif": (SLICE, None, "Left out"),
    "pandas_grid_large.csv": (SLICE, None, "heading"),
    "first_page_apart.tif": (STACK, None, ""),
    "slices_two_series": (STACK, None, "Left out"),
    "slices_decimal": (STACK, None, ""),
    "imagej_no_z.tif": (STACK, None, "no distance"),
    "itk.vtk": (STACK, None, "no unit"),
    **dict.fromkeys(["itk.nii.gz", "vol.mrc", "ilastik.h5", "struct.mat"], (STACK, None, "")),
    **dict.fromkeys(["xyz_phase.csv", "ccg.gslib"], (SMALL, None, "")),
    "dream3d.vtk": (SMALL, None, "no unit"),
    "rock_64x32x16.raw": ((16, 32, 64), None, "in the name"),
    "uint16_16x32x32.raw": ((16, 32, 32), None, "in the name"),
    "column_64x64.txt": ((64, 64), None, ""),
}
REFUSED = {
    "coating_three.jpg": "--threshold",
    "rare_third.jpg": "--threshold",
    "three_slices_as_rgb.tif": "ambiguous",
    "four_slices_as_rgba.tif": "ambiguous",
    "grid_error_cell.csv": "line 1 ",
    "s2_ok.csv": "a curve",
}


@pytest.mark.parametrize("name", READ)
def test_read(data, name):
    (shape, fractions, note), (image, notes) = READ[name], noted(data / "cases" / name)
    assert image.shape == shape and image.fractions == pytest.approx(
        fractions or [0.75, 0.25], abs=1e-4
    )
    assert note in notes and bool(note) == bool(notes)


@pytest.mark.parametrize("name", REFUSED)
def test_refused(data, name):
    with pytest.raises(jrecon.InputError, match=REFUSED[name]):
        jrecon.read(data / "cases" / name)


@pytest.mark.parametrize("name", ["info_bar.png", "savefig_margin.png", "red_scale_bar.png"])
def test_the_crop_that_is_advised_leaves_the_material(data, name):
    crop = noted(data / "cases" / name)[1].partition("--crop ")[2].split()[0]
    window = [[*map(int, part.split(":"))] for part in crop.split(",")]
    assert noted(data / "cases" / name, crop=window)[0].fractions == pytest.approx(
        [0.75, 0.25], abs=0.015
    )


@pytest.mark.parametrize("name", ["nanometers.csv", "millim.csv", "comment_unit.txt", "latex.csv"])
def test_curves(data, name):
    target, _ = noted(data / "cases" / f"s2_{name}", jrecon.read_two_point)
    assert target.terms[0].value[0, 0, 0, 1] == pytest.approx(0.1646, abs=1e-4)
