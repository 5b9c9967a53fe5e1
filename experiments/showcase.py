"""Run `jrecon reconstruct` on each case of a config; report time, memory, errors and pictures.

A case's `options` are the command's. S2 is scored along the axes to lag 32, and chords to 30.
"""

import itertools
import json
import tempfile
from pathlib import Path

import numpy as np
from common import begin, command, finish, gallery, reference, table

import jrecon
from jrecon._base.errors import format_shape


def main():
    config, stem = begin(__file__, __doc__)
    rows, pictures = [], {}
    for case in config["case"]:
        image, method = reference(case["reference"]), case["options"]["method"]
        flags = [(f"--{name.replace('_', '-')}", value) for name, value in case["options"].items()]
        with tempfile.TemporaryDirectory() as folder:
            given, made = Path(folder) / "reference.tif", Path(folder) / "sample.tif"
            jrecon.write(given, image)
            line = ["reconstruct", given, "-o", made, "--json", *itertools.chain(*flags)]
            seconds, memory, printed = command(*line)
            sample = jrecon.read(made).labels
        target = jrecon.Target.measure(image, [jrecon.TwoPoint(32), jrecon.ChordLength(30)])
        target = target.to_3d() if sample.ndim == 3 else target
        s2, chords = target.residuals(sample)
        summary = json.loads(printed)["samples"][0]
        shares = ", ".join(f"{level['visited']:.0%}" for level in summary.get("levels", ()))
        rows.append(
            [
                case["name"],
                method,
                format_shape(sample.shape),
                f"{seconds:.0f}",
                f"{memory:.2f}",
                f"{np.abs(s2).max():.4f}",
                f"{np.abs(chords).sum() / target.terms[1].value.sum():.1%}",
                f"{summary['visited']:.1%} ({shares})" if method == "stable-phase" else "all",
            ]
        )
        side = config["detail"]
        row = pictures.setdefault(case["name"], {case["name"]: image.labels[:side, :side]})
        row[method] = sample[..., :side, :side]
        if min(sample.shape) > 4 * side:
            row["the whole sample, thinned"] = sample[::8, ::8]
    header = ["Reference", "Method", "Shape", "Seconds", "Peak GB", "S2 error", "Chord error"]
    text = table(config["title"], [*header, "Visited (by level)"], rows)
    finish(stem, text, {"samples": gallery(list(pictures.values()))})


if __name__ == "__main__":
    main()
