"""Targets and descriptors in files. Only jrecon's own classes are ever built from one."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .. import descriptors as built_in
from .._base.errors import InputError
from .._base.image import Image
from .._targets.measurement import Source
from .._targets.target import Target, Term
from ..descriptors.base import (
    AbstractDescriptor,
    Descriptor,
    OnSlices,
    PlainFunction,
    as_descriptor,
)
from . import Name, existing
from .archive import read_archive, write_archive
from .atomic import check_destination, replacing
from .limits import decoding

VERSIONS = {"target": 1, "descriptor": 1}
_CLASSES = {
    kind.__name__: kind
    for kind in [Target, Term, Source, Image, OnSlices, *vars(built_in).values()]
    if isinstance(kind, type)
}
"""The names of these classes and of their fields are part of the format."""


def save(
    path: Name, item: Target | Descriptor, *, images: bool = True, force: bool = False
) -> None:
    """Store a target, or a descriptor with its weights, in an `.npz` file without pickle.

    A measured target holds its reference images, from which hierarchies and `Auto` measure coarser
    scales. Without `images`, the file holds statistics only.
    """
    check_destination(Path(path), force)
    if isinstance(item, Target):
        kind, item = "target", item if images else dataclasses.replace(item, source=None)
    else:
        kind, item = "descriptor", as_descriptor(item)
    arrays: dict[str, np.ndarray] = {}
    contents = _encoded(item, arrays)
    with replacing(Path(path)) as file:
        write_archive(file, kind, VERSIONS[kind], contents, arrays)


def load(path: Name, descriptors: Sequence[Descriptor] = ()) -> Any:
    """The target or descriptor that `save` stored.

    A file holds no code. Pass any function or module of your own that it uses in `descriptors`:
    each is matched by name, and a module gets the stored weights.
    """
    contents, arrays = read_archive(existing(path), VERSIONS)
    own = {one.name: one for one in map(as_descriptor, descriptors)}
    with decoding(path, "a jrecon target or descriptor"):
        item = _decoded(contents, arrays, own)
    return item.function if isinstance(item, PlainFunction) else item


def _encoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray | jax.Array):
        arrays[name := f"array{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    if isinstance(value, list | tuple):
        return [_encoded(item, arrays) for item in value]
    if type(value) in _CLASSES.values():
        fields = {
            f.name: _encoded(getattr(value, f.name), arrays) for f in dataclasses.fields(value)
        }
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, AbstractDescriptor):
        weights = jax.tree.leaves(eqx.filter(value, eqx.is_array))
        return {"own": value.name, "weights": _encoded(list(map(np.asarray, weights)), arrays)}
    return value


def _decoded(value: Any, arrays: dict[str, np.ndarray], own: dict[str, AbstractDescriptor]) -> Any:
    if isinstance(value, list):
        return tuple(_decoded(item, arrays, own) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "own" in value:
        return _with_weights(value["own"], _decoded(value["weights"], arrays, own), own)
    # A descriptor's constructor need not take its fields.
    item = object.__new__(_CLASSES[value["class"]])
    for field in dataclasses.fields(item):
        object.__setattr__(item, field.name, _decoded(value["fields"][field.name], arrays, own))
    getattr(item, "__check_init__", lambda: None)()
    return item


def _with_weights(
    name: str, weights: Sequence[np.ndarray], own: dict[str, AbstractDescriptor]
) -> AbstractDescriptor:
    if name not in own:
        raise InputError(
            f"The file uses a descriptor of your own, {name}, and holds no code. In Python, pass "
            f"it as jrecon.load(path, descriptors=[{name}])."
        )
    present, rest = eqx.partition(own[name], eqx.is_array)
    leaves, structure = jax.tree.flatten(present)
    if [leaf.shape for leaf in leaves] != [array.shape for array in weights]:
        raise InputError(
            f"The stored {name} has weights of shapes {[w.shape for w in weights]}, and the "
            f"one given has {[leaf.shape for leaf in leaves]}. Build it as it was when saved."
        )
    return eqx.combine(structure.unflatten(map(jax.numpy.asarray, weights)), rest)
