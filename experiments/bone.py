"""Liu and Shapiro's section 4.1 and table 1 on a synthetic femur, and a hole in a bone scan."""

import numpy as np
from common import KEY, begin, finish, gallery, reference, table, timed

import jrecon

NAMES = ("area", "perimeter", "euler")


def ball(shape, centre, radius):
    return np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1) < radius


def rim(labels, hole):
    """The share of the faces on the hole's rim that are interface."""
    axes = range(labels.ndim)
    changes = [np.diff(labels, axis=axis) != 0 for axis in axes]
    on_rim = [change[np.diff(hole, axis=axis)] for axis, change in zip(axes, changes, strict=True)]
    return np.concatenate(on_rim).mean()


def femur(config):
    bone, patch = reference(config["femur"]).labels, config["patch"]
    true = {name: jrecon.fields.measure(bone, name, patch) for name in NAMES}
    settings = {"patch": patch, "alpha": 0.9, "key": KEY}
    runs = [timed(lambda: jrecon.grade(bone, None, true, **settings)) for _ in range(3)]
    wrong = np.count_nonzero(runs[0][1].image.labels != bone)
    text = (
        f"From its own fields, {wrong} pixels differ. It took {runs[0][0]:.1f} s with compilation, "
        f"and then {min(seconds for seconds, _ in runs[1:]):.2f} s.\n\n"
    )
    hole = ball(bone.shape, *config["hole"])
    first = {"Synthetic femur": bone, "From its fields": runs[0][1].image.labels}
    first["Without fields"] = jrecon.grade(bone, patch=patch, key=KEY).image.labels
    second, rows = {"With a hole": np.where(hole, 1, 2 * bone)}, []
    for title, fields in {"True fields": true, "Interpolated fields": None}.items():
        second[title] = filled = jrecon.fill(bone, hole, fields, patch=patch, key=KEY).image.labels
        gaps = [
            abs(jrecon.fields.measure(filled, n, patch) - f) / np.ptp(f) for n, f in true.items()
        ]
        cells = [f"{gap.max():.3f}, {gap.mean():.4f}, {gap[hole].mean():.3f}" for gap in gaps]
        rows.append([title, *cells, f"{rim(filled, hole) / rim(bone, hole):.2f}"])
    title = "Errors over the field's range: maximum, mean over the image, mean in the hole"
    return text + table(title, ["", *NAMES, "Interface on the rim / true"], rows), [first, second]


def scan(config):
    bone = reference(config["scan"]).labels
    hole = ball(bone.shape, np.array(bone.shape) / 2, config["radius"])
    seconds, made = timed(lambda: jrecon.fill(bone, hole, patch=config["scan_patch"], key=KEY))
    filled, middle = made.image.labels, len(bone) // 2
    row = [
        f"{filled[hole].mean():.3f} ({bone[hole].mean():.3f})",
        f"{rim(filled, hole) / rim(bone, hole):.2f}",
        np.count_nonzero((filled != bone) & ~hole),
        f"{made.mismatch.maximum:.3f}, {made.mismatch.mean:.3f}",
        f"{seconds:.0f}",
    ]
    header = ["Bone in the hole (true)", "Interface on the rim / true", "Known voxels changed"]
    pictures = {"Scan": bone, "With a hole": np.where(hole, 1, 2 * bone), "Filled": filled}
    text = table("A hole in a volume", [*header, "Mismatch: max, mean", "Seconds"], [row])
    return text, [{title: volume[middle] for title, volume in pictures.items()}]


def main():
    config, stem = begin(__file__, __doc__)
    (first, sections), (second, volumes) = femur(config), scan(config)
    finish(stem, f"{first}\n{second}", {"samples": gallery(sections + volumes)})


if __name__ == "__main__":
    main()
