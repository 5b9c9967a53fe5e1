"""`--pore` and `--match` on the command line."""

import functools
import json
import operator
import re
from pathlib import Path

import numpy as np
import pytest

import jrecon

MAKE = "reconstruct in.png -o out.npy --shape 28x30x32 --method gaussian --descriptors two-point"


@pytest.mark.slow
def test_a_match_is_reported_recorded_and_repeated(run):
    flags = "--max-lag 10 --pore 255 --voxel-size 2um --match formation-factor=,12,"
    made = run(f"{MAKE} {flags} --match permeability=500mD,, --json")
    (sample,) = json.loads(made.stdout)["samples"]
    assert [(x["name"], x["axis"], x["met"]) for x in sample["steering"]] == [
        ("formation_factor", 1, True),
        ("permeability", 0, True),
    ]
    assert "against 500 asked for" in made.stderr and min(sample["connected"]) > 0.7
    found = json.loads(run("properties out.npy --pore 255 --voxel-size 2um --json").stdout)
    assert found["permeability_md"] == pytest.approx(500, rel=0.1)
    assert run("run out.npy.toml -o again.npy").exit_code == 0
    Path("own.toml").write_text(
        'reference = "in.png"\noutput = "own.npy"\nshape = [28, 30, 32]\nmethod = "gaussian"\n'
        'descriptors = ["two-point"]\nmax_lag = 10\npore = 255\nvoxel_size = "2um"\n'
        '[match]\nformation_factor = ["", 12, ""]\npermeability = "500mD,,"\n'
    )
    assert run("run own.toml").exit_code == 0
    for name in ("again.npy", "own.npy"):
        np.testing.assert_array_equal(np.load(name), np.load("out.npy"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--match tortuosity=2", "name the pore"),
        ("--pore 0 --match tortuosity", "each property once"),
        ("--pore 0 --match permeability=850", "ends in mD"),
        ("--pore 0 --match formation-factor=1", "No structure"),
        ("--pore 7", "among the image's pixel values"),
        ("--symmetry-axis y --orthogonal", "for one slice"),
    ],
)
def test_a_mistake_leaves_nothing_behind(run, flags, message):
    made = run(f"{MAKE} {flags}")
    assert made.exit_code == 2 and message in made.stderr and not list(Path().glob("out*"))


def slits():
    for name, width in (("a", 10), ("b", 20)):
        np.save(
            name, np.pad(np.zeros((8, width), "u1"), [(0, 0), (10, 30 - width)], constant_values=9)
        )


def test_properties_of_many_files_along_all_axes(run):
    slits()
    line = "properties a.npy b.npy --pore 0 --axis all"
    found = json.loads(run(f"{line} --json").stdout)
    factors = [
        (x["file"], x["axis"], x["formation_factor"] and round(x["formation_factor"], 2))
        for x in found["results"]
    ]
    assert factors == [("a.npy", 0, 4), ("a.npy", 1, None), ("b.npy", 0, 2), ("b.npy", 1, None)]
    expected = {"mean": 3, "deviation": 2**0.5, "lowest": 2, "highest": 4}
    assert found["summary"]["formation factor, axis 0"] == pytest.approx(expected, rel=1e-3)
    assert "1.414" in run(line).stdout


def test_compare_adds_transport_and_shows_the_connected_pores(run):
    slits()
    line = "compare b.npy a.npy b.npy --pore 0 --descriptors two-point --max-lag 2"
    table = json.loads(run(f"{line} --json -o page.html").stdout)["transport"]
    row = table["permeability (voxel^2), axis 0"]
    assert row["reference"] == row["highest"] == pytest.approx(0.5 * 20**2 / 12, rel=0.02)
    assert table["connected share, axis 1"]["mean"] == 0 and not row["estimated"]
    page = Path("page.html").read_text()
    assert "formation factor, axis 0" in page and "The connected pores" in page
    text = run(f"{line} --no-permeability").stdout
    assert "tortuosity, axis 0" in text and "permeability" not in text


def test_a_slice_is_set_beside_volumes_by_its_estimate(disks):
    volume = np.stack([disks[:12, :12]] * 8)
    found = jrecon.compare(disks, volume, [jrecon.TwoPoint(2)], pore=1, permeability=False)
    row = found.transport["formation factor, axis 0"]
    assert row["estimated"] and row["interval"][1] > row["reference"] > row["interval"][0]
    assert row["reference"] > 1 / disks.mean() and "(estimate), 90%: " in found.html()
    assert row["mean"] == pytest.approx(1 / volume.mean(), rel=1e-3)
    assert found.transport["connected share, axis 0"]["reference"] is None


def test_a_filler_in_a_polymer_is_printed_with_its_digits(run):
    np.save("layers", np.indices((12, 14))[0] // 6)
    line = "properties layers.npy --conductivity 0=1e-12,1=100"
    assert re.search(r"\n0 +2\.00+e-12 +<", run(line).stdout)
    found = json.loads(run(f"{line} --json").stdout)
    assert found["converged"] and 0 < found["errors"]["conductivity"][0][0] < 2e-15


def test_a_scan_gets_a_note_unless_its_faces_are_fixed(run):
    rows, columns = np.indices((7, 6))
    np.save("strip", 1 * (abs(columns - 0.6 * rows - 0.5) < 1.2))
    np.save("strip", np.kron(np.load("strip.npy"), np.ones((2, 2), int)))
    line = "properties strip.npy --conductivity 0=0,1=1"
    assert "--boundary fixed" in run(line).stderr
    made = run(f"{line} --boundary fixed --pore 1 --json")
    found = json.loads(made.stdout)
    assert found["conductivity"][0][0] == pytest.approx(1 / found["formation_factor"], 1e-3)
    assert found["boundary"] == "fixed" and "Note" not in made.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "path", "right"),
    [
        ("square_inclusion.npy --conductivity 0=1e-14,1=1e4", ("conductivity", 0, 0), 1.722e-14),
        ("square_inclusion.npy --conductivity 0=1,1=1e6", ("conductivity", 0, 0), 1.722),
        ("layers_3d.npy --young 0=1MPa,1=200GPa --poisson 0=0.49,1=0.3", ("shear", 2), 0.671e6),
        (
            "slanted_strip.npy --conductivity 0=0,1=1 --boundary fixed",
            ("conductivity", 0, 0),
            0.119,
        ),
        ("round_plug.npy --pore 1 --nodata 2", ("formation_factor",), 4),
    ],
)
def test_known_values(run, data, monkeypatch, line, path, right):
    monkeypatch.chdir(data / "faults")
    found = functools.reduce(
        operator.getitem, path, json.loads(run(f"properties {line} --json").stdout)
    )
    assert found == pytest.approx(right, rel=2e-3, abs=0)


@pytest.mark.parametrize(("pore", "size"), [(255, 1), (0, 2e-6)])
def test_a_volume_from_a_slice_comes_with_the_materials_intervals(run, pore, size):
    flags = f"--max-lag 10 --pore {pore} --json" + f" --voxel-size {size}m" * (size != 1)
    made = run(f"{MAKE} {flags}")
    intervals = json.loads(made.stdout)["samples"][0]["intervals"]
    low, high = intervals["formation_factor"]
    assert 1 < low < high < 10 * low and "90% confidence" in made.stderr
    assert (
        1e-3 < intervals["permeability"][0] / size**2 < intervals["permeability"][1] / size**2 < 30
    )
