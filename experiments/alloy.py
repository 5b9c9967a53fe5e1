"""Feng et al., section 6: samples that match the S2 of a grain network, and look unlike it.

The three-point correlation (their equation 27) is given to no method, and scores them all.
"""

import numpy as np
from common import KEY, begin, descriptors, finish, gallery, reference, table
from matplotlib.figure import Figure

import jrecon
from jrecon.descriptors import three_point, two_point, two_point_cluster


def measures(indicator, periodic, paths):
    found = {"S2": two_point(indicator, 32, periodic).mean(0)}
    for radii in paths:
        found[f"R3, radii {radii[0]} and {radii[1]}"] = three_point(indicator, radii, periodic)[0]
    return found | {"Cluster function": two_point_cluster(indicator, 32, periodic).mean(0)}


def main():
    config, stem = begin(__file__, __doc__)
    image = reference(config["reference"])
    phase = image.fractions.argmin()
    wanted = measures(image.labels == phase, False, config["paths"])
    figure = Figure(figsize=(4.2 * len(wanted), 4), layout="constrained")
    panels = dict(zip(wanted, figure.subplots(1, len(wanted)), strict=True))
    curves, pictures, rows = {"Reference": wanted}, {"Reference": image.labels}, []
    for case in config["case"]:
        target = jrecon.Target.measure(image, descriptors(case["descriptors"]))
        method = getattr(jrecon, case["method"])()
        samples = jrecon.reconstruct(target, method=method, count=config["count"], key=KEY).samples
        each = [measures(sample == phase, True, config["paths"]) for sample in samples]
        found = curves[case["name"]] = {
            name: np.mean([one[name] for one in each], 0) for name in wanted
        }
        pictures[case["name"]] = samples[0]
        rows.append([case["name"], *(f"{np.abs(found[n] - wanted[n]).max():.4f}" for n in wanted)])
    for name, axes in panels.items():
        polar = name.startswith("R3")
        for label, found in curves.items():
            x = np.arange(len(found[name])) * (360 / len(found[name]) if polar else 1)
            axes.plot(x, found[name], "ko" if label == "Reference" else "-", ms=3, label=label)
        axes.set(title=name, xlabel="angle (degrees)" if polar else "lag")
    panels["S2"].legend()
    text = table(
        f"Largest error of the mean of {config['count']} samples", ["Method", *wanted], rows
    )
    finish(stem, text, {"curves": figure, "samples": gallery([pictures])})


if __name__ == "__main__":
    main()
