"""The default recipe, and the grains that it starts from."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

import jrecon
from jrecon import Auto, Grains, InputError, JreconWarning, reconstruct
from jrecon._targets.slices import check_representative
from jrecon.methods.lamellae import LamellaSampler, period_of


def largest_share(phase):
    return np.bincount(ndimage.label(phase)[0][phase]).max() / phase.sum()


@pytest.mark.slow
def test_an_alloy_comes_back_as_closed_grains(data, key):
    reference = jrecon.read(data / "li2018_alloy.npy")
    sample = reconstruct(reference, key=key).samples[0]
    walls = reference.fractions.argmin()
    assert np.sum(sample == walls) == reference.counts[walls]
    assert largest_share(sample == walls) > 0.9
    grains = [ndimage.label(image != walls)[1] for image in (sample, reference.labels)]
    assert grains[0] == pytest.approx(grains[1], rel=0.3)


@pytest.mark.slow
def test_direction_survives_and_nothing_is_copied(key):
    noise = np.random.default_rng(0).standard_normal((96, 96))
    reference = ndimage.gaussian_filter(noise, (0.5, 2)) > 0.1
    sample = reconstruct(reference, key=key).samples[0]
    wanted, found = (jrecon.descriptors.lineal_path(x, 8) for x in (reference, sample))
    assert np.abs(found - wanted).max() < 0.1 * np.abs(wanted[0] - wanted[1]).max()
    windows = [
        np.lib.stride_tricks.sliding_window_view(x > 0, (12, 12)) for x in (reference, sample)
    ]
    first, second = ({w.tobytes() for w in each.reshape(-1, 144)} for each in windows)
    assert not first & second


@pytest.mark.slow
def test_effort_buys_fidelity(disks, key):
    low, high = (reconstruct(disks, (24, 30), method=Auto(effort=e), key=key) for e in (0.03, 1))
    assert high.proposals[0, -1] > 10 * low.proposals[0, -1]
    assert high.energy[0, -1] < low.energy[0, -1]
    with pytest.raises(InputError, match="effort"):
        Auto(effort=0)


@pytest.mark.slow
def test_grains_take_the_phase_and_size_of_the_reference(key):
    reference = 1 - jrecon.synthetic.sandstone((256, 256), radius=10, key=key)
    sample = reconstruct(reference, method=Grains(), key=key).samples[0]
    assert sample.sum() == reference.sum()
    wanted, found = (jrecon.descriptors.two_point(x, 8) for x in (reference, sample))
    assert np.abs(found - wanted).max() < 0.02
    with pytest.raises(InputError, match="Patterns"):
        reconstruct(jrecon.Target.measure(reference, [jrecon.TwoPoint()]), method=Grains(), key=key)


@pytest.mark.slow
def test_hard_disks_keep_their_chords(key):
    reference = jrecon.synthetic.hard_spheres((192, 192), radius=7, key=key)
    chords = jrecon.Target.measure(reference, [jrecon.ChordLength(30)])
    (missed,) = chords.residuals(reconstruct(reference, key=key).samples[0])
    assert np.abs(missed).sum() < 0.1 * chords.terms[0].value.sum()


@pytest.mark.slow
def test_layers_are_told_from_grains_and_grown_at_their_period(disks, key):
    def target(image):
        return jrecon.Target.measure(image, [jrecon.TwoPoint(24), jrecon.Patterns((1, 2))])

    even = target(np.indices((40, 40)).sum(0) % 2)
    layers = np.asarray(jrecon.Lamellae(4.5).build(even, (128, 120)).sample(key))
    assert period_of(target(layers)) == pytest.approx(4.5, rel=0.05)
    assert period_of(target(disks)) is None
    assert isinstance(Auto().build(target(layers)).stages[0], LamellaSampler)
    with pytest.raises(InputError, match="Give the period"):
        jrecon.Lamellae().build(disks)


@pytest.mark.parametrize(("name", "lengths"), [("y", (4, 1.3)), ("x", (4, 1.3)), ("x", (1.3, 4))])
def test_an_axis_of_symmetry_makes_the_two_others_alike(name, lengths):
    noise = np.random.default_rng(0).standard_normal((300, 300))
    image = jrecon.read(ndimage.gaussian_filter(noise, lengths) > 0.02, spacing=(1e-6, 2e-6))
    target = jrecon.Target.from_slices([image], [jrecon.TwoPoint(8)], symmetry_axis=name)
    order = [1, 0, 1] if name == "y" else [0, 0, 1]
    expected = np.asarray(jrecon.descriptors.two_point(image.labels, 8))[order]
    np.testing.assert_allclose(target.terms[0].value[0, 0], expected, atol=0.015)
    assert target.spacing == tuple(image.spacing[axis] for axis in order)


def test_a_small_slice_is_called_small(key):
    large = jrecon.synthetic.overlapping_spheres((400, 400), radius=8, fraction=0.3, key=key)
    with warnings.catch_warnings(action="error"):
        check_representative([jrecon.read(large)])
    with pytest.warns(JreconWarning, match="too small to represent"):
        jrecon.stream(large[:64, :64], method=jrecon.Annealing(), key=key)
