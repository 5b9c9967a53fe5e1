"""The cell problems as dense least squares in double precision, apart from jrecon's own code."""

import itertools

import numpy as np


def mirrored(field):
    return np.pad(field, [(0, side) for side in field.shape], "symmetric")


def _series(first, second):
    return 2 * first * second / np.where(first + second > 0, first + second, 1)


def _slopes(shape, sizes):
    units = np.eye(np.prod(shape)).reshape(*shape, -1)
    return [
        (np.roll(units, -1, axis) - units).reshape(len(units.T), -1) / size
        for axis, size in enumerate(np.broadcast_to(sizes, len(shape)))
    ]


def _least_energy(moduli, strains, means):
    """The tensor. A sum of squares squares the precision, which a contrast of 1e18 needs."""
    top = np.max(moduli)
    roots = np.sqrt(np.ravel(moduli) / top)[:, None]
    matrix, loads = roots * strains, roots * np.repeat(means, moduli[0].size, 0)
    left = loads
    for _ in range(2):
        left = left - matrix @ np.linalg.lstsq(matrix, left, 1e-13)[0]
    return top * left.T @ left / moduli[0].size


def conductivity(field, sizes=1):
    faces = [_series(field, np.roll(field, -1, axis)) for axis in range(field.ndim)]
    return _least_energy(faces, np.vstack(_slopes(field.shape, sizes)), np.eye(field.ndim))


def stiffness(young, poisson, sizes=1):
    ndim, ahead = young.ndim, _slopes(young.shape, sizes)
    shear, pairs = young / (2 + 2 * poisson), list(itertools.combinations(range(ndim), 2))[::-1]

    def row(blocks):
        return np.hstack([blocks.get(axis, 0 * ahead[0]) for axis in range(ndim)])

    normal, edges = [row({axis: -ahead[axis].T}) for axis in range(ndim)], []
    for pair in pairs:
        a, b, c, d = (np.roll(shear, by, pair) for by in itertools.product((0, -1), repeat=2))
        edges.append(np.minimum(_series(a, b) + _series(c, d), _series(a, c) + _series(b, d)) / 2)
    strains = [*normal, *(row({a: ahead[b], b: ahead[a]}) for a, b in pairs), sum(normal)]
    moduli = [*[2 * shear] * ndim, *edges, 2 * shear * poisson / (1 - 2 * poisson)]
    means = np.vstack([np.eye(ndim + len(pairs)), np.arange(ndim + len(pairs)) < ndim])
    return _least_energy(moduli, np.vstack(strains), means)
