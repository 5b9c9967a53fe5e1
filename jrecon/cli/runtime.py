"""What the command sets up for its own process: the compilation cache, the collector, Ctrl-C."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

_OBJECTS_PER_COLLECTION = 50_000
_CACHE_BYTES = 256 * 10**6
_GRACE = 3
"""Seconds after a Ctrl-C in which another is taken for the same one."""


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


@contextlib.contextmanager
def interrupted_once() -> Iterator[None]:
    """The first Ctrl-C stops the command in good order, and a later one ends the process at once.

    If one broke into the wait for compiled code, Python would exit under it, and that aborts.
    """
    first: list[float] = []

    def interrupt(*_: object) -> None:
        if not first:
            first.append(time.monotonic())
            raise KeyboardInterrupt
        if time.monotonic() - first[0] > _GRACE:
            os._exit(128 + signal.SIGINT)

    own = threading.current_thread() is threading.main_thread()
    own = own and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if own:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        # Python waits for its threads once more as it exits, so after a Ctrl-C the handler stays.
        if own and not first:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        elif own:
            atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)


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
