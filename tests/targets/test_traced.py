import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrecon
from jrecon import InputError, Target, TwoPoint


def debye(p, length, xp=jnp):
    return lambda r: p**2 + (p - p**2) * xp.exp(-r.astype("f4") / length)


def assert_stacks(stack, singles):
    wanted = jax.tree.map(lambda *x: np.stack(x), *singles)
    assert jax.tree.structure(stack) == jax.tree.structure(wanted)
    for found, leaf in zip(jax.tree.leaves(stack), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(found, leaf, rtol=1e-3, atol=1e-6)


def from_formula(p, length):
    return Target.from_formula(debye(p, length), ndim=2)


def from_values(p, length):
    curve = debye(p, length)(np.arange(9))
    return Target.from_values([TwoPoint(8)], [curve], fractions=[1 - p, p], ndim=2)


@pytest.mark.parametrize("make", [from_formula, from_values])
def test_targets_are_made_under_vmap_and_saved_as_a_stack(make, tmp_path):
    numbers = [0.1, 0.25, 0.4], [2.0, 3.0, 5.0]
    stack = jax.jit(jax.vmap(make))(*map(jnp.array, numbers))
    assert_stacks(stack, list(map(make, *numbers)))
    jrecon.save(tmp_path / "stack.npz", stack)
    loaded = jrecon.load(tmp_path / "stack.npz")
    assert_stacks(loaded, list(map(make, *numbers)))
    with pytest.raises(InputError, match="stack of 3"):
        jrecon.reconstruct(loaded, (40, 40), key=jax.random.key(0))


def test_interpolation_under_vmap(three_phases):
    kinds = [TwoPoint(6), jrecon.Patterns(1), jrecon.ChordLength(5), jrecon.Contacts()]
    first, second = (Target.measure(x, kinds) for x in (three_phases, three_phases[:60:2, ::2]))
    shares = [0.0, 0.3, 1.0]
    singles = [first.interpolate(second, share) for share in shares]
    assert_stacks(jax.vmap(lambda x: first.interpolate(second, x))(jnp.array(shares)), singles)
    traced = jax.jit(jax.vmap(Target.interpolate, (None, None, 0)))
    assert_stacks(traced(first, second, jnp.array(shares)), singles)


def test_a_traced_formula_in_numpy_is_told_what_to_use():
    with pytest.raises(InputError, match="must use jax"):
        jax.vmap(lambda x: Target.from_formula(debye(0.3, x, np), ndim=2))(jnp.ones(2))
