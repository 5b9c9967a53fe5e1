"""Time and memory at ten times the size, memory over an ensemble, and throughput over cores."""

import math
import os
import tempfile
from pathlib import Path

from common import KEY, begin, berea, command, finish, race, table

import jrecon
from jrecon._base.errors import format_shape


def reconstruct(image, shape, flags):
    with tempfile.TemporaryDirectory() as name:
        jrecon.write(given := Path(name) / "reference.tif", image)
        line = ["reconstruct", given, "-o", Path(name) / "a.tif", "--shape", format_shape(shape)]
        return command(*line, "--method", *flags.split())[:2]


def sizes(config):
    rows, shapes = [], config["shapes"]
    for flags in config["methods"]:
        volume = flags.startswith("patches")
        image = jrecon.synthetic.sandstone((64,) * 3, radius=5, key=KEY) if volume else berea()
        runs = [reconstruct(image, shape, flags) for shape in shapes]
        slope = 1e9 * (runs[1][1] - runs[0][1]) / (math.prod(shapes[1]) - math.prod(shapes[0]))
        rows.append([f"`{flags}`", *(f"{s:.0f} s, {gb:.2f} GB" for s, gb in runs), f"{slope:.0f}"])
    header = ["--method", *map(format_shape, shapes), "Bytes per added voxel"]
    return table("Whole commands", header, rows)


def counts(config):
    runs = {n: reconstruct(berea(), (256, 256), f"gaussian --count {n}") for n in config["counts"]}
    rows = [[count, f"{seconds:.0f}", f"{memory:.3f}"] for count, (seconds, memory) in runs.items()]
    return table("Gaussian samples of 256x256", ["Count", "Seconds", "Peak GB"], rows)


def cores(config):
    """Against a lone chain, which may itself use a second core for work beside its loop."""
    target, rows = jrecon.Target.measure(berea(), [jrecon.TwoPoint(16)]), []
    method, count = jrecon.Annealing(max_steps=config["steps"], tolerance=0), 2 * os.cpu_count()
    for shape in config["chains"]:

        def chains(number, shape=shape):
            return jrecon.reconstruct(target, shape, method=method, count=number, key=KEY).samples

        _, best = race({1: lambda: chains(1), count: lambda: chains(count)}, config["rounds"])
        gain = count * best[1] / best[count]
        rows.append([format_shape(shape), f"{best[1]:.2f}", f"{best[count]:.2f}", f"{gain:.2f}"])
    header = ["Shape", "1 chain (s)", f"{count} chains (s)", "Throughput"]
    return table("Annealing, after compilation", header, rows)


def main():
    config, stem = begin(__file__, __doc__)
    finish(stem, "\n".join(part(config) for part in (sizes, counts, cores)), {})


if __name__ == "__main__":
    main()
