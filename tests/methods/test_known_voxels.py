from types import SimpleNamespace

import brute
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrecon
from jrecon import Target, TwoPoint, reconstruct, synthetic
from jrecon._targets.persistence import same_phase_chances
from jrecon.methods.anchors import Anchors
from jrecon.methods.conditioning import coarse_fixed

LAGS = (1, 2, 4, 8)


def chances(samples, known, phase=1):
    """Of the phase at each lag from a known voxel that has it."""
    steps = np.concatenate([np.eye(known.ndim, dtype=int), -np.eye(known.ndim, dtype=int)])

    def at(lag):
        tallies = []
        for labels in samples:
            for step in steps:
                pairs = known & (labels == phase) & brute.shifted(~known, lag * step, False)
                found = brute.shifted(labels == phase, lag * step, False)
                tallies.append([np.sum(pairs & found), np.sum(pairs)])
        return np.divide(*np.sum(tallies, 0))

    return np.array([at(lag) for lag in LAGS])


def in_the_material(labels):
    return chances([labels], np.random.default_rng(0).random(labels.shape) < 0.1)


def known_voxels(kind, shape):
    known = np.zeros(shape, bool)
    if kind == "points":
        return np.random.default_rng(1).random(shape) < 0.01
    known[(slice(16, None, 32),) * (1 if kind == "planes" else 2)] = True
    return known


@pytest.fixture(scope="module")
def blobs(key):
    return synthetic.two_scale_gaussian((384, 384), lengths=(4, 2), fractions=(0.25, 0.05), key=key)


@pytest.mark.slow
@pytest.mark.large
@pytest.mark.parametrize("kind", ["planes", "points"])
@pytest.mark.parametrize(
    "method",
    [
        jrecon.Auto(),
        jrecon.Gaussian(),
        jrecon.Annealing(),
        jrecon.Hierarchical(),
        jrecon.Gradient(),
    ],
    ids=lambda method: method.name,
)
def test_samples_grow_from_known_voxels(blobs, key, method, kind):
    shape = (160, 160)
    known, real = known_voxels(kind, shape), blobs[:160, :160].astype(int)
    fixed = np.where(known, real, -1)
    samples = reconstruct(blobs, shape, method=method, fixed=fixed, count=4, key=key).samples
    assert (samples[:, known] == real[known]).all()
    assert np.abs(samples.mean((1, 2)) - blobs.mean()).max() < 1 / real.size
    np.testing.assert_allclose(chances(samples, known), in_the_material(blobs), atol=0.05)


@pytest.mark.slow
@pytest.mark.large
@pytest.mark.parametrize("periodic", [False, True])
def test_a_fixed_slice_leaves_no_seam_in_a_volume_of_slabs(key, periodic):
    real = synthetic.overlapping_spheres((160, 64, 64), radius=5, fraction=0.3, key=key)
    known = known_voxels("planes", real.shape)
    fixed = np.where(known, real.astype(int), -1)
    made = reconstruct(real, fixed=fixed, periodic=periodic, key=key).samples
    np.testing.assert_allclose(chances(made, known), in_the_material(real), atol=0.05)
    faces = (made[0, 1:] != made[0, :-1]).mean((1, 2))
    assert faces[known[1:, 0, 0] | known[:-1, 0, 0]].mean() == pytest.approx(faces.mean(), rel=0.2)


@pytest.mark.slow
@pytest.mark.large
def test_four_columns_of_berea(berea, key):
    known = known_voxels("planes", (128, 128)).T
    fixed = np.where(known, berea.labels[100:228, 100:228].astype(int), -1)
    samples = reconstruct(berea, (128, 128), fixed=fixed, key=key).samples
    np.testing.assert_allclose(chances(samples, known, 0)[:3], [0.88, 0.79, 0.64], atol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Cut Gaussian")
def test_conditional_gaussian_samples_under_jit_and_vmap(three_phases, key):
    known = np.zeros((48, 48), bool)
    known[0] = True
    fixed = np.where(known, three_phases[:48, :48].astype(int), -1)
    sampler = jrecon.Gaussian().build(three_phases, (48, 48), fixed=fixed, periodic=False)
    samples = np.asarray(jax.jit(jax.vmap(sampler.sample))(jax.random.split(key, 24)))
    agreement = (samples == fixed[0]).mean((0, 2))
    # Nothing that is known at one face reaches the opposite one.
    assert agreement[0] == 1 and agreement[1] > 0.75 and agreement[-1] < 0.55
    assert len({tuple(np.bincount(one.ravel())) for one in samples}) == 1


@pytest.mark.parametrize("directions", ["axes", "map"])
def test_chances_follow_from_any_two_point_target(three_phases, directions):
    target = Target.measure(three_phases, [TwoPoint((3, 5), directions=directions)], periodic=True)
    found = same_phase_chances(target, None, 4)
    measured = same_phase_chances(target, target.source, 4)
    assert np.isnan(found[:, 0, 4]).all()
    np.testing.assert_allclose(found[..., :4], measured[..., :4], atol=1e-6)
    inside = three_phases == 0
    assert measured[0, 1, 4] == pytest.approx(np.roll(inside, 4, 1)[inside].mean())


def test_the_gains_of_a_move_are_what_it_takes_off_the_shortfall(three_phases):
    labels = three_phases[:20, :24].copy()
    free = np.random.default_rng(0).random(labels.shape) < 0.8
    fixed = np.where(free, -1, labels.astype(int))
    problem = jrecon.Annealing().make_problem(three_phases, labels.shape, fixed=fixed)
    anchors, site = Anchors.of(problem, labels.shape), np.flatnonzero(free)[100]
    move = jnp.int32(0), jnp.array([[site]]), jnp.array([[(int(labels.flat[site]) + 1) % 3]])
    gains, before = anchors.pull(jnp.asarray(labels), free, *move)
    labels.flat[site] = move[2][0, 0]
    _, after = anchors.pull(jnp.asarray(labels), free, *move)
    assert np.any(gains)
    np.testing.assert_allclose(before - after, gains[0], atol=1e-4)


def test_a_coarse_voxel_takes_the_known_one_nearest_its_centre():
    fixed = np.full((8, 7), -1, np.int16)
    fixed[0, 0], fixed[1, 2], fixed[7, 6], fixed[5, 1] = 0, 1, 0, 0

    def coarse(count):
        level = SimpleNamespace(shape=(2, 2), counts=[count, count])
        return coarse_fixed(fixed, 4, level)

    assert coarse(9).tolist() == [[1, -1], [0, 0]]
    assert coarse(2).tolist() == [[1, -1], [0, -1]]
    assert coarse(1) is None
