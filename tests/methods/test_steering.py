"""Steering to a transport property, which `pore` and `match` ask for."""

import warnings

import jax
import numpy as np
import pytest
from scipy import ndimage
from stored.release import Cut

import jrecon
from jrecon import InputError, JreconWarning, properties, reconstruct
from jrecon.methods.annealing import slabs
from jrecon.methods.steering.opening import joined, opened
from jrecon.physics.percolation import connected_shares

SHAPE = 28, 30, 32


@pytest.fixture(scope="module")
def target(disks):
    return jrecon.Target.measure(jrecon.read(disks, spacing=2e-6), [jrecon.TwoPoint(10)])


def matched(target, match, shape=SHAPE, **options):
    options = {"method": jrecon.Gaussian(), "pore": 1, "key": jax.random.key(0)} | options
    return reconstruct(target, shape, match=match, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("match", "periodic"),
    [
        ({"formation_factor": [10, 20, None]}, False),
        ({"tortuosity": [None, 3.5, None], "permeability": ",,500mD"}, True),
    ],
)
def test_a_fresh_solve_finds_what_was_asked_for(target, match, periodic):
    result = matched(target, match, periodic=periodic)
    solved = properties(result, pore=1, axis="all")[0]
    assert result.stop_reason == ("tolerance",) and len(result.steering[0]) == 2
    for name, axis, wanted, origin, reached, met in result.steering[0]:
        found, allowed = getattr(solved[axis], name), 0.1 if name == "permeability" else 0.03
        assert met and origin == "measured" and found == pytest.approx(wanted, rel=allowed, abs=0)
        assert found == pytest.approx(reached, rel=allowed / 2, abs=0)
    assert result.samples.sum() == round(target.fractions[1] * np.prod(SHAPE))
    assert result.energy[0, -1] == pytest.approx(
        float(result.target.energy(result.samples[0], periodic=periodic)), rel=1e-3
    )
    assert result.energy[0, -1] < result.energy[0, 0]
    shares = [one.connected_porosity / one.porosity for one in solved]
    assert result.connected[0] == pytest.approx(shares)


@pytest.mark.slow
def test_several_pore_phases_and_fixed_voxels(three_phases):
    target = jrecon.Target.measure(three_phases, [jrecon.TwoPoint(6)])
    fixed = np.where(np.indices((64, 70))[0] == 7, three_phases[:64, :70].astype(int), -1)
    options = {"pore": [0, 2], "fixed": fixed, "method": jrecon.Annealing(max_steps=30)}
    result = matched(target, {"formation_factor": 2.2}, (64, 70), **options)
    assert properties(result.samples[0], pore=[0, 2]).formation_factor == pytest.approx(2.2, 0.03)
    np.testing.assert_array_equal(result.samples[0, 7], fixed[7])


@pytest.mark.slow
def test_each_slab_is_pulled_where_it_lies(target, monkeypatch):
    monkeypatch.setattr(slabs, "_FEWEST_VOXELS", 2000)
    result = matched(target, {"formation_factor": 10}, (64, 24, 24))
    assert all(one.met for one in result.steering[0])


@pytest.mark.slow
def test_pores_that_are_cut_off_are_joined_or_reported(target):
    with pytest.warns(JreconWarning, match="does not percolate.*axis 0, 1"):
        assert not matched(target, None, (48, 54)).connected.any()
    with warnings.catch_warnings(action="ignore", category=JreconWarning):
        assert matched(target, {"formation_factor": [12, None]}, (48, 54)).connected[0, 0] > 0


def test_a_way_is_opened_where_the_wall_is_thinnest_and_not_fixed(target):
    labels = np.ones((20, 30), np.uint8)
    labels[8:13, :15] = labels[8:10, 15:] = 0
    problem = jrecon.Problem(target, labels.shape, pores=[1])
    made = opened(labels, problem, 0)
    assert made.sum() == labels.sum() and made[8, 15:].any() and not made[8, :14].any()
    fixed = np.where(np.indices(labels.shape)[1] >= 14, labels.astype(int), -1)
    made = opened(labels, problem.replace(fixed=fixed), 0)
    assert properties(made, pore=1).connected_porosity > 0
    np.testing.assert_array_equal(made[:, 14:], labels[:, 14:])
    sealed = problem.replace(fixed=np.where(labels == 0, 0, -1))
    np.testing.assert_array_equal(opened(labels, sealed, 0), labels)


def test_a_value_out_of_reach_is_reported_with_what_was(target):
    with pytest.warns(JreconWarning) as warned:
        result = matched(target, {"formation_factor": [1.44, None]}, (48, 54), pore=0)
    assert "did not reach its formation factor along axis 0" in str(warned[-1].message)
    (outcome,) = result.steering[0]
    found = properties(result, pore=0)[0].formation_factor
    assert not outcome.met and outcome.reached == pytest.approx(found, rel=0.02)
    assert result.stop_reason == ("budget",)


def test_samples_of_a_batch_may_finish_in_different_rounds(target):
    match = {"formation_factor": [14, None]}
    with warnings.catch_warnings(action="ignore", category=JreconWarning):
        alone, together = (
            matched(target, match, (48, 54), count=4, batch_size=size) for size in (1, 4)
        )
    assert len({int(np.argmax(row == row[-1])) for row in alone.proposals}) > 1
    np.testing.assert_array_equal(together.samples, alone.samples)
    assert together.steering == alone.steering


@pytest.mark.slow
def test_a_batch_and_a_run_that_was_cut_off_end_as_a_lone_sample(target, key, tmp_path):
    match = {"formation_factor": 10}
    whole = matched(target, match, count=2, batch_size=1)
    sampler = jrecon.Gaussian().build(target, SHAPE, pore=1, match=match)
    np.testing.assert_array_equal(sampler.sample(jax.random.fold_in(key, 1)), whole.samples[1])
    with pytest.raises(InputError, match="cannot be traced"):
        jax.jit(sampler.sample)(key)
    options = {"count": 2, "batch_size": 2, "checkpoint": tmp_path, "checkpoint_interval": 0}

    def cut_once_solved(share):
        with np.load(tmp_path / "batch-0.npz") as stored:
            if "details.reached" in stored and stored["details.reached"].all():
                raise Cut

    with pytest.raises(Cut):
        matched(target, match, progress=cut_once_solved, **options)
    with pytest.raises(InputError, match="other settings"):
        matched(target, {"formation_factor": 11}, **options)
    resumed = matched(target, match, **options)
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert resumed.steering == whole.steering


@pytest.mark.parametrize(
    ("match", "message"),
    [
        ({"formation_factor": [1.2, None]}, "Straight channels"),
        ({"tortuosity": 0.9}, "Straight channels"),
        ({"formation_factor": 1.6}, "Hashin and Shtrikman"),
        ({"permeability": 850}, "the bound is"),
        ({"permeability": "3000D"}, "the bound is"),
        ({"permeability": "850 furlongs"}, "ends in mD"),
        ({"formation_factor": "3mD"}, "no unit"),
        ({"formation_factor": 3, "tortuosity": 3}, "cannot both hold"),
        ({"formation_factor": [3, 3, 3]}, "each of 2 axes"),
        ({"formation_factor": [None, None]}, "at least one axis"),
        ({"formation_factor": np.nan}, "finite number above 0"),
        ({"permeability": "-3mD"}, "finite number above 0"),
        ({"porosity": 0.2}, "must be one of"),
        ("formation_factor=3", "mapping"),
    ],
)
def test_what_cannot_be_is_refused(target, match, message):
    with pytest.raises(InputError, match=message):
        matched(target, match, (48, 54), pore=0)


def test_a_match_needs_the_pore_and_a_voxel_size_for_its_unit(disks):
    with pytest.raises(InputError, match="name the pore"):
        matched(disks, {"tortuosity": 2}, pore=None)
    with pytest.raises(InputError, match="needs the voxel size"):
        matched(disks, {"permeability": "3mD"})
    with pytest.raises(InputError, match="among the image's pixel values"):
        matched(255 * disks, None, pore=1)


@pytest.fixture(scope="module")
def rock(key):
    return jrecon.synthetic.sandstone((40, 120, 120), radius=6, porosity=0.22, key=key)


@pytest.mark.slow
def test_the_default_keeps_a_rock_connected(rock, key):
    """From one slice. Annealing S2 alone leaves a formation factor several times as high."""
    true = np.mean([1 / one.formation_factor for one in solved(rock)])
    for pore, allowed in ((None, 0.5), (0, 0.3)):
        result = reconstruct(
            rock[20], (48, 48, 48), key=key, pore=pore, method=jrecon.Auto(effort=0.4)
        )
        found = solved(result.samples[0])
        assert min(one.connected_porosity / one.porosity for one in found) > 0.9
        assert np.mean([1 / one.formation_factor for one in found]) == pytest.approx(true, allowed)
    assert {one.origin for one in result.steering[0]} == {"estimate"}
    low, high = result.intervals[0]["formation_factor"]
    assert low < 1 / true < high
    assert (low * high) ** 0.5 == pytest.approx(result.steering[0][0].wanted)


@pytest.mark.slow
def test_a_porous_material_is_not_steered_and_its_interval_rests_on_the_sample(disks, key):
    result = reconstruct(disks, (32,) * 3, key=key, pore=0, method=jrecon.Auto(effort=0.3))
    low, high = result.intervals[0]["formation_factor"]
    assert not result.steering[0] and high / low < 1.5
    assert low < 1 / np.mean([1 / x.formation_factor for x in solved(result.samples[0])]) < high


@pytest.mark.slow
def test_a_tight_rock_is_joined_up(key):
    tight = jrecon.synthetic.sandstone((24, 160, 160), radius=7, porosity=0.08, key=key)[12]
    options = {"key": key, "method": jrecon.Auto(effort=0.4)}
    with warnings.catch_warnings(action="ignore", category=JreconWarning):
        result = reconstruct(tight, (48,) * 3, pore=0, **options)
    assert connected_shares(reconstruct(tight, (48,) * 3, **options).samples[0] == 0).max() < 0.8
    assert result.connected.min() > 0.88 and result.samples.mean() == pytest.approx(
        tight.mean(), 1e-3
    )


def test_pores_are_joined_across_their_shortest_gaps_by_throats_of_some_width(target):
    labels = np.zeros((40, 20, 20), np.uint8)
    labels[:12, 3:17, 3:17] = labels[15:25, 3:17, 3:17] = labels[29:, 3:17, 3:17] = 1
    labels[13, 0, 0] = 1
    problem = jrecon.Problem(target.to_3d(), labels.shape, pores=[1])
    made = joined(labels, problem, 1)
    thick = ndimage.binary_opening(made, np.ones((2, 2, 2)))
    assert made.sum() == labels.sum() and properties(thick, pore=True).connected_porosity > 0.35
    assert 0 < np.count_nonzero(made > labels) < 300
    assert joined(labels, problem, 0.3) is labels
    sealed = problem.replace(fixed=np.where(labels == 0, 0, -1))
    np.testing.assert_array_equal(joined(labels, sealed, 1), labels)


def solved(labels):
    return properties(labels, pore=0, axis="all", permeability=False)


@pytest.mark.slow
def test_a_volume_hands_on_its_own_transport_and_a_thin_stack_an_estimate(rock):
    def goals(reference):
        target = jrecon.Target.measure(reference, [jrecon.TwoPoint(2)])
        return jrecon.Auto().build(target, (16, 16, 16), pore=0).stages[-1].goals

    own = goals(rock)
    assert {goal.origin for goal in own} == {"reference"}
    factors = [one.formation_factor for one in solved(rock)]
    assert [goal.value for goal in own[:3]] == pytest.approx(factors, rel=0.01)
    assert {goal.origin for goal in goals(rock[:9])} == {"estimate"}
