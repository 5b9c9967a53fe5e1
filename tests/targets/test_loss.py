"""A target under a user's jit, vmap and grad."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute import random_labels
from stored.release import Boxes

import jrecon
from jrecon import InputError, JreconWarning, Target, TwoPoint


def stack(targets):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *targets)


def corners(indicators):
    return (indicators[1, 1:, 1:] * indicators[0, :-1, :-1]).mean()


KINDS = [TwoPoint(4, phases=1), corners, Boxes(2)]
LABELS = random_labels((12, 14), 2, 0)
SHARES = jax.nn.softmax(np.random.default_rng(0).normal(size=(2, 12, 14)), 0)


@pytest.fixture(scope="module")
def targets(disks):
    """Of other sizes, pixel values and voxel sizes; and two that differ in their image alone."""
    images = [jrecon.read(255 * disks, spacing=1e-6), disks[:50] > 0, disks, disks.T]
    return [Target.measure(image, KINDS) for image in images]


def test_the_loss_of_one_hot_labels_is_their_energy(targets):
    for periodic in (True, False):
        loss = targets[0].loss(jax.nn.one_hot(LABELS, 2, axis=0), periodic=periodic)
        assert loss == pytest.approx(float(targets[0].energy(LABELS, periodic=periodic)), rel=1e-5)


def test_gradients_reach_the_image_the_values_and_the_weights(targets):
    target = targets[0]
    by_target, by_image = jax.jit(jax.grad(Target.loss, (0, 1)))(target, SHARES)
    for term, slope in zip(target.terms, by_target.terms, strict=True):
        residual = term.descriptor(SHARES, periodic=True) - term.value
        np.testing.assert_allclose(slope.value, -2 * term.full_weight * residual, rtol=1e-3)
        assert slope.weight == pytest.approx(float(np.sum(term.balance * residual**2)), rel=1e-3)
    step = 0.01 * np.sign(by_image)
    difference = (target.loss(SHARES + step) - target.loss(SHARES - step)) / 2
    assert difference == pytest.approx(float(np.sum(by_image * step)), rel=0.01)


def test_values_and_weights_may_be_traced():
    @jax.jit
    @jax.value_and_grad
    def loss(settings):
        kinds, fractions = [jrecon.VolumeFraction(1), corners], [0.7, 0.3]
        values, weights = [settings[0], 0.1], [settings[1], 1]
        return Target.from_values(kinds, values, fractions=fractions, ndim=2, weights=weights).loss(
            SHARES
        )

    miss = float(SHARES[1].mean()) - 0.3
    np.testing.assert_allclose(loss(jnp.array([0.3, 2]))[1], [-4 * miss, miss**2], rtol=1e-4)


def test_measured_targets_stack_and_share_a_trace(targets):
    traces = []

    @jax.jit
    def loss(target):
        traces.append(target)
        return target.loss(SHARES)

    alone = list(map(loss, targets))
    assert len(traces) == 1 and len(set(map(float, alone))) == 3
    np.testing.assert_allclose(jax.vmap(loss)(stack(targets)), alone, rtol=1e-5)
    with pytest.raises(InputError, match="stack of 4 targets"):
        stack(targets).loss(SHARES)


@pytest.mark.parametrize("order", [1, -1])
def test_what_jax_puts_together_is_the_statistics_whatever_it_saw_before(targets, order):
    same, stacked = jax.jit(lambda target: target), stack(targets)
    for place, target in list(enumerate(targets))[::order]:
        assert len(jax.tree.leaves(target)) == 3 * len(KINDS) + 1
        for back in (same(target), jax.tree.map(lambda x, n=place: x[n], stacked)):
            np.testing.assert_allclose(back.terms[0].value, target.terms[0].value, rtol=1e-6)
            assert back.source is back.spacing is back.shape is back.values is None
    assert targets[0].spacing == (1e-6, 1e-6) and targets[0].source.images[0].shape == (96, 96)


def test_a_target_that_has_been_on_a_device_still_serves(targets, key, tmp_path):
    measured = Target.measure(targets[0].source.images[0], KINDS[:1])
    bare = jax.device_put(eqx.tree_at(lambda target: target.terms[0].weight, measured, 2.0))
    for target, values in [(bare, [0, 1]), (bare.with_reference(measured), [0, 255])]:
        result = jrecon.reconstruct(target, (24, 30), method=jrecon.Annealing(max_steps=0), key=key)
        assert result.image().values.tolist() == values and result.target.terms[0].weight == 2
    assert target.to_3d().spacing == (1e-6,) * 3
    jrecon.save(tmp_path / "a.npz", target)
    assert jrecon.load(tmp_path / "a.npz").shape == (96, 96)
    with pytest.raises(InputError, match="same descriptors"):
        bare.with_reference(targets[0])


def test_the_energy_of_a_masked_image_leaves_out_what_is_masked(disks):
    target = Target.measure(disks[:60], [TwoPoint(4), jrecon.Patterns(1), jrecon.Minkowski()])
    rows = np.indices(disks.shape)[0]
    masked = jrecon.read(np.where(rows < 60, disks, 77), mask=rows < 60)
    assert target.energy(masked, periodic=False) < 1e-9
    assert target.energy(masked.labels, periodic=False) > 1e-3
    assert jax.jit(lambda: target.energy(masked, periodic=False))() < 1e-9
    assert np.abs(target.residuals(masked, periodic=False)[0]).max() < 1e-6
    with pytest.warns(JreconWarning, match="corners takes no mask"):
        Target.measure(disks, [corners]).energy(masked)


@pytest.mark.parametrize("image", [255 * LABELS, SHARES[1], LABELS.astype(int) - 1])
def test_what_is_no_labels_has_no_energy(targets, image):
    for measure in (targets[0].energy, targets[0].residuals):
        with pytest.raises(InputError, match=r"from 0 to 1; got.*target\.loss"):
            measure(image)
    assert np.isnan(jax.jit(targets[0].energy)(image))


def test_labels_may_be_floats_but_have_no_gradient(targets):
    energy = targets[0].energy
    assert jax.jit(energy)(LABELS.astype("f4")) == pytest.approx(float(energy(LABELS > 0)))
    with pytest.raises(InputError, match="no gradient"):
        jax.grad(energy)(LABELS.astype("f4"))
    with pytest.raises(InputError, match=r"target\.loss"):
        energy(SHARES)


@pytest.mark.parametrize(
    ("shares", "message"),
    [(LABELS, "phases first"), (SHARES.T, "phases first"), (255 * SHARES, "from 0 to 1")],
)
def test_what_is_no_probabilities_has_no_loss(targets, shares, message):
    with pytest.raises(InputError, match=message):
        targets[0].loss(shares)


def test_a_term_that_thresholds_says_that_it_has_no_gradient(disks):
    with pytest.warns(JreconWarning, match="pore-size thresholds"):
        jax.eval_shape(jax.grad(Target.measure(disks, [jrecon.PoreSize(3)]).loss), SHARES)


def test_a_descriptor_may_close_over_a_traced_value():
    def energy(scale):
        target = Target.from_values(
            [lambda indicators: scale * indicators[1].mean()], [0.0], fractions=[0.75, 0.25], ndim=2
        )
        return target.energy(np.eye(4, dtype=int))

    assert jax.grad(energy)(2.0) == pytest.approx(0.25)
