import os
import subprocess
import sys
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest

import jrecon
from jrecon import Gaussian, InputError, synthetic
from jrecon._targets.measurement import correlation_lengths, pooled_fractions
from jrecon._targets.variants import Variants, blended

RANGES = {"fraction": (0.1, 0.6), "scale": (0.5, 2), "method": Gaussian()}


def contents(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda n, x: found.update({n: x[()]} if isinstance(x, h5py.Dataset) else {})
        )
    return found


def length(images):
    return correlation_lengths(images, 1 / np.e).mean()


@pytest.fixture(scope="module")
def materials(key):
    each = (
        synthetic.overlapping_spheres((256, 256), radius=r, fraction=0.3, key=key) for r in (4, 10)
    )
    return list(map(jrecon.read, each))


@pytest.mark.parametrize(("fraction", "scale"), [(0.1, 1), (0.6, 0.5), (0.3, 2)])
def test_a_variant_has_its_fraction_and_its_length(materials, fraction, scale):
    variants, random = Variants(materials[0], 1, (0.1, 0.6)), np.random.default_rng(0)
    (image,) = blended([variants], np.ones(1), fraction, scale, random)
    assert image.fractions[1] == pytest.approx(fraction, abs=1e-4)
    assert length([image]) == pytest.approx(scale * length(materials[:1]), rel=0.08)


def test_the_variant_at_the_reference_s_own_values_is_the_reference(three_phases):
    image = jrecon.read(three_phases)
    own = float(image.fractions[2])
    (same,) = blended(
        [Variants(image, 2, (own, own))], np.ones(1), own, 1, np.random.default_rng(0)
    )
    np.testing.assert_array_equal(same.labels, three_phases)


def test_a_blend_has_the_weighted_interface_of_its_materials(materials):
    def interface(images):
        return jrecon.Target.measure(images, [jrecon.Contacts()]).terms[0].value.mean()

    variants, random = [Variants(x, 1, (0.3, 0.3)) for x in materials], np.random.default_rng(0)
    images = blended(variants, np.array([0.25, 0.75]), 0.3, 1, random)
    assert pooled_fractions(images)[1] == pytest.approx(0.3, abs=1e-4)
    wanted = 0.25 * interface(materials[:1]) + 0.75 * interface(materials[1:])
    assert interface(images) == pytest.approx(wanted, rel=0.05)


@pytest.mark.slow
def test_labels_are_those_of_the_samples_and_nothing_compiles_twice(materials, key, tmp_path):
    compiled, seen = [], []

    def listen(event, seconds, **details):
        compiled.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    solved = {"conductivity": {0: 1, 1: 10}, "young": {0: 1, 1: 5}, "poisson": 0.3}
    given = {"count": 12, "pore": 1, "progress": lambda share: seen.append(sum(compiled))}
    path = jrecon.dataset(
        materials, tmp_path / "a.h5", (48, 48), key=key, **RANGES, **solved, **given
    )
    jax.monitoring.unregister_event_duration_listener(listen)
    found = contents(path)
    assert seen[0] == seen[-1] and os.listdir(tmp_path) == ["a.h5"]
    np.testing.assert_allclose(
        found["samples"].mean((1, 2)), found["parameters/fraction"], atol=1e-3
    )
    assert found["parameters/blend"].shape == (12, 2) and len(set(found["seeds"])) == 12
    own = jrecon.effective_properties(found["samples"][7], **solved)
    np.testing.assert_allclose(found["labels/conductivity"][7], own.conductivity, 1e-4)
    np.testing.assert_allclose(found["labels/stiffness"][7], own.stiffness, 1e-3)
    flow = jrecon.properties(found["samples"][7], pore=1, axis=1)
    assert found["labels/permeability"][7, 1] == pytest.approx(flow.permeability)


@pytest.mark.slow
def test_a_run_that_is_cut_off_goes_on_to_the_same_file(disks, key, tmp_path):
    def make(name, count=9, **given):
        return jrecon.dataset(
            disks, tmp_path / name, (32, 32), key=key, count=count, **RANGES, **given
        )

    def stop(share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        make("a.h5", progress=stop, checkpoint_interval=0)
    with pytest.raises(InputError, match="other settings"):
        make("a.h5", count=8)
    os.truncate(tmp_path / "a.h5.checkpoint" / "shard-0.npz", 100)
    shares = []
    with pytest.warns(jrecon.JreconWarning, match="start again"):
        resumed = contents(make("a.h5", progress=shares.append))
    assert len(shares) == 5 and not (tmp_path / "a.h5.checkpoint").exists()
    for name, rows in contents(make("b.h5", count=12)).items():
        np.testing.assert_array_equal(resumed[name], rows[:9])


@pytest.mark.slow
def test_the_command_gives_the_same_file_on_several_devices(run):
    line = "dataset in.png --shape 8x24x24 --count 6 --method gaussian --fraction 0.2:0.4 --pore 0"
    assert run(f"{line} -o a.h5").exit_code == 0
    assert "finished already" in run(f"{line} -o a.h5 --resume").stderr
    words = [sys.executable, "-m", "jrecon", "run", "a.h5.toml", "-o", "b.h5"]
    subprocess.run(words, check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"})
    np.testing.assert_array_equal(contents("a.h5")["samples"], contents("b.h5")["samples"])


@pytest.mark.slow
def test_a_formula_is_a_reference_too(key, tmp_path):
    debye = jrecon.Target.from_formula(lambda r: 0.09 + 0.21 * np.exp(-r / 4), ndim=2)
    found = contents(
        jrecon.dataset(debye, tmp_path / "a.h5", (48, 48), key=key, count=2, method=Gaussian())
    )
    np.testing.assert_allclose(found["labels/fractions"], [[0.7, 0.3]] * 2, atol=1e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o a.npz", "extension"),
        ("-o a.h5 --fraction 0.4:0.1", "lowest and the highest"),
        ("-o a.h5 --fraction 10:40", "below 1"),
        ("-o a.h5 --scale 0.05:1", "too small to measure"),
        ("-o a.h5 --phase 7", "pixel values"),
        ("-o a.h5 --conductivity 0=1", "255"),
    ],
)
def test_a_mistake_is_refused_and_writes_nothing(run, flags, message):
    before, done = set(Path().iterdir()), run(f"dataset in.png {flags}")
    assert done.exit_code == 2 and message in done.stderr and set(Path().iterdir()) == before
