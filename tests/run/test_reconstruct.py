import os
import re
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest

import jrecon
from jrecon import Annealing, Auto, Gaussian, InputError, reconstruct

METHODS = [Gaussian(), Annealing(), Auto()]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_sample_i_depends_on_the_key_and_i_alone(disks, key, method):
    def samples(key, **options):
        return reconstruct(disks, (24, 30), method=method, key=key, **options).samples

    together = samples(key, count=3, batch_size=3)
    assert together.dtype == np.uint8 and together.shape == (3, 24, 30)
    np.testing.assert_array_equal(samples(key, count=2, batch_size=1), together[:2])
    assert len({sample.tobytes() for sample in together}) == 3
    assert not np.array_equal(samples(jax.random.key(1))[0], together[0])


@pytest.mark.slow
def test_nothing_is_compiled_again_for_another_key_or_reference(disks, key, caplog):
    # No other test has this crop, so its grains are fitted here and not taken from a cache.
    disks = disks[3:, 3:]
    reconstruct(disks, (24, 30), key=key)
    other = jax.random.key(5)
    with jax.log_compiles():
        reconstruct(disks.T, (24, 30), key=other)
        assert "Compiling" not in caplog.text
        reconstruct(disks, (24, 31), key=key, method=Gaussian())
        assert "Compiling" in caplog.text


def test_streaming_does_not_keep_samples(disks, key):
    samples = jrecon.stream(disks, (256, 256), method=Gaussian(), count=300, key=key)
    first = next(samples).samples
    tracemalloc.start()
    live = [len(jax.live_arrays()) for _ in samples]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Each core has a few arrays under way.
    allowed = 15 * os.cpu_count()
    assert len(live) == 299 and max(live) <= live[0] + allowed and peak < allowed * first.nbytes


def test_progress_rises_to_one(disks, key):
    shares = []
    reconstruct(disks, (24, 30), key=key, count=2, batch_size=1, progress=shares.append)
    assert shares == sorted(shares) and shares[-1] == 1


def test_one_method_starts_another(disks, key):
    def first_energy(start):
        return reconstruct(disks, method=Annealing(max_steps=0), start=start, key=key).energy[0, 0]

    assert first_energy(Gaussian()) < 0.2 * first_energy(None)


@pytest.mark.slow
def test_x64_works_and_importing_changes_no_setting():
    script = """
import jax
before = dict(jax.config.values)
import jrecon
[getattr(jrecon, name) for name in jrecon.__all__]
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
image = jrecon.synthetic.three_phase_spheres((64, 64), radius=3, key=key)
kinds = [jrecon.TwoPoint(4), jrecon.LinealPath(4), jrecon.ChordLength(4), jrecon.Patterns(1)]
flips = jrecon.Annealing(moves="flip", max_steps=2)
for reference, descriptors, method in [
    (image, kinds, jrecon.Auto(effort=0.1)),
    (image, [jrecon.TwoPointCluster(3), jrecon.Minkowski()], flips),
    (image, kinds, jrecon.Gradient(max_steps=1)),
    (image > 0, kinds[:1], jrecon.StablePhase(jrecon.Annealing(max_steps=2), levels=2)),
]:
    target = jrecon.Target.measure(reference, descriptors)
    result = jrecon.reconstruct(target, (24, 26), method=method, key=key)
    assert abs(result.energy[0, -1] / target.energy(result.samples[0]) - 1) < 1e-3
sampler = jrecon.Auto().build(jrecon.Target.measure(image, kinds), (24, 26))
assert jax.eval_shape(sampler.sample, key).dtype == "uint8"
jrecon.reconstruct(image, method=jrecon.Patches(), key=key)
for spectrum in ("clip", "iterative"):
    jrecon.reconstruct(image, method=jrecon.Gaussian(spectrum=spectrum), key=key)
"""
    done = subprocess.run(
        [sys.executable, "-W", "error::FutureWarning", "-c", script], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (10**5,) * 3}, "fit in memory"),
        ({"count": 10**9}, "jrecon.stream"),
        ({"shape": (64,)}, "2 or 3 sides"),
        ({"shape": (64, 0)}, "at least 2"),
        ({"count": 0}, "count"),
        ({"key": 0}, "jax.random.key"),
        ({"method": "gaussian"}, "method is an object"),
        ({"method": Gaussian(), "start": np.zeros((96, 96), int)}, "no start image"),
        ({"reference": "slice.png"}, "jrecon.read"),
        ({"reference": np.indices((8, 8, 8))[0] % 2, "shape": (8, 8)}, "3D reference"),
    ],
)
def test_bad_input(disks, key, options, message):
    with pytest.raises(InputError, match=message):
        reconstruct(**{"reference": disks, "key": key, **options})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "kernels"), [(1, ["advance", "begin", "draw"]), (2, 3 * ["over_samples"])]
)
def test_a_kernel_that_is_compiled_ahead_is_not_compiled_again(disks, key, caplog, count, kernels):
    method = jrecon.Pipeline(Gaussian(), jrecon.Gradient(max_steps=2))
    target = jrecon.Target.measure(disks, [jrecon.TwoPoint(3)])
    with caplog.at_level("DEBUG", "jax._src.dispatch"):
        reconstruct(target, (10, 11), method=method, count=count, batch_size=count, key=key)
    compiled = re.findall(
        r"Finished XLA compilation of jit\((draw|begin|advance|over_samples)\)", caplog.text
    )
    assert sorted(compiled) == kernels
