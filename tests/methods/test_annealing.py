import itertools

import jax
import numpy as np
import optax
import pytest
from brute import random_labels
from compiler import users_jit
from scipy import stats

import jrecon
from jrecon import Annealing, InputError, Target, TwoPoint, reconstruct, schedules
from jrecon.descriptors import two_point


def run_chain(target, start, key, steps, periodic=True, **settings):
    """Drive `init` and `step` directly, as a user's own loop would."""
    method = Annealing(schedule=schedules.constant(), **settings)
    chain = method.build(target, start.shape, periodic=periodic)
    state, reports = chain.init(key, start), []
    for _ in range(steps):
        state, info = chain.step(state)
        reports.append(info)
    return chain, state, jax.tree.map(lambda *x: np.stack(x), *reports)


def assert_counts_equal_a_recount(chain, state):
    fresh = chain.init(jax.random.key(0), state.labels)
    for tracked, recounted in zip(state.residuals, fresh.residuals, strict=True):
        np.testing.assert_array_equal(tracked, recounted)


@pytest.mark.slow
@pytest.mark.parametrize(("moves", "steps"), [("swap", 67), ("flip", 104)])
def test_counts_are_exact_after_a_million_moves(disks, key, moves, steps):
    kinds = [TwoPoint(16), jrecon.LinealPath(16), jrecon.ChordLength(16), jrecon.Patterns()]
    target = Target.measure(disks, kinds)
    start = random_labels((400, 390), 2, 0)
    chain, state, report = run_chain(target, start, key, steps, moves=moves, temperature=1e-2)
    assert report.accepted.sum() > 1_000_000
    assert_counts_equal_a_recount(chain, state)
    assert report.energy[-1] == pytest.approx(float(target.energy(state.labels)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "phases", "periodic", "settings"),
    [
        ((7, 9), 2, True, {"proposals": "uniform"}),
        ((6, 7, 9), 2, False, {"moves": "flip", "proposals": "uniform"}),
        ((9, 10), 4, False, {"moves": "balanced"}),
        ((30, 41), 3, True, {"block_size": 8}),
        ((8, 9, 10), 3, False, {"block_size": 4, "moves": "flip"}),
    ],
)
def test_counts_are_exact_for_every_kind_of_move(key, shape, phases, periodic, settings):
    each = (5, 2, 3)[: len(shape)]
    descriptors = [
        TwoPoint(each if phases == 3 else 5),
        TwoPoint(4, directions="diagonals"),
        TwoPoint(2, directions="radial"),
        TwoPoint(1, directions="map"),
        jrecon.VolumeFraction(),
        jrecon.LinealPath(5 if periodic else each),
        jrecon.ChordLength(4 if phases == 2 else each),
        jrecon.ChordLength(3, directions="diagonals"),
        jrecon.Patterns((1, 2)),
        jrecon.Contacts(),
    ]
    target = Target.measure(random_labels(shape, phases, 0, block=2), descriptors)
    start = random_labels(shape, phases, 1)
    chain, state, report = run_chain(target, start, key, 30, periodic, temperature=0.1, **settings)
    assert report.accepted.sum() > 80
    assert_counts_equal_a_recount(chain, state)
    expected = float(target.energy(state.labels, periodic=periodic))
    assert report.energy[-1] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moves", "shape", "start", "block_size"),
    [
        ("swap", (3, 4), [1] * 4 + [0] * 8, 1),
        ("swap", (3, 4), [1] * 4 + [0] * 8, 2),
        ("swap", (3, 3), [1, 1, 2, 2] + [0] * 5, 1),
        ("flip", (3, 3), [1] * 4 + [0] * 5, 2),
        ("flip", (2, 3), [0, 0, 1, 1, 2, 2], 1),
    ],
)
def test_a_tiny_lattice_follows_boltzmann(key, moves, shape, start, block_size):
    phases, temperature, draws = (
        max(start) + 1,
        1.6 / len(start) ** 2 * max(start),
        20_000 if max(start) > 1 else 8000,
    )
    start = np.reshape(start, shape)
    target = Target.measure(start, [TwoPoint(1)], periodic=True)
    states = np.array(list(itertools.product(range(phases), repeat=start.size)), np.uint8)
    if moves == "swap":
        states = states[np.all(np.sort(states) == np.sort(start.ravel()), 1)]
    energies = np.asarray(jax.vmap(target.energy)(states.reshape(-1, *shape)), float)
    method = Annealing(
        moves=moves,
        proposals="uniform",
        temperature=temperature,
        schedule=schedules.constant(),
        block_size=block_size,
    )
    chain = method.build(target, shape)

    # A block passes over most of its second flips here, and so mixes more slowly.
    apart, each = 100 if (moves, block_size) == ("flip", 2) else 40, 20

    def advance(state, _):
        state = jax.lax.fori_loop(0, apart, lambda _, state: chain.step(state)[0], state)
        return state, state.labels

    def sample(key):
        state = chain.init(key, jax.numpy.asarray(start, "uint8"))
        return jax.lax.scan(advance, state, length=3 + each)[1][3:]

    samples = np.asarray(users_jit(jax.vmap(sample))(jax.random.split(key, draws // each)))
    code = phases ** np.arange(start.size)[::-1]
    seen = np.bincount(
        np.searchsorted(states @ code, samples.reshape(draws, -1) @ code), None, len(states)
    )

    def p_value(temperature):
        expected = np.exp(-energies / temperature)
        expected *= draws / expected.sum()
        group = np.where(expected < 5, expected.argmax(), np.arange(len(states)))
        kept = np.unique(group)
        return stats.chisquare(
            np.bincount(group, seen)[kept], np.bincount(group, expected)[kept]
        ).pvalue

    assert p_value(temperature) > 1e-3 > p_value(1.3 * temperature)


@pytest.mark.slow
@pytest.mark.large
def test_any_descriptor_anneals_by_recomputation(disks, key):
    def corners(indicators):
        inside = indicators[1]
        return (inside[1:, 1:] * inside[:-1, 1:] * (1 - inside[1:, :-1])).mean()

    target = Target.measure(disks, [TwoPoint(4), corners, jrecon.PoreSize(3)])
    with pytest.warns(jrecon.JreconWarning, match="This is slow"):
        result = reconstruct(target, (32, 32), method=Annealing(max_steps=60), key=key)
    assert result.energy[0, -1] == pytest.approx(float(target.energy(result.samples[0])), rel=1e-3)
    assert max(np.abs(residual).max() for residual in target.residuals(result.samples[0])) < 0.01


def test_a_block_size_that_cannot_be_used_is_not_ignored(disks):
    target = Target.measure(disks, [jrecon.PoreSize(3)])
    with pytest.warns(jrecon.JreconWarning) as caught:
        Annealing(block_size=8).build(target, (32, 32))
    assert any("block_size=8 is not used: pore-size" in str(one.message) for one in caught)


@pytest.mark.slow
@pytest.mark.parametrize("max_lag", [15, 16])
def test_a_large_dense_term_runs_in_the_serial_loop(three_phases, key, max_lag):
    """XLA hands large sums to a library, which it cannot call from inside one function."""
    target = Target.measure(three_phases, [TwoPoint(max_lag, directions="map")])
    chain, state, _ = run_chain(target, random_labels((48, 48), 3, 0), key, 2)
    assert_counts_equal_a_recount(chain, state)


@pytest.mark.slow
def test_balanced_flips_conserve_a_rare_phase_and_beat_swaps(key):
    reference = jrecon.synthetic.three_phase_spheres(
        (128, 128), radius=3, fractions=(0.3, 0.01), key=key
    )
    target, energies = Target.measure(reference, [TwoPoint(4), jrecon.Patterns(1)]), []
    # A swap prices two flips.
    for moves, steps in {"swap": 15, "balanced": 30}.items():
        result = reconstruct(target, method=Annealing(moves=moves, max_steps=steps), key=key)
        np.testing.assert_array_equal(np.sort(result.samples, None), np.sort(reference, None))
        energies.append(result.energy[0])
    undone = np.diff(energies[1]) == 0
    assert undone.mean() < 0.15 and energies[1][-1] < energies[0][-1]


@pytest.mark.slow
def test_default_weights_let_every_term_converge(key):
    reference = jrecon.synthetic.sandstone((128, 128), key=key)
    kinds = [TwoPoint(16), jrecon.LinealPath(16), jrecon.ChordLength(16), jrecon.Patterns()]
    target = Target.measure(reference, kinds, periodic=True)
    start, end = (
        target.residuals(reconstruct(target, method=Annealing(max_steps=n), key=key).samples[0])
        for n in (0, 200)
    )
    for before, after in zip(start, end, strict=True):
        assert np.linalg.norm(after) < 0.03 * np.linalg.norm(before)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(256, 256), (72, 72, 72)])
def test_berea_reaches_its_s2(berea, key, shape):
    result = reconstruct(Target.measure(berea, [TwoPoint(32)]), shape, method=Annealing(), key=key)
    wanted = np.asarray(two_point(berea.labels == 0, 32))
    wanted = wanted.mean(0, keepdims=True) if len(shape) == 3 else wanted
    assert np.abs(two_point(result.samples[0] == 0, 32, True) - wanted).max() < 0.001
    assert result.stop_reason == ("tolerance",)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"moves": "flip"},
        {"moves": "balanced"},
        {"proposals": "uniform"},
        pytest.param({"block_size": 16}, marks=pytest.mark.large),
        pytest.param({"block_size": 16, "moves": "balanced"}, marks=pytest.mark.large),
    ],
)
def test_three_phases_converge(three_phases, key, settings):
    target = Target.measure(three_phases, [TwoPoint(10)])
    result = reconstruct(target, method=Annealing(**settings), key=key)
    # Closing each step's balance costs a little, which shows on so small an image.
    bound = 0.0015 if settings.get("moves") == "balanced" else 0.001
    assert np.abs(target.residuals(result.samples[0])[0]).max() < bound
    if settings.get("moves") != "flip":
        np.testing.assert_array_equal(
            np.sort(result.samples.ravel()), np.sort(three_phases.ravel())
        )


@pytest.fixture(scope="module")
def target(disks):
    return Target.measure(disks, [TwoPoint(8)])


def test_the_reason_for_stopping_is_given(target, key):
    def outcome(**settings):
        result = reconstruct(target, (48, 48), method=Annealing(**settings), key=key)
        return result.stop_reason[0], result.energy.shape[1] - 1

    assert outcome(tolerance=0.01)[0] == "tolerance"
    assert outcome(tolerance=0, patience=201) == ("budget", 200)
    assert outcome(tolerance=0, schedule=lambda n: 0, patience=10)[0] == "stall"
    assert outcome(schedule=lambda n: 1e6, patience=10)[0] == "budget"


@pytest.mark.parametrize(
    "schedule",
    [schedules.geometric(0.8), schedules.linear(50), optax.cosine_decay_schedule(1.0, 50)],
)
def test_any_cooling_function_will_do(target, key, schedule):
    energy = reconstruct(target, (48, 48), method=Annealing(schedule=schedule), key=key).energy[0]
    assert energy[-1] < 1e-4 * energy[0]


def test_default_temperatures_follow_the_scale_of_the_energy(disks, key):
    results = [
        reconstruct(
            Target.measure(disks, [TwoPoint(8)], weights=[w]), (48, 48), method=Annealing(), key=key
        )
        for w in (1, 2.0**20)
    ]
    np.testing.assert_array_equal(results[0].samples, results[1].samples)


def test_a_start_image_is_where_the_chain_begins(target, disks, key):
    start = np.random.default_rng(0).permutation(disks.ravel()).reshape(disks.shape)
    result = reconstruct(target, method=Annealing(max_steps=0), start=start, key=key)
    np.testing.assert_array_equal(result.samples[0], start)
    assert result.energy[0, 0] == pytest.approx(float(target.energy(start)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [Annealing(), Annealing(moves="flip", proposals="uniform"), jrecon.Auto()],
)
def test_fixed_voxels_never_change(target, disks, key, method):
    fixed = np.full(disks.shape, -1)
    fixed[:20], fixed[::7, ::5] = disks[:20], disks[::7, ::5]
    result = reconstruct(target, method=method, fixed=fixed, key=key)
    np.testing.assert_array_equal(result.samples[0][fixed >= 0], fixed[fixed >= 0])
    assert np.abs(target.residuals(result.samples[0])[0]).max() < 0.002
    assert np.mean(result.samples[0] != disks) > 0.1
    if getattr(method, "moves", "swap") == "swap":
        assert result.samples.sum() == disks.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (8, 40)}, "shorter than every side"),
        ({"start": np.zeros((4, 4), int)}, "shape of the samples"),
        ({"start": np.full((96, 96), 255)}, "labels from 0 to 1"),
        ({"fixed": np.ones((96, 96), bool)}, "boolean mask"),
        ({"fixed": np.zeros((96, 96), int)}, "left free"),
        ({"fixed": 1 - 2 * np.eye(96, dtype=int)}, "fit the fractions"),
        ({"fixed": 2 * np.eye(96, dtype=int) - 1, "start": np.zeros((96, 96), int)}, "96 differ"),
        ({"method": Annealing(schedule=lambda n: 1 - n)}, "schedule at step 2"),
    ],
)
def test_bad_input(target, key, options, message):
    with pytest.raises(InputError, match=message):
        reconstruct(target, **{"method": Annealing(), "key": key, **options})
