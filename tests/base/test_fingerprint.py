import argparse
import functools
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import jrecon
from jrecon._base.fingerprint import fingerprint


class Plain:
    def __init__(self, rate):
        self.rate = rate

    def __call__(self, step):
        return self.rate**step

    def at(self, step):
        return self.rate**step


class Module(eqx.Module):
    rate: float = eqx.field(static=True)

    def __call__(self, step):
        return self.rate**step


def closure(rate):
    return lambda step: rate**step


def recursive(rate):
    def share(step):
        return rate * share(step - 1) if step else 1

    return share


SCHEDULES = {
    "default": lambda rate: lambda step, rate=rate: rate**step,
    "keyword": lambda rate: lambda step, *, rate=rate: rate**step,
    "closure": closure,
    "recursive": recursive,
    "jit": lambda rate: jax.jit(closure(rate)),
    "filter_jit": lambda rate: eqx.filter_jit(closure(rate)),
    "array": lambda rate: jax.jit(closure(jax.numpy.float32(rate))),
    "partial": lambda rate: functools.partial(pow, rate),
    "object": Plain,
    "method": lambda rate: Plain(rate).at,
    "module": Module,
    "constant": lambda rate: eval(f"lambda step: {rate}**step"),
    "global": lambda rate: eval("lambda step: RATE**step", {"RATE": rate}),
    "config": lambda rate: eval("lambda n: c.rate**n", {"c": argparse.Namespace(rate=rate)}),
    "polynomial": lambda rate: np.poly1d([-rate, 1]),
    "ours": jrecon.schedules.geometric,
    "optax": lambda rate: optax.exponential_decay(1.0, 1, rate),
    "optimizer": lambda rate: optax.adam(rate),
}


@pytest.mark.parametrize("make", SCHEDULES.values(), ids=SCHEDULES)
def test_a_rate_counts_wherever_it_is_kept(make):
    assert fingerprint(make(0.9)) == fingerprint(make(0.9)) != fingerprint(make(0.8))


@pytest.mark.slow
def test_it_is_the_same_in_another_process():
    script = """
import jax, jrecon, optax, jax.numpy as jnp
from jrecon._base.fingerprint import fingerprint
names = {"a", "b", "c", "d"}
schedule = jax.jit(lambda step, rate=0.9: jnp.exp(-rate * step) * len(names))
print(fingerprint(jrecon.Annealing(schedule=schedule), jrecon.Gradient(optax.lbfgs())))
"""
    runs = [subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) for _ in "12"]
    first, second = (run.communicate()[0].strip() for run in runs)
    assert first == second and len(first) == 64
