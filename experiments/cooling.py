"""Energy against computation, flat and hierarchical (Alexander et al., figures 4 to 9).

Both methods try every heat with every one of their budgets; the temperature falls geometrically
by `cooling` over a budget. The bar is the lowest energy of any flat run, plus 10%. Each method's
cost is the least with which any of its runs gets under the bar, all levels counted.
"""

import itertools
import time

import numpy as np
from common import KEY, begin, descriptors, finish, gallery, reference, table
from matplotlib.figure import Figure

import jrecon


def anneal(target, shape, hierarchical, heat, steps, cooling):
    """The result, and the seconds to each energy of the finest level, by its share of proposals."""
    method = jrecon.Annealing(
        schedule=lambda step: heat * cooling ** (step / steps),
        max_steps=steps,
        tolerance=0,
        patience=steps + 1,
    )
    method = jrecon.Hierarchical(method) if hierarchical else method
    samples = jrecon.stream(target, shape, key=KEY, method=method)
    began = time.perf_counter()
    result = next(samples)
    shares = result.proposals[0, -steps - 1 :] / result.proposals[0, -1]
    return result, shares * (time.perf_counter() - began)


def cheapest(runs, bar):
    """The fewest proposals, and the fewest seconds, in which some run got under the bar."""
    costs = [(np.inf, np.inf)]
    for result, seconds in runs:
        finest = result.level[0] == result.level.max()
        for step in np.flatnonzero(result.energy[0, finest] <= bar)[:1]:
            costs.append((result.proposals[0, finest][step], seconds[step]))
    return np.min(costs, 0)


def main():
    config, stem = begin(__file__, __doc__)
    figure = Figure(figsize=(4.8 * len(config["case"]), 4.4), layout="constrained")
    rows, pictures = [], []
    for number, case in enumerate(config["case"]):
        image = reference(case["reference"])
        target = jrecon.Target.measure(image, descriptors(case["descriptors"]))
        axes = figure.add_subplot(1, len(config["case"]), number + 1, xscale="log", yscale="log")
        runs, best = {}, {}
        for name, colour in [("flat", "C3"), ("hierarchical", "C0")]:
            problem = target, case["shape"], name == "hierarchical"
            anneal(*problem, 1, 1, config["cooling"])  # compiles
            grid = itertools.product(config["heats"], (config | case)[f"{name}_steps"])
            runs[name] = [anneal(*problem, heat, steps, config["cooling"]) for heat, steps in grid]
            best[name] = min((result for result, _ in runs[name]), key=lambda r: r.energy[0, -1])
            for result, _ in runs[name]:
                finest = result.level[0] == result.level.max()
                label = name if result is best[name] else None
                axes.plot(
                    result.proposals[0, finest],
                    result.energy[0, finest],
                    colour,
                    lw=0.8,
                    label=label,
                )
        bar = 1.1 * best["flat"].energy[0, -1]
        flat, layered = (cheapest(runs[name], bar) for name in runs)
        early = cheapest(runs["flat"], 30 * bar) / cheapest(runs["hierarchical"], 30 * bar)
        axes.axhline(bar, color="gray", ls=":")
        axes.set(title=case["name"], xlabel="proposals, all levels", ylabel="energy at full size")
        axes.legend()
        rows.append(
            [
                case["name"],
                *(f"{best[name].energy[0, -1]:.1e}" for name in best),
                *(f"{cost[0] / 1e6:.2f}" for cost in (flat, layered)),
                *(f"{ratio:.1f}" for ratio in (*(flat / layered), early[0])),
            ]
        )
        shown = image.labels[: case["shape"][0], : case["shape"][1]]
        pictures.append({case["name"]: shown} | {name: best[name].samples[0] for name in best})
    header = ["Case", "Best flat energy", "Best hierarchical", "Flat (M proposals)", "Hierarchical"]
    text = table(
        "Reaching flat annealing's energy",
        [*header, "Gain in proposals", "Gain in time", "Gain to 30x the bar"],
        rows,
    )
    finish(stem, text, {"energy": figure, "samples": gallery(pictures)})


if __name__ == "__main__":
    main()
