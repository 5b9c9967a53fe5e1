"""The pure layer, as a user's own JAX code calls it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, strategies as st

import jrecon
from jrecon import Annealing, Gaussian, Gradient, InputError, Target, TwoPoint

SHAPE = (24, 30)


@pytest.fixture(scope="module")
def target(disks):
    return Target.measure(disks, [TwoPoint(6)])


@pytest.fixture(scope="module")
def targets(disks):
    images = disks, np.roll(disks, 2, 0) | disks
    return [Target.measure(image, [TwoPoint(6, phases=1)]) for image in images]


def stack(trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


@pytest.mark.parametrize(
    "method",
    [
        jrecon.Pipeline(Gaussian(), Gradient(max_steps=2)),
        jrecon.Hierarchical(Annealing(tolerance=0.004), levels=2),
        jrecon.StablePhase(Annealing(max_steps=5), levels=2),
        jrecon.Auto(),
    ],
    ids=lambda method: method.name,
)
def test_reconstruct_gives_what_the_sampler_gives_under_jit_and_vmap(disks, target, key, method):
    reference = disks if method.name == "auto" else target
    sampler = method.build(reference, SHAPE)
    assert all(map(eqx.is_array, jax.tree.leaves(sampler)))
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(2))
    labels = jax.jit(jax.vmap(sampler.sample))(keys)
    result = jrecon.reconstruct(reference, SHAPE, method=method, count=2, key=key)
    assert labels.dtype == np.uint8 and np.mean(labels[0] != labels[1]) > 0.2
    # Batched transforms round differently, which may move the odd voxel of a descent.
    assert np.mean(labels != result.samples) <= (0.01 if method.name == "pipeline" else 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Annealing, Gradient])
def test_a_chain_steps_to_its_sample_and_reports_the_targets_energy(target, key, kind):
    chain = kind(max_steps=3, tolerance=0).build(target, SHAPE)
    state = chain.init(key)
    assert state.labels.sum() == round(target.fractions[1] * state.labels.size)
    energies = [chain.info(state).energy]
    for _ in range(3):
        state, info = chain.step(state)
        energies.append(info.energy)
    np.testing.assert_array_equal(state.labels, jax.jit(chain.sample)(key))
    assert energies[-1] < energies[0] and info.proposals > 0
    assert info.energy == pytest.approx(float(target.energy(state.labels)), rel=1e-3)
    assert info.error == pytest.approx(np.abs(target.residuals(state.labels)[0]).max(), rel=1e-3)
    np.testing.assert_array_equal(chain.init(jax.random.key(1), state.labels).labels, state.labels)


@pytest.mark.parametrize(("kind", "temperatures"), [(Annealing, (0, 1)), (Gradient, (1, 1e3))])
def test_a_temperature_is_traced_and_takes_effect(target, key, kind, temperatures):
    chain, traces = kind().build(target, SHAPE), []

    @jax.jit
    def final_energy(chain, temperature):
        traces.append(temperature)
        steps = jax.lax.scan(lambda s, _: chain.step(s, temperature), chain.init(key), length=20)
        return steps[1].energy[-1]

    low, high = (final_energy(chain, jnp.float32(one)) for one in temperatures)
    assert len(traces) == 1 and low < high / 10


@pytest.mark.slow
@pytest.mark.parametrize("method", [Annealing(), jrecon.Hierarchical(Gradient(), levels=2)])
def test_a_chain_is_built_from_traced_targets(targets, key, method):
    def run(target):
        chain = method.build(target, SHAPE)
        return jax.lax.fori_loop(0, 20, lambda _, s: chain.step(s[0]), chain.step(chain.init(key)))

    states, info = jax.jit(jax.vmap(run))(stack(targets))
    for place, (own, other) in enumerate([targets, targets[::-1]]):
        labels = states.labels[place]
        assert labels.sum() == round(own.fractions[1] * labels.size)
        assert info.energy[place] == pytest.approx(float(own.energy(labels)), rel=0.01)
        assert info.energy[place] < other.energy(labels) / 10


def test_gaussian_samplers_stack_but_are_built_on_the_host(disks, key):
    images = disks, 1 - disks
    targets = [Target.measure(image, [TwoPoint(6, phases=1)]) for image in images]
    samplers = stack([Gaussian().build(target, SHAPE) for target in targets])
    labels = jax.jit(jax.vmap(lambda sampler: sampler.sample(key)))(samplers)
    np.testing.assert_allclose(labels.mean((1, 2)), np.mean(images, (1, 2)), atol=1e-3)
    with pytest.raises(InputError, match="stack the samplers"):
        jax.vmap(lambda target: Gaussian().build(target, SHAPE).sample(key))(stack(targets))


@pytest.mark.filterwarnings("ignore:Cut Gaussian fields cannot")
def test_a_sampler_is_built_inside_jit_from_what_is_not_traced(three_phases, key):
    def sample(key):
        return Gaussian().build(three_phases, SHAPE).sample(key)

    assert jax.eval_shape(sample, key).shape == SHAPE


def test_a_descent_has_gradients_in_its_target_and_its_temperature(target, key):
    @jax.jit
    @jax.value_and_grad
    def contrast(settings):
        moved = eqx.tree_at(lambda t: t.terms[0].value, target, target.terms[0].value + settings[0])
        chain = Gradient(optax.sgd(0.02)).build(moved, SHAPE)
        return jnp.std(chain.step(chain.init(key), settings[1])[0].logits)

    point = np.float32([0, 0.5])
    for step, slope in zip(0.002 * np.eye(2, dtype="f4"), contrast(point)[1], strict=True):
        difference = contrast(point + step)[0] - contrast(point - step)[0]
        assert slope != 0 and float(difference) / 0.004 == pytest.approx(float(slope), rel=0.05)


def test_a_start_image_cannot_override_fixed_voxels(target, key):
    fixed = np.full(SHAPE, -1)
    fixed[0] = 1
    state = Annealing().build(target, SHAPE, fixed=fixed).init(key, np.zeros(SHAPE, int))
    np.testing.assert_array_equal(state.labels, fixed == 1)


def test_settings_may_be_arrays(target, key):
    whole, real = jnp.int32, jnp.float32
    given = Annealing(temperature=real(0.5), max_steps=whole(3), tolerance=np.array(0.25))
    assert given == Annealing(temperature=0.5, max_steps=3, tolerance=0.25)
    assert jrecon.Auto(effort=real(2)) == jrecon.Auto(effort=2.0)
    assert TwoPoint(whole(3)) == TwoPoint(3) and TwoPoint(jnp.array([3, 4])) == TwoPoint((3, 4))
    result = jrecon.reconstruct(target, jnp.array(SHAPE), method=given, count=whole(1), key=key)
    assert result.samples.shape == (1, *SHAPE)
    with pytest.raises(InputError, match="temperature"):
        Annealing(temperature=real(-1))

    def first_temperature(temperature):
        return Annealing(temperature=temperature).build(target, SHAPE).init(key).temperature

    assert jax.jit(first_temperature)(0.5) == 0.5


@given(weights=st.lists(st.integers(1, 999), min_size=2, max_size=6), side=st.integers(2, 9000))
def test_counts_fill_the_sample_and_follow_the_fractions(weights, side):
    fractions = np.divide(weights, sum(weights))
    target = Target((), fractions, np.arange(len(weights)), 2)
    counts = jrecon.Problem(target, (side, side + 1)).counts
    assert counts.sum() == side * (side + 1)
    assert np.abs(counts - fractions * counts.sum()).max() < 1


def test_patches_are_sampled_on_the_host_alone(disks, key):
    sampler = jrecon.Patches(patch=12).build(disks, (40, 48))
    result = jrecon.reconstruct(disks, (40, 48), method=jrecon.Patches(patch=12), key=key)
    np.testing.assert_array_equal(sampler.sample(jax.random.fold_in(key, 0)), result.samples[0])
    with pytest.raises(InputError, match="cannot be traced"):
        jax.jit(sampler.sample)(key)


def test_bad_input(target, key):
    chain = Annealing().build(target, SHAPE)
    state = jax.eval_shape(chain.init, key)
    for call, message in [
        (lambda: jax.jit(lambda k: jrecon.reconstruct(target, key=k))(key), r"method\.build"),
        (lambda: jax.jit(lambda: jrecon.reconstruct(target, key=key))(), r"method\.build"),
        (lambda: jax.jit(lambda x: Target.measure(x, [TwoPoint(2)]))(np.eye(8)), "from_values"),
        (lambda: chain.sample(0), "jax.random.key"),
        (lambda: chain.init(key, np.zeros((4, 4), int)), "shape of the samples"),
        (lambda: chain.init(key, np.full(SHAPE, 255)), "from 0 to 1"),
        (lambda: chain.step(state, temperature=-1), "at least 0"),
        (lambda: chain.step(state, temperature=np.ones(3)), "one temperature"),
        (lambda: Gaussian().build(target, SHAPE).sample(key, state.labels), "no start image"),
        (lambda: Annealing().build(target, (4, 4)), "shorter than every side"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("method", [jrecon.Annealing(), jrecon.Gradient()], ids=lambda m: m.name)
def test_a_recount_mends_an_edited_state_and_one_from_another_target(method, disks, key):
    own, other = (jrecon.Target.measure(x, [jrecon.TwoPoint(4)]) for x in (disks, disks[::2, ::2]))
    chain, second = (method.build(target, (16, 16)) for target in (own, other))
    state, _ = chain.step(chain.init(key))
    edited = state._replace(labels=np.sort(state.labels, 1).astype(int))
    for taker, target, stale in [(chain, own, edited), (second, other, state)]:
        right = float(target.energy(np.asarray(stale.labels), periodic=True))
        assert float(taker.info(stale).energy) != pytest.approx(right, rel=0.01)
        mended = taker.recount(stale)
        assert float(taker.info(mended).energy) == pytest.approx(right, rel=1e-3)
        mended, info = taker.step(mended)
        right = float(target.energy(mended.labels, periodic=True))
        assert float(info.energy) == pytest.approx(right, rel=1e-3)
    with pytest.raises(jrecon.InputError, match="label"):
        chain.recount(state._replace(labels=255 * np.asarray(state.labels)))


@pytest.mark.slow
def test_a_run_at_one_temperature_does_not_stall(disks, key):
    def reason(**settings):
        method = jrecon.Annealing(
            schedule=jrecon.schedules.constant(), temperature=1e-9, tolerance=0, **settings
        )
        return jrecon.reconstruct(disks, (16, 16), method=method, key=key).stop_reason

    assert (reason(), reason(patience=20)) == (("budget",), ("stall",))
