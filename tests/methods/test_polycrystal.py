import dataclasses

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.transform import Rotation

import jrecon
from jrecon._grains import texture

pytestmark = pytest.mark.filterwarnings("ignore:The map has no orientations")


def pieces(grains, periodic=True):
    places, links = np.arange(grains.size).reshape(grains.shape), []
    for axis in range(grains.ndim):
        same = grains == np.roll(grains, 1, axis)
        np.moveaxis(same, axis, 0)[0] &= periodic
        links.append([places[same], np.roll(places, 1, axis)[same]])
    ends = np.concatenate(links, 1)
    graph = sparse.coo_array((np.ones(ends.shape[1]), ends), (grains.size,) * 2)
    return sparse.csgraph.connected_components(graph)[0]


def test_stated_grains_in_2d(key):
    method = jrecon.Polycrystal(diameter=7, spread=0.2, aspect=2)
    result = jrecon.reconstruct(None, (48, 64), method=method, key=key)
    made = result.image()
    found = jrecon.grain_statistics(made)
    assert made.periodic and pieces(made.grains) == len(made.phases) == made.grains.max() + 1
    assert np.median(np.sqrt(4 * made.sizes / np.pi)) == pytest.approx(7, rel=0.07)
    assert found["lengths"][1] / found["lengths"][0] == pytest.approx(2, rel=0.15)
    assert texture.moments(made, 0)[0, [0, 1, 3]] == pytest.approx([1 / 5, 0, 1 / 15], abs=0.002)


def test_boundaries_count_by_their_area():
    found = jrecon.synthetic.ebsd_map((40, 48), size=10, key=jax.random.key(0))
    cubes = dataclasses.replace(found, grains=found.grains.repeat(4, 0), spacing=(1e-6, 1e-6))
    tall = dataclasses.replace(found, spacing=(4e-6, 1e-6))
    wanted, made = map(jrecon.grain_statistics, (cubes, tall))
    assert made["boundary"] / 2 == pytest.approx(wanted["boundary"])
    assert made["twins"] == pytest.approx(wanted["twins"])
    assert made["misorientations"] == pytest.approx(wanted["misorientations"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jrecon.Polycrystal(diameter=5, grains=9), "not both"),
        (lambda: jrecon.Polycrystal(spread=-1), "spread must be"),
        (lambda: jrecon.Polycrystal(symmetry="cubic"), "symmetry must be"),
        (lambda: jrecon.Polycrystal().build(None, (9, 9)), "Without a map"),
        (lambda: jrecon.Polycrystal(grains=900).build(None, (20, 20)), "too many"),
        (lambda: jrecon.Polycrystal(grains=9, aspect=(1, 2)).build(None, (20,) * 3), "3 axes"),
        (lambda: jrecon.Polycrystal(grains=9, voxel=(2, 1)).build(None, (20,) * 3), "each of 3"),
        (lambda: jrecon.Polycrystal(grains=9, voxel=(0, 1)).build(None, (20, 20)), "positive"),
        (lambda: jrecon.Polycrystal().build(np.eye(9)), "takes maps of grains"),
        (
            lambda: jrecon.Gaussian().build(jrecon.GrainMap.from_array([[0, 1]] * 2)),
            "map of grains",
        ),
        (lambda: jrecon.Auto().build(jrecon.GrainMap.from_array([[0, 0]] * 2)), "too few grains"),
    ],
)
@pytest.mark.filterwarnings("ignore:A few large")
def test_mistakes_are_refused_at_once(make, message):
    with pytest.raises(jrecon.InputError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.large
def test_a_sample_is_a_pure_function_of_its_key(key):
    method, keys = (
        jrecon.Polycrystal(grains=40),
        jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(2)),
    )
    batch = jax.jit(jax.vmap(method.build(None, (30, 36), periodic=False).sample))(keys)
    result = jrecon.reconstruct(None, (30, 36), method=method, periodic=False, count=2, key=key)
    assert (
        np.mean(batch.grid == result.samples)
        > 0.99
        > np.mean(result.samples[0] == result.samples[1])
    )
    assert pieces(result.samples[0], False) == len(result.image().phases)


@pytest.mark.slow
@pytest.mark.large
def test_one_section_gives_back_the_grains_of_a_volume(key):
    stated = jrecon.Polycrystal(diameter=11, spread=0.35)
    volume = jrecon.reconstruct(None, (40, 200, 200), method=stated, key=key).image()
    made = jrecon.reconstruct(volume.part(7), (80, 80, 80), key=jax.random.key(1)).image()
    wanted, found = map(jrecon.grain_statistics, (volume, made))
    sizes = np.log(6 * volume.sizes / np.pi) / 3
    assert (np.exp(np.median(sizes)), sizes.std()) == pytest.approx((11, 0.35), rel=0.1)
    assert found["diameters"][::4] == pytest.approx(wanted["diameters"][::4], rel=0.1)
    for name in ("neighbours", "boundary"):
        assert found[name] == pytest.approx(wanted[name], rel=0.06)
    assert pieces(made.grains) == len(made.phases)


@pytest.mark.slow
@pytest.mark.large
def test_three_maps_give_the_shape_in_depth(key):
    volume = jrecon.synthetic.ebsd_map((48, 160, 160), size=12, twins=0, key=key).grains.repeat(
        2, 0
    )
    maps = [jrecon.read(volume.take(5, axis), grain_map=True) for axis in range(3)]
    result = jrecon.reconstruct(
        maps, (96, 72, 72), method=jrecon.Polycrystal(orthogonal=True), key=key
    )
    lengths = jrecon.grain_statistics(result.image())["lengths"]
    assert np.divide(lengths, lengths[2]) == pytest.approx([2, 1, 1], rel=0.15)


@pytest.mark.slow
@pytest.mark.large
def test_two_phases_keep_their_own_sizes_textures_and_twins(key):
    fine = jrecon.synthetic.ebsd_map((128, 128), size=10, twins=0, key=key)
    coarse = jrecon.synthetic.ebsd_map((128, 128), size=20, twins=1, key=key)
    basal = np.random.default_rng(0).uniform(0, [6.28, 0.4, 6.28], (len(fine.phases), 3))
    both = jrecon.GrainMap.from_array(
        np.vstack([fine.grains[:80], coarse.grains + len(basal)]),
        phases=np.repeat([0, 1], [len(basal), len(coarse.phases)]),
        orientations=np.vstack([basal, coarse.orientations]),
        crystals=[jrecon.Crystal("Ti", "6/mmm"), jrecon.Crystal("Ni")],
        spacing=2e-6,
    )
    result = jrecon.reconstruct(both, (48, 96, 96), key=key)
    made, compared = result.image(), jrecon.compare(both, result)
    assert made.spacing == (2e-6,) * 3 and pieces(made.grains) == len(made.phases)
    assert made.fractions == pytest.approx(both.fractions, abs=0.015)
    assert compared.errors["texture"]["max_error"] < 0.003
    # The map has its phases in two layers and the sample mixes them, so each is judged alone.
    wanted, found = (
        jrecon.grain_statistics(x)["phases"][0]["misorientations"] for x in (both, made)
    )
    assert found == pytest.approx(wanted, abs=0.06)
    rows = {name: row["samples"] / (row["reference"] or 1) for name, row in compared.grains.items()}
    assert rows["Ti: diameter at 50% of the area (um)"] == pytest.approx(1, abs=0.2)
    assert rows["Ni: share of twin boundaries"] == pytest.approx(1, abs=0.4)
    # A twin boundary lies along the plane that the two crystals share.
    meeting = texture.boundaries_of(dataclasses.replace(made, periodic=False))
    one, other = meeting.pairs[np.argmax(meeting.faces * meeting.twins)]
    first, second = Rotation.from_euler("ZXZ", made.orientations[[one, other]])
    planes = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]) / 3**0.5
    shared = first.apply(planes)[
        np.abs(first.apply(planes) @ second.apply(planes).T).max(1).argmax()
    ]
    steps = [np.diff((made.grains == one) + 2 * (made.grains == other), axis=n) for n in (2, 1, 0)]
    sums = [
        np.add(
            *(
                np.delete((made.grains == one) + 2 * (made.grains == other), end, n)
                for end in (0, -1)
            )
        )
        for n in (2, 1, 0)
    ]
    faces = np.array(
        [np.abs(step[total == 3]).sum() for step, total in zip(steps, sums, strict=True)]
    )
    assert np.abs(shared) @ faces / np.linalg.norm(faces) > 0.97


@pytest.mark.slow
@pytest.mark.large
@pytest.mark.filterwarnings("ignore::jrecon.JreconWarning")
def test_a_real_map_of_nickel(data, key):
    nickel = jrecon.read(data / "grains" / "nickel_edax.h5")
    compared = jrecon.compare(nickel, jrecon.reconstruct(nickel, (48, 128, 128), key=key))
    assert compared.errors["texture"]["max_error"] < 0.01
    for name in ("share of twin boundaries", "boundary, in faces (1/um)", "mean diameter (um)"):
        row = compared.grains[name]
        assert row["samples"] == pytest.approx(row["reference"], rel=0.15)
