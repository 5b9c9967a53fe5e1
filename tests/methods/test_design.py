"""A composite's properties as terms of a target, and as values to match."""

import json
from pathlib import Path

import numpy as np
import pytest

import jrecon
from jrecon import Conductivity, InputError, Stiffness, Target, effective_properties, physics

SHAPE = 64, 60


@pytest.fixture(scope="module")
def statistics(disks):
    return Target.measure(disks, [jrecon.TwoPoint(8)])


@pytest.mark.slow
def test_a_property_is_a_descriptor(three_phases, tmp_path):
    kinds = [Conductivity([1, 0, 9]), Stiffness([3, 0, 70], [0.3, 0, 0.2])]
    jrecon.save(tmp_path / "a.npz", Target.measure(labels := three_phases[:30, :34], kinds))
    target = jrecon.load(tmp_path / "a.npz")
    found = effective_properties(
        labels, conductivity=[1, 0, 9], young=[3, 0, 70], poisson=[0.3, 0, 0.2]
    )
    for term, tensor in zip(target.terms, (found.conductivity, found.stiffness), strict=True):
        np.testing.assert_allclose(term.value, tensor, atol=0.01 * tensor.max())
    assert [term.descriptor for term in target.terms] == kinds
    assert target.energy(labels) < 1e-9 < target.energy(labels.T)


@pytest.mark.slow
def test_gradients_reach_a_wanted_tensor_on_the_crisp_image(statistics, key):
    wanted, material = np.array([[2.1, 0.1], [0.1, 1.7]]), Conductivity([1, 10])
    options = {"fractions": statistics.fractions, "ndim": 2, "weights": [30]}
    target = statistics.merge(Target.from_values([material], [wanted], **options))
    (sample,) = jrecon.reconstruct(target, SHAPE, key=key, method=jrecon.Gradient()).samples
    np.testing.assert_allclose(physics.conductivity(1.0 + 9 * sample), wanted, atol=0.045)
    for descriptor, value in (material, 5 * np.eye(2)), (Stiffness([1, 10], 0.3), 9 * np.eye(3)):
        with pytest.raises(InputError, match="At these fractions"):
            Target.from_values([descriptor], [value], **options)


@pytest.mark.slow
def test_both_are_matched_from_the_command_line(run):
    phases = "--conductivity 0=1,255=10 --young 0=3GPa,255=30000MPa --poisson 0.3"
    line = f"reconstruct in.png -o a.npy --shape 64x60 --method gaussian --max-lag 8 {phases}"
    done = run(f"{line} --match conductivity=2.1, --match young=6.4GPa, --json")
    assert [one["met"] for one in json.loads(done.stdout)["samples"][0]["steering"]] == [True] * 2
    found = json.loads(run(f"properties a.npy {phases} --json").stdout)
    assert found["conductivity"][0][0] == pytest.approx(2.1, 0.03)
    assert found["young"][0] == pytest.approx(6.4e9, 0.03) and found["converged"]
    assert run("run a.npy.toml -o b.npy").exit_code == 0
    assert Path("a.npy").read_bytes() == Path("b.npy").read_bytes()
    for match, message in {
        "conductivity=3.5 --match young=6GPa": "on all axes alike",
        "conductivity=2 --match young=60GPa": "No structure",
        "conductivity=2 --match young=6": "in both",
        "conductivity=2": "--young is for",
    }.items():
        assert message in run(f"{line} --force --match {match}").stderr
    assert "phases' own" in run("reconstruct in.png -o c.npy --match young=3GPa").stderr


def test_a_stiffness_is_matched_beside_the_pores_transport(statistics, key):
    material = Stiffness([10, 1], 0.3)
    match = {"formation_factor": [10, None, None], material: [None, 5.7, None]}
    options = {"method": jrecon.Gaussian(), "pore": 1, "match": match, "key": key}
    result = jrecon.reconstruct(statistics, (28, 30, 32), **options)
    young = effective_properties(result.samples[0], young=[10, 1], poisson=0.3).young
    assert all(one.met for one in result.steering[0]) and young[1] == pytest.approx(5.7, 0.03)
    assert result.energy[0, -1] < result.energy[0, 0]


def test_properties_prints_tensors_bounds_interfaces_and_drainage(run, three_phases):
    jrecon.write("a.tif", three_phases[:30, :34], spacing=2e-6)
    line = "properties a.tif --young 0=0,1=3GPa,2=70GPa --poisson 1=0.3,2=0.2 --interfaces"
    printed = run(f"{line} --pore 0 --drainage --no-permeability").stdout
    for words in (
        "stiffness (GPa), plane strain",
        "Hashin-Shtrikman",
        "0 | 1 | 2",
        "pressure (kPa)",
    ):
        assert words in printed
    Path("a.toml").write_text(
        'command = "properties"\nimage = ["a.tif", "a.tif"]\n[conductivity]\n0 = 1\n1 = 1\n2 = 1'
    )
    summary = json.loads(run("run a.toml --json").stdout)["summary"]
    assert summary["conductivity, axis 1"]["mean"] == pytest.approx(1)
    for flags in ("--young 0=1,1=3GPa,2=4GPa --poisson 0.3", "--conductivity 1,2,3", "--drainage"):
        assert run(f"properties a.tif {flags}").exit_code == 2
