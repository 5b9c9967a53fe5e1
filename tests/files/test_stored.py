"""Targets in files: saved, merged, interpolated, and read from curves."""

import json
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from stored import release

import jrecon
from jrecon import InputError, JreconWarning, Target, TwoPoint

STORED = Path(__file__).parents[1] / "stored"
LAGS = np.arange(13)
CURVE = 0.09 + 0.21 * np.exp(-LAGS / 3)


def test_a_saved_target_comes_back_whole(tmp_path, disks, key):
    image = jrecon.read(255 * disks, spacing=2e-6, mask=np.indices(disks.shape)[0] > 3)
    kinds = [TwoPoint(10), jrecon.Minkowski(), jrecon.RandomFeatures(key=key, scales=1, channels=2)]
    target = Target.measure(image, kinds, weights=[np.arange(1, 12), 2, 3]).to_3d()
    jrecon.save(tmp_path / "a.npz", target)
    jrecon.save(tmp_path / "bare.npz", target, images=False)
    back = jrecon.load(tmp_path / "a.npz")
    assert eqx.tree_equal((back.terms, back.values), (target.terms, target.values))
    assert eqx.tree_equal(vars(back.source.images[0]), vars(image)) and back.spacing == (2e-6,) * 3
    assert jrecon.load(tmp_path / "bare.npz").source is None
    with np.load(tmp_path / "a.npz", allow_pickle=False) as arrays:
        assert len(list(arrays.values())) > 10


def test_a_file_of_format_version_1_opens():
    """It holds every descriptor, measured on a generated image that it holds too."""
    target = jrecon.load(STORED / "target-1.npz")
    kinds = {type(term.descriptor) for term in target.terms}
    assert len(kinds) == 11
    assert target.energy(target.source.images[0].labels, periodic=False) < 1e-9


def test_files_of_format_version_2_open():
    target = jrecon.load(STORED / "release-2" / "target.npz")
    assert (target.spacing, target.shape) == ((2e-6, 2e-6), (96, 96))
    own = jrecon.load(STORED / "release-2" / "own.npz", release.OWN)
    for each in (target, own):
        assert each.values.tolist() == [0, 255]
        assert each.energy(each.source.images[0], periodic=False) < 1e-9
    blank, stored = (eqx.nn.Conv2d(2, 1, 3, key=jax.random.key(seed)) for seed in (1, 0))
    module = jrecon.load(STORED / "release-2" / "module.npz", [blank])
    assert eqx.tree_equal(module, stored, atol=1e-6)


def test_a_newer_version_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("jrecon.json", json.dumps({"kind": "target", "version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        jrecon.load(tmp_path / "a.npz")


def test_a_users_module_gets_its_weights_back(tmp_path):
    trained, blank = (eqx.nn.Conv2d(2, 1, 3, key=jax.random.key(seed)) for seed in (0, 1))
    jrecon.save(tmp_path / "a.npz", trained)
    assert eqx.tree_equal(jrecon.load(tmp_path / "a.npz", [blank]), trained)
    with pytest.raises(InputError, match="Conv2d, and holds no code"):
        jrecon.load(tmp_path / "a.npz")


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0), (1, 3, 2)])
def test_own_descriptors_of_one_name_come_back_as_they_were(tmp_path, disks, order):
    target = Target.measure(disks, release.OWN)
    jrecon.save(tmp_path / "a.npz", target)
    back = jrecon.load(tmp_path / "a.npz", [release.OWN[place] for place in order])
    assert [term.descriptor.function for term in back.terms] == release.OWN
    assert back.source.descriptors == target.source.descriptors


def test_own_descriptors_of_a_released_file_are_taken_in_order():
    path = STORED / "release-1" / "own.npz"
    target = jrecon.load(path, release.OWN)
    assert [term.descriptor.function for term in target.terms] == release.OWN
    assert target.energy(target.source.images[0].labels, periodic=False) < 1e-9
    with pytest.raises(InputError, match="2 descriptors of your own called Boxes"):
        jrecon.load(path, release.OWN[1:])
    blank, stored = (eqx.nn.Conv2d(2, 1, 3, key=jax.random.key(seed)) for seed in (1, 0))
    assert eqx.tree_equal(jrecon.load(path.with_name("module.npz"), [blank]), stored, atol=1e-6)


def test_a_function_that_is_missing_or_has_changed_is_not_taken_in_silence(tmp_path, disks):
    def power(exponent):
        return lambda x: x[1].mean() ** exponent

    jrecon.save(path := tmp_path / "a.npz", Target.measure(disks, [power(1), power(2)]))
    with pytest.raises(InputError, match="cannot be told"):
        jrecon.load(path, [power(2)])
    with pytest.warns(JreconWarning, match="not the one that was saved"):
        back = jrecon.load(path, [power(2), changed := power(3)])
    assert back.terms[0].descriptor.function is changed


class Nested(eqx.Module):
    layers: list
    options: dict
    scale: float = eqx.field(static=True)

    def __call__(self, indicators):
        return self.scale * self.options["shift"] * self.layers[0](indicators).mean()


def test_static_and_nested_settings_come_back(tmp_path):
    def nested(seed, stride, shift, scale):
        layer = eqx.nn.Conv2d(2, 1, 3, stride, key=jax.random.key(seed))
        return Nested([layer, jax.nn.relu], {"shift": shift, "f": jax.nn.gelu}, scale)

    jrecon.save(tmp_path / "a.npz", saved := nested(0, 2, 0.5, 3.0))
    assert eqx.tree_equal(jrecon.load(tmp_path / "a.npz", [nested(1, 1, 0.0, 1.0)]), saved)
    wider = Nested([eqx.nn.Conv2d(2, 1, 5, key=jax.random.key(0))], {}, 1.0)
    with pytest.raises(InputError, match="Build it as it was"):
        jrecon.load(tmp_path / "a.npz", [wider])


def test_merged_targets_add_their_terms(disks):
    first, second = (Target.measure(disks, [one]) for one in (TwoPoint(10), jrecon.LinealPath(4)))
    merged = first.merge(second).merge(first)
    both = Target.measure(disks, [TwoPoint(10), jrecon.LinealPath(4)])
    assert eqx.tree_equal(merged.terms, both.terms, rtol=1e-6)
    assert merged.source.descriptors == both.source.descriptors
    with pytest.raises(InputError, match="one material"):
        first.merge(Target.measure(1 - disks, [TwoPoint(10)]))


def test_an_interpolated_s2_tends_to_the_square_of_its_fraction():
    low, high = (
        Target.from_formula(lambda r, p=p: p**2 + p * (1 - p) * np.exp(-r / 2), ndim=2)
        for p in (0.1, 0.5)
    )
    between = low.interpolate(high, 0.25)
    expected = 0.04 + 0.16 * np.exp(-np.arange(33) / 2)
    np.testing.assert_allclose(between.terms[0].value[0, 0, 0], expected)
    assert between.fractions == pytest.approx([0.8, 0.2])


def table(header, row, scale=1.0, decimal="."):
    rows = (row.format(f"{r * scale:g}", f"{s:.6f}") for r, s in zip(LAGS, CURVE, strict=True))
    return header + "".join(line.replace(".", decimal) for line in rows)


@pytest.mark.parametrize(
    "text, encoding, spacing",
    [
        (table("", "{},{}\n"), "utf-8", None),
        (table("r, S2\r\n", "{}, {}\r\n"), "utf-8-sig", None),
        (table("Sandstone 7;\n\nr (\u00b5m);S2\n", "{};{}\n", 2.5, ","), "cp1252", 2.5e-6),
        (table("distance_mm\tS2\n", "{}\t{}\n", 0.0025, ","), "utf-16", 2.5e-6),
        (table('"r","S2"\n"nm",""\n', '"{}","{}"\n', 2500, ","), "utf-16-le", 2.5e-6),
        (table("# lag S2\n", " {}  {}\n", decimal=",") + "\n\n", "utf-8", 2.5e-6),
        (table(",r,S2\n", "{0},{0},{1}\n"), "utf-8", None),
        (table("r,S2,remarks\n", "{},{},checked\n"), "utf-8", None),
    ],
    ids=range(8),
)
@pytest.mark.filterwarnings("ignore:The distances name no unit, and are taken")
def test_a_curve_as_people_save_it(tmp_path, text, encoding, spacing):
    (tmp_path / "s2.csv").write_bytes(text.encode(encoding))
    target = jrecon.read_two_point(tmp_path / "s2.csv", spacing=spacing)
    np.testing.assert_allclose(target.terms[0].value[0, 0], [CURVE] * 2, atol=1e-6)
    assert target.fractions == pytest.approx([0.7, 0.3])


def test_a_curve_with_a_unit_gives_its_own_voxel_size(tmp_path):
    (tmp_path / "s2.csv").write_text(table("r [um],S2\n", "{},{}\n", 2.5))
    with pytest.warns(JreconWarning, match="2.5 um"):
        assert jrecon.read_two_point(tmp_path / "s2.csv").spacing == pytest.approx((2.5e-6,) * 2)


@pytest.mark.parametrize(
    "text, message",
    [
        (table("", "{},{}\n", decimal=","), "both the columns and the decimals"),
        (table("", "{},{}\n", 2.5), "name no unit"),
        (table("r,x,y\n", "{0},{1},{1}\n"), "x, y. Name one with --variable"),
        (table("", "{},{}\n").replace("0,0.3", "0,1.0"), "normalised"),
        (table("", "{},{}\n").partition("\n")[2], "start at distance 0"),
        (table("", "{},{}\n").replace("\n5,", "\n5,n/a"), "line 6"),
        (table("r,S2\n", "{},{}\n").replace("0.300000", "#REF!"), "line 2"),
        ("", "empty"),
    ],
    ids=range(8),
)
def test_an_ambiguous_curve_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "s2.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        jrecon.read_two_point(tmp_path / "s2.csv")
