"""Generated references beside the default's samples of them, in 2D and in 3D."""

import numpy as np
from common import KEY, begin, finish, gallery, reference, table

import jrecon


def main():
    config, stem = begin(__file__, __doc__)
    pictures, rows = [{}, *({} for _ in config["shapes"])], []
    for name, spec in config["materials"].items():
        labels = reference(spec).labels
        plane = labels[len(labels) // 2] if labels.ndim == 3 else labels
        pictures[0][name] = plane[tuple(map(slice, config["shapes"][0]))]
        rows.append([name])
        for shown, shape in zip(pictures[1:], config["shapes"], strict=True):
            result = jrecon.reconstruct(plane, shape, key=KEY)
            shown[f"{name}: {len(shape)}D sample"] = result.samples[0]
            rows[-1].append(f"{np.abs(result.target.residuals(result.samples[0])[0]).max():.4f}")
    header = ["Material", *(f"{len(shape)}D" for shape in config["shapes"])]
    finish(stem, table("Largest error of S2", header, rows), {"samples": gallery(pictures)})


if __name__ == "__main__":
    main()
