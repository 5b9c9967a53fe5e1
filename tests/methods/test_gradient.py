import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jrecon
from jrecon import Gradient, InputError, Target

RELAXED = [
    jrecon.VolumeFraction(),
    jrecon.TwoPoint(5),
    jrecon.ThreePoint((2, 3), steps=4),
    jrecon.LinealPath(5, directions="diagonals"),
    jrecon.ChordLength(4),
    jrecon.Patterns((1, 2), size=2),
    jrecon.Minkowski(),
]
SHAPE = (40, 48)


@pytest.fixture(scope="module")
def target(disks):
    return Target.measure(disks, [jrecon.TwoPoint(10)])


def specks(labels):
    alone = [labels != np.roll(labels, s, a) for a in range(labels.ndim) for s in (1, -1)]
    return np.all(alone, 0).mean()


@pytest.mark.slow
@pytest.mark.parametrize("descriptor", RELAXED, ids=lambda one: one.name)
@pytest.mark.parametrize("shape, periodic", [((11, 13), False), ((7, 8, 9), True)])
def test_a_relaxed_form_is_exact_when_crisp_and_has_the_right_gradient(descriptor, shape, periodic):
    random = np.random.default_rng(0)
    crisp = random.random((1, *shape)) < 0.7
    mask = None if periodic else random.random(shape) < 0.95
    exact = descriptor(crisp, periodic=periodic, mask=mask)
    weights = random.normal(size=exact.shape).astype("f4")

    @jax.jit
    @lambda f: jax.value_and_grad(f, has_aux=True)
    def score(shares):
        value = descriptor(shares, periodic=periodic, mask=mask)
        return jnp.sum(weights * value), value

    np.testing.assert_allclose(score(crisp.astype("f4"))[0][1], exact, atol=2e-6)
    shares = random.uniform(0.3, 0.9, crisp.shape).astype("f4")
    slope = np.asarray(score(shares)[1])
    step = 0.01 * (np.sign(slope) + random.normal(0, 0.5, slope.shape)).astype("f4")
    difference = (score(shares + step)[0][0] - score(shares - step)[0][0]) / 2
    assert difference == pytest.approx(np.sum(slope * step), rel=0.01) and difference > 0


def rounding(indicators):
    return jnp.round(indicators).mean()


@pytest.mark.parametrize(
    "descriptor, name",
    [
        (jrecon.PoreSize(2), "pore-size"),
        (jrecon.TwoPointCluster(2), "cluster"),
        (rounding, "round"),
    ],
)
def test_a_descriptor_without_a_gradient_is_refused_by_name(descriptor, name, disks, key):
    target = Target.measure(disks, [descriptor])
    with pytest.raises(InputError, match=f"{name}.* has none"):
        jrecon.reconstruct(target, SHAPE, method=Gradient(), key=key)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["adam", "lbfgs"])
def test_the_rounded_image_matches_and_its_energy_is_reported(optimizer, target, key):
    result = jrecon.reconstruct(
        target, SHAPE, method=Gradient(optimizer), count=2, batch_size=2, key=key
    )
    assert not np.array_equal(*result.samples)
    for sample, energies in zip(result.samples, result.energy, strict=True):
        assert sample.sum() == round(target.fractions[1] * sample.size)
        assert energies[-1] == pytest.approx(float(target.energy(sample)), rel=0.01)
        assert np.abs(target.residuals(sample)[0]).max() < 0.006
        assert energies[-1] < energies[0] / 100 and specks(sample) < 0.005


@pytest.mark.slow
def test_a_volume_of_three_phases_keeps_its_fixed_voxels(three_phases, key):
    target = Target.measure(three_phases, [jrecon.TwoPoint(6)]).to_3d()
    fixed = np.full((16, 18, 20), -1)
    fixed[0] = three_phases[:18, :20]
    result = jrecon.reconstruct(
        target, fixed.shape, method=Gradient(), fixed=fixed, periodic=False, key=key
    )
    (sample,) = result.samples
    assert (sample[0] == fixed[0]).all()
    assert np.abs(np.bincount(sample.ravel()) - target.fractions * sample.size).max() < 1
    # So small a volume cannot both grow from its slice and meet S2 exactly.
    assert np.abs(target.residuals(sample, periodic=False)[0]).max() < 0.01
    assert (sample[1] == fixed[0]).mean() > 0.8


@pytest.mark.slow
def test_gradients_run_in_a_hierarchy_and_a_pipeline(target, key):
    method = jrecon.Hierarchical(Gradient(), levels=2)
    levels = jrecon.reconstruct(target, SHAPE, method=method, key=key)
    assert [level.shape for level in levels.levels] == [(20, 24), SHAPE]
    assert levels.energy[0, -1] < 2e-4
    method = jrecon.Pipeline(jrecon.Gaussian(), Gradient(max_steps=5), jrecon.Annealing())
    chained = jrecon.reconstruct(target, SHAPE, method=method, key=key)
    descent, finish = (chained.energy[0, chained.level[0] == level] for level in (0, 1))
    assert finish[0] == pytest.approx(descent[-1], rel=0.01)
    assert finish[-1] < descent[-1] < descent[0]


def always_nan(indicators):
    return jnp.sqrt(0 * indicators[1]).mean() + indicators[1].mean()


def test_a_gradient_that_is_nan_throughout_is_refused_by_name(disks, key):
    target = Target.measure(disks, [jrecon.TwoPoint(10), always_nan])
    with pytest.raises(InputError, match="always_nan has none: it is NaN"):
        jrecon.reconstruct(target, SHAPE, method=Gradient(), key=key)


def test_a_gradient_that_turns_nan_is_named_and_freezes_no_other_term(disks, key):
    def fickle(indicators):
        """Its gradient is NaN everywhere once the image is no longer noise."""
        smooth = jnp.abs(jnp.diff(indicators[1])).mean() < 0.2
        return jnp.sqrt(jnp.where(smooth, 0, 1) * indicators[1].mean()) * 0 + indicators[1].mean()

    target = Target.measure(disks, [jrecon.TwoPoint(10), fickle])
    with pytest.warns(jrecon.JreconWarning, match="gradient of fickle is NaN"):
        result = jrecon.reconstruct(target, SHAPE, method=Gradient(), key=key)
    assert result.energy[0, -1] < result.energy[0, 0] / 100


def test_bad_settings_are_refused():
    with pytest.raises(InputError, match="Optax"):
        Gradient("adam")
    with pytest.raises(InputError, match="gaussian method takes no start"):
        jrecon.Pipeline(Gradient(), jrecon.Gaussian())


def test_the_gaussian_model_has_gradients_in_fraction_and_spectrum(key):
    @jax.jit
    @jax.value_and_grad
    def contacts(settings):
        def spectrum(y, x):
            return jnp.exp(-settings[1] * (y**2 + x**2))

        shares = jrecon.relaxed_gaussian(spectrum, settings[0], (192, 192), key=key, softness=0.3)
        return jnp.mean(shares[0] * jnp.roll(shares[1], 2, 0))

    point = np.float32([0.3, 2.0])
    for step, slope in zip(0.01 * np.eye(2, dtype="f4"), contacts(point)[1], strict=True):
        difference = contacts(point + step)[0] - contacts(point - step)[0]
        assert float(difference) / 0.02 == pytest.approx(float(slope), rel=0.01)
    shares = jrecon.relaxed_gaussian(np.ones((192, 97)), 0.3, (192, 192), key=key, softness=1.0)
    assert shares[1].mean() == pytest.approx(0.3, abs=0.005)


class Network(eqx.Module):
    convolution: eqx.nn.Conv2d
    activation: object = jax.nn.gelu

    def __call__(self, indicators):
        return (self.activation(self.convolution(indicators)) ** 2).mean((1, 2))


@pytest.mark.slow
@pytest.mark.large
def test_a_module_is_a_descriptor_from_slice_to_volume(disks, key):
    network = Network(eqx.nn.Conv2d(2, 4, 3, key=key))
    target = Target.measure(disks, [network]).to_3d()
    result = jrecon.reconstruct(target, (12, 12, 12), key=key)
    assert result.energy[0, -1] < result.energy[0, 0] / 10


def test_features_are_the_moments_of_filter_responses_outside_the_mask(key):
    features = jrecon.RandomFeatures(key=key, scales=1, channels=3)
    image = np.random.default_rng(0).random((12, 14)) < 0.5
    mask = np.arange(14) < np.full((12, 1), 10)
    patches = np.lib.stride_tricks.sliding_window_view(image[:, :10], (5, 5)).reshape(-1, 25)
    responses = np.c_[np.ones(len(patches)), np.maximum(patches @ features.filters[0, :, 1:].T, 0)]
    expected = responses.T @ responses / len(patches)
    np.testing.assert_allclose(features(image[None], mask=mask)[0, 0], expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.large
def test_trained_features_join_up_grain_boundaries_that_s2_leaves_apart(data, key):
    alloy = jrecon.read(data / "li2018_alloy.npy")
    walls, two_point = alloy.fractions.argmin(), jrecon.TwoPoint(32)

    def euler(labels):
        return jrecon.descriptors.minkowski(labels == walls, density=True)[-1]

    def miss(*descriptors):
        target = Target.measure(alloy, descriptors)
        result = jrecon.reconstruct(target, (128, 128), method=Gradient(), count=2, key=key)
        return np.mean([abs(euler(sample) - euler(alloy.labels)) for sample in result.samples])

    assert miss(two_point, jrecon.train_features(alloy, key=key)) < miss(two_point) / 2
