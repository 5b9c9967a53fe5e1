import jax
import numpy as np
import pytest
from brute import pair_tally, random_labels
from scipy.ndimage import gaussian_filter

import jrecon
from jrecon import InputError, Target, TwoPoint
from jrecon.descriptors import lags, two_point
from jrecon.descriptors.interpolation import LagTable, interpolate


@pytest.fixture(scope="module")
def stretched():
    noise = np.random.default_rng(0).standard_normal((160, 160, 160))
    return gaussian_filter(noise, (1, 2, 3.5), mode="wrap") > 0.02


def cuts(volume, index=50):
    return [volume.take(index, axis) for axis in range(3)]


def test_pooling_adds_counts_before_dividing():
    images = [random_labels((8, 9), 2, 0), random_labels((30, 20), 2, 1, block=3)]
    target = Target.measure(images, [TwoPoint(3, phases=1)])
    hits, trials = np.sum([pair_tally(im == 1, im == 1, (3, 0), False) for im in images], 0)
    assert target.terms[0].value[0, 0, 0, 3] == pytest.approx(hits / trials)
    assert target.fractions[1] == pytest.approx(sum(map(np.sum, images)) / (72 + 600))


def test_pooled_images_share_labels_by_value():
    full = random_labels((12, 12), 3, 0) * 100
    target = Target.measure([np.maximum(full, 100), full], [TwoPoint(2)])
    assert target.values.tolist() == [0, 100, 200]
    assert target.fractions[0] == pytest.approx(np.mean(full == 0) / 2)


def test_a_masked_scale_bar_changes_nothing(disks):
    barred = np.vstack([disks, np.full((6, 96), 77)])
    masked = Target.measure(jrecon.read(barred, mask=barred != 77), [TwoPoint(8)])
    plain = Target.measure(disks, [TwoPoint(8)])
    np.testing.assert_allclose(masked.terms[0].value, plain.terms[0].value)
    np.testing.assert_allclose(masked.fractions, plain.fractions)


def test_the_most_abundant_phase_is_left_out_whatever_its_label(disks, three_phases):
    assert Target.measure(disks, [TwoPoint(4)]).terms[0].descriptor.phases == (1,)
    assert Target.measure(1 - disks, [TwoPoint(4)]).terms[0].descriptor.phases == (0,)
    assert Target.measure(three_phases, [TwoPoint(4)]).terms[0].value.shape == (2, 2, 2, 5)


def test_energy_is_the_weighted_squared_error(disks):
    target = Target.measure(disks, [TwoPoint(6), lambda x: x[1].mean()], weights=[3, 5])
    other = random_labels((20, 24), 2, 0)
    error = two_point(other, 6, True) - two_point(disks, 6)
    expected = 3 * np.sum(error**2) + 5 * 0.01 * (other.mean() / disks.mean() - 1) ** 2
    assert jax.jit(target.energy)(other) == pytest.approx(float(expected), rel=1e-5)
    assert target.energy(disks, periodic=False) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("directions", ["axes", "diagonals", "radial", "map"])
def test_a_slice_gives_the_isotropic_volume(directions):
    def formula(r):
        return 0.09 + 0.21 * np.exp(-r / 2)

    flat, solid = (
        Target.from_formula(formula, ndim=ndim, descriptors=[TwoPoint(12, directions=directions)])
        for ndim in (2, 3)
    )
    np.testing.assert_allclose(flat.to_3d().terms[0].value, solid.terms[0].value, atol=0.002)


@pytest.mark.parametrize("directions", ["axes", "diagonals", "map"])
def test_three_slices_give_the_anisotropic_volume(stretched, directions):
    descriptors = [TwoPoint(8, directions=directions)]
    target = Target.from_slices(cuts(stretched), descriptors)
    whole = Target.measure(stretched, descriptors)

    def correlation(of):
        p = of.fractions[1]
        return (of.terms[0].value - p**2) / (p - p**2)

    np.testing.assert_allclose(correlation(target), correlation(whole), atol=0.08)
    target.terms[0].descriptor.check_value(target.terms[0].value, target.fractions, 3)
    assert target.shape == stretched.shape


def test_an_oblique_ellipsoid_is_recovered_from_three_planes():
    form = np.array([[3, 1, 0.5], [1, 2, -0.7], [0.5, -0.7, 1]]) / 60

    def formula(r):
        return np.exp(-np.sum(r @ form * r, -1))

    bases = [np.eye(3, dtype=int)[list(plane)] for plane in lags.PLANES]
    sections = [LagTable(basis, formula(lags.box(20, 2) @ basis)) for basis in bases]
    queries = lags.box(6, 3)
    np.testing.assert_allclose(interpolate(sections, queries, 0), formula(queries), atol=0.02)


def test_slices_that_disagree_are_refused(stretched):
    a, b, c = cuts(stretched)
    with pytest.raises(InputError, match="order and orientation"):
        Target.from_slices([a, b.T, c], [TwoPoint(4)])
    with pytest.raises(InputError, match="segmented alike"):
        Target.from_slices([a, b, ~c], [TwoPoint(4)])


@pytest.mark.parametrize("index", [20, 100, 170])
def test_real_slices_agree(data, index):
    volumes = np.load(data / "berea_icl_200.npz")["im"], jrecon.read(data / "nmc_taufactor.tiff")
    for volume in volumes:
        assert Target.from_slices(cuts(np.asarray(volume), index), [TwoPoint(4)]).ndim == 3


def test_a_directed_slice_is_not_made_isotropic_silently(stretched):
    with pytest.warns(jrecon.JreconWarning, match="three orthogonal slices"):
        Target.measure(stretched[:, 0], [TwoPoint(12)]).to_3d()


def test_a_plain_function_from_a_slice_is_matched_on_slices(disks):
    volume = random_labels((6, 7, 8), 2, 0)
    target = Target.measure(disks, [lambda x: (x[1, 1:] * x[1, :-1]).mean()]).to_3d()
    wanted = np.mean(disks[1:] * disks[:-1])
    along_y, along_z = np.mean(volume[:, 1:] * volume[:, :-1]), np.mean(volume[1:] * volume[:-1])
    expected = np.array([along_y, along_z, along_z]) - wanted
    np.testing.assert_allclose(target.residuals(volume)[0], expected, atol=1e-6)


def test_one_curve_serves_every_axis():
    curve = 0.04 + 0.16 * np.exp(-np.arange(9) / 3)
    target = Target.from_values([TwoPoint(8)], [curve], fractions=[0.2, 0.8], ndim=3)
    np.testing.assert_array_equal(target.terms[0].value[0, 0], [curve] * 3)


def from_curve(curve, fractions=(0.2, 0.8)):
    return Target.from_values([TwoPoint(2)], [curve], fractions=fractions, ndim=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Target.measure(np.zeros((8, 8)), [TwoPoint(2)]), "at least two phases"),
        (lambda: Target.measure(np.arange(64).reshape(8, 8), [TwoPoint(2)]), "not segmented"),
        (lambda: Target.measure(np.eye(8), [TwoPoint(8)]), "shorter than every side"),
        (lambda: Target.measure(np.eye(8), []), "at least one entry"),
        (lambda: Target.measure(np.eye(8), ["two-point"]), "A descriptor is"),
        (lambda: Target.measure(np.eye(8), [TwoPoint(2)], weights=[-1]), "negative"),
        (lambda: Target.measure([np.eye(8), 255 * np.eye(8)], [TwoPoint(2)]), "same pixel values"),
        (lambda: Target.from_slices([np.eye(8)] * 2, [TwoPoint(2)]), "three 2D slices"),
        (lambda: from_curve([0.2, 0.1]), "broadcast"),
        (lambda: from_curve([1, 0.5, 0.2]), "lag 0"),
        (lambda: from_curve([0.2, np.nan, 0.1]), "finite"),
        (lambda: from_curve([0.2, 0.1, 0.1], (0.2, 0.7)), "together 1"),
        (lambda: Target.from_formula(lambda r: np.exp(-r), ndim=2), "normalised"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
