"""How the default's samples conduct, beside the scans that their slices were cut from.

For each scan the estimate that steers is fitted again, without that scan and all that is derived
from it. With `pore = false` in the config, the pore is not named and nothing steers.
"""

import functools
import itertools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import calibration
import jax
import numpy as np
from common import begin, finish, gallery, table
from materials import cached, title, typical_slices, volume

import jrecon
from jrecon._base.threads import cores
from jrecon._targets.measurement import default_max_lag
from jrecon.physics import estimate
from jrecon.physics.percolation import connected_shares
from jrecon.physics.response import PROBES, lubrication_error, middle, respond

STACK = 16


def geometry(labels, voxels):
    """The median throat is the radius at which half the pores of so many `voxels` drain."""
    pores = labels == 0
    curve = jrecon.physics.drainage(middle(pores, voxels), pore=True, steps=10)
    found = {
        "connected": connected_shares(pores).mean(),
        "euler": 1e6 * float(jrecon.descriptors.minkowski(pores)[-1]) / pores.size,
        "throat": np.exp(np.interp(0.5, curve.saturation[::-1], np.log(curve.radius[::-1]))),
        "phases": {},
    }
    if labels.max() > 1:
        meeting = jrecon.physics.interfaces(labels)
        each = (respond(labels == n, np.ones(3), PROBES[:3]) for n in range(labels.max() + 1))
        found["phases"] = {
            f"conductivity of phase {n}": x.values.mean() for n, x in enumerate(each)
        }
        found["phases"]["triple-phase boundary"] = sum(meeting.boundaries.values())
        found["phases"]["connected boundary"] = sum(meeting.connected_boundaries.values())
    return found


def scan_values(spec, folder):
    """Permeability is that of the lubrication model, corrected by Stokes's on a central block."""
    labels, values = volume(spec), np.array(cached(folder, calibration.transport, spec))
    values[1] *= lubrication_error(middle(labels == 0, 150**3), np.ones(3), 0)
    return {"porosity": np.mean(labels == 0), "values": values}


def reference_of(labels, given, run, runs, shape):
    if given == "volume":
        return labels
    if given == "stack":
        first = (2 * run + 1) * (len(labels) - STACK) // (2 * runs)
        return labels[first : first + STACK]
    if given == "slice":
        return typical_slices(labels, run % 3, runs)[run]
    slices = [jrecon.read(typical_slices(labels, axis, runs)[run]) for axis in range(3)]
    kinds = jrecon.Auto().default_descriptors(default_max_lag(slices, shape, True))
    if given == "along":
        return jrecon.Target.from_slices(slices[:1], kinds, symmetry_axis="x")
    return jrecon.Target.from_slices(slices, kinds, tolerance=1)


def one_run(labels, given, run, runs, config, scan):
    """The sample, and its ratios to the scan. Flow is solved along one axis, another each run."""
    reference = reference_of(labels, given, run, runs, config["shape"])
    pore = 0 if config.get("pore", True) else None
    with warnings.catch_warnings(action="ignore", category=jrecon.JreconWarning):
        result = jrecon.reconstruct(reference, config["shape"], key=jax.random.key(run), pore=pore)
    sample, axis, (conductivity, permeability) = result.samples[0], run % 3, scan["values"]
    found = jrecon.properties(sample, pore=0, axis="all", permeability=False, tolerance=0.1)
    own = np.array([1 / one.formation_factor for one in found])
    darcy = jrecon.properties(sample, pore=0, axis=axis, tolerance=0.1).permeability
    if given in ("slice", "stack"):
        conductivity, permeability = conductivity.mean(), np.full(3, permeability.mean())
        own = own.mean(keepdims=True)
    return sample, {
        "factor": conductivity / np.maximum(own, 1e-9),
        "permeability": np.array([darcy / permeability[axis]]),
        "archie": np.atleast_1d(conductivity / result.target.fractions[0] ** 2),
        "covered": [
            result.intervals[0][name][0] <= true <= result.intervals[0][name][1]
            for name, true in [
                ("formation_factor", 1 / np.mean(conductivity)),
                ("permeability", permeability.mean()),
            ]
            if name in result.intervals[0]
        ],
    } | geometry(sample, sample.size)


def percent(ratios):
    return " ".join(f"{ratio - 1:+.0%}" for ratio in ratios)


def row_of(name, scan, runs):
    conductivity, permeability = scan["values"]
    means = {
        kind: np.mean([run[kind] for run in runs]) for kind in ("connected", "euler", "throat")
    }
    return [
        name,
        f"{scan['porosity']:.2f}",
        f"{1 / conductivity.mean():.3g}",
        ", ".join(percent(run["factor"]) for run in runs),
        percent(runs[0]["archie"]),
        f"{permeability.mean():.3g}",
        ", ".join(percent(run["permeability"]) for run in runs),
        f"{scan['connected']:.0%}, {means['connected']:.0%}",
        f"{scan['euler']:.0f}, {means['euler']:.0f}",
        f"{scan['throat']:.1f}, {percent([means['throat'] / scan['throat']])}",
    ]


def summary(name, runs):
    errors = (
        abs(np.concatenate([run[kind] for run in runs]) - 1)
        for kind in ("factor", "archie", "permeability")
    )
    covered = (
        f"{sum(x)} of {len(x)}"
        for x in zip(*filter(None, (r["covered"] for r in runs)), strict=True)
    )
    return [
        name,
        len(runs),
        *(f"{np.median(e):.0%}, {e.max():.0%}" for e in errors),
        ", ".join(covered),
    ]


def scored(config, folder, cases, entry):
    """The name of a volume, its own values, those of its samples, and a cut through each."""
    spec = {"side": config["side"]} | entry
    given, count = spec.pop("given", "slice"), spec.pop("runs", config["runs"])
    scan, labels = scan_values(spec, folder), volume(spec)
    scan |= geometry(labels, np.prod(config["shape"]))
    with mock.patch.object(estimate, "CALIBRATION", calibration.fitted(cases, spec["source"])):
        made = [one_run(labels, given, run, count, config, scan) for run in range(count)]
    (sample, *_), runs = zip(*made, strict=True)
    name, window = (
        title(spec) + ("" if given == "slice" else f" ({given})"),
        map(slice, config["shape"][1:]),
    )
    print(*row_of(name, scan, runs), sep=" | ", flush=True)
    return name, scan, runs, {name: labels[len(labels) // 2][*window], f"{name}: sample": sample[0]}


def main():
    config, stem = begin(__file__, __doc__)
    cases = calibration.standard_cases(stem.parent, quick=config["shape"][0] < 32)
    work, workers = (
        functools.partial(scored, config, stem.parent, cases),
        min(cores(), len(config["volumes"])),
    )
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        found = list((pool.map if workers > 1 else map)(work, config["volumes"]))
    rows, groups, phases = [], {}, []
    for name, scan, runs, _ in found:
        rows.append(row_of(name, scan, runs))
        if "(" not in name:
            kind = "derived" if "," in name else "scans"
            kind = "tightened" if "porosity" in name else kind
            groups.setdefault(f"One slice, {kind}", []).extend(runs)
        phases += [
            [name, what, f"{own:.3g}", percent(run["phases"][what] / own for run in runs)]
            for what, own in scan["phases"].items()
            if own > 0
        ]
    header = [
        "Volume",
        "Porosity",
        "Scan's F",
        "Samples' F",
        "Archie's F",
        "Scan's k",
        "Samples' k",
    ]
    text = table("Each volume", [*header, "Connected", "Euler number", "Median throat"], rows)
    text += "\n" + table("Each phase", ["Volume", "", "Scan", "Samples"], phases)
    totals = [summary(name, runs) for name, runs in groups.items()]
    header = ["", "Runs", "F", "Archie's F", "k", "Within the intervals: F, k"]
    text += "\n" + table("Errors: median, worst", header, totals)
    pictures = list(itertools.chain(*(one[-1].items() for one in found)))
    shown = [dict(pictures[first : first + 6]) for first in range(0, len(pictures), 6)]
    finish(stem, text, {"samples": gallery(shown)})


if __name__ == "__main__":
    main()
