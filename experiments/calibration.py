"""Fit the estimate of transport from slices, and score it on materials left out of the fit.

It prints the coefficients that `jrecon/physics/estimate.py` holds. A scan is left out together with
all that is derived from it, and the terms are chosen without it too, by leaving out each of the
others in turn.
"""

import itertools
import tomllib
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from common import begin, finish, table
from materials import cached, title, typical_slices, volume
from matplotlib.figure import Figure
from scipy.optimize import minimize

import jrecon
from jrecon.descriptors.representativity import scatter
from jrecon.physics import estimate as model
from jrecon.physics.response import PROBES, respond
from jrecon.physics.sections import Section, section

CONFIG = Path(__file__).parent / "configs" / "calibration.toml"
GENERATED = ("gaussian", "boolean", "packing", "polyhedra")
TERMS = [[0, 1], [0, 1, 2], [0, 1, 3], [0, 1, 2, 3]]
"""The choices among `conduction_terms`."""
WEIGHTS = [(0, 0), *itertools.product((1.5, 3), (0, 1.5, 3))]
"""The choices for the first two of `Calibration.sample`."""
SPREAD = 9
"""The slices from anywhere in a volume: three normal to each axis."""
OUTLIER = 0.15
"""In the logarithm. Larger errors count less than in least squares."""


class Slice(NamedTuple):
    section: Section
    porosities: tuple
    sample: model.Unsteered | None


class Case(NamedTuple):
    spec: dict
    conductivity: np.ndarray
    permeability: np.ndarray
    typical: list
    """Slices of the volume's own porosity, in orthogonal rounds of three."""
    anywhere: list
    """Slices that are evenly spread, and then a quarter of each."""
    tightened: bool
    """Whether its grains were grown. That closes throats which cement, in a real rock, does not."""

    @property
    def source(self):
        return self.spec["source"]

    @property
    def real(self):
        return self.source not in GENERATED

    @property
    def isotropic(self):
        return np.ndim(self.spec.get("zoom", 1)) == 0

    @property
    def natural(self):
        return self.real and self.isotropic and not self.tightened

    @property
    def scan(self):
        return self.real and title(self.spec) == self.source

    @property
    def weight(self):
        """Of a slice. Scans count most, then what is derived. Tight volumes scatter widely."""
        kind = 1.5 if self.scan else 1 if self.real else 0.5
        return kind * (min(50 * self.conductivity.mean(), 1) * 3 / len(self.typical)) ** 0.5


def transport(spec):
    """For each axis: the conductivity, and the permeability of the lubrication model."""
    return respond(volume(spec) == 0, np.ones(3), PROBES).values.reshape(2, 3)


def in_rounds(labels, count):
    rounds = zip(*(typical_slices(labels, axis, count) for axis in range(3)), strict=True)
    return [plane for three in rounds for plane in three]


def sections(spec, count):
    """Of the typical slices, and of others."""
    labels = volume(spec)
    spread = [
        labels.take((2 * n + 1) * side // 6, axis)
        for axis, side in enumerate(labels.shape)
        for n in range(3)
    ]
    spread += [plane[: len(plane) // 2, : plane.shape[1] // 2] for plane in spread]
    return [
        [(section(plane == 0, None), scatter(plane == 0, None).interval) for plane in planes]
        for planes in (in_rounds(labels, count), spread)
    ]


def unsteered(spec, count, shape):
    """The mean conductivity of the default's sample from each typical slice, before steering."""
    found = []
    for seed, plane in enumerate(in_rounds(volume(spec), count)):
        with warnings.catch_warnings(action="ignore", category=jrecon.JreconWarning):
            problem = jrecon.Auto().make_problem(plane, shape, pore=0)
            sampler = jrecon.Auto().recipe(problem).method
            made = jrecon.reconstruct(
                problem.target, shape, method=sampler, pore=0, key=jax.random.key(seed)
            )
        found.append(respond(made.samples[0] == 0, np.ones(3), PROBES[:3]).values.mean())
    return found


def cases(config, folder):
    """Those that percolate."""
    found, porosities, shape = [], {}, config["shape"]
    for spec in ({"side": config["side"]} | one for one in config["volumes"]):
        count = spec.pop("slices", config["slices"])
        values = np.array(cached(folder, transport, spec))
        typical, anywhere = (
            [Slice(Section(*one), tuple(ends), None) for one, ends in some if one]
            for some in cached(folder, sections, spec, count)
        )
        own = porosities.setdefault(spec["source"], typical[0].section.porosity)
        case = Case(spec, *values, typical, anywhere, spec.get("porosity", 1) < 0.9 * own)
        if case.isotropic:
            samples = (
                model.Unsteered(one, np.prod(shape))
                for one in cached(folder, unsteered, spec, count, shape)
            )
            typical[:] = (one._replace(sample=x) for one, x in zip(typical, samples, strict=True))
        if values[0].min() > 1e-3:
            found.append(case)
    return found


def standard_cases(folder, quick):
    config = tomllib.loads(CONFIG.read_text(encoding="utf-8"))
    return cases(config | (config["quick"] if quick else {}), folder)


def regression(rows):
    """From rows of terms, a value and a weight, by least squares that are weighted anew."""
    terms, values, weights = map(np.array, zip(*rows, strict=True))
    softened, found = weights, None
    for _ in range(12):
        found = np.linalg.lstsq(terms * softened[:, None], values * softened, 1e-3)[0]
        softened = weights * (1 + ((terms @ found - values) * weights / OUTLIER) ** 2) ** -0.25
    return found


def conduction(kept, terms):
    """Tightened and generated volumes tell the slopes, but each kind has a threshold of its own."""
    rows = []
    for case, one in slices_of(kept):
        own = np.array([case.real and case.tightened, not case.real]) * model.tightness(one.section)
        given = [*model.conduction_terms(one.section)[terms], *own]
        rows.append((given, np.log(case.conductivity.mean()), case.weight))
    found = np.zeros(len(TERMS[-1]))
    found[terms] = regression(rows)[: len(terms)]
    return found


def with_samples(fit, kept, weights):
    fit, rows = fit._replace(sample=(*weights, 0)), []
    for case, one in slices_of(case for case in kept if case.natural):
        share = model.sample_weight(one.section, one.sample.voxels, fit)
        rows.append(
            ([share * model.tightness(one.section)], errors(case, one, fit)[0], case.weight)
        )
    return fit._replace(sample=(*weights, *regression(rows)))


def slices_of(some):
    return [(case, one) for case in some if case.isotropic for one in case.typical]


def estimated(one, fit):
    return model.estimate([one.section], False, fit, one.porosities, one.sample)


def errors(case, one, fit):
    """The logarithms of estimated over true formation factor, and permeability."""
    if (found := estimated(one, fit)) is None:
        return np.zeros(2)
    ratios = case.conductivity.mean() / found.conductivity, found.permeability
    return np.log(np.mean(ratios, 1) / [1, case.permeability.mean()])


def left_out(kept):
    """Each real source's natural cases, and all cases of the others."""
    for source in dict.fromkeys(case.source for case in kept if case.real):
        others = [case for case in kept if case.source != source]
        yield [case for case in kept if case.source == source and case.natural], others or kept


def chosen(kept):
    """The terms and weights that do best on what is left out."""
    scores = dict.fromkeys(itertools.product(range(len(TERMS)), WEIGHTS), 0)
    for (own, others), number in itertools.product(left_out(kept), range(len(TERMS))):
        plain = model.CALIBRATION._replace(conduction=conduction(others, TERMS[number]))
        for weights in WEIGHTS:
            fit = with_samples(plain, others, weights)
            for case, one in slices_of(own):
                scores[number, weights] += (
                    min(abs(errors(case, one, fit)[0]), 0.6) ** 2 * case.weight**2
                )
    number, weights = min(scores, key=scores.get)
    return TERMS[number], weights


def coefficients(kept, terms, weights):
    """All but the margins."""
    fit = with_samples(
        model.CALIBRATION._replace(conduction=conduction(kept, terms)), kept, weights
    )
    flow = []
    for case, one in slices_of(kept):
        sigma = case.conductivity.mean()
        ratio = np.log(case.permeability.mean() / sigma / one.section.mobility)
        flow.append((model.flow_terms(one.section, sigma), ratio, case.weight))
    anisotropy = regression(
        ([stretch], share, case.weight)
        for case in kept
        for first in range(0, len(case.typical), 3)
        for stretch, share in zip(
            model.stretches([one.section for one in case.typical[first : first + 3]]),
            np.log(case.conductivity) - np.log(case.conductivity).mean(),
            strict=True,
        )
    )
    return fit._replace(flow=regression(flow), anisotropy=anisotropy)


def margins(terms, misses):
    """Those under which the misses are likeliest, by Laplace's law, scaled to cover 90% of them."""

    def widths(factors):
        return np.linalg.norm(terms * factors, axis=1) + 1e-3

    def unlikeliness(factors):
        return np.mean(np.log(widths(factors)) + misses / widths(factors))

    factors = abs(minimize(unlikeliness, [0.1, 0.1, 0.5], method="Nelder-Mead").x)
    return factors * np.quantile(misses / widths(factors), 0.9)


def fitted(every, without=None):
    """The margins are from the errors of what is left out, on slices from anywhere in it."""
    kept = [case for case in every if case.source != without] or every
    choice, terms, misses = chosen(kept), [], []
    for own, others in left_out(kept):
        fit = coefficients(others, *choice)
        for case, one in (
            (c, one) for c in own for one in c.anywhere[:SPREAD] if estimated(one, fit)
        ):
            terms.append(model.margin_terms(one.section, one.porosities, 0, fit))
            misses.append(abs(errors(case, one, fit)))
    found = [margins(np.array(terms), own) for own in np.transpose(misses)]
    return coefficients(kept, *choice)._replace(margins=np.array(found))


def scores(chosen_slices, fits):
    """The errors of F and k, that of Archie's law, and the intervals' cover and width."""
    rows = []
    for case, one in chosen_slices:
        if (found := estimated(one, fits[case.source])) is not None:
            own = errors(case, one, fits[case.source])
            archie = case.conductivity.mean() / one.section.porosity**2
            wide = np.exp(2 * np.array(found.margins))
            rows.append([*np.expm1(own), archie - 1, *(abs(own) <= found.margins), *wide])
    return np.reshape(rows, (-1, 7))


def summary(name, rows):
    sizes = (f"{np.median(e):.0%}, {e.max():.0%}" for e in abs(rows[:, [0, 2, 1]].T))
    cover = (f"{rows[:, n].mean():.0%}, {np.median(rows[:, n + 2]):.2f}" for n in (3, 4))
    return [name, len(rows), *sizes, *cover]


def main():
    config, stem = begin(__file__, __doc__)
    every = cases(config, stem.parent)
    real = [case for case in every if case.real and case.isotropic]
    fits = {source: fitted(every, source) for source in {case.source for case in real}}
    scans = [case for case in real if case.scan]
    groups = {
        "Scans, typical slices": slices_of(scans),
        "The same, without their samples": [
            (c, x._replace(sample=None)) for c, x in slices_of(scans)
        ],
        "Scans, slices from anywhere": [(c, x) for c in scans for x in c.anywhere[:SPREAD]],
        "Scans, a quarter of each of those": [(c, x) for c in scans for x in c.anywhere[SPREAD:]],
        "Derived, typical slices": slices_of(c for c in real if c.natural and not c.scan),
        "Tightened, typical slices": slices_of(c for c in real if c.tightened),
    }
    totals = [summary(name, scores(some, fits)) for name, some in groups.items() if some]
    figure, rows = Figure(figsize=(5.5, 5), layout="constrained"), []
    axes = figure.subplots()
    for case in real:
        own, factor = scores(slices_of([case]), fits), 1 / case.conductivity.mean()
        spreads = (f"{np.median(x):+.0%} ± {np.std(x):.0%}" for x in own.T[[0, 2, 1]])
        rows.append([title(case.spec), f"{factor:.3g}", *spreads, f"{np.median(own[:, 5]):.2f}"])
        axes.loglog([factor] * len(own), 1 + own[:, 0], ".", color="C0" if case.scan else "C1")
    axes.set(xlabel="formation factor", ylabel="estimate over truth: scans, and derived (orange)")
    whole = [
        [n, ", ".join(f"{c:.4f}" for c in np.ravel(x))] for n, x in fitted(every)._asdict().items()
    ]
    text = table("Fitted to all", ["Part", "Coefficients"], whole) + "\n"
    header = ["", "Slices", "F: median error, worst", "Archie's law", "k"]
    text += table("Left out", [*header, "F: covered, high / low", "k"], totals) + "\n"
    header = ["Volume", "F", "Its error", "Archie's", "k's", "F: high / low"]
    finish(stem, text + table("Each volume, left out", header, rows), {"errors": figure})


if __name__ == "__main__":
    main()
