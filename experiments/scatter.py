"""How samples scatter beside real blocks of the same size, and how fast a data set is made."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import KEY, begin, berea, command, finish, gallery, table, timed
from materials import volume

import jrecon
from jrecon._base.errors import format_shape
from jrecon.physics.measures import Measures


def blocks(labels, shape, count):
    """Some that do not overlap. Those of a plane come from slices all through the volume."""
    sides = [1] * (3 - len(shape)) + shape
    places = np.array(list(np.ndindex(*np.floor_divide(labels.shape, sides))))
    corners = np.random.default_rng(0).permutation(places)[:count] * sides
    return np.stack([labels[*map(slice, at, at + sides)].squeeze() for at in corners])


def typical_slice(labels):
    """The one whose porosity is nearest the volume's."""
    porosities = (labels == 0).mean((1, 2))
    return labels[np.abs(porosities - porosities.mean()).argmin()]


def spreads(images):
    """The deviation of the porosity, and that of the conductivity over its mean.

    In a volume the pores alone conduct. In a plane they conduct ten times as well as the solid.
    """
    flat = images.ndim == 3
    measure = Measures(conductivity=[10, 1], boundary="fixed") if flat else Measures(0, 0, False)
    found = [measure(jrecon.Image(image, np.arange(2))) for image in images]
    values = [x["conductivity"][0, 0] if flat else 1 / x["formation_factor"][0] for x in found]
    return np.array(
        [
            images.mean(tuple(range(1, images.ndim))).std(ddof=1),
            np.std(values, ddof=1) / np.mean(values),
        ]
    )


def data_set(settings):
    with tempfile.TemporaryDirectory() as folder:
        image = berea()
        jrecon.write(Path(folder) / "slice.png", image)
        phases = ",".join(f"{value}={x}" for value, x in zip(image.values, (1, 10), strict=True))
        line = f"dataset slice.png -o set.h5 {settings} --conductivity {phases}"
        seconds, peak, _ = command(*line.split(), folder=folder)
    return table(
        "A data set, from a cold start",
        ["Settings", "Seconds", "Peak GB"],
        [[settings, f"{seconds:.0f}", f"{peak:.2f}"]],
    )


def main():
    config, stem = begin(__file__, __doc__)
    warnings.simplefilter("ignore", jrecon.JreconWarning)
    rows, ratios, shown = [], {}, {}
    for source in config["sources"]:
        labels = np.minimum(volume({"source": source}), 1)
        reference = typical_slice(labels)
        for case in config["cases"]:
            shape, method = case["shape"], getattr(jrecon, case["method"])()
            real = spreads(blocks(labels, shape, config["blocks"]))
            cells, paces = (
                [source, case["method"], format_shape(shape), f"{real[0]:.3f}, {real[1]:.0%}"],
                [],
            )
            for scatter, count in (("matched", case["matched"]), ("natural", case["natural"])):

                def make(count, scatter=scatter, given=(reference, shape), method=method):
                    return jrecon.reconstruct(
                        *given, method=method, count=count, scatter=scatter, key=KEY
                    ).samples

                make(count if scatter == "natural" else 1)
                seconds, samples = timed(lambda count=count, make=make: make(count))
                found = spreads(samples)
                cells.append(f"{found[0]:.3f}, {found[1]:.0%}")
                paces.append(seconds / count)
                shown[scatter] = {f"{scatter} {n}": x for n, x in enumerate(samples[:4])}
            rows.append([*cells, f"{paces[1] / paces[0]:.2f}"])
            ratios.setdefault(f"{case['method']}, {format_shape(shape)}", []).append(found / real)
            print(rows[-1], flush=True)
    header = [
        "Scan",
        "Method",
        "Shape",
        "Real blocks",
        "Matched",
        "Natural",
        "Natural's time over matched's",
    ]
    summary = [
        [name, *(f"{np.median(x):.2f} ({min(x):.2f} to {max(x):.2f})" for x in np.transpose(found))]
        for name, found in ratios.items()
    ]
    text = table("Deviations of the porosity, and of the conductivity over its mean", header, rows)
    text += "\n" + table(
        "Natural over real: the median and the range", ["", "Porosity", "Conductivity"], summary
    )
    finish(
        stem, text + "\n" + data_set(config["dataset"]), {"samples": gallery(list(shown.values()))}
    )


if __name__ == "__main__":
    main()
