import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute import divide, pair_tally, random_labels
from hypothesis import given, strategies as st

import jrecon
from jrecon.descriptors import counting, two_point, volume_fraction

DIAGONALS = {
    2: [(1, 1), (1, -1)],
    3: [(0, 1, 1), (0, 1, -1), (1, 0, 1), (1, 0, -1), (1, 1, 0), (1, -1, 0)],
}


def brute_two_point(first, second, max_lag, directions, periodic, mask):
    ndim = first.ndim
    if directions in ("axes", "diagonals"):
        steps = np.eye(ndim, dtype=int) if directions == "axes" else np.array(DIAGONALS[ndim])
        return [
            [divide(*pair_tally(first, second, r * s, periodic, mask)) for r in range(max_lag + 1)]
            for s in steps
        ]
    lags = list(itertools.product(range(-max_lag, max_lag + 1), repeat=ndim))
    tallies = np.array([pair_tally(first, second, lag, periodic, mask) for lag in lags])
    if directions == "map":
        return np.reshape([divide(*tally) for tally in tallies], (2 * max_lag + 1,) * ndim)
    shell = np.rint(np.linalg.norm(lags, axis=1))
    return [divide(*tallies[shell == r].sum(0)) for r in range(max_lag + 1)]


@pytest.mark.slow
@pytest.mark.parametrize("directions", ["axes", "diagonals", "radial", "map"])
@given(
    shape=st.lists(st.integers(4, 37), min_size=2, max_size=2) | st.sampled_from([[5, 9, 4]]),
    periodic=st.booleans(),
    masked=st.booleans(),
    seed=st.integers(0, 99),
)
def test_matches_brute_force(directions, shape, periodic, masked, seed):
    labels = random_labels(shape, 3, seed)
    mask = random_labels(shape, 4, seed + 1) > 0 if masked else None
    first, second = labels == 0, labels == 2
    found = two_point(first, 3, periodic, other=second, directions=directions, mask=mask)
    expected = brute_two_point(first, second, 3, directions, periodic, mask)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_lags_up_to_the_side():
    image = random_labels((40, 70), 2, 0) == 1
    for periodic in (False, True):
        expected = brute_two_point(image, image, 39, "diagonals", periodic, None)
        found = two_point(image, 39, periodic, directions="diagonals")
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_known_values_of_berea(berea):
    found = two_point(berea.labels == 0, max_lag=32, periodic=False)[0, [0, 1, 8, 32]]
    np.testing.assert_allclose(found, [0.196575, 0.174499, 0.079783, 0.034069], atol=1e-6)


def test_closed_form_of_overlapping_disks(key):
    radius = 8
    void = jrecon.synthetic.overlapping_spheres((1024, 1024), radius=radius, key=key) == 0
    x = np.minimum(jrecon.TwoPoint(24, directions="radial").distances(2) / (2 * radius), 1)
    union = 2 - 2 / np.pi * (np.arccos(x) - x * np.sqrt(1 - x**2))
    found = two_point(void, 24, True, directions="radial")
    np.testing.assert_allclose(found, void.mean() ** union, atol=0.003)


@pytest.mark.parametrize("directions", ["axes", "radial"])
def test_relaxed_image_agrees_and_has_the_right_gradient(directions):
    crisp = random_labels((9, 11), 2, 0) == 1

    def measure(image):
        return two_point(image, 4, directions=directions)

    np.testing.assert_allclose(measure(crisp.astype(np.float32)), measure(crisp), atol=1e-6)
    soft, push = np.random.default_rng(0).random((2, 9, 11), np.float32)
    slope = jnp.vdot(jax.grad(lambda image: measure(image).sum())(soft), push)
    difference = (measure(soft + 0.1 * push) - measure(soft - 0.1 * push)).sum() / 0.2
    np.testing.assert_allclose(slope, difference, rtol=1e-3)


def test_works_under_jit_and_vmap():
    images = random_labels((3, 12, 14), 2, 0)
    found = jax.jit(jax.vmap(lambda image: two_point(image, 5)))(images)
    np.testing.assert_allclose(found, [two_point(image, 5) for image in images], atol=1e-7)


def test_masked_pixels_have_no_effect():
    image = random_labels((16, 16), 2, 0).astype(np.float32)
    mask = random_labels((16, 16), 3, 1) > 0
    spoilt = np.where(mask, image, np.nan)
    np.testing.assert_array_equal(two_point(spoilt, 4, mask=mask), two_point(image, 4, mask=mask))
    assert volume_fraction(spoilt, mask=mask) == pytest.approx(image[mask].mean())


def test_counts_are_exact_beyond_float32():
    image = np.ones((1, 4200, 4200), bool)
    image[0, 7, 7] = False
    counts = jrecon.TwoPoint(1).counts(jnp.asarray(image), True)
    assert counts[0, 0, 0].tolist() == [4200**2 - 1, 4200**2 - 2]


@pytest.mark.slow
def test_counts_do_not_overflow_int32():
    words = jnp.full(2**26 + 2**10, 0xFFFFFFFF, jnp.uint32)
    assert float(jax.jit(counting.total)(words)) == 2**31 + 2**15


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: two_point(np.ones((8, 20), bool), 8), "at most 7"),
        (lambda: two_point(np.ones((8, 8), bool), -1), "whole number"),
        (lambda: two_point(np.ones(8, bool), 2), "2D or 3D"),
        (lambda: two_point(np.full((8, 8), 255), 2), "from 0 to 1"),
        (lambda: two_point(np.ones((8, 8), bool), 2, mask=np.ones((4, 4))), "shape of its image"),
        (lambda: jrecon.TwoPoint(directions="radail"), "Did you mean 'radial'"),
        (lambda: jrecon.TwoPoint(2, phases=2)(np.ones((2, 8, 8), bool)), "labels are 0 to 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jrecon.InputError, match=message):
        call()
