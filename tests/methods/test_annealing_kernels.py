"""The parts inside a step: its candidates, and the serial and the blocked kernel."""

import sys
import types

import jax
import numpy as np
import pytest
from brute import random_labels
from compiler import UNOPTIMISED, USERS
from hypothesis import given, strategies as st

import jrecon
from jrecon import Annealing, Target, TwoPoint
from jrecon._base.compiling import Kernel
from jrecon._base.tracing import usual_promotion
from jrecon.descriptors import BinMoves
from jrecon.methods.annealing import blocked, serial
from jrecon.methods.annealing.candidates import Candidates, unlike_neighbours
from jrecon.methods.annealing.coupling import coupled, decide
from jrecon.methods.annealing.heat import Heat, Totals
from jrecon.methods.annealing.proposals import Proposals, _below, draw_flips, random_words

apply_serially, apply_in_blocks = Kernel(serial.apply_serially), Kernel(blocked.apply_in_blocks)


@pytest.mark.slow
@pytest.mark.parametrize(("moves", "phases"), [("swap", 2), ("flip", 3), ("balanced", 3)])
@pytest.mark.large
@usual_promotion
def test_both_kernels_take_the_same_decisions(key, moves, phases):
    """The serial kernel makes a change to find its cost; the blocked one sorts and sums."""
    reference = random_labels((40, 40), phases, 0, block=3)
    target = Target.measure(reference, [TwoPoint(4), jrecon.Patterns((1, 2), size=2)])
    energy = Annealing(proposals="uniform").build(target, (20, 22)).stages[-1].energy
    start, random = random_labels((20, 22), phases, 1), np.random.default_rng(0)
    proposals = Proposals(
        random.integers(0, 440, (3000, 1 + (moves == "swap")), "i4"),
        random.random(3000) > 0.1,
        random.integers(2**32, size=(3000, phases if moves == "flip" else 1), dtype="u4"),
        random.integers(phases, size=3000, dtype="i4") if moves == "balanced" else None,
        random.normal(0, 0.2, (3000, 2)).astype("f4") if moves == "balanced" else None,
    )
    residuals = energy.recount(start)
    totals = Totals.zero(residuals, phases)._replace(residuals=residuals)
    if moves == "balanced":
        totals = totals._replace(shortfall=np.array([6, -4], "f4"))
    heat = Heat(np.float32(5e-5), np.float32(0.01), np.int32(20))
    work = energy, start.ravel(), totals, proposals, heat, np.int32(2900)
    made = jax.device_get([apply_serially(*work), apply_in_blocks(*work, 1)])
    (first, serial), (second, blocked) = made
    np.testing.assert_array_equal(first, second)
    np.testing.assert_equal(serial[:2], jax.device_get(blocked[:2]))
    np.testing.assert_array_equal(serial.counts[:2], blocked.counts[:2])
    assert serial.typical == pytest.approx(float(blocked.typical), rel=1e-4)
    assert 100 < serial.counts[1] < 0.5 * serial.counts[0]
    if moves == "balanced":
        np.testing.assert_allclose(serial.shortfall, blocked.shortfall, atol=1e-4)
        assert abs(serial.shortfall).max() < 2


@pytest.mark.parametrize("moves", ["swap", "flip"])
def test_the_serial_loop_of_built_in_descriptors_is_marked_as_one_kernel(three_phases, key, moves):
    kinds = [TwoPoint(2, directions="radial"), jrecon.VolumeFraction(), jrecon.Patterns(1)]
    kinds += [TwoPoint((3, 5)), jrecon.LinealPath((3, 5)), jrecon.ChordLength(40)]
    chain = Annealing(moves=moves).build(Target.measure(three_phases, kinds), periodic=False)
    lowered = jax.jit(chain.step).lower(jax.eval_shape(chain.init, key))
    assert "xla_cpu_small_call" in lowered.as_text()


@Kernel
def decided(limits, weight, rounding, residual, moves, rounds):
    """With the moves as they are, and as dense changes."""
    term = types.SimpleNamespace(weight=weight, rounding=rounding)
    term.cost = lambda x, step: (weight * step * (2 * (x - rounding) + step)).sum(-1)
    dense = (jax.nn.one_hot(moves[1], 6, dtype=int) - jax.nn.one_hot(moves[0], 6, dtype=int)).sum(2)
    found = []
    for changes in (coupled(term, residual, one) for one in (BinMoves(*moves), dense)):
        chosen, _, settled = decide(limits, [changes], rounds)
        found.append((chosen, changes.residual_after(chosen), settled))
    return found


@pytest.mark.slow
@given(seed=st.integers(0, 999))
def test_a_block_is_decided_as_if_in_turn(seed):
    random = np.random.default_rng(seed)
    limits, moves = random.normal(3, 9, (40, 2)), random.integers(0, 6, (2, 40, 2, 5))
    weight, rounding, first = random.random(6), random.random(6), random.integers(-4, 5, 6)
    expected, residual = np.zeros((40, 2), bool), first
    for k in range(40):
        after = [
            residual + np.bincount(to, None, 6) - np.bincount(by, None, 6)
            for by, to in moves[:, k].swapaxes(0, 1)
        ]
        left = limits[k] - ((np.array(after) - rounding) ** 2 - (residual - rounding) ** 2) @ weight
        if left.max() >= 0:
            expected[k, left.argmax()], residual = True, after[left.argmax()]
    for found in decided(limits, weight, rounding, first, moves, 40):
        np.testing.assert_equal(jax.device_get(found), (expected, residual, np.ones(40, bool)))
    # With too few rounds, those that are settled are still right, and no other is taken.
    for chosen, _, settled in jax.device_get(decided(limits, weight, rounding, first, moves, 3)):
        assert 3 <= settled.sum() < 40 and settled[: settled.sum()].all()
        np.testing.assert_array_equal(chosen, expected & settled[:, None])


@pytest.mark.slow
@pytest.mark.parametrize(("phases", "voxels"), [(2, 2), (3, 1)], ids=["swap", "balanced"])
def test_the_blocked_kernel_spends_little_on_a_proposal(disks, three_phases, phases, voxels):
    """By the compiler's count, which takes each loop once: so for one block and one round."""
    reference = disks if phases == 2 else three_phases
    target = Target.measure(reference, jrecon.Auto().default_descriptors(32))
    energy = Annealing().build(target, (96, 96, 96)).stages[-1].energy
    image = jax.ShapeDtypeStruct((96**3,), "u1")
    residuals = tuple(term.wanted for term in energy.terms)
    proposals = Proposals(
        np.zeros((512, voxels), "i4"),
        np.ones(512, bool),
        np.zeros((512, 1), "u4"),
        None if voxels == 2 else np.zeros(512, "i4"),
    )
    heat = Heat(np.float32(1), np.float32(0), None)
    work = energy, image, Totals.zero(residuals, phases), proposals, heat, np.int32(512), 512
    compiled = apply_in_blocks.trace(*work).lower().compile(UNOPTIMISED)
    assert 1e3 < compiled.cost_analysis()["flops"] / 512 < 2e5


@pytest.mark.slow
@pytest.mark.parametrize("change", ["version", "module"])
def test_a_jax_without_the_attribute_takes_the_same_steps(disks, key, monkeypatch, change):
    chain = Annealing(temperature=1e-5).build(Target.measure(disks, [TwoPoint(3)]), (12, 14))
    state = chain.init(key)
    expected = chain.step(state)[0].labels
    if change == "version":
        monkeypatch.setattr(jax, "__version__", "9.0.0")
    else:
        monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    jax.clear_caches()
    lowered = jax.jit(chain.step).lower(state)
    jax.clear_caches()
    assert "xla_cpu_small_call" not in lowered.as_text()
    np.testing.assert_array_equal(lowered.compile(USERS)(state)[0].labels, expected)


@pytest.mark.parametrize("room", [(9, 11), (12, 16)])
def test_interface_candidates_follow_the_unlike_neighbours(room):
    labels = random_labels((9, 11), 3, 0, block=3)
    unlike = sum(np.roll(labels, step, axis) != labels for step in (1, -1) for axis in (0, 1))
    widths = [(0, room[0] - 9), (0, room[1] - 11)]
    copies = np.pad(np.array([0, 1, 5, 5, 5])[unlike], widths).ravel()
    image = np.pad(labels, widths, constant_values=3).astype("u1")

    @Kernel
    def every(image):
        kinds = unlike_neighbours(image, image < 3, np.int32([9, 11]), 0, None)
        pool = Candidates(image.ravel(), kinds.ravel(), 3, (1, 5))
        return pool.sites(jax.numpy.arange(copies.sum(), dtype="i4")), pool.bounds

    sites, bounds = jax.device_get(every(image))
    np.testing.assert_array_equal(np.bincount(sites, None, image.size), copies)
    np.testing.assert_array_equal(image.ravel()[sites], np.repeat(range(3), np.diff(bounds)))


@given(word=st.integers(0, 2**32 - 1), limit=st.integers(0, 2**31 - 1))
def test_a_word_is_scaled_to_a_limit_exactly(word, limit):
    assert _below(np.uint32([word]), np.int32([limit])) == word * limit >> 32


def test_spread_proposals_miss_few_voxels_and_independent_ones_a_third():
    @Kernel
    def sites(seed, spread):
        labels = jax.numpy.arange(3000, dtype="i4").astype("u1") & 1
        pool = Candidates(labels, jax.numpy.ones(3000, "i1"), 2, (1,))
        return draw_flips(*random_words(seed, 2, 3000, spread), pool, 3000).sites.ravel()

    spread, independent = (
        np.bincount(sites(np.uint32([1, 2]), one), minlength=3000) for one in (True, False)
    )
    assert np.mean(spread == 0) < 0.15 and spread.max() <= 2
    assert np.mean(independent == 0) == pytest.approx(1 / np.e, abs=0.03)
