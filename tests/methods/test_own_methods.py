"""Methods that a user writes, from public names alone."""

import jax
import jax.numpy as jnp
import manual
import numpy as np
import pytest
from stored.release import Cut, cut_at

import jrecon
from jrecon import InputError, reconstruct

PhaseRetrieval = manual.classes("extending.md")["PhaseRetrieval"]
SHAPE = (40, 48)


class Shuffled(jrecon.AbstractSampler):
    """In NumPy, and with labels of another type than bytes."""

    traceable = False
    problem: jrecon.Problem

    def sample(self, key, labels=None):
        random = np.random.default_rng(jax.random.key_data(key).tolist())
        ordered = np.repeat(np.arange(self.problem.phases), self.problem.counts)
        return random.permutation(ordered).reshape(self.problem.shape)


class Constant(jrecon.AbstractSampler):
    image: jax.Array

    def sample(self, key, labels=None):
        return self.image


def method_of(make):
    class Own(jrecon.AbstractMethod):
        def make_sampler(self, problem):
            return make(problem)

    return Own()


def test_a_chain_runs_in_a_hierarchy_with_fixed_voxels_and_checkpoints(disks, key, tmp_path):
    fixed = np.full(SHAPE, -1)
    fixed[:3] = disks[:3, :48]
    method = jrecon.Hierarchical(PhaseRetrieval(steps=20), levels=2)
    options = {"method": method, "fixed": fixed, "key": key}
    whole = reconstruct(disks, SHAPE, **options)
    assert whole.stop_reason == ("budget",) and whole.energy.shape == (1, 42)
    assert whole.energy[0, -1] == pytest.approx(float(whole.target.energy(whole.samples[0])), 1e-4)
    assert whole.samples.sum() == round(disks.mean() * fixed.size)
    np.testing.assert_array_equal(whole.samples[0, :3], fixed[:3])
    options |= {"checkpoint": tmp_path / "run", "checkpoint_interval": 0}
    for share in (0.3, 0.7):
        with pytest.raises(Cut):
            reconstruct(disks, SHAPE, progress=cut_at(share), **options)
    with pytest.raises(InputError, match="other settings"):
        other = jrecon.Hierarchical(PhaseRetrieval(steps=21), levels=2)
        reconstruct(disks, SHAPE, **options | {"method": other})
    shares = []
    resumed = reconstruct(disks, SHAPE, progress=shares.append, **options)
    assert shares[0] > 0.7
    np.testing.assert_equal((resumed.samples, resumed.energy), (whole.samples, whole.energy))


def test_a_sampler_in_numpy_starts_a_built_in_method(disks, key):
    own = method_of(Shuffled)
    alone = reconstruct(disks, (24, 30), method=own, count=2, key=key)
    assert own.name == "Own" and alone.samples.dtype == np.uint8
    assert alone.samples.sum((1, 2)).tolist() == [round(disks.mean() * 720)] * 2
    annealed = reconstruct(disks, (24, 30), method=jrecon.Annealing(), start=own, key=key)
    assert annealed.energy[0, 0] == pytest.approx(
        float(alone.target.energy(alone.samples[0])), 1e-4
    )
    assert annealed.energy[0, -1] < annealed.energy[0, 0] / 20


def test_a_method_hands_its_problem_on_to_others(disks, key):
    own = method_of(lambda problem: jrecon.Annealing().make_sampler(problem))
    first, second = (
        reconstruct(disks, (24, 30), method=m, key=key) for m in (own, jrecon.Annealing())
    )
    np.testing.assert_array_equal(first.samples, second.samples)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda problem: np.zeros(SHAPE), "must return a jrecon.AbstractSampler"),
        (lambda problem: Constant(jnp.zeros(SHAPE)), "Constant must give whole-number labels"),
        (lambda problem: Constant(jnp.zeros((4, 4), int)), "Constant makes must have the shape"),
        (lambda problem: Constant(jnp.full(SHAPE, 255)), "from 0 to 1"),
        (lambda problem: problem.round(jnp.zeros(SHAPE)), "phases first"),
    ],
)
def test_a_mistake_in_a_method_is_named(disks, key, make, message):
    with pytest.raises(InputError, match=message):
        reconstruct(disks, SHAPE, method=method_of(make), key=key)


def test_a_method_is_given_only_what_it_takes(disks, key):
    with pytest.raises(InputError, match="Own method takes no fixed voxels"):
        reconstruct(disks, method=method_of(Shuffled), fixed=np.eye(96, dtype=int) - 1, key=key)
