"""What the command sets up for its own process: the compilation cache, hosts and signals."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

_A_WEEK = 7 * 24 * 3600
_OBJECTS_PER_COLLECTION = 50_000
_CACHE_BYTES = 256 * 10**6


def use_compilation_cache() -> None:
    """JAX reads these settings when it is imported. The user's own win."""
    # A cache that is damaged, full or read-only costs time and nothing else.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "jax" not in sys.modules:
        from platformdirs import user_cache_dir

        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = user_cache_dir("jrecon")
            trim_cache(Path(folder), _CACHE_BYTES)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.02")


def collect_less_garbage() -> None:
    """Importing and tracing make millions of objects that stay, and each collection visits them."""
    if "jax" not in sys.modules:
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)


def trim_cache(folder: Path, limit: int) -> None:
    """Remove the kernels that were used longest ago, until the rest take at most `limit` bytes.

    JAX's own limit needs file locks, and stops all writing to a folder that was filled without it.
    """
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another run may be trimming too.
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        limit -= size
        if limit < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def join_processes() -> bool:
    """Start `jax.distributed` in a SLURM step of several tasks, or where variables describe one."""
    found = os.environ
    settings = {}
    if {"JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID"} <= found.keys():
        settings = {
            name: int(found[f"JAX_{name.upper()}"]) for name in ("num_processes", "process_id")
        }
    elif (
        "SLURM_STEP_NODELIST" not in found
        or int(found.get("SLURM_STEP_NUM_TASKS", found.get("SLURM_NTASKS", 1))) < 2
    ):
        return False
    import jax

    # Processes finish at different times, and each waits for the last as it exits.
    jax.distributed.initialize(**settings, shutdown_timeout_seconds=_A_WEEK)  # pyright: ignore
    return jax.process_count() > 1


@contextlib.contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Unwind as on Ctrl-C, so that a checkpoint is stored."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
