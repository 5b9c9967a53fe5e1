import itertools

import numpy as np
import pytest
from brute import random_labels
from hypothesis import given, settings, strategies as st
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import jrecon
from jrecon import InputError, JreconWarning, properties


def spanning(pores):
    clusters = ndimage.label(pores)[0]
    return np.isin(clusters, np.intersect1d(clusters[0], clusters[-1])) & pores


def direct_formation_factor(pores, sizes):
    number = {cell: i for i, cell in enumerate(map(tuple, np.argwhere(pores)))}
    matrix, load = sparse.lil_array((len(number),) * 2), np.zeros(len(number))
    for cell, row in number.items():
        for axis, sign in itertools.product(range(pores.ndim), (-1, 1)):
            other = (*cell[:axis], cell[axis] + sign, *cell[axis + 1 :])
            if other in number:
                matrix[row, row] += sizes[axis] ** -2
                matrix[row, number[other]] -= sizes[axis] ** -2
            elif other[0] in (-1, len(pores)):
                matrix[row, row] += 2 / sizes[0] ** 2
                load[row] += 2 / sizes[0] ** 2 * (other[0] < 0)
    current = load @ (1 - spsolve(matrix.tocsc(), load))
    return pores[0].size / len(pores) / sizes[0] ** 2 / current


def direct_permeability(pores, sizes):
    """Momentum on each open face and mass in each voxel, written out one by one."""
    steps, last = np.eye(pores.ndim, dtype=int), np.array(pores.shape) - 1

    def wet(axis, face):
        ends = (face - steps[axis], face)
        return sum(pores[tuple(np.clip(end, 0, last))] for end in ends)

    faces = [
        (axis, face)
        for axis in range(pores.ndim)
        for face in np.ndindex(*(last + 1 + steps[axis]))
        if wet(axis, np.array(face)) == 2 and (axis == 0 or 0 < face[axis] <= last[axis])
    ]
    number = {name: i for i, name in enumerate([*faces, *map(tuple, np.argwhere(pores))])}
    matrix, load = sparse.lil_array((len(number),) * 2), np.zeros(len(number))
    for axis, face in faces:
        row, share = number[axis, face], 0.5 if axis == 0 and face[0] % len(pores) == 0 else 1
        for along, sign in itertools.product(range(pores.ndim), (-1, 1)):
            other = face + sign * steps[along]
            if 0 <= other[along] <= last[along] + (along == axis):
                weight = (1 if along == axis else share) / sizes[along] ** 2
                matrix[row, row] += weight * (2 if wet(axis, other) == 0 else 1)
                if (axis, tuple(other)) in number:
                    matrix[row, number[axis, tuple(other)]] -= weight
        for cell, sign in [(face, 1), (tuple(face - steps[axis]), -1)]:
            if cell in number:
                matrix[row, number[cell]] = matrix[number[cell], row] = sign / sizes[axis]
        load[row] = (axis == 0 and face[0] == 0) / sizes[0]
    flux = load @ spsolve(matrix.tocsc(), load) * sizes[0]
    return flux / pores[0].size * len(pores) * sizes[0]


@pytest.mark.parametrize(("shape", "sizes"), [((9, 12), (1, 1)), ((5, 6, 4), (1, 2, 0.7))])
@settings(max_examples=5)
@given(seed=st.integers(0, 999))
def test_both_solves_agree_with_direct_ones(shape, sizes, seed):
    pores = random_labels(shape, 4, seed) > 0
    pores[..., 1] = True
    found = properties(pores, pore=True, spacing=sizes, tolerance=1e-3)
    assert found.converged and found.connected_porosity == spanning(pores).mean()
    expected = direct_formation_factor(spanning(pores), sizes)
    assert found.formation_factor == pytest.approx(expected, rel=1e-3)
    assert found.tortuosity == pytest.approx(expected * pores.mean(), rel=1e-3)
    assert found.permeability == pytest.approx(
        direct_permeability(spanning(pores), sizes), rel=2e-3
    )


@pytest.mark.parametrize("axis", [0, -1])
def test_square_duct(axis):
    duct = np.moveaxis(np.pad(np.ones((6, 20, 20), int), [(0, 0), (1, 1), (1, 1)]), 0, axis)
    found = properties(255 * duct, pore=255, axis=axis, spacing=2e-6)
    assert found.permeability_m2 == pytest.approx(
        0.035144 * 40e-6**2 * duct.mean(), rel=0.02, abs=0
    )
    assert found.permeability_md == pytest.approx(found.permeability_m2 * 1.01325e15, rel=1e-5)
    assert found.specific_surface == pytest.approx(80 / 22**2 / 2e-6)
    assert (found.euler_number, found.tortuosity) == (1, pytest.approx(1, rel=1e-4))


def test_a_slit_in_voxel_units():
    found = properties(np.pad(np.ones((8, 20), int), [(0, 0), (10, 10)]), pore=1)
    assert found.permeability == pytest.approx(0.5 * 20**2 / 12, rel=0.02)
    assert (found.length_unit, found.permeability_m2, found.permeability_md) == (
        "voxel",
        None,
        None,
    )


def test_several_axes_and_samples():
    volumes = [np.pad(np.ones((4, 3, n), int), [(0, 0), (0, 0), (0, 8 - n)]) for n in (2, 4)]

    def factors(found):
        return (
            list(map(factors, found))
            if isinstance(found, list)
            else round(found.formation_factor, 3)
        )

    for samples in (volumes, np.stack(volumes), iter(map(jrecon.read, volumes))):
        found = properties(samples, pore=1, axis="all", permeability=False)
        assert factors(found) == [[4, 4, np.inf], [2, 2, np.inf]]
    assert factors(properties(volumes, pore=1, axis=1)) == [4, 2]
    assert factors(properties(list(volumes[0]), pore=1, axis=[-1, 0])) == [np.inf, 4]


def test_a_blocked_sample_says_why():
    pores = np.ones((9, 6), bool)
    pores[4] = False
    found = properties(pores, pore=True)
    assert (found.permeability_m2, found.connected_porosity) == (0, 0)
    assert found.formation_factor == np.inf and "reach 4 of 9 layers" in found.note


def test_a_solve_that_is_cut_short_says_so():
    pores = random_labels((9, 12), 4, 0) > 0
    pores[:, 1] = True
    with pytest.warns(JreconWarning, match="did not converge"):
        assert not properties(pores, pore=True, max_iterations=1, tolerance=1e-5).converged


@pytest.mark.slow
@pytest.mark.large
def test_known_values(data):
    berea = np.load(data / "berea_icl_200.npz")["im"]
    found = properties(berea, pore=True, permeability=False)
    assert found.formation_factor == pytest.approx(26.71, rel=0.01)
    electrode = properties(jrecon.read(data / "nmc_taufactor.tiff"), pore=0, permeability=False)
    assert electrode.tortuosity == pytest.approx(2.0776, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pore": 7}, "among the image's pixel values"),
        ({"pore": [0, 1]}, "must be solid"),
        ({"axis": 2}, "axes 0 to 1"),
        ({"axis": "x"}, "one of all"),
        ({"tolerance": 0}, "tolerance"),
        ({"spacing": (1, 2, 3)}, "spacing"),
    ],
)
def test_bad_input(disks, options, message):
    with pytest.raises(InputError, match=message):
        properties(disks, **{"pore": 0, **options})


def winding(side):
    """One channel, a voxel wide, that runs to and fro between the ends."""
    pores = np.zeros((side, side), bool)
    pores[1::2] = pores[0::4, 0] = pores[2::4, -1] = True
    return pores


def hard_pores(kind, seed):
    random = np.random.default_rng(seed)
    if kind == "winding":
        return winding(random.integers(5, 12) * 2 + 1)
    pores = np.ones((14, 18) if seed % 2 else (6, 7, 6), bool)
    place = tuple(random.integers(1, 5, pores.ndim))
    if kind == "pinhole":
        pores[place[0]] = False
    pores[place] ^= True
    return pores


@pytest.mark.parametrize("kind", ["winding", "pinhole", "lone grain"])
@settings(max_examples=4)
@given(seed=st.integers(0, 999), depth=st.sampled_from([0.3, 1, 7]))
def test_nearly_blocked_and_very_open_samples_are_within_their_errors(kind, seed, depth):
    pores = hard_pores(kind, seed)
    sizes = (depth, 1, 1)[: pores.ndim]
    found = properties(pores, pore=True, spacing=sizes)
    assert found.converged and max(found.conduction.error, found.flow.error) < 0.01
    exact = direct_formation_factor(pores, sizes), direct_permeability(pores, sizes)
    assert found.formation_factor == pytest.approx(exact[0], found.conduction.error + 1e-6)
    assert found.permeability == pytest.approx(exact[1], found.flow.error + 1e-5)


def test_a_channel_too_long_for_single_precision():
    pores = winding(401)
    found = properties(pores, pore=True, permeability=False)
    assert found.converged and found.formation_factor == pytest.approx(pores.sum(), 1e-4)


def test_a_round_plug_is_reported_within_its_mask():
    rows, columns = np.indices((24, 26))
    labels = np.where(np.hypot(rows - 11.5, columns - 11.5) < 10, rows % 4 // 2 * (columns % 2), 2)
    plug = jrecon.read(np.stack([labels] * 6), nodata=2)
    found, porosity = properties(plug, pore=1), plug.fractions[1]
    assert found.porosity == found.connected_porosity == pytest.approx(porosity)
    assert found.formation_factor == pytest.approx(1 / porosity) and found.note is None
    boxed = properties(np.stack([labels] * 6), pore=1)
    assert found.permeability == pytest.approx(boxed.permeability / plug.mask.mean(), 1e-3)
    walls = sum(np.count_nonzero(abs(np.diff(labels**2, axis=axis)) == 1) for axis in (0, 1))
    assert found.specific_surface == pytest.approx(walls / np.count_nonzero(labels < 2))


def test_a_mask_that_narrows_is_allowed_for_and_noted():
    mask = np.ones((20, 20), bool)
    mask[8:12, 6:] = False
    labels = np.ones(mask.shape, int)
    labels[0, -1] = 0
    found = properties(jrecon.Image.from_array(labels, mask=mask), pore=1, permeability=False)
    assert found.formation_factor == pytest.approx(1, 0.01) and "cross-section" in found.note
