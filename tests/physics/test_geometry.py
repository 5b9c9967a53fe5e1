"""Interfaces and drainage."""

import itertools

import numpy as np
import pytest
from brute import random_labels

from jrecon import Image, InputError, physics
from jrecon.physics.widths import fitting_radii


@pytest.mark.parametrize("shape", [(7, 9), (4, 5, 6)])
def test_interfaces_are_those_of_a_plain_count(shape):
    labels, sizes = 10 * random_labels(shape, 4, 0), np.array([2e-6, 3e-6, 5e-6][: len(shape)])
    found, steps = physics.interfaces(labels, spacing=sizes), np.eye(len(shape), dtype=int)
    for table, count in (found.areas, 1), (found.boundaries, 2):
        wanted = dict.fromkeys(table, 0.0)
        for axes in map(list, itertools.combinations(range(len(shape)), count)):
            places = list(np.ndindex(*(shape - steps[axes].sum(0))))
            offsets = np.array(list(itertools.product((0, 1), repeat=count))) @ steps[axes]
            for place in places:
                for key in itertools.combinations(
                    sorted({*labels[*(place + offsets).T]}), count + 1
                ):
                    wanted[key] += 1 / (len(places) * sizes[axes].prod())
        assert table == pytest.approx(wanted) and min(wanted.values()) > 0


def test_only_a_boundary_of_three_phases_that_span_is_connected():
    labels = np.zeros((11, 9, 9), int)
    labels[:, 4:] = 1
    labels[:, 3:5, :2] = labels[3:6, 3:5, 5:7] = 2
    along, across = (physics.interfaces(labels, axis=axis) for axis in (0, 1))
    assert along.connected_boundaries == {(0, 1, 2): pytest.approx(1 / 64)}
    assert along.boundaries[0, 1, 2] > 1 / 64 and across.connected_boundaries == {(0, 1, 2): 0}


def test_a_wide_pore_drains_only_at_the_pressure_of_its_throat():
    pores = np.zeros((90, 40), int)
    pores[:30, 5:26] = pores[30:60, 13:18] = pores[60:, 5:36] = 1
    curve = physics.drainage(pores, pore=1, spacing=1e-6, contact_angle=60)
    assert curve.saturation[0] == 1 and curve.saturation[-1] == 0
    np.testing.assert_allclose(curve.pressure, 0.036 / curve.radius)
    between = (curve.radius > 2.6e-6) & (curve.radius < 10.6e-6)
    assert curve.saturation[between] == pytest.approx(1 - 630 / pores.sum(), abs=0.04)
    assert between.sum() > 3 and curve.saturation[curve.radius < 2.6e-6].max() < 0.01
    backwards = physics.drainage(pores[::-1], pore=1)
    assert backwards.pressure is None and backwards.saturation[backwards.radius > 3].min() < 0.5
    with pytest.raises(InputError, match="contact_angle"):
        physics.drainage(pores, pore=1, contact_angle=140)


@pytest.mark.parametrize("sizes", [(1, 1, 1), (1, 3, 1), (2, 1, 0.5), (1, 2)])
@pytest.mark.parametrize("width", [1, 2, 4, 9, 10])
def test_a_slit_drains_at_the_ball_that_fits(sizes, width):
    slit = np.ones((5, width, 4)[: len(sizes)], int)
    slit = np.pad(slit, [(0, 0), (3, 2), (0, 0)][: len(sizes)])
    curve = physics.drainage(slit, pore=1, spacing=sizes)
    assert curve.saturation[:2].tolist() == [1, 0] and curve.radius[1] == width * sizes[1] / 2
    assert "spherical" in curve.note


def test_slits_side_by_side_each_drain_at_their_own_width():
    row = np.concatenate([[0, *[1] * width] for width in (40, 26, 6)] + [[0]])
    curve = physics.drainage(np.tile(row, (6, 1)), pore=1)
    assert curve.radius[1:][np.diff(curve.saturation) < 0].tolist() == [20, 13, 3]


@pytest.mark.parametrize("shape", [(7, 9), (4, 5, 6)])
def test_fitting_balls_are_those_of_a_plain_search(shape):
    pores, sizes = random_labels(shape, 6, 0) > 0, np.array([2, 1, 1.5][: len(shape)])
    halves = np.indices(2 * np.array(shape) - 1).reshape(len(shape), -1).T / 2
    gaps = np.maximum(abs(halves[:, None] - np.argwhere(~pores)) - 0.5, 0) * sizes
    radii = np.linalg.norm(gaps, axis=-1).min(1)
    wanted = [radii[abs(halves - voxel).max(1) < 0.6].max() for voxel in np.ndindex(shape)]
    np.testing.assert_allclose(fitting_radii(pores, sizes).ravel(), wanted, 1e-6)


@pytest.mark.parametrize("sizes", [(1, 1), (1, 1, 1), (2, 1, 1)])
@pytest.mark.parametrize("radius", [6, 15])
def test_the_smooth_area_of_a_ball_and_of_its_halves(sizes, radius):
    places = np.moveaxis(np.indices([40 // size for size in sizes]), 0, -1) * sizes - 19.3
    ball = np.linalg.norm(places, axis=-1) < radius
    area = 2 ** (ball.ndim - 1) * np.pi * radius ** (ball.ndim - 1) / 40**ball.ndim
    found = physics.interfaces(ball, spacing=sizes)
    assert found.smooth_areas[False, True] == pytest.approx(area, 0.025)
    assert found.areas[False, True] > 1.2 * area
    halves = physics.interfaces(ball * (1 + (places[..., 1] > 0)), spacing=sizes).smooth_areas
    assert halves[0, 1] + halves[0, 2] == pytest.approx(area, 0.04)


def test_the_edge_of_a_mask_is_no_interface():
    labels = random_labels((9, 8, 7), 3, 0)
    mask = np.pad(np.ones(labels.shape, bool), 2)
    mask[0, 0, 0] = True
    masked = Image.from_array(np.pad(labels, 2), mask=mask)
    found, boxed = physics.interfaces(masked), physics.interfaces(labels)
    assert found.areas == pytest.approx(boxed.areas)
    assert found.boundaries == pytest.approx(boxed.boundaries)
    assert found.smooth_areas == pytest.approx(boxed.smooth_areas, 0.1)
