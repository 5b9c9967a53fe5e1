"""XLA's settings for the suite, which compiles far more than it runs.

The annealing kernels are tested as users get them: those that jrecon compiles itself have settings
of their own, and a trace of the user's own is compiled with `users_jit`.
"""

import functools

import jax
import numpy as np

import jrecon
from jrecon._run import driver

# Flags that a version lacks would abort it.
_TWO_GENERATORS = jax.__version__.startswith("0.10.")
QUICK_FLAGS = "--xla_cpu_use_fusion_emitters=false" if _TWO_GENERATORS else ""
USERS = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
USERS |= {"xla_cpu_use_fusion_emitters": True} if _TWO_GENERATORS else {}
UNOPTIMISED = {"xla_backend_optimization_level": 0}
"""Enough for the compiler's own figures of memory and work."""

users_jit = functools.partial(jax.jit, compiler_options=USERS)


def through_stages(sampler, visit, key, count):
    """The calls of `over_samples` for a batch. `visit` gets each, and gives its results' shapes."""
    indices, samples = np.arange(count, dtype="u4"), None
    for stage in sampler.stages:
        if not stage.traceable:
            samples = np.zeros((count, *stage.problem.shape), "u1")
        elif isinstance(stage, jrecon.AbstractChain):
            first = visit(driver.begin, stage, (0, key, indices[0]), None, indices, samples)
            samples = visit(driver.advance, stage, (0, np.int32(1)), None, *first[:2]).state.labels
        else:
            samples = visit(driver.draw, stage, (0, key, indices[0]), None, indices, samples)
    return samples
