"""Steer samples from one slice to a scan's formation factor and permeability, on all axes at once.

Every figure is from a fresh solve of the finished sample. Times are of whole commands with an empty
cache.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from common import begin, command, finish, gallery, table
from materials import typical_slices, volume
from scoreboard import percent, scan_values

import jrecon
from jrecon._base.errors import format_shape


def made(plane, shape, *flags):
    """The seconds, the last energy and the labels."""
    with tempfile.TemporaryDirectory() as name:
        given, output = Path(name) / "slice.npy", Path(name) / "sample.npy"
        np.save(given, plane)
        line = ["reconstruct", given, "-o", output, "--shape", format_shape(shape), "--json"]
        seconds, _, printed = command(*line, *flags)
        return seconds, json.loads(printed)["samples"][0]["energy"], np.load(output)


def main():
    config, stem = begin(__file__, __doc__)
    rows, pictures = [], []
    for source in config["sources"]:
        spec = {"side": config["side"], "source": source}
        scan = scan_values(spec, stem.parent)
        conductivity, permeability = np.mean(scan["values"], 1)
        (plane,) = typical_slices(volume(spec), 0, 1)
        wanted = f"formation-factor={1 / conductivity}", f"permeability={permeability}voxel2"
        plain = made(plane, config["shape"])
        seconds, energy, sample = made(
            plane, config["shape"], "--pore=0", *(f"--match={x}" for x in wanted)
        )
        found = jrecon.properties(sample, pore=0, axis="all", tolerance=0.05)
        errors = (
            " ".join(f"{one.formation_factor * conductivity - 1:+.1%}" for one in found),
            percent(one.permeability / permeability for one in found),
        )
        ratios = f"{energy / plain[1]:.2f}", f"{seconds:.0f}", f"{seconds / plain[0]:.1f}"
        rows.append([source, *errors, *ratios])
        print(*rows[-1], sep=" | ", flush=True)
        window = tuple(map(slice, config["shape"][1:]))
        pictures.append({source: plane[window], "default": plain[2][0], "matched": sample[0]})
    header = [
        "Scan",
        "F, each axis",
        "k, each axis",
        "Energy / default's",
        "Seconds",
        "/ default's",
    ]
    finish(stem, table("Measured values", header, rows), {"samples": gallery(pictures)})


if __name__ == "__main__":
    main()
