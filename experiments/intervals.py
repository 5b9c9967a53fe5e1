"""How often the interval of `jrecon describe` holds a whole scan's porosity, on crops of it."""

import numpy as np
from common import begin, finish, table
from materials import volume

from jrecon._base.errors import format_shape
from jrecon.descriptors.representativity import scatter


def coverage(pores, shape, count):
    random, porosity, hits = np.random.default_rng(0), pores.mean(), 0
    sides = np.minimum([1] * (3 - len(shape)) + shape, pores.shape)
    for _ in range(count):
        corner = random.integers(pores.shape - sides + 1)
        low, high = scatter(pores[*map(slice, corner, corner + sides)].squeeze(), None).interval
        hits += low <= porosity <= high
    return hits / count


def main():
    config, stem = begin(__file__, __doc__)
    scans = (volume({"source": source}) == 0 for source in config["sources"])
    found = [[coverage(one, s, config["crops"]) for s in config["shapes"]] for one in scans]
    rows = [
        [format_shape(shape), *(f"{x:.0%}" for x in (np.mean(own), min(own), max(own)))]
        for shape, own in zip(config["shapes"], np.transpose(found), strict=True)
    ]
    header = ["Crop", f"Covered, over {len(found)} scans", "The lowest scan", "The highest"]
    finish(stem, table("Intervals of the porosity", header, rows), {})


if __name__ == "__main__":
    main()
