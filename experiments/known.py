"""Samples round known voxels of real scans, and the volume between every tenth slice."""

import warnings

import numpy as np
from common import KEY, begin, finish, table
from materials import volume
from matplotlib.figure import Figure
from scipy import ndimage

import jrecon

LAGS = 1, 2, 4, 8


def known_voxels(kind, shape):
    known = np.zeros(shape, bool)
    if kind == "points":
        return np.random.default_rng(0).random(shape) < 0.002
    if kind == "boreholes":
        known[:, 8::16, 8::16] = True
    else:
        known[shape[0] // 2 if kind == "a slice" else slice(None, None, 10)] = True
    return known


def chances(labels, known):
    """Of finding each phase at each lag from a known voxel of it."""
    hits, pairs = np.zeros((2, 2, len(LAGS)))
    for axis in range(labels.ndim):
        along, fixed = np.moveaxis(labels, axis, 0), np.moveaxis(known, axis, 0)
        for way in (1, -1):
            for place, lag in enumerate(LAGS):
                first, second = along[::way][:-lag], along[::way][lag:]
                counted = fixed[::way][:-lag] & ~fixed[::way][lag:]
                pairs[:, place] += np.bincount(first[counted], minlength=2)
                hits[:, place] += np.bincount(first[counted & (first == second)], minlength=2)
    return hits / np.maximum(pairs, 1)


def interpolated(slices, step):
    """The cut of the slices' signed distances, interpolated linearly between them."""
    distance = ndimage.distance_transform_edt
    signed = np.array([distance(one) - distance(1 - one) for one in slices])
    places = np.arange((len(slices) - 1) * step + 1) / step
    below = np.minimum(places.astype(int), len(slices) - 2)
    share = (places - below)[:, None, None]
    return ((1 - share) * signed[below] + share * signed[below + 1] > 0).astype(np.uint8)


def scores(pores, real):
    """Of probabilities of pore between the slices: the share of voxels wrong; Brier's score."""
    between = np.arange(len(real)) % 10 > 0
    pores, truth = pores[between], real[between] == 0
    return f"{np.mean((pores > 0.5) != truth):.1%}", f"{np.mean((pores - truth) ** 2):.3f}"


def behaviour(volumes):
    found = [jrecon.properties(one, pore=0, permeability=False) for one in volumes]
    means = (
        np.mean([getattr(x, name) for x in found]) for name in ("porosity", "specific_surface")
    )
    factor = 1 / max(np.mean([1 / one.formation_factor for one in found]), 1e-9)
    return *(f"{x:.3f}" for x in means), f"{factor:.1f}"


def between_slices(source, real, count):
    fixed = np.where(known_voxels("tenth", real.shape), real.astype(int), -1)
    given = {"fixed": fixed, "periodic": False, "count": count, "key": KEY}
    samples = jrecon.reconstruct(list(real[::10]), real.shape, **given).samples
    plain, pores = interpolated(real[::10], 10), (samples == 0).mean(0)
    rows = [
        [source, "The scan", "", "", *behaviour([real])],
        ["", "Signed distances", *scores(1.0 - plain, real), *behaviour([plain])],
        ["", "One sample", *scores(1.0 - samples[0], real), *behaviour(samples[:2])],
        ["", f"The map of {count}", *scores(pores, real), "", "", ""],
    ]
    return rows, {
        "The scan": 1 - real,
        "Signed distances": 1 - plain,
        "One sample": 1 - samples[0],
        "Probability of pore": pores,
    }


def cuts_across(volumes):
    """The known slices lie at the ticks."""
    figure = Figure(figsize=(10, 2.7), layout="constrained")
    for place, (title, image) in zip(figure.subplots(1, 4), volumes.items(), strict=True):
        place.imshow(image[:, image.shape[1] // 2], "gray_r", vmin=0, vmax=1)
        place.set(title=title, xticks=[], yticks=range(0, len(image), 10), yticklabels=[])
    return figure


def main():
    config, stem = begin(__file__, __doc__)
    warnings.simplefilter("ignore", jrecon.JreconWarning)
    misses, stacks, figures = {}, [], {}
    for source in config["sources"]:
        scan = np.minimum(volume({"source": source, "side": 200}), 1)
        real = scan[*map(slice, config["shape"])]
        real = real[: (len(real) - 1) // 10 * 10 + 1]
        wanted = chances(scan, np.random.default_rng(0).random(scan.shape) < 0.1)
        for method in config["methods"]:
            for kind in config["kinds"]:
                known = known_voxels(kind, real.shape)
                given = {"fixed": np.where(known, real.astype(int), -1), "periodic": False}
                (made,) = jrecon.reconstruct(
                    scan, real.shape, method=getattr(jrecon, method)(), key=KEY, **given
                ).samples
                faces = [(x[1:] != x[:-1])[known[1:] != known[:-1]] for x in (made, real)]
                seam = faces[0].mean() / faces[1].mean() if kind == "a slice" else np.nan
                misses.setdefault((method, kind), []).append(
                    [np.abs(chances(made, known) - wanted).max(), seam]
                )
        rows, images = between_slices(source, real, config["count"])
        stacks, figures[source] = stacks + rows, cuts_across(images)
    near = [
        [
            *case,
            *(
                ", ".join(f"{x:.2f}" for x in column if np.isfinite(x))
                for column in np.transpose(found)
            ),
        ]
        for case, found in misses.items()
    ]
    header = [
        "Method",
        "Known",
        "Largest miss in the chance, by scan",
        "Interface at the slice over the scan's",
    ]
    text = table("The same phase at 1, 2, 4 and 8 voxels", header, near)
    header = ["Scan", "", "Voxels wrong", "Brier score", "Porosity", "Surface", "Formation factor"]
    finish(stem, text + "\n" + table("Between every tenth slice", header, stacks), figures)


if __name__ == "__main__":
    main()
