"""Methods that are made of others: wrapping one changes nothing, and the default hides nothing."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jrecon
from jrecon import (
    Annealing,
    Auto,
    Gaussian,
    Grains,
    Hierarchical,
    InputError,
    Pipeline,
    Steered,
    reconstruct,
)
from jrecon.methods.steering.chain import SteeringChain

VOLUME = 28, 30, 32
WRAPPERS = {
    "pipeline": Pipeline,
    "steered": Steered,
    "one level": lambda method: Hierarchical(method, levels=1),
    "all": lambda method: Steered(Pipeline(Steered(Hierarchical(method, levels=1)))),
}


def assert_same_stages(first, second):
    assert list(map(type, first.stages)) == list(map(type, second.stages))
    np.testing.assert_equal(*(jax.tree.leaves(jax.device_get(x.stages)) for x in (first, second)))
    assert getattr(first.stages[-1], "goals", ()) == getattr(second.stages[-1], "goals", ())


def steerings(sampler):
    return [stage for stage in sampler.stages if isinstance(stage, SteeringChain)]


@pytest.mark.slow
@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_wrapped_default_steers_once_and_keeps_its_chords(disks, key, wrap):
    for match in (None, {"formation_factor": 12}):
        plain, wrapped = (
            m.build(disks, VOLUME, pore=1, match=match) for m in (Auto(), wrap(Auto()))
        )
        assert_same_stages(wrapped, plain)
        (steering,) = steerings(wrapped)
        assert {goal.origin for goal in steering.goals} == {"measured" if match else "estimate"}
    even = jrecon.synthetic.hard_spheres((128, 128), radius=5, key=key)
    plain, wrapped = (m.build(even, (48, 48), pore=0) for m in (Auto(), wrap(Auto())))
    assert_same_stages(wrapped, plain)
    assert "chord-length" in [term.descriptor.name for term in wrapped.problem.target.terms]


def test_steered_takes_the_pore_and_the_values_that_reconstruct_takes(disks):
    image = jrecon.Target.measure(255 * disks, Auto().default_descriptors(8))
    match = {"formation_factor": 12, jrecon.Conductivity([1, 10]): 2.3}
    plain = Gaussian().build(image, VOLUME, pore=255, match=match)
    for method in (Steered(Gaussian(), 255, match), Pipeline(Steered(Gaussian(), 255, match))):
        assert_same_stages(method.build(image, VOLUME), plain)
    assert_same_stages(
        Steered(Auto(), 255).build(image, VOLUME), Auto().build(image, VOLUME, pore=255)
    )
    assert not steerings(Gaussian().build(image, VOLUME, pore=255))
    assert len(steerings(Steered(Gaussian(), pore=255).build(image, VOLUME))) == 1
    coarse_to_fine = Hierarchical(Steered(Annealing(), 255), levels=2).build(image, VOLUME)
    assert [one.problem.shape for one in steerings(coarse_to_fine)] == [VOLUME]
    for call, message in [
        (lambda: Steered("auto"), "wraps a method"),
        (lambda: Steered(Auto(), match="f=3"), "mapping"),
        (lambda: Steered(Gaussian()).build(image, VOLUME), "got neither"),
        (lambda: Steered(Gaussian(), 255).build(image, VOLUME, pore=0), "named twice"),
        (lambda: Steered(Gaussian(), 255, match).build(image, VOLUME, match=match), "two places"),
        (lambda: Steered(Gaussian(), 255).build(image, start=255 * disks), "takes no start"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.slow
def test_the_default_is_what_a_user_can_write_out(disks, key):
    def annealing(steps):
        cooling = jrecon.schedules.geometric(0.01 ** (1 / steps))
        return Annealing(moves="balanced", max_steps=steps, schedule=cooling)

    recipe = Hierarchical([annealing(32), annealing(15)], levels=2, start=Grains())
    default = reconstruct(disks, (40, 48), key=key)
    np.testing.assert_array_equal(
        reconstruct(default.target, (40, 48), method=recipe, key=key).samples, default.samples
    )
    given = Auto().recipe(Auto().make_problem(disks, VOLUME, pore=1))
    parts = jax.tree.leaves(given, is_leaf=lambda one: isinstance(one, Annealing | Grains))
    assert isinstance(given, Steered) and isinstance(given.method, Hierarchical)
    assert {type(one) for one in parts if isinstance(one, eqx.Module)} == {Annealing, Grains}


@pytest.mark.slow
def test_a_loaded_target_gives_the_default_its_whole_recipe(disks, tmp_path):
    measured = jrecon.Target.measure(
        jrecon.read(disks, spacing=2e-6), Auto().default_descriptors(8)
    )
    jrecon.save(tmp_path / "a.npz", measured)
    loaded = jrecon.load(tmp_path / "a.npz")
    assert_same_stages(*(Auto().build(one, (32, 32, 32), pore=1) for one in (loaded, measured)))
    assert len(Auto().build(loaded, (32, 32, 32), pore=1).stages) == 5


def test_the_reference_is_an_open_part_of_the_problem(disks):
    problem = Annealing().make_problem(jrecon.read(disks, spacing=2e-6), (24, 30))
    back = jax.jit(lambda problem: problem)(problem)
    np.testing.assert_array_equal(back.reference.images[0].labels, disks)
    assert back.reference.images[0].spacing == (2e-6,) * 2 and back.target.source is None
    assert problem.replace(shape=(8, 8)).reference is problem.reference
    bare = jax.tree.map(np.asarray, problem.target)
    assert problem.replace(target=bare).reference is None
    handed = jrecon.Problem(bare, (40, 48), reference=problem.reference)
    assert jrecon.Patches(patch=12).make_sampler(handed).shape == (40, 48)


@pytest.mark.parametrize(
    "start",
    [Grains(), Gaussian(), jrecon.Patches(patch=8), jrecon.Lamellae(5), Annealing(max_steps=30)],
    ids=lambda method: method.name,
)
def test_any_method_makes_the_coarsest_level(disks, key, start):
    """The target has S2 alone, and grains get their patterns all the same."""
    target, still = jrecon.Target.measure(disks, [jrecon.TwoPoint(8)]), Annealing(max_steps=0)
    begun, noise = (
        reconstruct(target, (40, 48), method=Hierarchical(still, levels=2, start=one), key=key)
        for one in (start, None)
    )
    assert [level.shape for level in begun.levels[-2:]] == [(20, 24), (40, 48)]
    assert begun.samples.sum() == noise.samples.sum() and len(begun.target.terms) == 1
    assert begun.energy[0, -1] != noise.energy[0, -1]
    assert begun.energy[0, -1] < noise.energy[0, -1] or start.name == "lamellae"
    with pytest.raises(InputError, match="start is a method"):
        Hierarchical(start=disks)
