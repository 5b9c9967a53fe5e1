"""Parts of one image that anneal side by side. Here they may be small."""

import itertools

import jax
import numpy as np
import pytest
from brute import coarsen, random_labels
from compiler import users_jit
from hypothesis import given, settings, strategies as st

import jrecon
from jrecon import Annealing, InputError, Patterns, Target, TwoPoint, reconstruct
from jrecon._base import threads
from jrecon.methods import base
from jrecon.methods.annealing import slabs


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(slabs, "_FEWEST_VOXELS", 200)


@settings(max_examples=200)
@given(side=st.integers(2, 700), reach=st.integers(0, 70))
def test_parts_of_one_turn_cannot_see_each_other(side, reach):
    layout = slabs.Slabs.most((side, 400, 400), reach)
    edges = layout.edges
    assert (edges[0], edges[-1]) == (0, side) and min(np.diff(edges)) > 0
    parts = [np.arange(*pair) for pair in itertools.pairwise(edges)]
    for turn in range(layout.turns):
        for one, other in itertools.combinations(parts[turn :: layout.turns], 2):
            apart = np.abs(one[:, None] - other)
            assert np.minimum(apart, side - apart).min() > reach
    assert layout.count == 1 or (layout.halo >= reach and not any(e % 2 for e in edges[:-1]))


@pytest.mark.parametrize(
    ("shape", "count"), [((96,) * 3, 1), ((128,) * 3, 2), ((256,) * 3, 4), ((1024,) * 3, 16)]
)
def test_the_shape_decides_the_slabs(shape, count):
    assert slabs.Slabs.most(shape, 32).count == count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "periodic", "options"),
    [
        ((53, 40), True, {"moves": "balanced"}),
        ((41, 9, 8), False, {}),
        ((53, 40), True, {"block_size": 4}),
    ],
)
def test_slabs_keep_exact_counts_and_fixed_voxels(small_parts, key, shape, periodic, options):
    reference = random_labels(shape, 3, 0, block=2)
    start = np.random.default_rng(1).permutation(reference.ravel()).reshape(shape)
    target = Target.measure(reference, [TwoPoint(5), Patterns(1, size=2)])
    fixed = np.where(random_labels(shape, 9, 2) == 0, start.astype(int), -1)
    fixed[:14] = start[:14]
    method = Annealing(max_steps=6, **options)
    chain = method.build(target, shape, periodic=periodic, start=start, fixed=fixed)
    assert chain.stages[-1].slabs.count > 1
    state = first = chain.init(key)
    for _ in range(6):
        state, info = chain.step(state)
    np.testing.assert_equal(
        *jax.device_get([state.residuals, chain.init(key, state.labels).residuals])
    )
    assert info.energy == pytest.approx(float(target.energy(state.labels, periodic=periodic)), 1e-3)
    assert info.energy < 0.7 * chain.info(first).energy
    np.testing.assert_array_equal(state.labels[fixed >= 0], fixed[fixed >= 0])
    np.testing.assert_array_equal(np.sort(np.ravel(state.labels)), np.sort(start, None))
    if not options.get("block_size"):
        np.testing.assert_array_equal(users_jit(chain.sample)(key), state.labels)


def test_a_sample_does_not_depend_on_the_cores(small_parts, disks, key, monkeypatch):
    target, samples = Target.measure(disks, [TwoPoint(8)]), []
    for count in (1, 5):
        monkeypatch.setattr(threads, "cores", lambda count=count: count)
        samples.append(reconstruct(target, method=Annealing(max_steps=9), key=key).samples)
    np.testing.assert_array_equal(*samples)


def test_a_cold_step_never_raises_the_energy_and_favours_no_turn(small_parts, disks, key):
    """If each part aimed at the whole residual, the first ones would do all the work."""
    chain = Annealing().build(Target.measure(disks, [TwoPoint(8)]), (96, 1000))
    layout, state = chain.stages[-1].slabs, chain.init(key, np.tile(disks, 11)[:, :1000])
    start, energies = np.asarray(state.labels), [chain.info(state).energy]
    for _ in range(5):
        state, info = chain.step(state, 0.0)
        energies.append(info.energy)
    assert np.all(np.diff(energies) < 0)
    changed = np.add.reduceat(np.sum(state.labels != start, 1), layout.edges[:-1])
    by_turn = changed.reshape(-1, layout.turns).sum(0)
    assert by_turn.min() > 0.7 * by_turn.max()


@pytest.mark.slow
def test_stable_phase_keeps_its_blocks_in_slabs(small_parts, disks, key):
    method = jrecon.StablePhase(Annealing(max_steps=5), levels=2)
    sampler = method.build(Target.measure(disks, [TwoPoint(4)]), (92, 60))
    assert sampler.stages[-1].slabs.count > 1
    start = sampler.init(key).labels
    end = sampler.sample(key)
    assert np.any(end != start)
    np.testing.assert_array_equal(coarsen(end), coarsen(start))


def test_counts_of_a_billion_voxels_fit_and_larger_ones_are_refused(disks, monkeypatch):
    monkeypatch.setattr(base, "device_memory", lambda: 10**12)
    kinds = jrecon.Auto().default_descriptors(32)
    chain = Annealing().build(Target.measure(disks, kinds), (1024,) * 3).stages[-1]
    assert chain.energy.terms[0].wanted.max() == pytest.approx(0.3 * 2**30, rel=0.2)
    assert chain.annealer.proposals.sum() == 2**27
    with pytest.raises(InputError, match=r"counts up to 2\*\*31"):
        Annealing().build(Target.measure(disks, [TwoPoint(2, directions="radial")]), (1024,) * 3)
    with pytest.raises(InputError, match="with its margins"):
        Annealing(proposals="uniform").build(disks, (1280,) * 3, periodic=False)
