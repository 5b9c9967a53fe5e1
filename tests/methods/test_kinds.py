"""Samples that are not phases, from the manual's methods, which use public names alone."""

import jax
import jax.numpy as jnp
import manual
import numpy as np
import pytest
from stored.release import Cut, cut_at

import jrecon
from jrecon import InputError, reconstruct

OWN = manual.classes("kinds.md")


@pytest.fixture(scope="module")
def photo(disks):
    return np.float32([[0.2, 0.3, 0.7], [0.8, 0.6, 0.3]])[disks]


def assert_same(first, second):
    for name in ("samples", "energy", "tables", "stop_reason"):
        np.testing.assert_equal(getattr(first, name), getattr(second, name))


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 3])
@pytest.mark.parametrize("kind", ["colours", "cells"])
def test_any_kind_is_batched_and_resumed_to_the_same_bytes(photo, key, tmp_path, kind, batch_size):
    method = OWN["Colours"]() if kind == "colours" else OWN["Voronoi"](1000)
    options = {"method": method, "count": 3, "batch_size": batch_size, "key": key}
    whole = reconstruct(photo, (48, 64), **options)
    if kind == "colours":
        assert (whole.samples.dtype, whole.samples.shape) == (np.float32, (3, 48, 64, 3))
        np.testing.assert_allclose(whole.samples.mean((0, 1, 2)), photo.mean((0, 1)), atol=0.02)
    else:
        assert len(np.unique(whole.samples[0])) > 990 and whole.samples.dtype == np.uint16
        assert whole.tables["seeds"].shape == (3, 1000, 2)
    options |= {"checkpoint": tmp_path / "run", "checkpoint_interval": 0}
    for share in (0.3, 0.95):
        with pytest.raises(Cut):
            reconstruct(photo, (48, 64), progress=cut_at(share), **options)
    with pytest.raises(InputError, match="other settings"):
        reconstruct(photo, (48, 60), **options)
    shares = []
    assert_same(reconstruct(photo, (48, 64), progress=shares.append, **options), whole)
    assert max(shares[:3]) > 0.9
    first = reconstruct(photo, (48, 64), method=method, key=key)
    np.testing.assert_allclose(first.samples[0], whole.samples[0], atol=1e-5 if batch_size else 0)


def test_a_sample_with_tables_is_made_under_jit_and_in_a_pipeline(key):
    method = OWN["Voronoi"](300)
    sample = jax.jit(method.build(None, (24, 30)).sample)(jax.random.fold_in(key, 0))
    result = reconstruct(None, (24, 30), method=jrecon.Pipeline(method), key=key)
    assert sample.grid.dtype == np.uint16
    np.testing.assert_array_equal(sample.grid, result.samples[0])
    np.testing.assert_allclose(sample.tables["seeds"], result.tables["seeds"][0])
    for call, message in [
        (result.image, "another kind"),
        (lambda: method.build(None, (24, 30), pore=0), "no pore"),
        (lambda: method.build(None, (24, 30), match={"tortuosity": 2}), "samples of phases"),
        (lambda: jrecon.Steered(method, 0).build(None, (24, 30)), "no phases to steer"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_a_target_with_no_fractions_has_a_loss_and_is_saved(photo, tmp_path):
    channels = np.moveaxis(1000 * photo, -1, 0).astype("u2")
    value = OWN["moments"](channels.astype("f4"))
    target = jrecon.Target.from_values([OWN["moments"]], [value], fractions=None, ndim=2)
    jrecon.save(tmp_path / "a.npz", target)
    back = jrecon.load(tmp_path / "a.npz", [OWN["moments"]])
    assert back.fractions is None and back.loss(channels) < 1e-9 < back.loss(channels // 2)
    for call in (back.to_3d, lambda: back.energy(photo[..., 0]), lambda: back.merge(back)):
        with pytest.raises(InputError, match="target of phases"):
            call()
    with pytest.raises(InputError, match="no fractions"):
        jrecon.Annealing().build(back, (24, 30))


class Constant(jrecon.AbstractSampler):
    grid: jax.Array

    def sample(self, key, labels=None):
        return self.grid


def constant(grid, problem=None):
    class Own(jrecon.AbstractMethod):
        def make_problem(self, *given, **options):
            return problem or super().make_problem(*given, **options)

        def make_sampler(self, problem):
            return Constant(jnp.asarray(grid))

    return Own()


@pytest.mark.parametrize("label", [256, 257, -255])
def test_a_label_that_is_no_byte_never_wraps_round(disks, key, label):
    method = constant(np.where(disks, label, 0))
    for options in ({"method": method}, {"method": jrecon.Annealing(), "start": method}):
        with pytest.raises(InputError, match=rf"from 0 to 1; got int32 .*{label}"):
            reconstruct(disks, key=key, **options)
    assert np.unique(jax.jit(method.build(disks).sample)(key)).tolist() == [0, 255]


def test_the_problem_says_what_is_valid(key):
    picture, tiling = OWN["Picture"](None, (4, 5)), OWN["Tiling"](None, (4, 5))
    for grid, problem, message in [
        (np.full((4, 5, 3), 2.0), picture, "Colours run from 0 to 1"),
        (np.zeros((4, 5)), picture, "4x5x3; got 4x5"),
        (np.full((4, 5), 70_000), tiling, "wider dtype"),
        (np.zeros((4, 5)), tiling, "whole-number"),
        (np.zeros((4, 5)), "problem", "must return a jrecon.AbstractProblem"),
    ]:
        with pytest.raises(InputError, match=message):
            reconstruct(None, method=constant(grid, problem), key=key)


def test_a_host_stage_stops_resumes_and_refuses_jit_by_name(disks, key, tmp_path):
    method = jrecon.Pipeline(jrecon.Gaussian(), OWN["Clean"]())
    options = {"method": method, "count": 2, "batch_size": 2, "key": key}
    whole = reconstruct(disks, (40, 48), **options)
    assert whole.stop_reason == ("budget",) * 2 and whole.energy.shape == (2, 4)
    sampler = method.build(disks, (40, 48))
    np.testing.assert_array_equal(sampler.sample(jax.random.fold_in(key, 1)), whole.samples[1])
    options |= {"checkpoint": tmp_path, "checkpoint_interval": 0}
    with pytest.raises(Cut):
        reconstruct(disks, (40, 48), progress=cut_at(0.99), **options)
    assert_same(reconstruct(disks, (40, 48), **options), whole)
    state = sampler.init(key)
    for traced, argument in [(sampler.sample, key), (sampler.init, key), (sampler.step, state)]:
        with pytest.raises(InputError, match="Cleaner is a host stage"):
            jax.jit(traced)(argument)
