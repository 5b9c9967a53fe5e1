"""What the command sets up for its own process: the compilation cache and the collector."""

import atexit
import contextlib
import gc
import os
import sys
import warnings
from pathlib import Path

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
