import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from brute import coarsen, random_labels
from scipy.ndimage import gaussian_filter

import jrecon
from jrecon import Annealing, Hierarchical, InputError, StablePhase, Target, TwoPoint, reconstruct
from jrecon._run.driver import Driver
from jrecon.descriptors import two_point
from jrecon.methods.stable_phase import ternary
from jrecon.methods.stable_phase.method import _sliding_blocks


def levels_of(sampler):
    return [stage for stage in sampler.stages if isinstance(stage, jrecon.AbstractChain)]


def every_level(sampler, key):
    """The image at the end of each level, coarsest first, of sample 0 of `reconstruct`."""
    driver, first = Driver(sampler, key), np.arange(1)
    position, images = driver.at_start(first), []
    while not driver.finished(position):
        before, position = position.stage, driver.advance(first, position)
        if before in driver.chains and position.stage > before:
            images.append(np.asarray(position.samples[0]))
    return images


@pytest.mark.slow
def test_three_phases_on_odd_sides_with_fixed_voxels(three_phases, key):
    target = Target.measure(three_phases, [TwoPoint(10)])
    fixed = np.full((67, 81), -1)
    fixed[:9] = three_phases[:9, :81]
    result = reconstruct(target, (67, 81), method=Hierarchical(levels=2), fixed=fixed, key=key)
    assert [level.shape for level in result.levels] == [(34, 41), (67, 81)]
    assert np.abs(np.bincount(result.samples.ravel()) - target.fractions * 67 * 81).max() < 1
    np.testing.assert_array_equal(result.samples[0, :9], fixed[:9])
    assert np.abs(target.residuals(result.samples[0])[0]).max() < 0.002
    assert result.energy[0, -1] == pytest.approx(float(target.energy(result.samples[0])), rel=1e-3)


@pytest.mark.slow
def test_coarse_structure_is_kept_and_beats_flat_annealing(key):
    reference = jrecon.synthetic.two_scale_gaussian((256, 256), lengths=(8, 1), key=key)
    target = Target.measure(reference, [jrecon.ChordLength(32)])
    brief = Annealing(max_steps=12)
    coarse, _, fine = every_level(Hierarchical(brief, levels=3).build(target, (128, 128)), key)
    assert np.mean(coarse.repeat(4, 0).repeat(4, 1) == fine) > 0.85
    flat = reconstruct(target, (128, 128), method=Annealing(max_steps=16), key=key)
    assert target.energy(fine) < 0.05 * flat.energy[0, -1]


def test_each_level_has_its_own_target_and_weights(disks):
    target = Target.measure(disks, [TwoPoint(8), jrecon.LinealPath(8)], periodic=True)
    sampler = Hierarchical(levels=2, weights=[[2, 1], [1, 0]]).build(target, (96, 96))
    coarse, fine = (chain.energy.terms for chain in levels_of(sampler))
    assert (len(coarse), len(fine)) == (1, 2)
    np.testing.assert_allclose(fine[0].weight, 2 / 96**4)
    halved = (coarse[0].wanted * coarse[0].unit).reshape(2, 9)[:, :5]
    np.testing.assert_allclose(halved, target.terms[0].value[0, 0, :, ::2], atol=0.005)


@pytest.mark.parametrize("method", [Hierarchical(levels=2), StablePhase(levels=2)])
def test_coarse_levels_keep_the_directions_of_masked_orthogonal_slices(method):
    noise = np.random.default_rng(0).standard_normal((120, 120, 120), np.float32)
    volume, mask = gaussian_filter(noise, (2, 3, 6)) > 0.005, np.tri(120, k=80, dtype=bool)
    slices = [jrecon.read(volume.take(60, axis), mask=mask) for axis in range(3)]
    target = Target.from_slices(slices, [TwoPoint(8)])
    coarse = levels_of(method.build(target, (48, 48, 48)))[0].energy.terms[0]
    z, y, x = coarse.wanted[:27].reshape(3, 9)[:, 1]
    assert z < y < x


@pytest.mark.parametrize(
    ("descriptor", "tolerance"),
    [
        (jrecon.VolumeFraction(), 1e-6),
        (TwoPoint(13), 1e-6),
        (TwoPoint((5, 14), directions="diagonals"), 1e-6),
        (TwoPoint((7, 10), directions="map"), 1e-6),
        (TwoPoint(12, directions="radial"), 0.003),
        (jrecon.Patterns((1, 2, 3, 6)), 1e-6),
        (jrecon.LinealPath((8, 13)), 0.006),
        (jrecon.ChordLength(24), 0.001),
    ],
    ids=lambda one: getattr(one, "name", ""),
)
def test_a_rescaled_value_is_that_of_every_third_voxel(key, descriptor, tolerance):
    image = jrecon.synthetic.hard_spheres((240, 240), radius=8, fraction=0.2, key=key)
    (term,) = Target.measure(image, [descriptor], periodic=True).terms
    coarse, value = term.descriptor.rescaled(term.value, 3, 2)
    parts = [image[y::3, x::3] for y in range(3) for x in range(3)]
    measured = Target.measure(parts, [coarse], periodic=True).terms[0].value
    np.testing.assert_allclose(np.where(coarse.used, value, 0), measured, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "error"), [(Hierarchical, 0.003), (StablePhase, 0.007)])
def test_a_target_with_no_images_runs_from_coarse_to_fine(key, kind, error):
    """In 2D, the specks of stable phase add to the error at lag 1."""
    target = Target.from_formula(
        lambda r: 0.09 + 0.21 * np.exp(-r / 8), ndim=2, descriptors=[TwoPoint(24)]
    )
    result = reconstruct(target, (96, 96), method=kind(Annealing(max_steps=60), levels=2), key=key)
    assert [level.shape for level in result.levels] == [(48, 48), (96, 96)]
    coarse, fine = (result.energy[0, result.level[0] == level] for level in (0, 1))
    assert fine[0] < coarse[0] / 10
    assert np.abs(target.residuals(result.samples[0])[0]).max() < error


def test_what_does_not_rescale_is_matched_on_the_finest_level_alone(disks):
    measured = Target.measure(disks, [TwoPoint(2), jrecon.Patterns(1)])
    sampler = Hierarchical().build(dataclasses.replace(measured, source=None), (256, 256))
    assert [len(chain.problem.target.terms) for chain in levels_of(sampler)] == [1, 2]


def test_coarsening_follows_equation_16():
    image = jnp.array([[0, 0, 1, 1, 0, 1, 2, 0], [0, 0, 1, 1, 0, 0, 0, 0]], jnp.uint8)
    assert coarsen(image).tolist() == [[0, 1, 2, 2]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "periodic", "block_size", "levels"),
    [((96, 88), False, 4, 2), ((48, 52, 56), True, 1, 3)],
)
def test_stable_phase_coarsens_back_to_every_level(key, shape, periodic, block_size, levels):
    reference = jrecon.synthetic.sandstone((256, 256), radius=12, porosity=0.3, key=key)
    target = Target.measure(reference, [TwoPoint(12)])
    target = target.to_3d() if len(shape) == 3 else target
    method = StablePhase(Annealing(block_size=block_size, max_steps=80), levels=levels)
    sampler = method.build(target, shape, periodic=periodic)
    problem, images = sampler.problem, every_level(sampler, key)
    for coarse, fine in itertools.pairwise(images):
        np.testing.assert_array_equal(coarsen(jnp.asarray(fine)), coarse)
    np.testing.assert_array_equal(np.bincount(images[-1].ravel()), problem.counts)
    assert np.abs(target.residuals(images[-1], periodic=periodic)[0]).max() < 0.003

    result = reconstruct(target, shape, method=method, periodic=periodic, key=key)
    gray = [1] + [np.mean(image == ternary.GRAY) for image in images[:-1]]
    assert [level.visited for level in result.levels] == pytest.approx(gray)
    assert result.visited == pytest.approx(np.average(gray, weights=[im.size for im in images]))
    per_step = np.diff(result.proposals[0, result.level[0] == levels - 1])
    assert per_step.max() <= gray[-1] * problem.size / 8 + 1


def test_a_slice_predicts_the_gray_of_its_volume(data):
    volume = np.load(data / "berea_icl_200.npz")["im"].astype(np.uint8)
    coarse = jnp.asarray(volume)
    for step in (2, 4):
        coarse = coarsen(coarse)
        slices = [jrecon.read(volume.take(i, i % 3)) for i in range(0, 200, 4)]
        gray = np.mean([_sliding_blocks(s, step, 3, False).fractions[2] for s in slices])
        assert gray == pytest.approx(float(np.mean(coarse == 2)), rel=0.06)


@pytest.mark.slow
def test_stable_phase_from_the_berea_slice(berea, key):
    method = StablePhase(Annealing(max_steps=50), levels=2)
    sample = reconstruct(berea, (80, 80, 80), method=method, key=key).samples[0]
    wanted = two_point(berea.labels == 0, 32).mean(0, keepdims=True)
    assert np.abs(two_point(sample == 0, 32, True) - wanted).max() < 0.002


def test_bad_input(disks, three_phases, key):
    formula = Target.from_formula(
        lambda r: 0.09 + 0.21 * np.exp(-r), ndim=2, descriptors=[TwoPoint(3)]
    )
    odd = Target.from_values([jrecon.Patterns(1)], [1 / 512], fractions=[0.5, 0.5], ndim=2)
    for reference, shape, method, message in [
        (odd, (64, 64), Hierarchical(), "has no image.*none of patterns rescales"),
        (odd, (64, 64), StablePhase(), "images or its S2"),
        (formula, (64, 64), Hierarchical(levels=3), "one voxel in 4. Use 2 levels"),
        (disks, (64, 64), Hierarchical(levels=9), "allows 4 levels"),
        (disks, (64, 64), Hierarchical(weights=[[1]]), "2 factors"),
        (three_phases, (64, 64), StablePhase(), "two phases"),
        (disks, (63, 64), StablePhase(), "Use shape 64x64"),
    ]:
        with pytest.raises(InputError, match=message):
            reconstruct(reference, shape, method=method, key=key)
    with pytest.raises(InputError, match="refines a start image"):
        Hierarchical(jrecon.Gaussian())
    with pytest.raises(InputError, match="by swaps"):
        StablePhase(Annealing(moves="flip"))


@pytest.mark.parametrize(("phases", "spares_last"), [(2, False), (2, True), (3, False)])
@pytest.mark.parametrize("shape", [(8, 10), (6, 6, 8)])
def test_only_voxels_of_mixed_blocks_are_proposed(shape, phases, spares_last):
    speckled = np.random.default_rng(0).random(shape) < 0.2
    labels = np.where(speckled, random_labels(shape, phases, 1), random_labels(shape, phases, 2, 2))
    found = ternary.MixedBlocks(spares_last).movable(labels.astype("u1"))
    for place in np.ndindex(shape):
        block = labels[tuple(slice(at // 2 * 2, at // 2 * 2 + 2) for at in place)]
        alike = np.sum(block == labels[place])
        mixed = alike < block.size or labels[place] == ternary.GRAY
        assert found[place] == (mixed and not (spares_last and alike == 1))
    assert 0 < found.mean() < 1
