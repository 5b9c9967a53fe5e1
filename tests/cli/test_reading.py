"""What the commands say and show of their inputs."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from labs import PLANE, VOLUME, noted
from PIL import Image as Pillow

import jrecon
from jrecon.cli import record

QUICK = "--method gaussian --shape 32x32 --max-lag 4"
FEW = "--descriptors two-point --max-lag 4"


def test_the_page_shows_how_a_scan_was_read(run):
    scan = np.random.default_rng(0).normal(80 + 90.0 * PLANE, 20).clip(1, 255).astype("u1")
    scan[:20, :30] = 0
    Pillow.fromarray(scan).save("<b>.png")
    line = f"describe <b>.png {FEW} --threshold otsu --denoise median --crop :80,: --nodata 0"
    printed = run(f"{line} --voxel-size 2um -o a.html").stdout
    page = Path("a.html").read_text()
    image, notes = noted(
        "<b>.png", threshold="otsu", denoise="median", crop=np.s_[:80, :], nodata=0
    )
    for text in ("0:80,0:128 of 96x128", "2 x 2 um", "0.0586 of the pixels"):
        assert text in page and text in printed
    assert f"{image.fractions[1]:.4f}" in page and notes.partition(" ")[2] in page
    assert "<b>" not in page and "://" not in page
    assert run(f"{line} -o a.png").exit_code == 0
    with Pillow.open("a.png") as picture:
        colours = {colour for _, colour in picture.convert("RGB").getcolors(2**24)}
    assert {(232, 89, 12), (255, 191, 204)} <= colours


def test_colours_are_shown_and_written_back(run):
    tifffile.imwrite("a.tif", 255 * PLANE, photometric="miniswhite")
    phases = json.loads(run(f"describe a.tif {FEW} --json").stdout)["phases"]
    assert phases[0] == {"value": 0, "fraction": 0.75, "colour": [255, 255, 255]}
    assert run(f"reconstruct a.tif -o b.tif {QUICK}").exit_code == 0
    with Pillow.open("b.tif") as picture:
        assert np.mean(picture.convert("L")) == 0.75 * 255


def test_max_phases_is_a_flag(run):
    np.save("a.npy", np.arange(20).repeat(40).reshape(20, 40))
    assert "--max-phases" in run(f"describe a.npy {FEW}").stderr
    found = run("describe a.npy --descriptors volume-fraction --max-phases 20 --json")
    assert len(json.loads(found.stdout)["phases"]) == 20


def test_inputs_are_checked_against_each_other(run):
    for name, pixels, size in ("a", PLANE, 1), ("inverted", 1 - PLANE, 1), ("coarse", PLANE, 4):
        jrecon.write(f"{name}.tif", pixels, spacing=size * 1e-6)
    for line, message in {
        f"reconstruct a.tif inverted.tif -o b.npy {QUICK}": "of image 2",
        f"reconstruct a.tif coarse.tif -o b.npy {QUICK}": "one voxel size",
        f"compare a.tif coarse.tif {FEW}": "4x4 um",
    }.items():
        done = run(line)
        assert done.exit_code == 2 and message in done.stderr
    for line, note in {
        f"reconstruct a.tif inverted.tif -o b.npy {QUICK} --fraction-tolerance 2": "Wrote",
        f"compare a.tif coarse.tif {FEW} --voxel-size 1um": "",
        f"compare a.tif inverted.tif {FEW}": "inverted",
        "properties a.tif coarse.tif --pore 0 --no-permeability": "4x4 um",
    }.items():
        done = run(line)
        assert done.exit_code == 0 and note in done.stderr
    with pytest.raises(jrecon.InputError, match="voxel by voxel"):
        jrecon.compare(jrecon.read("a.tif"), jrecon.read("coarse.tif"), [jrecon.TwoPoint(4)])


@pytest.mark.parametrize("descriptors", ["two-point,minkowski", "two-point-radial"])
def test_the_curves_of_describe_are_a_target(run, descriptors):
    jrecon.write("a.tif", PLANE, spacing=2e-6)
    run(f"describe a.tif --descriptors {descriptors} --max-lag 8 -o a.csv")
    target, _ = noted("a.csv", jrecon.read_two_point)
    assert target.spacing == pytest.approx((2e-6, 2e-6), rel=1e-6, abs=0)
    true = jrecon.Target.measure(PLANE, [target.terms[0].descriptor]).terms[0].value
    np.testing.assert_allclose(target.terms[0].value[0, 0, 0], true[0, 0].mean(0), atol=0.005)
    assert run(f"reconstruct a.csv -o b.npy {QUICK}").exit_code == 0
    assert "This is a curve" in run("describe a.csv").stderr


def test_a_config_without_its_command(run):
    for text in ('image = "in.png"\n', 'reference = "in.png"\n'):
        Path("a.toml").write_text(text)
        assert "`command` is missing" in run("run a.toml").stderr


def test_an_ensemble_of_stores_is_resumed(run):
    line = f"reconstruct in.png -o a.zarr {QUICK} --count 2"
    assert run(line).exit_code == 0 and "2 of 2 samples" in run(f"{line} --resume").stderr
    assert run(f"{line} --force").exit_code == 0 and jrecon.read("a_001.zarr").shape == (32, 32)


def test_the_record_of_a_cropped_scan_samples_it(run, monkeypatch):
    monkeypatch.setattr(record, "_LARGE", 1000)
    np.save("a.npy", VOLUME)
    whole, part = (record.checksum(Path("a.npy"), in_part) for in_part in (False, True))
    np.save("a.npy", 1 - VOLUME)
    runs = [
        {"record": {"sha256": {"a": one}}}
        for one in (whole, part, record.checksum(Path("a.npy"), True))
    ]
    assert [record.differences(*runs[n : n + 2]) for n in (0, 1)] == [[], ["a"]]
