import json

import numpy as np
import pytest
from brute import pair_tally, random_labels
from scipy.ndimage import gaussian_filter

import jrecon
from jrecon import InputError, Target, TwoPoint, descriptors as d

STRIP = random_labels((7, 30), 2, 0, block=3) == 1


@pytest.fixture(scope="module")
def streaks():
    noise = np.random.default_rng(0).standard_normal((20, 173))
    return np.uint8(gaussian_filter(noise, (1, 8)) > 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [d.two_point, d.lineal_path, d.chord_length, d.two_point_cluster]
)
@pytest.mark.parametrize(("periodic", "kind"), [(True, bool), (False, bool), (True, "f4")])
def test_each_axis_has_the_values_that_one_lag_gives(function, periodic, kind):
    mask = None if periodic else random_labels((7, 30), 20, 1) > 0
    found = np.asarray(function(STRIP.astype(kind), (3, 12), periodic, mask=mask))
    short = function(STRIP, 3, periodic, mask=mask)
    tall = [None if one is None else np.tile(one, (2, 1)) for one in (STRIP, mask)]
    np.testing.assert_allclose(found[0, :4], short[0], atol=1e-6)
    assert np.isnan(found[0, 4:]).all()
    if function is not d.two_point_cluster or periodic:
        long = function(tall[0], 12, periodic, mask=tall[1])
        np.testing.assert_allclose(found[1], long[1], atol=1e-6)


@pytest.mark.parametrize("periodic", [True, False])
def test_a_map_and_its_shells_agree_with_a_direct_count(periodic):
    lags = np.indices((5, 19)).reshape(2, -1).T - (2, 9)
    hits, trials = np.transpose([pair_tally(STRIP, STRIP, lag, periodic) for lag in lags])
    found = d.two_point(STRIP, (2, 9), periodic, directions="map")
    np.testing.assert_allclose(found, (hits / trials).reshape(5, 19), atol=1e-6)
    shell = np.rint(np.hypot(*lags.T)).astype(int)
    expected = (np.bincount(shell, hits) / np.bincount(shell, trials))[:10]
    np.testing.assert_allclose(
        d.two_point(STRIP, (2, 9), periodic, directions="radial"), expected, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [jrecon.Annealing(), jrecon.Gaussian()], ids=lambda m: m.name)
def test_a_strip_is_matched_at_long_lags_along_its_length(streaks, key, method):
    result = jrecon.reconstruct(streaks, method=method, count=4, key=key)
    across, along = result.target.terms[0].descriptor.max_lag
    assert across <= 12 and along >= 32
    found = np.mean([d.two_point(sample, (10, 32), True) for sample in result.samples], 0)
    assert np.abs(found - d.two_point(streaks, (10, 32)))[1].max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [TwoPoint, jrecon.LinealPath, lambda lag: TwoPoint(lag, directions="radial")]
)
def test_slices_and_strips_carry_their_lags_to_a_volume(kind):
    noise = np.random.default_rng(0).standard_normal((16, 400, 400))
    volume = gaussian_filter(noise, 1.5, mode="wrap") > 0.02
    whole = Target.measure(volume, [kind((4, 20, 12))]).terms[0]
    slices = [volume.take(8, axis) for axis in range(3)]
    lifted = Target.from_slices(slices, [kind((4, 20, 12))]).terms[0]
    assert lifted.descriptor == whole.descriptor
    np.testing.assert_allclose(lifted.value, whole.value, atol=0.03)
    isotropic = Target.measure(list(volume[:, :9]), [kind((4, 12))]).to_3d().terms[0]
    np.testing.assert_allclose(
        isotropic.value, Target.measure(volume, [kind(12)]).terms[0].value, atol=0.03
    )


def test_a_formula_and_a_file_keep_them(tmp_path):
    target = Target.from_formula(
        lambda r: 0.09 + 0.21 * np.exp(-r), ndim=2, descriptors=[TwoPoint((1, 3))]
    )
    jrecon.save(tmp_path / "a.npz", target)
    (term,) = jrecon.load(tmp_path / "a.npz").terms
    curve = 0.09 + 0.21 * np.exp(-np.arange(4))
    assert term.descriptor.max_lag == (1, 3)
    np.testing.assert_allclose(term.value[0, 0], [[*curve[:2], 0, 0], curve])


def test_the_commands_take_them_and_choose_them(run, streaks):
    np.save("strip.npy", streaks)
    for flags, short, long in [("", 11, 33), ("--max-lag 3,50", 4, 51)]:
        report = json.loads(run(f"describe strip.npy --json {flags}").stdout)["descriptors"]
        across, along = report["lineal-path"][0]
        assert across.index(None) == short and len(along) >= long and None not in along
    assert "along x" in run("compare strip.npy strip.npy -o a.png").stdout
    assert "at most (19, 172)" in run("reconstruct strip.npy -o a.npy --max-lag 20,50").stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: d.two_point(STRIP, (7, 12)), r"at most \(6, 29\)"),
        (lambda: d.two_point(STRIP, (2, 2, 2)), "each of the 2 axes"),
        (lambda: TwoPoint((2, 0)), "at least 1"),
        (lambda: TwoPoint((2.5, 3)), "whole number"),
        (lambda: jrecon.PoreSize((2, 3)), "whole number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
