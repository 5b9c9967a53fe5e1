"""The scoreboard for composites: each scan as two phases, and the default's samples from a slice.

Conductivity is of pores that conduct better than the grains, and stiffness of grains that are
stiffer than the pores. Both are means over directions. No pore is named, so nothing steers.
"""

import warnings

import jax
import numpy as np
from common import begin, finish, gallery, table
from materials import cached, title, typical_slices, volume

import jrecon


def measured(labels, contrast):
    found = jrecon.effective_properties(
        np.minimum(labels, 1),
        conductivity=[contrast, 1],
        young=[1, contrast],
        poisson=0.25,
        tolerance=0.03,
    )
    return np.array([found.conductivity.diagonal().mean(), found.bulk_modulus, found.shear_modulus])


def scan_moduli(spec, shape, contrast):
    """Of the block of the samples' shape, on the diagonal, that is most typical in porosity."""
    labels = volume(spec)
    corners = np.linspace(0, np.subtract(labels.shape, shape).clip(0), 25).astype(int)
    blocks = [labels[tuple(map(slice, corner, corner + shape))] for corner in corners]
    porosity = np.mean(labels == 0)
    return measured(min(blocks, key=lambda one: abs(np.mean(one == 0) - porosity)), contrast)


def main():
    config, stem = begin(__file__, __doc__)
    rows, errors, pictures = [], [], {}
    for source in config["sources"]:
        spec = {"side": 300, "source": source}
        true = cached(stem.parent, scan_moduli, spec, config["shape"], config["contrast"])
        (plane,) = typical_slices(volume(spec), 0, 1)
        with warnings.catch_warnings(action="ignore", category=jrecon.JreconWarning):
            result = jrecon.reconstruct(
                np.minimum(plane, 1), config["shape"], key=jax.random.key(0)
            )
        errors.append(measured(result.samples[0], config["contrast"]) / true - 1)
        pairs = zip(true, errors[-1], strict=True)
        rows.append([title(spec), *(f"{value:.3g}, {error:+.1%}" for value, error in pairs)])
        print(*rows[-1], sep=" | ", flush=True)
        pictures[title(spec)] = result.samples[0]
    rows.append(
        ["Median, worst", *(f"{np.median(e):.1%}, {e.max():.1%}" for e in np.abs(errors).T)]
    )
    header = ["Scan", "Conductivity", "Bulk modulus", "Shear modulus"]
    text = table("The scan's value, and the sample's error", header, rows)
    finish(stem, text, {"samples": gallery([pictures])})


if __name__ == "__main__":
    main()
