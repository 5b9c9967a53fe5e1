import json
import warnings

import jax
import numpy as np
import pytest

import jrecon
from jrecon import Gaussian, JreconWarning, Target, reconstruct, synthetic
from jrecon._targets.likeness import Likeness
from jrecon._targets.trend import trend_note


def misses(reference, sample, images=True):
    target = Target.measure(reference, [jrecon.TwoPoint(32)])
    target = target.to_3d() if sample.ndim == 3 else target
    likeness = Likeness(target, target.source if images else None, sample.shape)
    return {miss.measure for miss in likeness.misses(sample)}


def spheres(shape, seed, radius=4, fraction=0.3):
    key = jax.random.key(seed)
    return synthetic.overlapping_spheres(shape, radius=radius, fraction=fraction, key=key)


def ramp(shape=(128, 128)):
    noise = synthetic._smooth_noise(shape, 2, np.random.default_rng(0))
    return (noise / noise.std() < np.linspace(-1, 0.6, shape[0])[:, None]).astype(np.uint8)


@pytest.mark.parametrize("images", [True, False])
def test_each_measure_is_found_off_by_itself(images):
    reference = spheres((256, 256), 0)
    assert misses(reference, spheres((256, 256), 1), images) == set()
    assert "fraction" in misses(reference, spheres((256, 256), 1, fraction=0.36), images)
    assert misses(reference, spheres((256, 256), 1, radius=2), images) == {
        "interface",
        "correlation length",
    }
    speckled = reference ^ (np.random.default_rng(0).random(reference.shape) < 0.02)
    assert misses(reference, speckled, images) == {"interface"}


def test_a_volume_is_like_its_own_slices():
    volume = spheres((40, 160, 160), 0)
    slices = list(volume[::8])
    assert misses(slices, volume) == set()
    assert "interface" in misses(slices, volume[::3])


def test_a_pattern_that_is_missed_gets_a_note_and_one_warning(key):
    board = (np.indices((128, 128)) // 8).sum(0) % 2
    with pytest.warns(JreconWarning, match="unlike the reference") as warned:
        result = reconstruct(board, method=Gaussian(), count=3, key=key)
    assert sum("unlike" in str(one.message) for one in warned) == 1
    assert all("diagonal" in note and "default method" in note for (note,) in result.notes)


def test_small_samples_and_lost_phases_are_told_their_remedy(run, key):
    report = json.loads(
        run("reconstruct in.png -o a.npy --shape 8x8 --method gaussian --json").stdout
    )
    assert "smaller than the material's features" in report["samples"][0]["notes"][0]
    specks = np.zeros((128, 128), np.uint8)
    specks[20:22, 30:32] = specks[90:92, 70:72] = 1
    whole, small = (reconstruct(specks, (n, n), method=Gaussian(), key=key) for n in (128, 24))
    assert whole.samples.sum() == 8 and "2,048 voxels" in small.notes[0][0]


def test_a_trend_is_noted_by_describe_and_reconstruct(run):
    np.save("ramp.npy", image := ramp())
    ends = f"from {image[:32].mean():.2f} to {image[96:].mean():.2f} down the image"
    for line in ("describe ramp.npy", "reconstruct ramp.npy -o a.npy --method gaussian"):
        done = run(line + " --json")
        assert all(ends in text and "`grade`" in text for text in (done.stderr, done.stdout))
    assert "across the image" in trend_note([jrecon.read(image.T)])
    assert not any(trend_note([jrecon.read(spheres((96, 96), seed, 6))]) for seed in range(30))


@pytest.mark.slow
@pytest.mark.large
@pytest.mark.parametrize("name", ["berea_slice.png", "sofc_2d.tif", "li2018_composite.npy"])
def test_good_samples_of_real_images_get_no_note(data, key, name):
    with warnings.catch_warnings(action="ignore"):
        image = jrecon.read(data / name)
    assert reconstruct(image, (128, 128), count=2, key=key).notes == ((), ())


@pytest.mark.slow
@pytest.mark.large
@pytest.mark.parametrize("method", [jrecon.Auto(), Gaussian()], ids=lambda method: method.name)
def test_a_thin_slab_keeps_the_long_lags_in_its_plane(key, method):
    reference = spheres((384, 384), 0, radius=8)
    result = reconstruct(reference, (3, 192, 192), method=method, count=4, key=key)

    def at_lag_8(image):
        return np.corrcoef(image[..., 8:].ravel(), image[..., :-8].ravel())[0, 1]

    assert at_lag_8(result.samples) == pytest.approx(at_lag_8(reference), abs=0.05)
    assert not any(result.notes)
