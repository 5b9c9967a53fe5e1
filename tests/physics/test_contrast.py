"""Sweeps of contrast, geometry and boundary. Every number is right, or says that it is not."""

import subprocess
import sys

import direct
import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy import ndimage

import jrecon
from jrecon import InputError, JreconWarning, effective_properties
from jrecon._report.transport import digits
from jrecon.physics import conductivity, constants

close = np.testing.assert_allclose
KINDS = ["islands", "near the threshold", "joined", "layers", "slanted layers", "three levels"]
SEEDS, FLAT, THICK = st.integers(0, 999), (12, 14), (5, 6, 4)
slow = pytest.mark.slow
CASES = [
    (FLAT, "periodic"),
    pytest.param((7, 6), "fixed", marks=slow),
    pytest.param(THICK, "periodic", marks=slow),
    pytest.param((3, 4, 2), "fixed", marks=slow),
]


def phases(kind, shape, seed):
    """Labels from the weakest phase, 0, to the strongest, 2."""
    places = np.indices(shape)
    if "layers" in kind:
        along = places[0] / shape[0] + ("slanted" in kind) * places[-1] / shape[-1]
        labels = 2 * (along % 1 > 0.45)
    else:
        noise = np.random.default_rng(seed).normal(size=shape)
        field = ndimage.gaussian_filter(noise, 1, mode="wrap")
        cuts = {"islands": [0.8] * 2, "joined": [0.25] * 2, "three levels": [0.2, 0.8]}
        labels = np.digitize(field, np.quantile(field, cuts.get(kind, [0.55] * 2)))
    return jrecon.Image(labels.astype(np.uint8), np.arange(3))


def as_solved(field, boundary):
    return direct.mirrored(field) if boundary == "fixed" else field


def check(found, name, exact, scale):
    """Within the stated error, which is within 1% of the `scale`."""
    assert np.all(abs(getattr(found, name) - exact) <= found.errors[name] + 1e-6 * scale), name
    assert np.all(found.errors[name] <= 0.01 * scale), name


def geometric_means(tensor):
    return np.sqrt(np.outer(tensor.diagonal(), tensor.diagonal()))


@pytest.mark.parametrize(("shape", "boundary"), CASES)
@settings(max_examples=25)
@given(kind=st.sampled_from(KINDS), decades=st.sampled_from([1, 3, 5, 8, 12, 18]), seed=SEEDS)
def test_conductivity_at_any_contrast(shape, boundary, kind, decades, seed):
    image, values = phases(kind, shape, seed), 1e4 * 10.0 ** (np.array([-1, -0.5, 0]) * decades)
    sizes, field = (2, 1, 1)[: len(shape)], values[image.labels]
    exact = direct.conductivity(as_solved(field, boundary), sizes)
    found = effective_properties(image, conductivity=values, boundary=boundary, spacing=sizes)
    assert found.converged
    check(found, "conductivity", exact, geometric_means(exact))
    plain = conductivity(field, boundary=boundary, spacing=sizes)
    close(plain.diagonal(), exact.diagonal(), 1e-3)


@pytest.mark.parametrize(("shape", "boundary"), [pytest.param(*CASES[0], marks=slow), *CASES[1:]])
@settings(max_examples=15)
@given(
    kind=st.sampled_from(KINDS),
    decades=st.sampled_from([1, 3, 5, 7, 9]),
    weak_ratio=st.sampled_from([0.1, 0.49]),
    seed=SEEDS,
)
def test_stiffness_and_its_constants_at_any_contrast(
    shape, boundary, kind, decades, weak_ratio, seed
):
    image, young = phases(kind, shape, seed), 2e11 * 10.0 ** (np.array([-1, -0.5, 0]) * decades)
    ratios = np.array([weak_ratio, 0.35, 0.3])
    exact = direct.stiffness(*(as_solved(x[image.labels], boundary) for x in (young, ratios)))
    found = effective_properties(image, young=young, poisson=ratios, boundary=boundary)
    assert found.converged
    check(found, "stiffness", exact, geometric_means(exact))
    for name, value in constants.engineering(exact, np.linalg.inv(exact)).items():
        check(found, name, value, 1 + abs(value) if name == "poisson" else value)


@pytest.mark.parametrize("decades", [2, 5, 9])
def test_rubber_and_steel_in_layers_shear_as_their_harmonic_mean(decades):
    young, ratios = np.array([10.0**-decades, 1, 1]) * 2e11, np.array([0.49, 0.3, 0.3])
    image = phases("layers", FLAT, 0)
    found = effective_properties(image, young=young, poisson=ratios)
    close(found.shear, 1 / (image.fractions @ ((2 + 2 * ratios) / young)), 1e-3)


@settings(max_examples=25)
@given(st.sampled_from(KINDS), st.sampled_from([2, 4, 6, 8, 12, 18]), SEEDS)
def test_single_precision_under_jit_is_right_or_nan(kind, decades, seed):
    field = (10.0 ** (np.array([-1, -0.5, 0]) * decades))[phases(kind, FLAT, seed).labels]
    found, exact = np.diag(jax.jit(conductivity)(field)), direct.conductivity(field).diagonal()
    known = ~np.isnan(found)
    close(found[known], exact[known], 2e-3)
    assert known[exact > 1e-6].all()


@slow
def test_the_remedy_under_jit_is_double_precision():
    field = np.array([1e-14, 0, 1e4])[phases("islands", FLAT, 0).labels]
    assert np.isnan(jax.jit(conductivity)(field)).all()
    with jax.enable_x64():
        found = np.array(jax.jit(conductivity)(field))
    close(found.diagonal(), direct.conductivity(field).diagonal(), 1e-3)


@slow
@pytest.mark.parametrize("boundary", ["periodic", "fixed"])
@pytest.mark.parametrize(("solver", "decades"), [("conductivity", 18), ("stiffness", 9)])
@settings(max_examples=6)
@given(kind=st.sampled_from(KINDS), share=st.sampled_from([0.2, 0.6, 1]), seed=SEEDS)
def test_gradients_at_any_contrast(boundary, solver, decades, kind, share, seed):
    """By the logarithm of each voxel's modulus, along a random direction."""
    shape, ratio = (7, 6), [0.3] * (solver == "stiffness")
    field = (10.0 ** (np.array([-1, -0.5, 0]) * decades * share))[phases(kind, shape, seed).labels]
    jitter, step = np.random.default_rng(seed).uniform(0.5, 1, (2, *shape))
    field = field * jitter

    def exact(distance):
        moved = as_solved(field * (1 + distance * step), boundary)
        return getattr(direct, solver)(moved, *ratio)[0, 0]

    def own(x):
        return getattr(jrecon.physics, solver)(x, *ratio, boundary=boundary)[0, 0]

    slopes = np.array(jax.grad(own)(field), float)
    close(np.sum(slopes * field * step), (exact(1e-3) - exact(-1e-3)) / 2e-3, 3e-3)


@slow
def test_a_gradient_that_single_precision_cannot_reach_is_nan():
    field = np.array([1e-18, 0, 1])[phases("islands", FLAT, 0).labels]
    assert np.isnan(jax.jit(jax.grad(lambda x: conductivity(x)[0, 0]))(field)).all()


@slow
@pytest.mark.parametrize("weak", [0.1, 1e-6, 1e-18])
def test_a_match_reports_what_a_direct_solve_finds(weak, key):
    reference = jrecon.synthetic.overlapping_spheres((64, 64), radius=2, fraction=0.25, key=key)
    material, values = jrecon.Conductivity([weak, 1]), np.array([weak, 1])
    (term,) = jrecon.Target.measure(reference[:24, :24], [material]).terms
    close(term.value.diagonal(), direct.conductivity(values[reference[:24, :24]]).diagonal(), 0.01)
    target, wanted = jrecon.Target.measure(reference, [jrecon.TwoPoint(4)]), 1.1 * term.value[0, 0]
    options = {"key": key, "method": jrecon.Gaussian(), "match": {material: [wanted, None]}}
    result = jrecon.reconstruct(target, (32, 32), **options)
    ((outcome,),) = result.steering
    close(outcome.reached, direct.conductivity(values[result.samples[0]])[0, 0], 0.01)
    assert outcome.met


def test_what_is_cut_through_is_zero_within_its_error():
    found = effective_properties(phases("layers", FLAT, 0), young=[0, 1, 1], poisson=0.25)
    assert found.converged and found.young[0] == found.shear[0] == found.stiffness[0, 0] == 0
    assert found.errors["young"][0] < 1e-8
    close(found.young[1], 0.5 / (1 - 0.25**2), 1e-3)


@pytest.mark.parametrize("shape", [(7, 6), pytest.param((9, 8, 10), marks=slow)])
def test_fixed_faces_give_the_formation_factor(shape):
    image = phases("joined", shape, 1)
    found = effective_properties(image, conductivity=[0, 1, 1], boundary="fixed")
    along = jrecon.properties(image, pore=[1, 2], axis="all", permeability=False)
    close(found.conductivity, np.diag([1 / one.formation_factor for one in along]), 1e-3)
    assert not found.notes


def test_a_slanted_channel_gets_a_note_where_it_is_taken_as_periodic():
    rows, columns = np.indices(FLAT)
    channel = abs(columns - 2 - 0.7 * rows) < 2
    found = effective_properties(channel, conductivity=[0, 1])
    assert found.conductivity[0, 0] == 0 and "along axis 0," in found.notes[0]
    for kind in KINDS[:-2]:
        assert not effective_properties(phases(kind, FLAT, 0), conductivity=[1, 2, 3]).notes


@slow
def test_a_round_plug_is_reported_within_its_mask():
    labels = np.broadcast_to(np.indices((16, 16)).sum(0) % 4 == 0, (4, 16, 16))
    mask = np.broadcast_to(np.hypot(*np.indices((16, 16)) - 7.5) < 6, labels.shape)
    plug = jrecon.Image.from_array(labels, mask=mask)
    found = effective_properties(plug, conductivity=[1, 5], young=[2, 10], poisson=0.3)
    close([found.conductivity[0, 0], found.young[0] / 2], 1 + 4 * plug.fractions[1], 2e-3)
    assert found.stiffness is None and "along axis 1 and 2" in found.notes[0]
    close(effective_properties(plug, conductivity=[3, 3]).conductivity, 3 * np.eye(3), 2e-3)


def test_beyond_double_precision_is_a_warning_and_beyond_single_range_an_error():
    image = phases("islands", FLAT, 0)
    with pytest.warns(JreconWarning, match="bring the extreme phases nearer"):
        found = effective_properties(image, conductivity=[1e-30, 1, 1e10], max_iterations=500)
    assert not found.converged and np.isnan(found.conductivity).all()
    with pytest.raises(InputError, match="single precision"):
        conductivity(np.full(FLAT, 1e-50))
    with pytest.raises(InputError, match="one of periodic, fixed"):
        conductivity(np.ones(FLAT), boundary="free")
    assert not jax.enable_x64.value


@slow
def test_importing_changes_no_setting_of_jax():
    code = "import jax; a = dict(jax.config.values); import jrecon.physics; b = jax.config.values"
    subprocess.run(
        [sys.executable, "-c", f"{code}; assert all(b[n] == a[n] for n in a)"], check=True
    )


@given(st.floats(1, 10), st.integers(-20, 12), st.floats(-8, 1))
def test_printed_digits_are_right_and_nothing_small_is_zero(leading, power, relative):
    value = leading * 10.0**power
    text = digits(value, error := value * 10**relative)
    if text.startswith("<"):
        assert float(text[1:]) >= 0.999 * (value + error)
    else:
        figures = len(text.split("e")[0].replace(".", "").lstrip("0"))
        place = 10 ** (np.floor(np.log10(float(text))) - figures + 1)
        assert abs(float(text) - value) <= 0.51 * place and (error <= 1.01 * place or figures == 1)
