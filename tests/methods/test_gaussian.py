import jax
import jax.numpy as jnp
import numpy as np
import pytest
from brute import random_labels
from hypothesis import given, strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats
from scipy.ndimage import gaussian_filter
from scipy.special import ndtri, owens_t

import jrecon
from jrecon import Gaussian, Target, TwoPoint, reconstruct
from jrecon._base.compiling import Kernel
from jrecon._base.tracing import usual_promotion
from jrecon.descriptors import two_point
from jrecon.methods import noise
from jrecon.methods.gaussian import relation
from jrecon.methods.gaussian.method import gaussian_field
from jrecon.methods.threshold import lowest


def mean_s2(samples, phase, max_lag, **options):
    return np.mean([two_point(s == phase, max_lag, True, **options) for s in samples], 0)


def debye(fraction=0.3, length=3.0, ndim=2):
    return Target.from_formula(
        lambda r: fraction**2 + fraction * (1 - fraction) * np.exp(-r / length), ndim=ndim
    )


@pytest.mark.parametrize("p", [0.01, 0.2, 0.5, 0.85])
def test_relation_agrees_with_owens_t_and_meets_its_bounds(p):
    rho = np.linspace(-0.999, 1, 200)
    expected = 1 - 2 * owens_t(ndtri(p), np.sqrt((1 - rho) / (1 + rho))) / (p - p**2)
    np.testing.assert_allclose(relation.binary_correlation(rho, p), expected, atol=2e-5)
    ends = relation.binary_correlation(np.array([-1.0, 1.0]), p)
    np.testing.assert_allclose(ends, relation.compatibility_bounds(p), atol=1e-5)


@given(p=st.floats(0.05, 0.95), rho=st.floats(-0.4, 1))
def test_inverse_relation(p, rho):
    back = relation.gaussian_correlation(relation.binary_correlation(rho, p), p)
    assert back == pytest.approx(rho, abs=1e-3)


def test_bounds_are_those_of_fengs_table_2():
    assert relation.compatibility_bounds(0.8085)[0] == pytest.approx(-0.2369, abs=1e-4)


def test_noise_is_jaxs_threefry_and_normal(key):
    seed, counts = jnp.array([7, 11], jnp.uint32), jnp.arange(20, dtype=jnp.uint32)
    found = jnp.concatenate(noise.threefry(seed, counts[:10], counts[10:]))
    np.testing.assert_array_equal(found, threefry_2x32(seed, counts))
    assert (
        stats.kstest(noise.normal(noise.words(noise.seed_of(key), (50_000,))[0]), "norm").pvalue
        > 0.01
    )
    assert np.isfinite(noise.normal(jnp.array([0, 2**32 - 1], jnp.uint32))).all()


@pytest.mark.parametrize("grid", [(4, 6), (5, 3), (3, 4, 2)])
def test_a_flat_spectrum_gives_unit_white_noise(key, grid):
    size = np.prod(grid)
    amplitude = jnp.full((*grid[:-1], grid[-1] // 2 + 1), np.sqrt(size / 2), jnp.float32)
    fields = jax.jit(jax.vmap(lambda k: usual_promotion(gaussian_field)(k, amplitude, grid)))(
        jax.random.split(key, 20_000)
    )
    np.testing.assert_allclose(np.cov(fields.reshape(-1, size).T), np.eye(size), atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("kind", ["normal", "skewed", "tied", "constant", "whole"])
def test_selection_is_exact(kind, backend, monkeypatch):
    """On an accelerator the search makes all of its probes."""
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    select = Kernel(lowest)

    @given(count=st.integers(0, 61 * 67) | st.sampled_from([0, 1, 61 * 67]), seed=st.integers(0, 9))
    def check(count, seed):
        field = np.random.default_rng(seed).standard_normal((61, 67), np.float32)
        others = {"skewed": np.exp(field), "tied": field.round(), "constant": 0 * field}
        field = (others | {"whole": (100 * abs(field)).astype("u2")}).get(kind, field)
        chosen = np.asarray(select(field, np.int32(count), None))
        np.testing.assert_array_equal(np.sort(field[chosen]), np.sort(field.ravel())[:count])
        if kind != "whole":
            np.testing.assert_array_equal(chosen, select(field, np.int32(count), np.float32(0.3)))

    check()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(400, 400), (128, 128, 128)])
@pytest.mark.large
def test_berea_keeps_its_s2_and_surface(berea, key, shape):
    samples = reconstruct(berea, shape, method=Gaussian(), count=8, key=key).samples
    found, wanted = mean_s2(samples, 0, 32), np.asarray(two_point(berea.labels == 0, 32))
    wanted = wanted.mean(0, keepdims=True) if len(shape) == 3 else wanted
    assert np.abs(found - wanted).max() < 0.005
    assert np.abs((found[:, 0] - found[:, 1]) / (wanted[:, 0] - wanted[:, 1]) - 1).max() < 0.05


def test_clipping_roughens_and_iterating_mends_some_of_it(disks, key):
    def surface(spectrum):
        result = reconstruct(disks, (256, 256), method=Gaussian(spectrum=spectrum), key=key)
        return -np.diff(mean_s2(result.samples, 1, 1)).mean() / -np.diff(two_point(disks, 1)).mean()

    assert surface("clip") > surface("iterative") > 1.05 > surface("fit") > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("spectrum", ["fit", "clip", "iterative"])
def test_every_spectrum_matches_a_feasible_formula(key, spectrum):
    def formula(r):
        return 0.25 + np.arcsin(np.exp(-r / 4)) / (2 * np.pi)

    target = Target.from_formula(formula, ndim=2, descriptors=[TwoPoint(40, directions="map")])
    result = reconstruct(target, (401, 350), method=Gaussian(spectrum=spectrum), count=4, key=key)
    assert np.abs(mean_s2(result.samples, 1, 16) - formula(np.arange(17))).max() < 0.004


def test_fractions_are_exact_or_fluctuate(key):
    exact, free = (
        reconstruct(
            debye(), (33, 47), method=Gaussian(exact_fraction=flag), count=200, key=key
        ).samples.sum((1, 2))
        for flag in (True, False)
    )
    assert set(exact.tolist()) == {round(0.3 * 33 * 47)}
    # The variance of the fraction is the integral of the covariance over the area.
    assert np.std(free / (33 * 47)) == pytest.approx(
        np.sqrt(0.21 * 18 * np.pi / (33 * 47)), rel=0.2
    )
    assert free.mean() / (33 * 47) == pytest.approx(0.3, abs=0.02)


def test_oblique_anisotropy_survives(key):
    y, x = np.meshgrid(*[np.fft.fftfreq(300)] * 2, indexing="ij")
    envelope = np.exp(-400 * (0.5 * y + 0.87 * x) ** 2 - 30 * (0.87 * y - 0.5 * x) ** 2)
    white = np.random.default_rng(0).standard_normal((300, 300))
    field = np.fft.ifft2(np.fft.fft2(white) * envelope).real
    reference = field > 0.6 * field.std()
    samples = reconstruct(reference, (320, 350), method=Gaussian(), count=8, key=key).samples
    wanted = two_point(reference, 12, directions="map")
    assert abs(wanted[15, 15] - wanted[15, 9]) > 0.05
    np.testing.assert_allclose(mean_s2(samples, 1, 12, directions="map"), wanted, atol=0.005)


def test_three_slices_give_an_anisotropic_volume(key):
    volume = gaussian_filter(np.random.default_rng(0).standard_normal((128,) * 3), (1, 2, 3)) > 0.02
    slices = [volume.take(60, axis) for axis in range(3)]
    target = Target.from_slices(slices, [TwoPoint(12, directions="map")])
    samples = reconstruct(target, (64, 72, 80), method=Gaussian(), count=2, key=key).samples
    found, wanted = mean_s2(samples, 1, 1), np.asarray(two_point(volume, 1))
    np.testing.assert_allclose(np.diff(found), np.diff(wanted), rtol=0.15)


def all_pairs_error(reference, samples):
    descriptor, phases = TwoPoint(12), np.arange(reference.max() + 1)[:, None, None]
    found = np.mean([descriptor(s == phases, periodic=True) for s in samples], 0)
    return np.abs(found - descriptor(reference == phases)).max()


@pytest.mark.slow
@pytest.mark.parametrize("phases", [3, 4, 5])
def test_several_phases(key, phases):
    fields = gaussian_filter(
        np.random.default_rng(0).standard_normal((phases, 400, 400)), (0, 2, 2)
    )
    reference = np.select(fields[1:] > 0.1, range(1, phases))
    samples = reconstruct(reference, (300, 301), method=Gaussian(), count=4, key=key).samples
    wanted = np.bincount(reference.ravel()) / reference.size * 300 * 301
    assert np.abs(np.bincount(samples[0].ravel()) - wanted).max() < 1
    assert all_pairs_error(reference, samples) < 0.01


def test_a_coating_stays_between_core_and_matrix(key):
    field = gaussian_filter(np.random.default_rng(0).standard_normal((400, 400)), 4)
    reference = np.array([2, 0, 1])[np.digitize(field / field.std(), [0, 1])]
    samples = reconstruct(reference, (300, 301), method=Gaussian(), count=4, key=key).samples
    assert two_point(samples[0] == 2, 1, other=samples[0] == 1).max() < 1e-4
    assert all_pairs_error(reference, samples) < 0.012


def test_samples_wrap_unless_asked_not_to(key):
    def seam(periodic):
        samples = reconstruct(
            debye(), (40, 400), method=Gaussian(), periodic=periodic, key=key, count=4
        ).samples
        return np.mean(samples[:, 0] != samples[:, -1])

    assert seam(True) < 0.17 and seam(False) > 0.35


def test_a_layered_reference_stays_layered(key):
    reference = np.repeat(random_labels((200, 1), 2, 0, block=4), 80, 1)
    sample = reconstruct(reference, (64, 64), method=Gaussian(), key=key).samples[0]
    assert np.mean(sample[:, 1:] != sample[:, :-1]) < 0.1 * np.mean(sample[1:] != sample[:-1])


def test_a_target_outside_the_bounds_is_reported(key):
    def target(wave):
        return Target.from_formula(lambda r: 0.01 + 0.09 * wave(r) * np.exp(-r / 9), ndim=2)

    with pytest.raises(jrecon.InputError, match=r"compatibility bounds.*\[-0.1111, 1\]"):
        reconstruct(target(np.cos), (64, 64), method=Gaussian(), key=key)
    with pytest.warns(jrecon.JreconWarning, match="clipped"):
        reconstruct(target(lambda r: 1 + r), (64, 64), method=Gaussian(), key=key)


def test_a_target_without_s2_is_refused(disks, key):
    target = Target.measure(disks, [jrecon.VolumeFraction()])
    with pytest.raises(jrecon.InputError, match="needs a two-point descriptor"):
        reconstruct(target, method=Gaussian(), key=key)
