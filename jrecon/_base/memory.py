"""How much fits: refuse what cannot, and size batches to what can."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import psutil

from .errors import InputError

_GROUPS, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def host_memory() -> int:
    """Bytes that this process can expect to get, within the limits of its container or job."""
    return min([psutil.virtual_memory().available, *_room_in_groups()])


def _room_in_groups() -> Iterator[int]:
    """In its control group and each above it. SLURM limits the job, and puts tasks further down."""
    own = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError):
        for line in _GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= dict.fromkeys(own.keys() & controllers.split(","), path)
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        inner = Path(own[controller].lstrip("/"))
        for folder in (_MOUNT / controller / part for part in (inner, *inner.parents)):
            with contextlib.suppress(OSError, ValueError):
                yield max(int((folder / name).read_text()) - _held(folder), 0)


def _held(folder: Path) -> int:
    """What a group's processes hold. Its cache of files gives way, and so does not count."""
    with contextlib.suppress(OSError):
        words = (folder / "memory.stat").read_text().split()
        entries = dict(zip(words[::2], words[1::2], strict=False))
        return int(entries.get("anon", entries.get("total_rss", 0)))
    return 0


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
