"""Fit the estimate of transport from slices, and score it on materials left out of the fit.

It prints the coefficients that `jrecon/physics/estimate.py` holds. A volume is left out together
with all that are derived from the same scan.
"""

import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import begin, finish, table
from materials import cached, title, typical_slices, volume
from matplotlib.figure import Figure
from scipy.optimize import least_squares

from jrecon.physics import estimate as model
from jrecon.physics.response import PROBES, respond
from jrecon.physics.sections import Section, section

CONFIG = Path(__file__).parent / "configs" / "calibration.toml"
GENERATED = ("gaussian", "boolean", "packing", "polyhedra")


class Case(NamedTuple):
    spec: dict
    conductivity: np.ndarray
    permeability: np.ndarray
    rounds: list
    """Each is three orthogonal sections."""

    @property
    def real(self):
        return self.spec["source"] not in GENERATED

    @property
    def isotropic(self):
        return np.ndim(self.spec.get("zoom", 1)) == 0

    @property
    def weight(self):
        """Scans count most, then what is derived from them. Tight volumes scatter widely."""
        kind = 0.5 if not self.real else 1 if "," in title(self.spec) else 1.5
        return kind * min(50 * self.conductivity.mean(), 1) ** 0.5


def transport(spec):
    """For each axis: the conductivity, and the permeability of the lubrication model."""
    found = respond(volume(spec) == 0, np.ones(3), PROBES)
    return found.values.reshape(2, 3)


def sections(spec, count):
    labels = volume(spec)
    rounds = zip(*(typical_slices(labels, axis, count) for axis in range(3)), strict=True)
    return [[section(plane == 0, None) for plane in three] for three in rounds]


def cases(config, folder):
    """Those that percolate, and whose porosity the estimate covers."""
    found = []
    for spec in ({"side": config["side"]} | one for one in config["volumes"]):
        values = np.array(cached(folder, transport, spec))
        rounds = [
            [Section(*one) for one in three]
            for three in cached(folder, sections, spec, config["slices"])
        ]
        low, high = model.POROSITIES
        if values[0].min() > 1e-3 and all(low < one.porosity < high for x in rounds for one in x):
            found.append(Case(spec, *values, rounds))
    return found


def standard_cases(folder, quick):
    config = tomllib.loads(CONFIG.read_text(encoding="utf-8"))
    return cases(config | (config["quick"] if quick else {}), folder)


def regression(rows):
    """From rows of terms, a value and a weight. Outliers count less than in least squares.

    The bounds only keep a fit to very few rows finite.
    """
    terms, values, weights = map(np.array, zip(*rows, strict=True))
    return least_squares(
        lambda c: (terms @ c - values) * weights,
        0 * terms[0],
        bounds=(-30, 30),
        loss="soft_l1",
        f_scale=0.2,
    ).x


def fitted(every, without=None):
    kept = [case for case in every if case.spec["source"] != without]
    slices = [(c, one) for c in kept if c.isotropic for three in c.rounds for one in three]
    conduction = regression(
        (model.conduction_terms(one), np.log(c.conductivity.mean()), c.weight) for c, one in slices
    )
    flow = regression(
        (
            model.flow_terms(one, sigma := np.exp(model.conduction_terms(one) @ conduction)),
            np.log(c.permeability.mean() / sigma / one.mobility),
            c.weight,
        )
        for c, one in slices
    )
    anisotropy = regression(
        ([stretch], share, c.weight)
        for c in kept
        for three in c.rounds
        for stretch, share in zip(
            model.stretches(three),
            np.log(c.conductivity) - np.log(c.conductivity).mean(),
            strict=True,
        )
    )
    return model.Calibration(conduction, flow, anisotropy)


def ratios(case, fit):
    """Estimated over true formation factors, the same for permeabilities, and for Archie's law."""
    if not case.isotropic:
        found = [model.estimate(three, True, fit) for three in case.rounds]
        true = case.conductivity, case.permeability
    else:
        found = [model.estimate([one], False, fit) for three in case.rounds for one in three]
        true = case.conductivity.mean(), case.permeability.mean()
    archie = true[0] / case.rounds[0][0].porosity ** 2
    found = np.array([one for one in found if one is not None]).reshape(-1, 2, 3)
    return np.ravel(true[0] / found[:, 0]), np.ravel(found[:, 1] / true[1]), np.ravel(archie)


def main():
    config, stem = begin(__file__, __doc__)
    every = cases(config, stem.parent)
    fits = {name: fitted(every, name) for name in {case.spec["source"] for case in every}}
    scores = [ratios(case, fits[case.spec["source"]]) for case in every]
    rows = [
        [title(case.spec), f"{1 / case.conductivity.mean():.3g}"]
        + [f"{np.mean(x) - 1:+.0%} ± {np.std(x):.0%}" for x in score]
        for case, score in zip(every, scores, strict=True)
    ]
    groups = {
        "Scans": lambda case: case.real and "," not in title(case.spec),
        "Derived": lambda case: case.real and "," in title(case.spec),
        "Generated": lambda case: not case.real,
    }
    figure = Figure(figsize=(5.5, 5), layout="constrained")
    axes = figure.subplots()
    for name, belongs in groups.items():
        if chosen := [(c, s) for c, s in zip(every, scores, strict=True) if belongs(c)]:
            errors = (abs(np.concatenate([s[n] for _, s in chosen]) - 1) for n in range(3))
            rows.append(
                [
                    f"**{name}**: median, worst",
                    "",
                    *(f"{np.median(e):.0%}, {e.max():.0%}" for e in errors),
                ]
            )
            points = [(1 / c.conductivity.mean(), ratio) for c, s in chosen for ratio in s[0]]
            axes.loglog(*np.transpose(points), ".", label=name)
    axes.set(xlabel="formation factor", ylabel="estimate over truth, left out of the fit")
    axes.legend(frameon=False)
    header = ["Volume", "Formation factor", "Its error", "Permeability's", "Archie's"]
    whole = [
        [name, ", ".join(f"{c:.4f}" for c in values)]
        for name, values in fitted(every)._asdict().items()
    ]
    text = table("Fitted to all", ["Part", "Coefficients"], whole) + "\n"
    finish(stem, text + table("Left out of the fit", header, rows), {"errors": figure})


if __name__ == "__main__":
    main()
