import json
from pathlib import Path

import numpy as np
import pytest

import jrecon
from jrecon import Gaussian, InputError, reconstruct, synthetic
from jrecon._run.windows import Tiling


def tiles(image, side):
    rows, columns = (length // side for length in image.shape)
    cut = image[: rows * side, : columns * side].reshape(rows, side, columns, side)
    return cut.swapaxes(1, 2).reshape(-1, side, side)


@pytest.mark.parametrize("shape", [(64, 64), (20, 200), (64, 64, 64), (3, 40, 24)])
@pytest.mark.parametrize("fixed", [False, True])
def test_the_windows_of_a_parent_do_not_overlap(shape, fixed):
    tiling = Tiling.of(shape, 30, fixed)
    parent = np.arange(np.prod(tiling.parent_shape)).reshape(tiling.parent_shape)
    windows = np.stack([tiling.cut(parent, index) for index in range(tiling.each)])
    assert windows.shape[1:] == shape and np.bincount(windows.ravel()).max() == 1
    assert fixed or windows.size == parent.size


@pytest.mark.slow
@pytest.mark.large
@pytest.mark.parametrize("method", [jrecon.Auto(), Gaussian()], ids=lambda method: method.name)
def test_natural_samples_scatter_as_windows_of_the_material_do(key, method):
    material = synthetic.overlapping_spheres((768, 768), radius=5, fraction=0.3, key=key)
    made = reconstruct(material, (48, 48), method=method, count=96, scatter="natural", key=key)

    def spreads(images):
        found = jrecon.effective_properties(iter(images), conductivity={0: 1, 1: 10})
        conductivities = [one.conductivity[0, 0] for one in found]
        return np.array([images.mean((1, 2)).std(), np.std(conductivities)])

    ratios = spreads(made.samples) / spreads(tiles(material, 48))
    # Gaussian blobs join up sooner than disks, and so their conductivity scatters more.
    assert np.abs(np.log(ratios)).max() < np.log(1.3 if method.name == "auto" else 1.6)
    assert made.samples.mean() == pytest.approx(material.mean(), abs=1e-4)
    assert made.scatter == "natural" and made.cut_from == (0,) * 48 + (1,) * 48


@pytest.mark.parametrize("shape", [(64, 64), (64, 64, 64), (300, 300, 300)])
def test_few_windows_go_unused(shape):
    for count in range(5, 200):
        each = Tiling.of(shape, count, False).each
        assert each >= 8 and -count % each < count


def test_a_stream_gives_the_same_windows_and_skips_any(disks, key):
    given = {"method": Gaussian(), "scatter": "natural", "count": 22, "key": key}
    whole = reconstruct(disks, (64, 64), pore=1, **given)
    some = list(jrecon.stream(disks, (64, 64), skip=range(1, 21), **given))
    assert [one.indices + one.cut_from for one in some] == [(0, 0), (21, whole.cut_from[21])]
    np.testing.assert_array_equal([one.samples[0] for one in some], whole.samples[[0, 21]])
    assert whole.connected.shape == (22, 2) and len(set(whole.samples.sum((1, 2)))) > 15
    assert jrecon.compare(disks, whole).scatter == "natural"


@pytest.mark.slow
def test_each_window_holds_the_fixed_voxels(disks, key):
    fixed = np.full((32, 32), -1)
    fixed[0] = disks[0, :32]
    given = {"method": Gaussian(), "scatter": "natural", "key": key}
    assert (
        reconstruct(disks, (32, 32), fixed=fixed, count=5, **given).samples[:, 0] == fixed[0]
    ).all()


def test_mistakes_are_refused(disks, key):
    with pytest.raises(InputError, match="no start image"):
        reconstruct(disks, start=disks, scatter="natural", key=key)
    with pytest.raises(InputError, match="scatter"):
        reconstruct(disks, scatter="real", key=key)


@pytest.mark.parametrize("scatter", ["matched", "natural"])
def test_every_printed_spread_says_its_kind(run, scatter):
    line = "reconstruct in.png -o a.npy --method gaussian --count 2 --shape 64x64"
    made = run(f"{line} --scatter {scatter} --json")
    assert f"scatter is {scatter}" in made.stderr and json.loads(made.stdout)["scatter"] == scatter
    word = {"matched": "of matched samples", "natural": "is natural"}[scatter]
    assert word in run("properties a_000.npy a_001.npy --interfaces").stdout
    run("compare in.png a_000.npy a_001.npy -o page.html --descriptors two-point")
    assert word in Path("page.html").read_text(encoding="utf-8")
    assert "not known" in run("properties a_000.npy in.png --interfaces").stdout
