import itertools

import jax
import numpy as np
import pytest
from brute import random_labels
from hypothesis import given, strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

import jrecon
from jrecon import InputError, JreconWarning, fields, fill, grade
from jrecon._design import quilt, search
from jrecon._design.connect import one_piece
from jrecon._design.seams import minimum_cut
from jrecon.methods.trim import Trim

LATTICE = jrecon.synthetic.graded_lattice((96, 96))


@pytest.mark.parametrize("shapes", [[(13, 11), (9, 14)], [(7, 9, 8)]])
def test_the_search_finds_the_least_cost_of_all_windows(shapes):
    random, patch = np.random.default_rng(0), (4,) * len(shapes[0])
    images = [jrecon.read(random_labels(shape, 3, 0)) for shape in shapes]
    windows = [sliding_window_view(image.labels, patch) for image in images]
    features = [0.2 * random.random((*w.shape[: len(patch)], 2), "f4") for w in windows]
    allowed = [random.random(f.shape[:-1]) < 0.8 for f in features]
    library = search.Library(images, 4, features, allowed, 0.7, 0)
    for _ in range(5):
        labels = random.choice(np.uint8([0, 1, 2, search.UNKNOWN]), patch)
        wanted, known, nothing = 0.2 * random.random(2, "f4"), labels < 3, np.zeros(0)
        dice = random.integers(2**32, size=2, dtype="u4")
        query = search.Query(labels, wanted, np.uint32([0]), nothing, nothing, dice)
        costs = [
            np.where(ok, 0.7 * (w != labels)[..., known].mean(-1) + abs(f - wanted).sum(-1), 9)
            for w, f, ok in zip(windows, features, allowed, strict=True)
        ]
        corner = search.winner(library, query, search.search(library, query))
        assert search.joined(images, costs)[*corner] == pytest.approx(min(c.min() for c in costs))


@pytest.mark.parametrize(("shape", "stride"), [((90, 101), 2), ((40, 44, 47), 3)])
def test_a_search_with_a_stride_finds_any_window_that_fits(shape, stride):
    random, patch = np.random.default_rng(0), 6 * stride + 1
    field = ndimage.gaussian_filter(random.standard_normal(shape), 2)
    image = jrecon.read(np.digitize(field, np.quantile(field, [0.3, 0.6])))
    allowed = np.ones(np.subtract(shape, patch - 1), bool)
    library = search.Library([image], patch, [allowed[..., None]], [allowed], 1, 0, stride)
    corners = [*random.integers(allowed.shape, size=(8, len(shape))), np.subtract(allowed.shape, 1)]
    for corner in corners:
        labels, nothing = image.labels[*map(slice, corner, corner + patch)].copy(), np.zeros(0)
        labels[(slice(2 * stride, None),) * len(shape)] = search.UNKNOWN
        query = search.Query(labels, nothing, nothing, nothing, nothing, np.uint32([1, 2]))
        found = search.winner(library, query, search.search(library, query))
        np.testing.assert_array_equal(found, corner)


@pytest.mark.parametrize("stride", [1, 2])
def test_a_search_of_some_layers_finds_a_window_whenever_it_lies_in_them(stride):
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((52, 40)), 1.5)
    image, allowed, nothing = jrecon.read(field > 0), np.ones((40, 28), bool), np.zeros(0)
    most = allowed.size / stride**2 / 4
    library = search.Library([image], 13, [allowed[..., None]], [allowed], 1, 0, stride, True, most)
    layers, labels = 10 // stride, image.labels[20:33, 6:19]
    for first in range(3 * layers + 1):
        query = search.Query(labels, nothing, nothing, nothing, nothing, np.uint32([first, 0]))
        found = search.winner(library, query, search.search(library, query)).tolist()
        assert first * stride - stride < found[0] < (first + layers) * stride
        assert (found == [20, 6]) == (first <= 20 // stride < first + layers)


def test_only_a_large_library_gets_a_stride():
    every, holed = np.ones((127,) * 3, bool), np.zeros((127,) * 3, bool)
    holed[1, 1, 1] = True
    strides = [
        search.stride_for([w], p)
        for w, p in [(every[:7], 25), (every, 25), (every, 12), (every, 11), (holed, 25)]
    ]
    assert strides == [1, 3, 3, 2, 1]


@given(st.integers(0, 10**6))
def test_the_cut_is_a_true_minimum(seed):
    overlap = np.tile(np.arange(5) < 3, (4, 1))
    differs = overlap & (np.random.default_rng(seed).random((4, 5)) < 0.6)
    exits = np.tile(np.arange(5) == 0, (4, 1)).astype(int)
    wrong = differs[:, :3].astype(int)
    choices = np.array(list(itertools.product((False, True), repeat=12))).reshape(-1, 4, 3)
    costs = (
        np.sum(np.diff(choices, axis=1) * (wrong[1:] + wrong[:-1]), (1, 2))
        + np.sum(np.diff(choices, axis=2) * (wrong[:, 1:] + wrong[:, :-1]), (1, 2))
        + 2 * (choices[..., 0] @ wrong[:, 0] + ~choices[..., 2] @ wrong[:, 2])
    )
    taken = minimum_cut(differs, overlap, ~overlap, exits, exits == 0)[:, :3]
    assert costs[np.all((choices & differs[:, :3]) == taken, (1, 2))].min() == costs.min()


def test_a_tied_cut_gives_each_island_to_the_side_that_holds_most_of_it():
    overlap, differs = np.ones((5, 9), bool), np.zeros((5, 9), bool)
    differs[0, 1:5] = differs[3, 3:8] = True
    inner = np.tile(np.arange(9) >= 4, (5, 1))
    taken = minimum_cut(differs, overlap, ~overlap, np.zeros((5, 9), int), inner)
    np.testing.assert_array_equal(taken, differs & (np.arange(5) == 3)[:, None])


def test_an_image_comes_back_from_its_own_fields(key):
    femur = jrecon.synthetic.femur((150, 130), key=key)
    own = {name: fields.measure(femur, name, 15) for name in ("area", "perimeter", "euler")}
    made = grade(femur, None, own, patch=15, alpha=0.9, key=key)
    np.testing.assert_array_equal(made.image, femur)
    assert made.mismatch == made.deviation == (0, 0)


def test_a_ramp_is_followed_and_its_error_is_that_of_the_final_structure(key):
    def ramp(y, x):
        return 0.3 + 0.5 * x / 204

    made, other = (
        grade(LATTICE, (64, 204), {"volume": ramp}, patch=14, overlap=4, connected=True, key=k)
        for k in (key, jax.random.key(1))
    )
    found = sliding_window_view(made.image.labels, (14, 14))[::10, ::10].mean((2, 3))
    errors = np.abs(found - ramp(0, np.arange(0, 191, 10) + 7))
    assert made.errors["volume"] == pytest.approx((errors.max(), errors.mean()), abs=1e-6)
    assert errors.mean() < 0.025 and ndimage.label(made.image.labels)[1] == 1
    assert not np.array_equal(made.image, other.image)


def test_a_coarse_orientation_field_picks_among_references_inside_a_domain(key):
    stripes = np.tile(np.arange(48) % 6 < 3, (48, 1))
    domain = np.indices((48, 96))[0] < 40
    field = {"orientation": [[0, 0, 0, 45, 90, 90, 90]]}
    with pytest.warns(
        JreconWarning, match="cannot reach .* orientation field, within y .*, x [34]"
    ):
        made = grade([stripes, stripes.T], None, field, domain=domain, patch=12, alpha=0.2, key=key)
    labels = made.image.labels
    assert not labels[40:].any()
    assert (
        not np.diff(labels[:40, :30], axis=1).any() and not np.diff(labels[:40, 66:], axis=0).any()
    )


def test_the_euler_number_picks_a_unit_cell(key):
    for euler in (0, -3):
        made = grade(LATTICE, (14, 14), patch=14, euler=euler, key=key)
        assert jrecon.descriptors.minkowski(made.image.labels)[-1] == euler


def test_large_islands_are_bridged_and_specks_removed():
    solid = np.zeros((12, 12, 30), bool)
    solid[2:10, 2:10, :12] = solid[2:10, 2:10, 16:24] = solid[0, 0, 29] = True
    joined = one_piece(solid, np.ones_like(solid))
    assert (
        ndimage.label(joined)[1] == 1 and joined[2:10, 2:10, 16:24].all() and not joined[0, 0, 29]
    )
    assert np.sum(joined & ~solid) < 64


@pytest.mark.filterwarnings("ignore:The reference cannot reach")
def test_a_hole_is_filled_without_a_seam(disks, key):
    hole = np.pad(np.ones((36, 36), bool), 30)
    labels = fill(np.where(hole, 77, 255 * disks), hole, patch=14, key=key).image.labels
    np.testing.assert_array_equal(labels[~hole], disks[~hole])
    crossings = [np.diff(labels, axis=a)[np.diff(hole, axis=a)] != 0 for a in (0, 1)]
    assert np.mean(crossings) < 1.5 * np.mean(np.diff(disks) != 0)
    assert labels[hole].mean() == pytest.approx(disks.mean(), abs=0.1)


def test_stationary_patches_wrap_round_with_exact_fractions(three_phases, key):
    result = jrecon.reconstruct(three_phases, (120, 130), method=jrecon.Patches(), count=2, key=key)
    first, second = result.samples
    assert not np.array_equal(first, second)
    assert np.abs(np.bincount(first.ravel()) - result.target.fractions * first.size).max() < 1
    natural = np.mean(np.diff(three_phases) != 0)
    assert np.mean(np.diff(first) != 0) == pytest.approx(natural, rel=0.15)
    assert np.mean(result.samples[:, 0] != result.samples[:, -1]) < 2 * natural


@pytest.mark.parametrize(
    "options, message",
    [
        ({"patch": 100}, "must fit in the reference"),
        ({"patch": 10, "overlap": 10}, "smaller than the patch"),
        ({"fields": {"volume": [[0.4, np.nan]]}}, "NaN"),
        ({"fields": {"volume": np.ones((2, 2, 2))}}, "2 axes"),
        ({"fields": {"volumes": 0.4}}, "Did you mean 'volume'"),
        ({"fields": {"volume": 0.4}, "weights": {"euler": 1}}, "name of a weight"),
        ({"euler": 99}, "offers"),
        ({"shape": (20, 20, 20)}, "reconstruct one first"),
    ],
)
def test_bad_input(options, message, key):
    with pytest.raises(InputError, match=message):
        grade(LATTICE, **{"patch": 14, **options}, key=key)


def test_a_hole_that_covers_everything_is_refused(key):
    with pytest.raises(InputError, match="covers everything"):
        fill(LATTICE, np.ones_like(LATTICE), key=key)


@pytest.mark.slow
def test_patches_keep_the_surface_of_their_reference(key):
    rock = jrecon.synthetic.sandstone((48, 48, 48), radius=4, key=key)
    (sample,) = jrecon.reconstruct(
        rock, (64,) * 3, method=jrecon.Patches(patch=12), key=key
    ).samples
    surfaces = [np.mean(x[1:] != x[:-1]) for x in (rock, sample)]
    assert surfaces[1] == pytest.approx(surfaces[0], rel=0.04)


@pytest.mark.parametrize("radius", [12, 19.5, 30])
@jax.numpy_dtype_promotion("standard")
def test_trimming_by_many_layers_keeps_a_disk_round_and_whole(radius, key):
    distance = np.hypot(*(np.indices((80, 90)) - 40.3))
    problem = jrecon.Patches().make_problem((distance < 20).astype(np.uint8), None)
    trimmed = np.asarray(Trim(problem).sample(key, (distance < radius).astype(np.uint8)))
    assert trimmed.sum() == np.sum(distance < 20)
    assert trimmed[distance < 19].all() and not trimmed[distance > 21].any()


def test_windows_that_wrap_round_are_still_searched_many_at_once():
    corners = quilt.layout(np.ones((90,) * 3, bool), 12, 3, periodic=True)
    assert len(corners) == 1000 and len(quilt.waves_of(corners, 12, (90,) * 3)) < 150
