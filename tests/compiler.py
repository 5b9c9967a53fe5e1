"""XLA's settings for the suite, which compiles far more than it runs.

The annealing kernels are tested as users get them: those that jrecon compiles itself have settings
of their own, and a trace of the user's own is compiled with `users_jit`.
"""

import functools

import jax

# Flags that a version lacks would abort it.
_TWO_GENERATORS = jax.__version__.startswith("0.10.")
QUICK_FLAGS = "--xla_cpu_use_fusion_emitters=false" if _TWO_GENERATORS else ""
USERS = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
USERS |= {"xla_cpu_use_fusion_emitters": True} if _TWO_GENERATORS else {}
UNOPTIMISED = {"xla_backend_optimization_level": 0}
"""Enough for the compiler's own figures of memory and work."""

users_jit = functools.partial(jax.jit, compiler_options=USERS)
