"""Chen et al.'s table I: how a real volume conducts, beside volumes made from slices of it.

Nothing but the slices is taken from the volume. Seed k is solved along axis k mod 3.
"""

import jax
import numpy as np
from common import begin, finish, gallery, reference, table, timed

import jrecon

COLUMNS = {
    "Porosity": ".4f",
    "Connected (%)": ".1f",
    "Surface (1/mm)": ".1f",
    "Formation factor": ".3g",
    "Tortuosity": ".3g",
    "Permeability (mD)": ".0f",
    "With centre walls": ".0f",
}


def measure(image, axis, config, both_walls):
    settings = {"pore": config["pore"], "axis": axis, "spacing": config["voxel_size"]}
    found = jrecon.properties(image, permeability=config["permeability"], **settings)
    row = [
        found.porosity,
        100 * found.connected_porosity / found.porosity,
        found.specific_surface / 1e3,
        found.formation_factor,
        found.tortuosity,
        found.permeability_md,
        both_walls and jrecon.properties(image, walls="centre", **settings).permeability_md,
    ]
    return [np.nan if value is None or value is False else value for value in row]


def summary(rows):
    """The mean of each column, and its standard deviation."""
    cells = []
    for column, form in zip(np.transpose(rows), COLUMNS.values(), strict=True):
        finite = np.isfinite(column).all()
        cells.append(f"{column.mean():{form}} ± {column.std(ddof=1):{form}}" if finite else "")
    return cells


def typical_slices(volume, count):
    """From each of `count` slabs, the slice whose fractions are nearest to the volume's."""
    fractions = [np.mean(volume.labels == phase, (1, 2)) for phase in range(len(volume.values))]
    misses = np.abs(np.transpose(fractions) - volume.fractions).sum(1)
    slabs = np.array_split(np.arange(len(misses)), count)
    return [jrecon.Image(volume.labels[s[misses[s].argmin()]], volume.values) for s in slabs]


def blocks(volume, side):
    """Cubes that tile the volume; without a side, the whole of it once for each axis."""
    if side is None:
        return [volume] * 3
    corners = np.ndindex(*(length // side for length in volume.shape))
    windows = [tuple(slice(side * i, side * (i + 1)) for i in corner) for corner in corners]
    return [jrecon.Image(volume.labels[window], volume.values) for window in windows]


def main():
    config, stem = begin(__file__, __doc__)
    volume = reference(config["volume"])
    both_walls = config.get("both_walls", False)
    parts = enumerate(blocks(volume, config.get("block")))
    real = [measure(part, k % 3, config, False) for k, part in parts]
    rows, pictures = [["Reference", *summary(real), ""]], {}
    for case in config["case"]:
        if "slice" in config:
            slices = [reference(config["slice"])]
        else:
            slices = typical_slices(volume, case.get("slices", 1))
        method, found, times = getattr(jrecon, case["method"])(), [], []
        shape = case.get("shape", config["shape"])
        for seed in range(config["seeds"]):
            seconds, result = timed(
                lambda seed=seed, method=method, slices=slices, shape=shape: jrecon.reconstruct(
                    slices, shape, method=method, key=jax.random.key(seed)
                )
            )
            twice = both_walls and case["method"] == "Auto"
            found.append(measure(result.image(), seed % 3, config, twice))
            times.append(seconds)
        pictures.setdefault("Slice", slices[0].labels[tuple(map(slice, config["shape"][1:]))])
        pictures[case["name"]] = result.samples[0]
        rows.append([case["name"], *summary(found), f"{times[0]:.0f}, {min(times[1:]):.0f}"])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["", *COLUMNS, "Seconds: first, best"]
    used = [index for index in range(len(header)) if any(row[index] for row in rows)]
    lines = [[row[index] for index in used] for row in [header, *rows]]
    finish(stem, table(config["title"], lines[0], lines[1:]), {"samples": gallery([pictures])})


if __name__ == "__main__":
    main()
