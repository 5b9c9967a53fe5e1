"""Keep a few numbers that took seconds to find: in memory, and beside JAX's compiled kernels."""

import contextlib
import functools
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from .fingerprint import fingerprint
from .tracing import untraced

_MOST_IN_MEMORY = 64
_known: dict[str, list[float]] = {}


def remembered(function: Callable[..., list[float]], *arguments: Any) -> list[float]:
    """What a pure function gives. A change in any source file of its folder makes it run again."""
    sources = _sources(Path(inspect.getfile(function)).parent)
    name = fingerprint(function.__name__, sources, jax.__version__, arguments)
    if (found := _known.get(name)) is None:
        path = _path(f"jrecon-{name}-cache")
        if (found := _read(path)) is None:
            with untraced(), jax.set_mesh(None):
                found = function(*arguments)
            _write(path, found)
        if len(_known) >= _MOST_IN_MEMORY:
            _known.clear()
        _known[name] = found
    return found


@functools.cache
def _sources(folder: Path) -> str:
    return fingerprint([file.read_text("utf-8") for file in sorted(folder.glob("*.py"))])


def _path(name: str) -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    usable = folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]
    return Path(folder, name) if usable else None


def _read(path: Path | None) -> list[float] | None:
    """A cache that is damaged, full or read-only costs time and nothing else."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        numbers, checksum = json.loads(path.read_text("ascii")) if path else ((), None)
        if checksum == fingerprint(numbers):
            return list(numbers)
    return None


def _write(path: Path | None, numbers: list[float]) -> None:
    if path is None:
        return
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps([numbers, fingerprint(numbers)]), "ascii")
