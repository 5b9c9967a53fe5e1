"""Grains and particles keep their true shapes in voxels that are no cubes."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import tifffile

import jrecon
from jrecon import read

pytestmark = [pytest.mark.slow, pytest.mark.large]


@pytest.mark.parametrize(
    "given", ["map.npz", "map.npz --diameter 14um", "--method polycrystal --diameter 14um"]
)
def test_grains_keep_their_shape_in_deep_voxels(run, given):
    found = jrecon.synthetic.ebsd_map((160, 160), size=10, twins=0, key=jax.random.key(0))
    jrecon.write("map.npz", found)
    result = run(f"reconstruct {given} -o b.npz --shape 24x64x80 --voxel-size 3x1x1um")
    made = read("b.npz")
    assert "Note" not in result.stderr and made.spacing == pytest.approx((3e-6, 1e-6, 1e-6))
    lengths = jrecon.grain_statistics(made)["lengths"]
    assert lengths == pytest.approx([np.mean(lengths)] * 3, rel=0.12)
    if "diameter" in given:
        assert np.median(np.cbrt(6 / np.pi * 3 * made.sizes)) == pytest.approx(14, rel=0.07)
    else:
        compared = json.loads(run("compare map.npz b.npz --voxel-size 3x1x1um --json").stdout)
        row = compared["grains"]["diameter at 50% of the area (um)"]
        assert row["samples"] == pytest.approx(row["reference"], rel=0.12)


def test_stated_spheres_stay_round_and_apart_in_deep_voxels(run):
    stated = "--method particles --diameter 14um --fraction 0.3 --numbers"
    assert (
        run(f"reconstruct {stated} -o b.tif --shape 20x48x56 --voxel-size 3x1x1um").exit_code == 0
    )
    inside, (numbers,) = read("b.tif").labels, map(tifffile.imread, Path().glob("b?*.tif"))
    surfaces = [np.mean(inside != np.roll(inside, 1, axis)) for axis in range(3)]
    assert np.divide(surfaces, [3, 1, 1]) == pytest.approx([3 * 0.3 / 14] * 3, rel=0.06)
    for beside in (np.roll(numbers, 1, axis) for axis in range(3)):
        assert not np.any((numbers != beside) & (numbers > 0) & (beside > 0))


@pytest.mark.parametrize("given", ["slice.npy", "slice.npy --diameter 14um", "volume.npy"])
def test_the_spheres_of_an_image_stay_round_in_deep_voxels(run, given):
    spheres = jrecon.synthetic.hard_spheres((90, 160, 160), radius=7, key=jax.random.key(0))
    np.save("slice.npy", spheres[np.abs(spheres.mean((1, 2)) - 0.3).argmin()])
    np.save("volume.npy", spheres[::3])
    settings = "--method particles --phase 1 --shape 24x64x72 --voxel-size 3x1x1um"
    assert run(f"reconstruct {given} -o b.tif {settings}").exit_code == 0
    inside = read("b.tif").labels
    surfaces = [np.mean(inside != np.roll(inside, 1, axis)) for axis in range(3)]
    assert np.divide(surfaces, [3, 1, 1]) == pytest.approx([3 * 0.3 / 14] * 3, rel=0.12)
