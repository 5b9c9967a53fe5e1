"""Load graded lattice beams in a voxel model, beside SIMP's design and a uniform lattice.

A beam is clamped at its first x, and pulled along y by a load spread over its last. Each voxel is a
trilinear element. The reference is graded along one axis only, and is used turned and mirrored.
"""

import functools
import itertools

import jax
import numpy as np
from common import begin, finish, gallery, table
from scipy import ndimage, optimize, sparse
from scipy.sparse import linalg

import jrecon
from jrecon._design.topology import element_stiffness
from jrecon.synthetic import graded_lattice

KEY = jax.random.key(0)


def one_way(shape, cell):
    """A lattice that thickens along its last axis."""
    shares = np.linspace(0.2, 0.93, shape[-1])
    layers = (
        graded_lattice(shape, cell=cell, fractions=(x, x))[..., n] for n, x in enumerate(shares)
    )
    return np.stack(list(layers), -1)


def compliance(moduli, cell):
    """Under a unit load. Conjugate gradients, helped by an exact solve on a grid of whole cells."""
    nodes = np.add(moduli.shape, 1)
    numbers = np.arange(3 * nodes.prod(), dtype=np.int32).reshape(*nodes, 3)
    corners = itertools.product((slice(-1), slice(1, None)), repeat=3)
    freedoms = np.concatenate([numbers[corner][moduli > 0] for corner in corners], -1)
    entries = moduli[moduli > 0, None, None] * element_stiffness(3)
    places = np.repeat(freedoms, 24, 1).ravel(), np.tile(freedoms, 24).ravel()
    matrix = sparse.csr_array((entries.ravel(), places), (numbers.size,) * 2)
    free = np.setdiff1d(freedoms, numbers[:, :, 0])
    matrix, load = matrix[free][:, free], 1.0 * np.isin(free, numbers[:, :, -1, 1])
    hats = []
    for count in nodes:
        knots = np.linspace(0, count - 1, -(-count // cell) + 1)
        hats.append(
            sparse.csr_array(
                np.stack([np.interp(range(count), knots, k) for k in np.eye(len(knots))], 1)
            )
        )
    coarse = functools.reduce(sparse.kron, [*hats, sparse.eye_array(3)]).tocsr()[free]
    reduced = coarse.T @ matrix @ coarse
    exact = linalg.factorized((reduced + 1e-9 * sparse.eye_array(reduced.shape[0])).tocsc())
    diagonal, load = matrix.diagonal(), load / load.sum()
    helper = linalg.LinearOperator(
        matrix.shape, lambda r: r / diagonal + coarse @ exact(coarse.T @ r)
    )
    moved, failed = linalg.cg(matrix, load, rtol=1e-3, M=helper)
    assert not failed
    return load @ moved


def simp_design(shape):
    nodes = np.add(shape, 1)
    supports, loads = np.zeros(nodes, bool), np.zeros((*nodes, 3))
    supports[:, :, 0], loads[:, :, -1, 1] = True, 1
    return jrecon.fields.simp(supports, loads)


def main():
    config, stem = begin(__file__, __doc__)
    shape, cell, design = config["shape"], config["cell"], simp_design(config["design"])
    reference, options = (
        one_way(config["reference"], cell),
        {"patch": 2 * cell, "connected": True, "key": KEY},
    )
    beams, errors = {}, {}
    for flags in (), ("turn",), ("trim",), ("turn", "trim"):
        name, chosen = ", ".join(["Graded", *flags]), dict.fromkeys(flags, True)
        made = jrecon.grade(reference, shape, {"volume": design}, **chosen, **options)
        beams[name], errors[name] = made.image.labels, f"{made.errors['volume'].mean:.4f}"
    weight = made.image.labels.mean()

    def uniform(share):
        return graded_lattice(shape, cell=cell, fractions=(share, share))

    beams["Uniform lattice"] = uniform(
        optimize.brentq(lambda x: uniform(x).mean() - weight, 0.1, 0.9, xtol=1e-3)
    )
    beams["SIMP's design, as a solid of its density"] = ndimage.zoom(
        design, np.divide(shape, design.shape), order=1, grid_mode=True, mode="nearest"
    )
    beams["A uniform solid of that density"] = np.full(shape, design.mean())
    found = {name: compliance(beam, cell) for name, beam in beams.items()}
    rows = [
        [
            name,
            f"{beam.mean():.3f}",
            errors.get(name, ""),
            f"{found[name]:.3g}",
            f"{found[name] / found['Uniform lattice']:.2f}",
        ]
        for name, beam in beams.items()
    ]
    header = ["Beam", "Weight", "Mean error of density", "Compliance", "/ uniform lattice's"]
    shown = [(name, beam) for name, beam in beams.items() if beam.dtype == np.uint8]
    finish(
        stem,
        table("Beams under load", header, rows),
        {"samples": gallery([dict(shown[:3]), dict(shown[3:])])},
    )


if __name__ == "__main__":
    main()
