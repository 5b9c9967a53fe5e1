"""Fast statistical reconstruction of 2D and 3D material microstructures in JAX."""

import importlib
from typing import Any

import lazy_loader

# The names in `__init__.pyi` load on first use, so that `jrecon --help` does not wait for JAX.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    return _load(name)
