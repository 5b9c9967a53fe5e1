"""How the default's samples conduct, beside the scans that their slices were cut from.

For each scan the estimate that steers is fitted again, without that scan and all that is derived
from it. With `pore = false` in the config, the pore is not named and nothing steers.
"""

import warnings
from unittest import mock

import calibration
import jax
import numpy as np
from common import begin, finish, gallery, table, timed
from materials import cached, title, typical_slices, volume

import jrecon
from jrecon._targets.measurement import default_max_lag
from jrecon.physics import estimate
from jrecon.physics.percolation import connected_shares
from jrecon.physics.response import PROBES, lubrication_error, middle, respond

STACK = 16


def euler_density(pores):
    return 1e6 * float(jrecon.descriptors.minkowski(pores)[-1]) / pores.size


def scan_values(spec, shape):
    """Permeability is that of the lubrication model, corrected by Stokes's on a central block.

    The scatter is over three blocks of the samples' shape, or half the scan's, on its diagonal.
    """
    pores, sizes = volume(spec) == 0, np.ones(3)
    values = respond(pores, sizes, PROBES).values.reshape(2, 3)
    values[1] *= lubrication_error(middle(pores, 150**3), sizes, 0)
    sides = np.minimum(shape, np.array(pores.shape) // 2)
    corners = np.linspace(0, pores.shape - sides, 3).astype(int)
    blocks = [respond(pores[tuple(map(slice, c, c + sides))], sizes, PROBES) for c in corners]
    means = np.array([one.values.reshape(2, 3).mean(1) for one in blocks])
    return {
        "porosity": pores.mean(),
        "values": values,
        "scatter": means.std(0, ddof=1) / means.mean(0),
        "connected": connected_shares(pores).mean(),
        "euler": euler_density(pores),
    }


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
        seconds, result = timed(
            lambda: jrecon.reconstruct(
                reference, config["shape"], key=jax.random.key(run), pore=pore
            )
        )
    sample, (conductivity, permeability), axis = (
        result.samples[0],
        np.array(scan["values"]),
        run % 3,
    )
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
        "connected": np.mean([one.connected_porosity / one.porosity for one in found]),
        "euler": euler_density(sample == 0),
        "seconds": seconds,
    }


def percent(ratios):
    return " ".join(f"{ratio - 1:+.0%}" for ratio in ratios)


def row_of(name, scan, runs):
    conductivity, permeability = np.array(scan["values"])
    return [
        name,
        f"{scan['porosity']:.2f}",
        f"{1 / conductivity.mean():.3g} ± {scan['scatter'][0]:.0%}",
        ", ".join(percent(run["factor"]) for run in runs),
        percent(runs[0]["archie"]),
        f"{permeability.mean():.3g} ± {scan['scatter'][1]:.0%}",
        ", ".join(percent(run["permeability"]) for run in runs),
        f"{scan['connected']:.1%}, {np.mean([run['connected'] for run in runs]):.1%}",
        f"{scan['euler']:.0f}, {np.mean([run['euler'] for run in runs]):.0f}",
        f"{np.mean([run['seconds'] for run in runs]):.0f}",
    ]


def summary(name, runs):
    errors = (
        abs(np.concatenate([run[kind] for run in runs]) - 1)
        for kind in ("factor", "archie", "permeability")
    )
    return [name, len(runs), *(f"{np.median(e):.0%}, {e.max():.0%}" for e in errors)]


def main():
    config, stem = begin(__file__, __doc__)
    cases = calibration.standard_cases(stem.parent, quick=config["shape"][0] < 32)
    rows, groups, pictures = [], {}, []
    for entry in config["volumes"]:
        spec = {"side": config["side"]} | entry
        given, count = spec.pop("given", "slice"), spec.pop("runs", config["runs"])
        scan, labels = cached(stem.parent, scan_values, spec, config["shape"]), volume(spec)
        with mock.patch.object(estimate, "CALIBRATION", calibration.fitted(cases, spec["source"])):
            made = [one_run(labels, given, run, count, config, scan) for run in range(count)]
        samples, runs = zip(*made, strict=True)
        name = title(spec) + ("" if given == "slice" else f" ({given})")
        rows.append(row_of(name, scan, runs))
        print(*rows[-1], sep=" | ", flush=True)
        if given == "slice":
            kind = "derived" if "," in name else "scans"
            kind = "below 10% porosity" if scan["porosity"] < 0.1 else kind
            groups.setdefault(f"One slice, {kind}", []).extend(runs)
        window = tuple(map(slice, config["shape"][1:]))
        pictures += [(name, labels[len(labels) // 2][window]), (f"{name}: sample", samples[0][0])]
    header = ["Volume", "Porosity", "Scan's F", "Samples' F", "Archie's", "Scan's k (voxel^2)"]
    header += ["Samples' k", "Connected: scan, samples", "Euler number per 10^6: scan, samples"]
    totals = [summary(name, runs) for name, runs in groups.items()]
    text = table("Each volume", [*header, "Seconds"], rows) + "\n"
    text += table("Errors: median, worst", ["", "Runs", "F", "Archie's F", "k"], totals)
    shown = [dict(pictures[first : first + 6]) for first in range(0, len(pictures), 6)]
    finish(stem, text, {"samples": gallery(shown)})


if __name__ == "__main__":
    main()
