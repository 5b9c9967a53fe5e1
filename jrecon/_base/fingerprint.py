"""A checksum of settings, functions included, that is the same in another process."""

import contextlib
import dataclasses
import functools
import hashlib
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]


def fingerprint(*settings: Any) -> str:
    """A function counts by its name, its defaults and what it closes over.

    One of the user's own also counts by its code and the globals that this reads. The code of
    installed packages does not count, and nor does a setting of jrecon that is at its default, so
    that an upgrade leaves the checksum as it is.
    """
    checksum = hashlib.sha256()
    for part in _parts(settings, ()):
        checksum.update(part.encode() + b"\0" if isinstance(part, str) else part)
    return checksum.hexdigest()


def is_key(array: Any) -> bool:
    return jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key)


def _parts(value: Any, outer: tuple[int, ...]) -> Iterator[str | bytes]:
    """`outer` has the identities of the objects that hold this one."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | float | complex | str | bytes):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        yield from (f"{array.dtype}{array.shape}", array.tobytes())
    elif id(value) in outer:
        yield "itself"
    else:
        name, inner = _contents(value)
        yield f"{name} of {len(inner)}"
        for item in inner:
            yield from _parts(item, (*outer, id(value)))


def _contents(value: Any) -> tuple[str, list[Any]]:
    """What an object is called, and what else decides what it does."""
    kind = type(value)
    if isinstance(value, list | tuple):
        return "sequence", list(value)
    if isinstance(value, Mapping):
        return "mapping", sorted(value.items(), key=lambda item: fingerprint(item[0]))
    if isinstance(value, set | frozenset):
        return "set", sorted(map(fingerprint, value))
    if isinstance(value, type | types.ModuleType):
        return value.__name__, []
    if isinstance(value, types.CodeType):
        return "code", [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, types.FunctionType):
        return value.__qualname__, _of_function(value)
    if isinstance(value, types.MethodType):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return "partial", [value.func, value.args, value.keywords]
    call = [] if _is_installed(kind) or not callable(value) else [kind.__call__]
    if dataclasses.is_dataclass(value):
        return kind.__name__, [_fields(value), *call]
    if (wrapped := getattr(value, "__wrapped__", None)) is not None:
        return "wrapper", [wrapped]
    if hasattr(value, "__name__"):
        return value.__name__, []
    if callable(value) or not _is_installed(kind):
        return kind.__name__, [getattr(value, "__dict__", None), *call]
    shown = repr(value)
    return kind.__name__, [] if hasattr(value, "__dict__") or "0x" in shown else [shown]


def _fields(item: Any) -> dict[str, Any]:
    ours = type(item).__module__.partition(".")[0] == _PACKAGE
    fields = {}
    for field in dataclasses.fields(item):
        value = getattr(item, field.name, None)
        simple = value is None or isinstance(value, int | float | str)
        if not (ours and simple and value == field.default):
            fields[field.name] = value
    return fields


def _of_function(function: types.FunctionType) -> list[Any]:
    installed = _is_installed(function)
    if installed and "<locals>" not in function.__qualname__:
        return []
    enclosed = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            enclosed.append(cell.cell_contents)
    settings = [function.__defaults__, function.__kwdefaults__, enclosed]
    if installed:
        return settings
    names = _names(function.__code__)
    read = {name: item for name, item in function.__globals__.items() if name in names}
    # As in `config.rate`, where the rest of `config` is no concern of the function.
    attributes = [
        {name: item for name, item in getattr(owner, "__dict__", {}).items() if name in names}
        for owner in [*enclosed, *(read[name] for name in sorted(read))]
        if not (isinstance(owner, type | types.ModuleType) and _is_installed(owner))
    ]
    return [*settings, function.__code__, read, attributes]


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*inner)


def _is_installed(item: Any) -> bool:
    """Whether a module, class or function belongs to jrecon, Python or an installed package."""
    name = (item.__name__ if isinstance(item, types.ModuleType) else item.__module__) or ""
    package = name.partition(".")[0]
    if package == _PACKAGE or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    folders = sysconfig.get_path("purelib"), site.getusersitepackages(), *site.getsitepackages()
    return file.startswith(folders)
