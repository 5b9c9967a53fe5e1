import numpy as np
import pytest
from brute import random_labels
from PIL import Image as Pillow

import jrecon
from jrecon import InputError, fields


@pytest.mark.parametrize("shape", [(12, 14), (8, 9, 10)])
def test_minkowski_fields_are_the_functionals_of_each_window(shape):
    labels, patch = random_labels(shape, 2, 0), 6
    names = ["volume", "surface", *["curvature"] * (len(shape) == 3), "euler"]
    found = np.stack([fields.measure(labels, name, patch) for name in names], -1)
    found[..., :-1] *= patch ** len(shape)
    for corner in ([0] * len(shape), [2, 1, 3][: len(shape)]):
        window = labels[tuple(slice(at, at + patch) for at in corner)]
        expected = jrecon.descriptors.minkowski(window)
        np.testing.assert_allclose(found[*np.add(corner, patch // 2)], expected, atol=1e-3)


def test_any_descriptor_makes_a_field_and_a_mask_blanks_it():
    labels = random_labels((12, 14), 2, 1)
    image = jrecon.read(labels, mask=np.indices(labels.shape)[1] < 13)
    found = fields.measure(image, jrecon.TwoPoint(2, phases=1), 5)
    expected = jrecon.descriptors.two_point(labels[1:6, 4:9], 2)
    np.testing.assert_allclose(found[3, 6, 0, 0], expected, atol=1e-6)
    assert np.isnan(found[:, 11:]).all() and np.isfinite(found[:, :11]).all()


@pytest.mark.parametrize("angle", [0, 30, 90, 135])
def test_the_orientation_of_stripes(angle):
    y, x = np.indices((60, 60))
    stripes = (y * np.cos(np.radians(angle)) - x * np.sin(np.radians(angle)) + 0.3) % 8 < 4
    found = fields.measure(stripes, "orientation", 40)[30, 30]
    assert abs((found - angle + 90) % 180 - 90) < 3
    along = fields.measure(stripes, "along-x", 40)[30, 30]
    assert along == pytest.approx({0: 1, 30: 0.27, 90: -1, 135: 0}[angle], abs=0.06)


def test_interpolation_is_equation_7():
    points, values = np.array([[0, 0], [3, 7], [5, 1]]), np.array([0.1, 0.9, 0.4])
    field = fields.interpolate(points, values, (6, 8))
    weights = np.hypot(*(points - [2, 3]).T) ** -4
    assert field[2, 3] == pytest.approx(weights @ values / weights.sum())
    np.testing.assert_allclose(field[*points.T], values)


def test_a_picture_is_a_field_from_0_to_1(tmp_path):
    Pillow.fromarray(np.uint8([[0, 51], [102, 255]])).save(tmp_path / "a.png")
    np.testing.assert_allclose(fields.read(tmp_path / "a.png"), [[0, 0.2], [0.4, 1]])


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_bar_gets_its_density_in_proportion_to_the_force_through_it(ndim):
    """The least compliance, the sum of force**2 / density, has density in proportion to force."""
    nodes = (2,) * (ndim - 1) + (41,)
    supports, loads = np.zeros(nodes, bool), np.zeros((*nodes, ndim))
    supports[..., 0] = True
    loads[..., [20, 40], -1] = 1
    density = fields.simp(supports, loads, fraction=0.45, bounds=(0.1, 1), radius=1)
    assert [density[..., 10].mean(), density[..., 30].mean()] == pytest.approx([0.6, 0.3], rel=0.02)


def test_the_cantilever_and_the_wheel_keep_their_bounds_and_symmetry():
    beam, wheel = fields.cantilever((8, 16)), fields.wheel((3, 6, 6))
    for density in (beam, wheel):
        assert density.mean() == pytest.approx(0.5) and 0.3 <= density.min() < density.max() <= 0.85
    assert beam[0, 1] > 0.8 and beam[-1, 1] > 0.8 and beam[0, -1] < 0.35
    np.testing.assert_allclose(wheel, wheel.transpose(0, 2, 1)[:, ::-1], atol=1e-6)


def test_a_body_that_can_turn_is_refused():
    supports = np.zeros((4, 4), bool)
    supports[0, 0] = True
    with pytest.raises(InputError, match="slide or turn"):
        fields.simp(supports, np.ones((4, 4, 2)))
