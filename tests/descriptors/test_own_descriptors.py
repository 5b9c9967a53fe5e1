"""Descriptors that a user writes, from public names alone."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import manual
import numpy as np
import pytest
from brute import random_labels
from stored.release import Cut, cut_at

import jrecon
from jrecon import Annealing, InputError, JreconWarning, Target, TwoPoint
from jrecon.descriptors import BinMoves, Curve, Panel

FullSquares = manual.classes("extending.md")["FullSquares"]


class Pairs(jrecon.AbstractIncrementalDescriptor):
    """A histogram of the labels of a voxel and of the one `lag` further along the last axis."""

    lag: int
    form: str

    def counts(self, indicators, periodic):
        ahead = jnp.roll(indicators, -self.lag, -1)
        pairs = indicators[:, None] * ahead
        return (pairs if periodic else pairs[..., : -self.lag]).sum((2, 3))

    def trials(self, shape, periodic):
        return shape[0] * (shape[1] if periodic else shape[1] - self.lag)

    def stencil(self, ndim):
        return np.array([(0, self.lag), (0, -self.lag)])

    def change(self, window, old, new, ndim):
        def bins(label):
            both = jnp.stack([3 * label + window[0], 3 * window[1] + label])
            return both if self.form == "blind" else jnp.where(window < 0, 0, both)

        if self.form == "scatter":
            return jnp.zeros(9).at[bins(old)].add(-1).at[bins(new)].add(1)
        return BinMoves(bins(old), bins(new))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("descriptor", "shape", "periodic", "settings"),
    [
        (FullSquares(), (9, 11), False, {}),
        (FullSquares(), (6, 7, 8), True, {"moves": "flip"}),
        (Pairs(2, "moves"), (6, 7, 8), False, {}),
        (Pairs(2, "moves"), (20, 21), True, {"block_size": 4}),
        (Pairs(1, "scatter"), (9, 11), False, {}),
    ],
)
def test_tracked_counts_equal_a_recount(key, descriptor, shape, periodic, settings):
    target = Target.measure(random_labels((30, 30), 3, 0, block=3), [descriptor])
    chain = Annealing(**settings).build(target, shape, periodic=periodic)

    @jax.jit
    def run(chain):
        return jax.lax.scan(lambda s, _: chain.step(s, 1e-3), chain.init(key), length=60)

    state, info = run(chain)
    assert info.accepted.sum() > 50
    np.testing.assert_array_equal(state.residuals[0], chain.init(key, state.labels).residuals[0])
    expected = chain.problem.target.energy(state.labels, periodic=periodic)
    assert info.energy[-1] == pytest.approx(float(expected), rel=1e-3, abs=1e-9)


@pytest.mark.slow
def test_it_runs_in_a_hierarchy_with_checkpoints_and_is_saved(disks, key, tmp_path):
    jrecon.save(tmp_path / "a.npz", Target.measure(disks, [TwoPoint(4), FullSquares()]).to_3d())
    target = jrecon.load(tmp_path / "a.npz", [FullSquares()])
    options = {"method": jrecon.Hierarchical(Annealing(max_steps=30), levels=2), "key": key}
    whole = jrecon.reconstruct(target, (16, 16, 16), **options)
    assert np.abs(target.residuals(whole.samples[0])[1]).max() < 0.003
    options |= {"checkpoint": tmp_path / "run"}
    with pytest.raises(Cut):
        jrecon.reconstruct(target, (16, 16, 16), progress=cut_at(0.7), **options)
    np.testing.assert_array_equal(
        jrecon.reconstruct(target, (16,) * 3, **options).samples, whole.samples
    )


def test_a_change_that_disagrees_with_the_counts_is_refused(three_phases):
    target = Target.measure(three_phases, [Pairs(2, "blind")])
    Annealing().build(target, (12, 12))
    with pytest.raises(InputError, match="`change` of Pairs must equal the change in its `counts`"):
        Annealing().build(target, (12, 12), periodic=False)
    with pytest.raises(InputError, match="shorter than every side"):
        Annealing().build(target, (12, 2))


def test_a_descriptor_says_how_it_is_plotted(disks):
    class Shown(FullSquares):
        def panel(self, value, ndim, spacing):
            return Panel("Squares", "side", [Curve("full", np.array([2]), value[None])])

    (axes,) = jrecon.compare(disks, disks.T, [Shown()]).figure(images=False).axes
    assert (axes.get_title(), axes.get_xlabel()) == ("Squares", "side")


class Fraction(eqx.Module):
    def __call__(self, indicators, *, mask=None):
        return indicators[1].sum() / mask.sum()


@pytest.fixture(scope="module")
def half(disks):
    return jrecon.read(disks, mask=np.indices(disks.shape)[0] < 48)


@pytest.mark.parametrize("function", [Fraction(), lambda x, mask: jnp.mean(x[1], where=mask)])
def test_a_function_that_asks_for_the_mask_is_not_biased(half, disks, function):
    assert Target.measure(half, [function]).terms[0].value == pytest.approx(disks[:48].mean())
    assert Target.measure(disks, [function]).terms[0].value == pytest.approx(disks.mean())


def test_one_that_does_not_is_never_measured_in_silence(half):
    def mean(indicators):
        return indicators[1].mean()

    for measure in [Target.measure] * 2 + [lambda im, kinds: Target.from_slices([im] * 3, kinds)]:
        with pytest.warns(JreconWarning, match="mean takes no mask"):
            measure(half, [mean])
    with pytest.raises(InputError, match="Override its `tally`"):
        Target.measure(half, [FullSquares()])


def test_a_function_is_told_whether_the_image_wraps_unless_that_is_settled(disks):
    def wraps(indicators, periodic=False, mask=3):
        return jnp.array([1.0 if periodic else 0.0, mask])

    target = Target.measure(disks, [wraps, functools.partial(wraps, periodic=False)])
    assert target.terms[0].value.tolist() == [0, 3]
    assert [residual.tolist() for residual in target.residuals(disks)] == [[1, 0], [0, 0]]


class Dense(eqx.Module):
    layer: eqx.nn.Linear

    def __call__(self, indicators):
        return self.layer(indicators.ravel())


def test_a_network_of_fixed_size_takes_values_and_refuses_other_sizes(key):
    network = Dense(eqx.nn.Linear(2 * 12 * 14, 3, key=key))
    labels = random_labels((12, 14), 2, 0)
    value = network(jax.nn.one_hot(labels, 2, axis=0))
    target = Target.from_values([network], [value], fractions=[0.5, 0.5], ndim=2)
    assert target.energy(labels) < 1e-9
    result = jrecon.reconstruct(target, (12, 14), method=jrecon.Gradient(), key=key)
    assert result.energy[0, -1] < result.energy[0, 0] / 10
    for method in (jrecon.Gradient(), Annealing(), jrecon.Auto()):
        with pytest.raises(InputError, match=r"Dense must take .* on shape 16x16"):
            method.build(target, (16, 16))


def test_a_value_is_broadcast_unless_its_shape_follows_the_images():
    def target(function, value):
        return Target.from_values([function], [value], fractions=[0.5, 0.5], ndim=2)

    assert target(lambda x: x.mean((1, 2)), 0.5).terms[0].value.tolist() == [0.5, 0.5]
    with pytest.raises(InputError, match=r"broadcast to shape \(2,\)"):
        target(lambda x: x.mean((1, 2)), np.ones(3))
    profile = target(lambda x: x[1].mean(1), np.ones(6))
    assert profile.energy(np.ones((6, 9), int)) == 0
    with pytest.raises(InputError, match="one shape on every image"):
        profile.energy(np.ones((7, 9), int))


@pytest.mark.filterwarnings("ignore:.*This is slow")
def test_a_value_that_turns_nan_ends_the_run_by_name(disks, key):
    def smoothness(indicators):
        return jnp.sqrt(0.3 - jnp.abs(jnp.diff(indicators[1])).mean())

    target = Target.measure(disks, [jrecon.VolumeFraction(), smoothness])
    with pytest.raises(InputError, match="NaN at step 0, because of smoothness"):
        jrecon.reconstruct(target, (16, 16), method=Annealing(), key=key)


class FarPairs(jrecon.AbstractIncrementalDescriptor):
    """Pairs of phase 1 that lie `lag` apart. Its stencil says `claimed`."""

    lag: int = eqx.field(static=True)
    claimed: int = eqx.field(static=True)

    def counts(self, indicators, periodic):
        return (indicators[1, :, self.lag :] & indicators[1, :, : -self.lag]).sum()

    def trials(self, shape, periodic):
        return np.array(float(np.prod(shape)))

    def stencil(self, ndim):
        return np.array([(0, self.claimed), (0, -self.claimed)])

    def change(self, window, old, new, ndim):
        return (new - old) * (window == 1).sum() * (self.lag == self.claimed)


class LongRuns(FarPairs):
    """Noise holds no such run, so there it is right to say that nothing changes."""

    def counts(self, indicators, periodic):
        return jnp.stack([jnp.roll(indicators[1], n, 1) for n in range(self.lag)]).all(0).sum()


class Doubled(jrecon.TwoPoint):
    def change(self, window, old, new, ndim):
        return 2 * super().change(window, old, new, ndim)


@pytest.mark.parametrize(
    "descriptor", [FarPairs(40, 1), LongRuns(30, 1), Doubled(3)], ids=lambda one: one.name
)
def test_a_wrong_change_is_refused_however_far_it_reaches(disks, descriptor):
    target = Target.measure(disks, [descriptor])
    for build in (Annealing().build, traced_build):
        with pytest.raises(InputError, match=f"`change` of {descriptor.name} must equal"):
            build(target, (24, 90), periodic=False)


def traced_build(target, shape, periodic):
    return jax.jit(lambda one: Annealing().build(one, shape, periodic=periodic).stopping)(target)


def test_a_right_change_of_long_reach_is_accepted(disks):
    chain = Annealing().build(Target.measure(disks, [FarPairs(40, 40)]), (24, 90), periodic=False)
    assert chain.problem.shape == (24, 90)
