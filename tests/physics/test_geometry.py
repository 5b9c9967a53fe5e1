"""Interfaces and drainage."""

import itertools

import numpy as np
import pytest
from brute import random_labels

from jrecon import InputError, physics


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
