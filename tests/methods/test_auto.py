"""The default recipe, and the grains that it starts from."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

import jrecon
from jrecon import Auto, Grains, InputError, JreconWarning, reconstruct
from jrecon._targets.slices import check_representative


def largest_share(phase):
    return np.bincount(ndimage.label(phase)[0][phase]).max() / phase.sum()


def test_an_alloy_comes_back_as_closed_grains(data, key):
    reference = jrecon.read(data / "li2018_alloy.npy")
    sample = reconstruct(reference, key=key).samples[0]
    walls = reference.fractions.argmin()
    assert np.sum(sample == walls) == reference.counts[walls]
    assert largest_share(sample == walls) > 0.9
    grains = [ndimage.label(image != walls)[1] for image in (sample, reference.labels)]
    assert grains[0] == pytest.approx(grains[1], rel=0.3)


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


def test_effort_buys_fidelity(disks, key):
    low, high = (reconstruct(disks, (24, 30), method=Auto(effort=e), key=key) for e in (0.03, 1))
    assert high.proposals[0, -1] > 10 * low.proposals[0, -1]
    assert high.energy[0, -1] < low.energy[0, -1]
    with pytest.raises(InputError, match="effort"):
        Auto(effort=0)


def test_grains_take_the_phase_and_size_of_the_reference(key):
    reference = 1 - jrecon.synthetic.sandstone((256, 256), radius=10, key=key)
    sample = reconstruct(reference, method=Grains(), key=key).samples[0]
    assert sample.sum() == reference.sum()
    wanted, found = (jrecon.descriptors.two_point(x, 8) for x in (reference, sample))
    assert np.abs(found - wanted).max() < 0.02
    with pytest.raises(InputError, match="Patterns"):
        reconstruct(jrecon.Target.measure(reference, [jrecon.TwoPoint()]), method=Grains(), key=key)


def test_a_small_slice_is_called_small(key):
    large = jrecon.synthetic.overlapping_spheres((400, 400), radius=8, fraction=0.3, key=key)
    with warnings.catch_warnings(action="error"):
        check_representative([jrecon.read(large)])
    with pytest.warns(JreconWarning, match="too small to represent"):
        jrecon.stream(large[:64, :64], method=jrecon.Annealing(), key=key)
