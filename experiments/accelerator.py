"""Check the counts of JAX's default device against the CPU's, and time ensembles on both."""

import os
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from common import KEY, begin, berea, command, finish, table, timed

import jrecon
from jrecon._base.errors import format_shape

ENERGY_TOLERANCE = 1e-3
"""Between a chain's own energy and a recount. They differ by rounding in single precision."""


def on_cpu(function, *arguments):
    with jax.default_device(cpu := jax.devices("cpu")[0]):
        return jax.device_get(function(*jax.device_put(arguments, cpu)))


def count_checks(shape, max_lag):
    """For each descriptor: whether both count alike, and whether annealing keeps its counts."""
    image = jrecon.synthetic.overlapping_spheres(shape, radius=3, fraction=0.3, key=KEY)
    indicators = np.stack([image == 0, image == 1])
    lagged = jrecon.TwoPoint, jrecon.LinealPath, jrecon.ChordLength
    for descriptor in (*(kind(max_lag) for kind in lagged), jrecon.Patterns((1, 2))):
        counts = jax.jit(lambda x, descriptor=descriptor: descriptor.counts(x, True))
        equal = np.array_equal(counts(indicators), on_cpu(counts, indicators))
        target = jrecon.Target.measure(image, [descriptor])
        result = jrecon.reconstruct(target, shape, method=jrecon.Annealing(max_steps=3), key=KEY)
        drift = abs(result.energy[0, -1] / on_cpu(target.energy, result.samples[0]) - 1)
        yield descriptor.name, equal, float(drift)


def seconds(run):
    """Of one ensemble in this process: with compilation, and without."""
    settings = {"count": run["count"], "key": KEY, "method": getattr(jrecon, run["method"])()}
    return [timed(lambda: jrecon.reconstruct(berea(), run["shape"], **settings))[0] for _ in "12"]


def cpu_seconds(run, folder):
    """Of the same as a whole command, in a process that sees the CPU alone."""
    jrecon.write(given := folder / "slice.png", berea())
    line = ["reconstruct", given, "-o", folder / "sample.npy", "--force", "--count", run["count"]]
    line += ["--shape", format_shape(run["shape"]), "--method", getattr(jrecon, run["method"]).name]
    with mock.patch.dict(os.environ, JAX_PLATFORMS="cpu"):
        return command(*line)[0]


def main():
    config, stem = begin(__file__, __doc__)
    checks = [
        (format_shape(shape), *check)
        for shape in config["checked"]
        for check in count_checks(tuple(shape), config["max_lag"])
    ]
    header = ["Shape", "Descriptor", "Counts equal the CPU's", "Tracked energy is off by"]
    rows = [[*check[:3], f"{check[3]:.1e}"] for check in checks]
    text = table(f"Counts on the {jax.default_backend()}", header, rows)
    rows = []
    for run in config["runs"]:
        with tempfile.TemporaryDirectory() as folder:
            times = *seconds(run), cpu_seconds(run, Path(folder))
        shown = (f"{one:.1f}" for one in times)
        rows.append([run["method"], format_shape(run["shape"]), run["count"], *shown])
    header = ["Method", "Shape", "Count", "First (s)", "Again (s)", "Command on the CPU (s)"]
    finish(stem, text + "\n" + table(f"Ensembles on the {jax.default_backend()}", header, rows), {})
    if not all(equal and drift < ENERGY_TOLERANCE for *_, equal, drift in checks):
        raise SystemExit("Some counts differ from the CPU's.")


if __name__ == "__main__":
    main()
