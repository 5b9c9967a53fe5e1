import csv
import json
from pathlib import Path

import numpy as np
import pytest

import jrecon
from jrecon import Gaussian, InputError, physics


def test_white_noise_scatters_as_the_closed_form_says():
    noises, name = np.random.default_rng(0).random((9, 512, 512)) < 0.2, "fraction of 1"
    found = [physics.scatter_by_size(noise.astype(np.uint8)) for noise in noises]
    variances = np.mean([one.deviation[name] ** 2 for one in found], 0)
    np.testing.assert_allclose(variances[:4] ** 0.5, 0.4 / found[0].sides[:4], rtol=0.15)
    # The deviation over the mean is 2 / side.
    sides = [one.side_for(name, 0.05) for one in found]
    counts = [one.count_for(name, 0.01, 64**2) for one in found]
    assert np.median(sides) == pytest.approx(1.96 * 2 / 0.05, rel=0.1)
    assert np.median(counts) == pytest.approx((1.96 * 2 / 64 / 0.01) ** 2, rel=0.2)


def test_windows_may_be_all_pore_or_all_solid_and_avoid_the_mask():
    layers = np.repeat(np.arange(64) // 16 % 2, 64).reshape(64, 64).astype(np.uint8)
    found = physics.scatter_by_size(layers, pore=1, axis="all", permeability=False)
    np.testing.assert_allclose(
        found.mean["1 / formation factor, axis 1"], found.mean["porosity"], atol=0.01
    )
    assert found.mean["1 / formation factor, axis 0"][[0, -1]].tolist() == [0.5, 0]
    mask = np.broadcast_to(np.arange(64) < 32, (64, 64))
    masked = physics.scatter_by_size(jrecon.Image(layers, np.arange(2), None, mask))
    assert masked.windows[0] == 32
    with pytest.raises(InputError, match="larger image"):
        physics.scatter_by_size(layers[:18, :18])


@pytest.mark.slow
def test_the_command_prints_and_writes_sizes(run):
    line = "properties in.png --conductivity 0=1,255=10 --sizes --precision 0.1"
    assert "To 10%, it takes one sample of side" in run(line + " -o sizes.png").stdout
    report = json.loads(run(line + " -o sizes.csv --json").stdout)
    rows = list(csv.DictReader(Path("sizes.csv").read_text().splitlines()))
    assert [float(row["mean"]) for row in rows] == [row["mean"] for row in report["sizes"]]
    assert report["needed"]["conductivity, axis 0"]["side"] > 48
    assert Path("sizes.png").stat().st_size > 10_000


def test_a_table_has_a_row_for_each_file(run, disks):
    np.save("=b.npy", 255 * disks[:48])
    run("properties in.png =b.npy --pore 0 --no-permeability -o table.csv")
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    assert [row["file"] for row in rows] == ["in.png", "'=b.npy"]
    assert float(rows[1]["porosity"]) == pytest.approx(1 - disks[:48].mean())
    assert float(rows[0]["formation factor, axis 0"]) > 1


def test_solvers_answer_for_each_sample_of_a_result(disks, key):
    result = jrecon.reconstruct(255 * disks, (32, 32), method=Gaussian(), count=3, key=key)
    solves = [
        lambda x: jrecon.effective_properties(x, conductivity={0: 1, 255: 5}),
        lambda x: physics.drainage(x, pore=0),
        physics.interfaces,
    ]
    for solve in solves:
        found = solve(result)
        assert len(found) == 3 and repr(found[2]) == repr(solve(result.image(2))) != repr(found[0])
