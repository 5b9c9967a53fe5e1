"""Volumes for the scoreboard and the calibration: scans, and what is derived from them."""

import functools
import json
import os
import tomllib
from pathlib import Path

import numpy as np
from common import reference
from scipy import ndimage

from jrecon._base.fingerprint import fingerprint

SOURCES = tomllib.loads(Path(__file__).with_name("sources.toml").read_text(encoding="utf-8"))
_CHANGES = ("zoom", "smooth", "porosity", "invert")


def title(spec):
    changes = (f"{name} {spec[name]}".removesuffix(" True") for name in _CHANGES if name in spec)
    return ", ".join([spec["source"], *changes])


@functools.lru_cache(1)
def _scan(name):
    source = dict(SOURCES[name])
    pore = source.pop("pore", 0)
    labels = reference(source).labels
    return np.where(labels == pore, 0, np.where(labels == 0, pore, labels)).astype(np.uint8)


def volume(spec):
    """A `source`, changed as `spec` says. Its phase 0 conducts.

    `zoom` resamples it (one factor, or one per axis), `smooth` blurs it by so many voxels, and
    `porosity` grows or shrinks its grains evenly. With `invert` the other phase conducts. The
    result is cropped to `side`.
    """
    labels, zoom = _scan(spec["source"]), np.broadcast_to(spec.get("zoom", 1), 3)
    kept = np.minimum(labels.shape, np.ceil(spec.get("side", 400) / zoom).astype(int))
    margins = (labels.shape - kept) // 2
    labels = labels[tuple(map(slice, margins, margins + kept))]
    if not spec.keys() & _CHANGES:
        return labels
    pores = (labels == 0) != spec.get("invert", False)
    field = ndimage.gaussian_filter(pores.astype(np.float32), spec.get("smooth", 0.6))
    if "porosity" in spec:
        # Blurred twice over, the field falls off with the distance from the wall for some way.
        field += ndimage.gaussian_filter(field, 2)
    field = ndimage.zoom(field, zoom, order=1) if np.any(zoom != 1) else field
    cut = np.quantile(field[::2, ::2, ::2], 1 - spec.get("porosity", pores.mean()))
    return (field <= cut).astype(np.uint8)


def typical_slices(labels, axis, count):
    """From each of `count` slabs, the slice nearest to the volume in porosity and surface."""
    planes = np.moveaxis(labels, axis, 0)
    pores = planes == 0
    surface = sum(np.diff(pores, axis=along).mean((1, 2)) for along in (1, 2))
    misses = sum(abs(x / x.mean() - 1) for x in (pores.mean((1, 2)), surface))
    return [planes[s[misses[s].argmin()]] for s in np.array_split(np.arange(len(planes)), count)]


def cached(folder, function, spec, *arguments):
    """What a function of a volume's `spec` gives. It is kept in `folder` until that is removed."""
    real = bool(os.environ.get("JRECON_DATA"))
    name = fingerprint(spec, SOURCES[spec["source"]], real, arguments)[:16]
    path = folder / "cache" / f"{function.__name__}-{name}.json"
    if not path.exists():
        text = json.dumps(function(spec, *arguments), default=lambda x: np.asarray(x).tolist())
        path.parent.mkdir(exist_ok=True)
        path.with_suffix(".part").write_text(text, encoding="utf-8")
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text(encoding="utf-8"))
