import numpy as np
import pytest
from scipy import ndimage

from jrecon import InputError, synthetic


@pytest.mark.parametrize("shape", [(400, 410), (64, 66, 68)])
@pytest.mark.parametrize(
    ("make", "options", "fractions"),
    [
        (synthetic.overlapping_spheres, {"radius": 4}, [0.6, 0.4]),
        (synthetic.hard_spheres, {"radius": 4}, [0.7, 0.3]),
        (synthetic.three_phase_spheres, {"radius": 4}, [0.812, 0.121, 0.067]),
        (synthetic.two_scale_gaussian, {}, [0.7 * 0.94, 1 - 0.7 * 0.94]),
        (synthetic.sandstone, {}, [0.2, 0.8]),
    ],
)
def test_fractions_and_periodicity(key, shape, make, options, fractions):
    image = make(shape, key=key, **options)
    np.testing.assert_allclose(np.bincount(image.ravel()) / image.size, fractions, atol=0.015)
    assert np.mean(image[0] != image[-1]) < 2.5 * np.mean(image[1:] != image[:-1])
    np.testing.assert_array_equal(image, make(shape, key=key, **options))


def test_hard_disks_do_not_overlap(key):
    image = synthetic.hard_spheres((300, 300), radius=10, fraction=0.6, key=key)
    assert image.mean() == pytest.approx(0.6, abs=0.005)
    assert ndimage.distance_transform_edt(image)[12:-12, 12:-12].max() < 11


def test_an_impossible_packing_is_refused(key):
    with pytest.raises(InputError, match="at most"):
        synthetic.hard_spheres((64, 64), fraction=0.95, key=key)
