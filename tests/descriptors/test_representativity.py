"""The interval of a fraction, against the fraction of the whole that an image is cut from."""

import json

import numpy as np
import pytest
from scipy import ndimage

import jrecon
from jrecon.descriptors.representativity import of_labels, scatter


def coverage(whole, shape, masked=False):
    """The share of some crops whose interval holds the whole's fraction."""
    random, hits = np.random.default_rng(0), []
    mask = np.indices(shape).sum(0) > min(shape) / 2 if masked else None
    for _ in range(150):
        sides = (1,) * (whole.ndim - len(shape)) + shape
        corner = random.integers(np.subtract(whole.shape, sides) + 1)
        low, high = scatter(
            whole[*map(slice, corner, corner + sides)].reshape(shape), mask
        ).interval
        hits.append(low <= whole.mean() <= high)
    return np.mean(hits)


@pytest.mark.parametrize(
    ("whole", "blur", "shape", "masked"),
    [
        ((900, 900), 2, (40, 60), False),
        ((1200, 1200), (1, 4), (100, 100), True),
        ((130, 130, 130), 1.5, (24, 24, 30), False),
    ],
)
def test_nine_intervals_in_ten_hold_the_materials_fraction(whole, blur, shape, masked):
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=whole), blur, mode="wrap")
    assert 0.83 < coverage(field > 0.7 * field.std(), shape, masked) < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bentheimer", "sandstone_rucker"])
def test_so_they_do_on_crops_of_a_scan(data, name):
    pores = np.load(data / "volumes" / f"{name}.npz")["labels"] == 0
    assert 0.8 < coverage(pores, (150, 150)) < 0.98


def test_white_noise_has_the_binomial_deviation_and_four_images_half_of_it():
    images = list(map(jrecon.read, np.random.default_rng(0).random((4, 200, 200)) < 0.3))
    assert of_labels(images, [1]).deviation == pytest.approx(0.21**0.5 / 400, rel=0.2)


def test_describe_gives_the_intervals_and_the_size_that_halves_them(run, disks):
    found = json.loads(run("describe in.png --descriptors two-point --json").stdout)["intervals"]
    (low, high), shape = found["fractions"][1], found["shape_to_halve"]
    assert 0.15 < low < disks.mean() < high < 0.45 and shape == [192, 192]
    assert f"{low:.3g} to {high:.3g}" in run("describe in.png --descriptors two-point").stdout
