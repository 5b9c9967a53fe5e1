import pytest

from jrecon._base.units import is_voxel, metres, square_metres
from jrecon.cli.options import _parse_voxel_size

MICRONS = [
    *["um", "UM", "µm", "μm", "\\u00B5m", "Âµm", "&#181;m", "micron", "Microns", "micrometres"],
    *[
        r"$\mu$m",
        r"\mu\mathrm{m}",
        r"\textmu{}m",
        r"\si{\micro\meter}",
        r"$\upmu\text{m}$",
        r"micro-meter",
    ],
    "\\mu m",
]


@pytest.mark.parametrize(
    ("names", "size"),
    [
        (MICRONS, 1e-6),
        (["nm", "nanometers", "Nanometre"], 1e-9),
        (["mm", "millimetres", "MM"], 1e-3),
        (["\u00c5", "\u212b", "\\u00C5", "\\AA", "angstroms", "\u00c5ngstr\u00f6m"], 1e-10),
        (["m", "metre", "meters"], 1),
        (["", "furlong", "Mm", "?m", "ms", "pixel", "a.u.", "fm", "mmm", "micro", "10 nm"], None),
    ],
)
def test_lengths(names, size):
    assert {name: metres(name) for name in names} == dict.fromkeys(names, size)


def test_voxels_and_permeabilities():
    assert [is_voxel(name) for name in ("px", "Pixels", "voxel", "pm")] == [True] * 3 + [False]
    darcies = [square_metres(name) for name in ("D", "darcies", "mD", "millidarcy", "\u00b5D")]
    assert [size / 9.869233e-13 for size in darcies] == pytest.approx([1, 1, 1e-3, 1e-3, 1e-6])
    for name in ("um2", "\u00b5m\u00b2", "um^2", "square microns", r"$\mu$m$^{2}$"):
        assert square_metres(name) == pytest.approx(1e-12, rel=1e-6, abs=0)
    assert [square_metres(name) for name in ("um", "yard", "ft2")] == [None] * 3


def test_the_flag_takes_the_same_units():
    assert _parse_voxel_size("5 nanometres") == pytest.approx(5e-9, rel=1e-6, abs=0)
    assert _parse_voxel_size("50nm x 2 x 1 \u00b5m") == pytest.approx(
        [5e-8, 2e-6, 1e-6], rel=1e-6, abs=0
    )
