"""Threads that compute as the one that starts them would."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def submit(pool: ThreadPoolExecutor, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """What a context manager sets in JAX holds in its own thread only, so it is handed on."""
    x64, device = (jax.config.values[name] for name in ("jax_enable_x64", "jax_default_device"))

    def with_settings() -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(*arguments)

    return pool.submit(with_settings)
