"""Checkpoints of format version 1: the digest that they carry, and the names of their arrays."""

import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._base.errors import JreconWarning
from .._base.fingerprint import is_key
from .._base.image import Image
from .._targets.measurement import common_max_lag
from .._targets.target import Target
from .request import Request

_DEEPEST = 24
_Request = dataclasses.make_dataclass("Request", ["problem", "method", "start", "key", "count"])
_Problem = dataclasses.make_dataclass("Problem", ["target", "shape", "periodic", "fixed", "gray"])


def digests(request: Request) -> list[str]:
    """Of the request as it is and, for images, with the one `max_lag` that version 1 chose."""
    problem, source = request.problem, request.problem.target.source
    targets = [problem.target]
    if request.from_images and source is not None:
        kinds = request.method.default_descriptors(common_max_lag(source.images, problem.shape))
        with warnings.catch_warnings(action="ignore", category=JreconWarning):
            old = Target.measure(list(source.images), kinds, tolerance=2)
            targets.append(old.to_3d() if len(problem.shape) == 3 else old)
    posed = (_Problem(one, problem.shape, problem.periodic, problem.fixed, None) for one in targets)
    rest = request.method, request.start, request.key, request.count
    return [_digest(_Request(one, *rest)) for one in posed]


def upgraded(old: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays of a file, under the names that version 2 gives them."""
    arrays = {}
    for name, array in old.items():
        arrays[name.replace("carried", "state").replace("row.", "history.")] = array
    # The image is the only array of bytes in any state.
    arrays["labels"] = next(array for array in old.values() if array.dtype == np.uint8)
    if "watch.steps" in old:
        for name, kind in {"steps": np.int32, "best": np.float32, "idle": np.int32}.items():
            arrays[f"convergence.{name}"] = old[f"watch.{name}"].astype(kind)
        arrays["convergence.reason"] = np.where(old["watch.running"], 0, old["reasons"]).astype(
            "i4"
        )
    return arrays


def _digest(request: Any) -> str:
    checksum = hashlib.sha256()
    for part in _parts((request,), _DEEPEST):
        checksum.update(part.encode() + b"\0" if isinstance(part, str) else part.tobytes())
    return checksum.hexdigest()


def _parts(value: Any, depth: int) -> Iterator[str | np.ndarray]:
    inner: Any = ()
    if value is None or isinstance(value, bool | int | float | str):
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)  # pyright: ignore
        yield from (f"{array.dtype}{array.shape}", array)
    elif isinstance(value, list | tuple | dict):
        yield str(len(value))
        inner = value.items() if isinstance(value, dict) else value
    else:
        yield getattr(value, "__qualname__", type(value).__qualname__)
        if isinstance(value, functools.partial):
            inner = value.func, value.args, value.keywords
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            names = [field.name for field in dataclasses.fields(value)]
            inner = [getattr(value, n) for n in names if (type(value), n) != (Image, "colours")]
        else:
            inner = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
    for item in inner if depth else ():
        yield from _parts(item, depth - 1)
