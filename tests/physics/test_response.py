"""What steering reads from a pore space, and the estimate from slices."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import ndimage

import jrecon
from jrecon.physics import response
from jrecon.physics.estimate import Unsteered, estimate
from jrecon.physics.evidence import evidence_of
from jrecon.physics.response import LUBRICATION, Probe, lubrication_error, middle, respond
from jrecon.physics.sections import section


def smooth_pores(shape, seed, share=0.6, length=1.5):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), length)
    return field < np.quantile(field, share)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "sizes"), [((31, 40), (2, 1)), ((15, 18, 20), (1, 2, 0.7))])
@settings(max_examples=3)
@given(seed=st.integers(0, 999))
def test_values_are_those_of_properties(shape, sizes, seed):
    pores, sizes, axes = smooth_pores(shape, seed, 0.8), np.array(sizes, float), range(len(shape))
    solved = jrecon.properties(pores, pore=True, axis="all", spacing=sizes)
    found = respond(pores, sizes, [Probe(flow, a) for flow in (False, True) for a in axes])
    conductivities, seepages = found.values.reshape(2, -1)
    assert conductivities == pytest.approx([1 / one.formation_factor for one in solved], rel=0.02)
    corrected = [seepages[axis] * lubrication_error(pores, sizes, axis) for axis in axes]
    assert corrected == pytest.approx([one.permeability for one in solved], rel=0.04)


def test_a_slit_has_its_closed_form_and_gains_by_its_width():
    slit = np.pad(np.ones((30, 12), bool), [(0, 0), (6, 6)])
    found = respond(slit.T, np.array([3.0, 2.0]), [Probe(False, 1), Probe(True, 1)])
    assert found.values == pytest.approx([0.5, LUBRICATION * 0.5 * 36**2 / 12], rel=0.05)
    assert found.slopes[6, 7, 0] == pytest.approx(1 / slit.sum(), rel=0.05)


def test_slopes_foretell_what_widening_gains():
    pores, probes = smooth_pores((40, 40, 40), 0, 0.4, 2.5), [Probe(False, 0), Probe(True, 2)]
    wider = smooth_pores((40, 40, 40), 0, 0.42, 2.5)
    before, after = (respond(one, np.ones(3), probes) for one in (pores, wider))
    foretold = before.slopes[tuple(at // 2 for at in np.nonzero(wider & ~pores))].sum(0)
    assert foretold == pytest.approx(np.log(after.values / before.values), rel=0.4)


def test_a_throat_draws_the_slopes_and_a_plug_has_none():
    channel = np.pad(np.ones((40, 8), bool), [(0, 0), (8, 8)])
    channel[24:26, 9:] = False
    found = respond(channel, np.ones(2), [Probe(False, 0), Probe(False, 1)])
    assert abs(found.slopes[..., 0].max(1).argmax() - 12) <= 1
    assert found.values[1] == 0 and not found.slopes[..., 1].any()


def test_a_large_image_is_solved_in_tiles(monkeypatch):
    pores, probes = smooth_pores((41, 60, 30), 1), [Probe(False, 1)]
    whole = respond(pores, np.ones(3), probes)
    monkeypatch.setattr(response, "MOST_VOXELS", 20_000)
    tiled = respond(pores, np.ones(3), probes)
    assert tiled.values != whole.values and tiled.values == pytest.approx(whole.values, rel=0.06)
    assert np.corrcoef(tiled.slopes.ravel(), whole.slopes.ravel())[0, 1] > 0.7


def test_the_middle_is_cut_from_the_longest_sides():
    assert middle(np.zeros((4, 50, 30)), 4 * 20 * 20).shape == (4, 20, 20)
    assert middle(np.arange(10).reshape(1, 10), 4).tolist() == [[3, 4, 5, 6]]


def test_a_mask_leaves_a_section_as_a_crop_does():
    pores = smooth_pores((160, 200), 0, 0.25, 2)
    mask = np.indices(pores.shape)[1] < 120
    masked, cropped = section(pores | ~mask, mask), section(pores[:, :120], None)
    assert masked[:4] == pytest.approx(cropped[:4], rel=0.03)
    assert masked[4:] == pytest.approx(cropped[4:], abs=0.12)


@pytest.mark.slow
def test_the_estimate_holds_for_a_rock_that_it_was_not_fitted_to():
    rock = jrecon.synthetic.overlapping_spheres(
        (60, 150, 150), radius=6, fraction=0.68, key=jax.random.key(5)
    )
    found = estimate([section(plane == 0, None) for plane in rock[::20]])
    solved = jrecon.properties(rock[:, :100, :100], pore=0, axis=1, tolerance=0.1)
    assert 1 / found.conductivity[0] == pytest.approx(solved.formation_factor, rel=0.2)
    assert found.permeability[0] == pytest.approx(solved.permeability, rel=0.35)


def test_the_estimate_is_near_the_known_value_of_berea(berea):
    found = estimate([section(berea.labels == 0, None)])
    assert 1 / found.conductivity[0] == pytest.approx(24.1, rel=0.15)


def test_long_pores_are_estimated_to_conduct_along_themselves():
    pores = smooth_pores((90, 90, 90), 0, 0.3, (1.5, 3, 1.5))
    found = estimate([section(pores.take(45, axis), None) for axis in range(3)], orthogonal=True)
    assert found.conductivity[1] > 1.4 * found.conductivity[[0, 2]].max()


@pytest.mark.parametrize("share", [0, 0.02])
def test_no_estimate_is_made_beyond_what_was_fitted(share):
    assert estimate([section(smooth_pores((60, 60), 0, share), None)]) is None


def test_noise_in_the_walls_hardly_moves_the_estimate():
    pores = smooth_pores((200, 200), 0, 0.2, 4)
    noise = 0.15 * np.random.default_rng(0).normal(size=pores.shape)
    field = ndimage.gaussian_filter(1.0 * pores, 1) + noise
    clean, noisy = (estimate([section(x, None)]) for x in (pores, field > np.quantile(field, 0.8)))
    assert noisy.conductivity == pytest.approx(clean.conductivity, rel=0.2)


def test_a_sample_counts_for_more_where_it_is_large_and_open():
    def pull(share, voxels):
        slices = [section(smooth_pores((120, 120), 0, share), None)]
        alone = estimate(slices)
        both = estimate(slices, sample=Unsteered(0.7 * alone.conductivity[0], voxels))
        assert both.margins[0] < alone.margins[0]
        return np.log(both.conductivity[0] / alone.conductivity[0]) / np.log(0.7)

    assert 1 > pull(0.45, 128**3) > 0.6 > 0.2 > pull(0.12, 128**3) > pull(0.12, 32**3) > 0


@settings(max_examples=4)
@given(st.integers(0, 999), st.sampled_from([0.15, 0.3, 0.7]))
def test_a_small_or_patchy_slice_gets_a_wider_interval(seed, share):
    def width(pores):
        found = evidence_of([jrecon.read(pores)], [1], False, 1)
        low, high = found.intervals()["formation_factor"]
        assert low < 1 / found.estimate().conductivity[0] < high
        return high / low

    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(300, 300)), 1.5)
    patchy = field + field.std() * np.cos(np.arange(300) / 30)
    even, patchy = (one < np.quantile(one, share) for one in (field, patchy))
    assert width(even) < min(width(even[:50, :50]), width(patchy))
