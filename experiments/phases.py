"""The default method on mineral maps of 2 to 16 phases: each pair's interface, and the time."""

import warnings

import numpy as np
from common import KEY, begin, finish, gallery, race, table

import jrecon
from jrecon._base.errors import format_shape


def contacts(labels):
    return jrecon.Target.measure(labels, [jrecon.Contacts()]).terms[0].value.mean(1)


def main():
    config, stem = begin(__file__, __doc__)
    warnings.simplefilter("ignore", jrecon.JreconWarning)
    references = {
        n: jrecon.synthetic.cells(
            config["reference"], size=config["size"], fractions=0.85 ** np.arange(n), key=KEY
        )
        for n in config["phases"]
    }
    rows, shown = [], [{f"{n} phases": image for n, image in references.items()}]
    for shape in config["shapes"]:
        makers = {
            n: lambda image=image, shape=shape: jrecon.reconstruct(image, shape, key=KEY).samples[0]
            for n, image in references.items()
        }
        first, best = race(makers, config["rounds"])
        shown.append({f"{n} phases, {format_shape(shape)}": make() for n, make in makers.items()})
        for (n, image), sample in zip(references.items(), shown[-1].values(), strict=True):
            wanted, found = contacts(image), contacts(sample)
            common = (found / np.maximum(wanted, 1e-12))[wanted >= 0.01 * wanted.sum()]
            ratios = (
                f"{found.sum() / wanted.sum():.2f}",
                f"{common.min():.2f} to {common.max():.2f}",
            )
            times = f"{best[n]:.1f}", f"{best[n] / best[2]:.1f}", f"{first[n] - best[n]:.0f}"
            rows.append([format_shape(shape), n, *ratios, *times])
    header = [
        "Shape",
        "Phases",
        "All interface",
        "Pairs with 1% of it or more",
        "Seconds",
        "Over two phases",
        "Compiling",
    ]
    finish(
        stem,
        table("Interfaces over the reference's, and times", header, rows),
        {"samples": gallery(shown)},
    )


if __name__ == "__main__":
    main()
