"""How much fits: refuse what cannot, and size batches to what can."""

import contextlib
import math
from pathlib import Path

import psutil

from .errors import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_memory() -> int:
    """Bytes that this process can expect to get, within the limit of its container."""
    limits = [psutil.virtual_memory().available]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def device_memory() -> int:
    """Bytes of one device. JAX is imported here, so that reading a file need not wait for it."""
    import jax

    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def require_memory(needed: int, available: int, what: str, advice: str) -> None:
    if needed > available:
        raise InputError(
            f"{what} must fit in memory: it needs about {_size(needed)}, and {_size(available)} "
            f"is free. {advice}"
        )


def _size(count: int) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 5)
    return f"{count / 1000**power:,.1f} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
