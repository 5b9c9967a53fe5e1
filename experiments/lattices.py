"""Liu and Shapiro's table 2: graded lattices that follow SIMP fields, each by `jrecon grade`."""

import json

import numpy as np
from common import begin, command, finish, gallery, reference, table, timed
from scipy import ndimage

import jrecon
from jrecon._base.errors import format_shape


def main():
    config, stem = begin(__file__, __doc__)

    def file(name):
        return stem.with_name(f"{stem.name}-{name}")

    rows, pictures, designs = [], [], {}
    for name, shape in config["designs"].items():
        seconds, designs[name] = timed(lambda n=name, s=shape: getattr(jrecon.fields, n)(s))
        np.save(file(f"{name}.npy"), designs[name])
        print(f"SIMP, {name} of {format_shape(shape)}: {seconds:.1f} s\n")
    for name, spec in config["references"].items():
        jrecon.write(file(f"{name}.tif"), 255 * reference(spec).labels, force=True)
    for number, case in enumerate(config["case"]):
        made = file(f"{number}.tif")
        seconds, memory, printed = command(
            "grade",
            file(f"{case['reference']}.tif"),
            f"--field=volume={file(case['design'] + '.npy')}",
            f"--shape={format_shape(case['shape'])}",
            *("--patch", 14, "--overlap", 4, "--connected", "--force", "--json", "-o", made),
            *case.get("flags", "").split(),
        )
        report, solid = json.loads(printed), jrecon.read(made).labels
        spreads = report["errors"]["volume"], report["mismatch"]
        figures = [f"{spread['maximum']:.4f}, {spread['mean']:.4f}" for spread in spreads]
        pieces = f"{ndimage.label(solid)[1]} ({report['repaired']})"
        size = format_shape(solid.shape)
        rows.append([case["name"], size, *figures, pieces, f"{seconds:.0f}", f"{memory:.2f}"])
        shades = 255 * solid.mean(0), 255 * designs[case["design"]].mean(0)
        pictures.append({case["name"]: solid, "mean along z": shades[0], "target": shades[1]})
    header = ["Volume error: max, mean", "Mismatch: max, mean", "Pieces (voxels repaired)"]
    text = table("Graded lattices", ["Case", "Shape", *header, "Seconds", "Peak GB"], rows)
    finish(stem, text, {"samples": gallery(pictures)})


if __name__ == "__main__":
    main()
