"""Against closed forms, bounds, a dense solve and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute import random_labels
from hypothesis import given, settings, strategies as st

import jrecon
from jrecon import InputError, JreconWarning, effective_properties
from jrecon.physics import conductivity, constants, stiffness

SHAPES = [(9, 12), (6, 5, 7)]
close = np.testing.assert_allclose


def lame(young, poisson):
    return young * poisson / ((1 + poisson) * (1 - 2 * poisson)), young / (2 + 2 * poisson)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_a_laminate_has_backuss_constants(shape):
    random, ndim = np.random.default_rng(0), len(shape)
    column = (shape[0],) + (1,) * (ndim - 1)
    young, poisson = 10 ** random.uniform(9, 11, column), random.uniform(-0.2, 0.45, column)
    field = np.broadcast_to(young, shape)
    series, parallel = 1 / np.mean(1 / young), young.mean()
    close(conductivity(field), np.diag([series] + [parallel] * (ndim - 1)), 1e-4, 1e-6 * series)
    first, mu = lame(young, poisson)
    wave = first + 2 * mu
    across, coupling = 1 / np.mean(1 / wave), np.mean(first / wave)
    wanted = np.zeros((3 * ndim - 3,) * 2)
    wanted[1:ndim, 1:ndim] = np.mean(first - first**2 / wave) + across * coupling**2
    wanted[0, :ndim] = wanted[:ndim, 0] = across * coupling
    wanted += np.diag(
        [
            0,
            *[2 * mu.mean()] * (ndim - 1),
            *[mu.mean()] * (ndim - 2),
            *[1 / np.mean(1 / mu)] * (ndim - 1),
        ]
    )
    wanted[0, 0] = across
    close(stiffness(field, poisson), wanted, 2e-4, 1e-5 * across)


@pytest.mark.parametrize("shape", SHAPES)
def test_hills_bulk_modulus_for_a_uniform_shear_modulus(shape):
    ndim, poisson = len(shape), np.array([0.0, 0.2, 0.45])[random_labels(shape, 3, 0)]
    first, _ = lame(2 + 2 * poisson, poisson)
    wanted = 1 / np.mean(1 / (first + 2)) - 2 + 2 / ndim
    close(np.sum(stiffness(2 + 2 * poisson, poisson)[:ndim, :ndim]) / ndim**2, wanted, 1e-4)


def test_a_dense_solve_on_voxels_that_are_no_cubes():
    field, sizes = np.random.default_rng(0).lognormal(size=SHAPES[0]), (1.0, 2.5)
    field[2:4, 3:6] = 0
    units = np.eye(field.size).reshape(*field.shape, -1)
    slopes = np.vstack(
        [(np.roll(units, -1, a) - units).reshape(field.size, -1) / sizes[a] for a in (0, 1)]
    )
    ahead = np.array([np.roll(field, -1, axis) for axis in (0, 1)])
    roots = np.sqrt(2 * field * ahead / (field + ahead + 1e-30)).reshape(-1, 1)
    loads = roots * np.repeat(np.eye(2), field.size, 0)
    left = loads - roots * slopes @ np.linalg.lstsq(roots * slopes, loads)[0]
    close(conductivity(field, spacing=sizes), left.T @ left / field.size, atol=1e-4)


def test_the_checkerboard_tends_to_the_geometric_mean():
    board = np.array([[1.0, 4.0], [4.0, 1.0]])
    coarse, fine = (2 - conductivity(np.kron(board, np.ones((n, n))))[0, 0] for n in (16, 64))
    assert 0 < fine < 0.006 and fine < coarse / 3


@pytest.mark.slow
@pytest.mark.large
def test_dilute_spheres_empty_and_stiff():
    inside = np.linalg.norm(np.indices((32,) * 3) - 15.5, axis=0) < 6
    share = inside.mean()
    for ratio in (0.0, 3.0):
        field, polarised = np.where(inside, ratio, 1), share * (ratio - 1) / (ratio + 2)
        assert conductivity(field)[0, 0] - 1 == pytest.approx(3 * polarised / (1 - polarised), 0.13)
        found = effective_properties(inside, young=[1, ratio], poisson=0.2)
        bounds, matrix = found.bounds["bulk_modulus"], 1 / 1.8
        wanted = bounds.lower if ratio else bounds.upper
        assert found.bulk_modulus - matrix == pytest.approx(wanted - matrix, 0.13)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from(SHAPES))
def test_any_composite_lies_within_the_bounds(seed, shape):
    """Cells are coarser than voxels, and an isotropic mean stands for an isotropic structure."""
    random = np.random.default_rng(seed)
    labels = np.kron(random_labels(shape, 3, seed), np.ones((3,) * len(shape), int))
    moduli, ratios = 10 ** random.uniform(0, 1, 3), random.uniform(0.1, 0.4, 3)
    found = effective_properties(labels, conductivity=moduli, young=moduli, poisson=ratios)
    means = np.mean(found.conductivity.diagonal()), found.bulk_modulus, found.shear_modulus
    for mean, (reuss, lower, upper, voigt) in zip(means, found.bounds.values(), strict=True):
        assert reuss <= lower <= upper <= voigt and 0.98 * lower < mean < 1.002 * upper
    assert np.linalg.eigvalsh(found.stiffness).min() > 0


def test_the_bounds_and_constants_are_the_textbooks():
    found = effective_properties(np.indices((2, 2, 2))[0], young=[2.6, 26], poisson=0.3)
    bulk, shear = 2.6 / 1.2, 1
    assert found.bounds["bulk_modulus"].lower == pytest.approx(
        bulk + 0.5 / (1 / (9 * bulk) + 1.5 / (3 * bulk + 4))
    )
    assert found.bounds["shear_modulus"].lower == pytest.approx(
        shear + 0.5 / (1 / 9 + 3 * (bulk + 2) / (5 * (3 * bulk + 4)))
    )
    assert found.young[1] == pytest.approx(14.3, 1e-3) and found.poisson[1, 2] == pytest.approx(
        0.3, 1e-3
    )
    matrix = constants.isotropic_stiffness(5, 2, 2)
    plane = constants.engineering(matrix, np.linalg.inv(matrix))
    assert (plane["bulk_modulus"], plane["shear_modulus"]) == pytest.approx((5, 2))


def test_what_is_cut_through_carries_nothing():
    field = 1.0 * random_labels(SHAPES[0], 4, 0)
    field[4] = 0
    assert abs(conductivity(field)[0, 0]) < 1e-5 and abs(stiffness(field, 0.3)[0, 0]) < 1e-5
    assert abs(conductivity(0 * field)).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["conductivity", "young", "poisson"])
def test_first_and_second_derivatives_are_those_of_finite_differences(name):
    random = np.random.default_rng(0)
    field, step = random.uniform(0.1, 0.4, (2, *SHAPES[0]))
    tensor = {
        "conductivity": conductivity,
        "young": lambda x, **options: stiffness(x, 0.3, **options),
        "poisson": lambda x, **options: stiffness(step, x, **options),
    }[name]

    def along(distance):
        found = tensor(field + distance * (step - 0.25), tolerance=1e-5)
        return found[0, 0] + 2 * found[0, 1]

    with jax.enable_x64():
        slope = jax.jit(jax.grad(along))
        assert slope(0.0) == pytest.approx(float(along(1e-4) - along(-1e-4)) / 2e-4, 1e-3)
        if name == "conductivity":
            assert jax.grad(slope)(0.0) == pytest.approx(
                float(slope(0.01) - slope(-0.01)) / 0.02, 0.01
            )


def test_a_gradient_needs_no_further_solve_and_is_finite_in_pores():
    field = 1.0 * random_labels(SHAPES[0], 5, 0)
    slope = jax.jit(jax.grad(lambda x: stiffness(x, 0.3)[0, 0]))
    assert np.isfinite(slope(field)).all()
    assert np.sum(slope(field) * field) == pytest.approx(float(stiffness(field, 0.3)[0, 0]), 1e-3)
    value = jax.jit(lambda x: stiffness(x, 0.3)[0, 0])
    loops = [one.lower(field).as_text().count("stablehlo.while") for one in (value, slope)]
    assert loops[0] == loops[1] > 0


@pytest.mark.slow
def test_a_batch_and_a_failure_under_jit():
    fields = 1.0 + 99 * np.stack([random_labels(SHAPES[0], 2, seed) for seed in range(3)])
    fields[2, 0, 0] = -1
    found = jax.jit(jax.vmap(conductivity))(fields)
    close(found[:2], [conductivity(one) for one in fields[:2]], atol=1e-3)
    assert np.isnan(found[2]).all()
    assert np.isnan(jax.jit(lambda x: stiffness(x, 0.3, max_iterations=2))(fields[0])).all()
    with pytest.warns(JreconWarning, match="did not converge"):
        assert not effective_properties(
            fields[0], conductivity=[1, 100], max_iterations=2
        ).converged
    for function in (conductivity, lambda x: stiffness(x, 0.3)):
        exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])
        text = exported(jnp.ones((4, 5, 6))).mlir_module()
        assert "callback" not in text and "f64" not in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: conductivity(-np.ones((3, 3))), "at least 0"),
        (lambda: conductivity(np.full((3, 3), np.nan)), "finite"),
        (lambda: conductivity(np.ones(3)), "2D or 3D"),
        (lambda: stiffness(np.ones((3, 3)), 0.5), "below 0.5"),
        (lambda: stiffness(np.ones((3, 3)), np.zeros((3, 4))), "one shape"),
        (lambda: effective_properties(np.eye(3), conductivity={0: 1}), "each of the pixel values"),
        (lambda: effective_properties(np.eye(3), conductivity={0: 1, 7: 2}), "among the image's"),
        (lambda: effective_properties(np.eye(3), young=[1, 2]), "both young and poisson"),
        (lambda: jrecon.Stiffness([1, 2], [0.1, 0.2, 0.3]), "one for each of 2"),
    ],
)
def test_what_no_material_has_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
