"""One large sample: time and memory as it grows, and the gain from all cores over one."""

import json
import math
import tempfile
from pathlib import Path

from common import begin, berea, command, finish, table

import jrecon
from jrecon._base.errors import format_shape
from jrecon._base.threads import cores


def reconstruct(shape, method, most_cores=None):
    """Seconds, peak GB and the last energy of a whole command, with an empty cache."""
    with tempfile.TemporaryDirectory() as name:
        jrecon.write(given := Path(name) / "slice.png", berea())
        line = ["reconstruct", given, "-o", Path(name) / "a.npy", "--shape", format_shape(shape)]
        seconds, memory, printed = command(*line, "--method", method, "--json", cores=most_cores)
    return seconds, memory, json.loads(printed)["samples"][0].get("energy")


def main():
    config, stem = begin(__file__, __doc__)
    rows = []
    for run in config["runs"]:
        shape, method = run["shape"], run["method"]
        seconds, memory, energy = reconstruct(shape, method)
        gain = f"{reconstruct(shape, method, 1)[0] / seconds:.2f}" if run.get("one_core") else ""
        figures = f"{seconds:.0f}", f"{1e6 * seconds / math.prod(shape):.2f}", f"{memory:.2f}"
        reached = "" if energy is None else f"{energy:.3g}"
        rows.append([f"`{method}`", format_shape(shape), *figures, reached, gain])
        print(*rows[-1], flush=True)
    header = ["--method", "Shape", "Seconds", "us per voxel", "Peak GB", "Energy", "One core / all"]
    finish(stem, table(f"One sample on {cores()} cores", header, rows), {})


if __name__ == "__main__":
    main()
