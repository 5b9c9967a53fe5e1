"""Every descriptor but S2, against brute force and closed forms."""

import itertools

import jax
import numpy as np
import pytest
from brute import divide, figure_tally, pair_tally, random_labels, shifted
from hypothesis import given, settings, strategies as st
from scipy import ndimage, sparse
from skimage.measure import euler_number

import jrecon
from jrecon import descriptors as d
from jrecon.descriptors import lags
from jrecon.descriptors.clusters import label_clusters


def on_random_images(test):
    """Run `test(image, periodic, mask)` in 2D and 3D, with and without wrapping and a mask."""

    @pytest.mark.parametrize("masked", [False, True])
    @pytest.mark.parametrize("periodic", [False, True])
    @pytest.mark.parametrize("shape", [(13, 35), (7, 9, 8)])
    @settings(max_examples=4)
    @given(seed=st.integers(0, 999), block=st.integers(1, 3))
    def run(shape, periodic, masked, seed, block):
        mask = random_labels(shape, 20, seed + 1) > 0 if masked else None
        test(random_labels(shape, 3, seed, block) > 0, periodic, mask)

    return run


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.slow
@on_random_images
def test_lineal_path(image, periodic, mask):
    for directions in ("axes", "diagonals"):
        expected = [
            [
                divide(*figure_tally([image] * (r + 1), line[: r + 1], periodic, mask))
                for r in range(6)
            ]
            for line in lags.along(lags.unit_steps(directions, image.ndim), 5)
        ]
        close(d.lineal_path(image, 5, periodic, directions=directions, mask=mask), expected)


@on_random_images
def test_chord_length(image, periodic, mask):
    lines = lags.along(np.eye(image.ndim, dtype=int), 6)
    figures = [[~image, *[image] * length, ~image] for length in range(1, 6)]
    expected = [
        [0] + [divide(*figure_tally(f, line[: len(f)], periodic, mask)) for f in figures]
        for line in lines
    ]
    close(d.chord_length(image, 5, periodic, mask=mask, normalize=False), expected)


@on_random_images
def test_pore_size(image, periodic, mask):
    box = lags.box(2, image.ndim).reshape(-1, image.ndim)
    balls = [box[np.linalg.norm(box, axis=1) <= radius] for radius in range(3)]
    expected = [divide(*figure_tally([image] * len(b), b, periodic, mask)) for b in balls]
    close(d.pore_size(image, 2, periodic, mask=mask, normalize=False), expected)


@pytest.mark.slow
@on_random_images
def test_patterns(image, periodic, mask):
    known = np.ones_like(image) if mask is None else mask
    for directions, strides in [("axes", (1, 3)), ("diagonals", (1,))]:
        found = d.patterns(image, strides, periodic, directions=directions, mask=mask)
        for plane, (down, across) in enumerate(lags.plane_bases(image.ndim)):
            if directions == "diagonals":
                down, across = down + across, down - across
            for index, stride in enumerate(strides):
                offsets = [stride * (i * down + j * across) for i in range(3) for j in range(3)]
                code = sum(shifted(image, o, periodic) * 2**bit for bit, o in enumerate(offsets))
                fits = np.all([shifted(known, o, periodic) for o in offsets], 0)
                close(found[plane, index], np.bincount(code[fits], None, 512) / fits.sum())


@on_random_images
def test_three_point(image, periodic, mask):
    known = np.ones_like(image) if mask is None else mask
    centred = image - image[known].mean()
    options = {"angle": 90, "steps": 4, "mask": mask}
    plain = d.three_point(image, (2, 3), periodic, normalize=False, **options)
    moment = d.three_point(image, (2, 3), periodic, **options)
    for plane, (down, across) in enumerate(lags.plane_bases(image.ndim)):
        for step, second in enumerate([across, down, -across, -down]):
            corners = [0 * down, 2 * down, 3 * second]
            close(plain[plane, step], divide(*figure_tally([image] * 3, corners, periodic, mask)))
            fits = np.all([shifted(known, c, periodic) for c in corners], 0)
            product = np.prod([shifted(centred, c, periodic) for c in corners], 0)
            expected = product[fits].mean() / np.mean(centred[known] ** 3)
            assert moment[plane, step] == pytest.approx(expected, abs=1e-3)


def brute_clusters(image, periodic):
    index = np.arange(image.size).reshape(image.shape)
    edges = []
    for step in np.eye(image.ndim, dtype=int):
        joined = image & shifted(image, step, periodic)
        edges.append([index[joined], shifted(index, step, True)[joined]])
    edges = np.hstack(edges)
    graph = sparse.coo_array((np.ones(edges.shape[1]), edges), (image.size,) * 2)
    return sparse.csgraph.connected_components(graph, directed=False)[1].reshape(image.shape)


@on_random_images
def test_two_point_cluster(image, periodic, mask):
    image = ~image
    inside = image if mask is None else image & mask
    clusters = brute_clusters(inside, periodic)
    expected = [
        [
            np.sum(inside & (shifted(clusters, lag, periodic, -1) == clusters))
            / pair_tally(image, image, lag, periodic, mask)[1]
            for lag in line
        ]
        for line in lags.along(np.eye(image.ndim, dtype=int), 5)
    ]
    close(d.two_point_cluster(image, 5, periodic, mask=mask), expected)


@pytest.mark.parametrize("fraction", [0.4, 0.6])
def test_clusters_near_percolation(fraction):
    image = np.random.default_rng(0).random((200, 200)) < fraction
    found, (expected, count) = np.asarray(label_clusters(image, False)), ndimage.label(image)
    assert len(set(zip(found[image], expected[image], strict=True))) == count
    assert len(np.unique(found[image])) == count


@pytest.mark.slow
@on_random_images
def test_minkowski(image, periodic, mask):
    body = image if mask is None else image & mask
    faces = sum(
        np.sum(body & ~shifted(body, sign * step, periodic))
        for step in np.eye(image.ndim, dtype=int)
        for sign in (1, -1)
    )
    for name, connectivity in [("face", 1), ("full", image.ndim)]:
        totals = d.minkowski(image, periodic, connectivity=name, mask=mask)
        assert totals[:2].tolist() == [body.sum(), faces]
        if not periodic:
            assert totals[-1].item() == euler_number(body, connectivity)
        elif mask is None:
            close(d.minkowski(image, True, connectivity=name, density=True), totals / image.size)


@pytest.mark.parametrize("connectivity", ["face", "full"])
def test_minkowski_of_a_box(connectivity):
    box = np.pad(np.ones((2, 3, 5), bool), 1)
    np.testing.assert_allclose(
        d.minkowski(box, connectivity=connectivity), [30, 62, 10 * np.pi, 1], 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.large
def test_closed_forms_of_independent_voxels(masked):
    p, q, r = 0.7, 0.3, np.arange(7)
    image = np.random.default_rng(0).random((900, 900)) < p
    options = {"mask": random_labels(image.shape, 4, 1, block=30) > 0 if masked else None}

    def near(found, expected, tolerance=0.003):
        np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=tolerance)

    near(d.lineal_path(image, 6, **options), p ** (r + 1))
    near(d.chord_length(image, 6, **options), (r > 0) * q * p ** (r - 1), 0.005)
    near(d.pore_size(image, 2, **options), [0, 1 - p**4, p**4 - p**12])
    filled = np.bitwise_count(np.arange(512))
    near(d.patterns(image, **options), p**filled * q ** (9 - filled))
    near(d.three_point(image, (2, 4), normalize=False, **options), p**3)
    near(d.three_point(image, (0, 0), **options), 1, 1e-3)
    near(d.minkowski(image, density=True, **options), [p, 4 * p * q, p - 2 * p**2 + p**4])


def test_both_phases_have_the_same_perimeter(disks):
    first, second = jrecon.Minkowski()(np.stack([disks == 0, disks == 1]))[:, 1]
    assert first == pytest.approx(float(second), rel=1e-5)


def test_known_lineal_path_of_berea(berea):
    found = d.lineal_path(berea.labels == 0, max_lag=32, periodic=False)[0, [1, 8, 32]]
    close(found, [0.174499, 0.070523, 0.004572])


KINDS = [
    jrecon.LinealPath(4),
    jrecon.ChordLength(4),
    jrecon.PoreSize(3),
    jrecon.Patterns((1, 2)),
    jrecon.ThreePoint((2, 3)),
    jrecon.TwoPointCluster(4),
    jrecon.Minkowski(),
]


@pytest.mark.slow
@pytest.mark.parametrize("descriptor", KINDS, ids=lambda descriptor: descriptor.name)
def test_any_phase_under_vmap_with_masked_pixels_ignored(descriptor):
    stacks = random_labels((2, 1, 20, 22), 3, 0) == np.arange(3)[:, None, None]
    mask = np.ones((20, 22), bool)
    mask[:, 18:] = False
    spoilt = np.where(mask, stacks, np.nan).astype(np.float32)
    found = jax.jit(jax.vmap(lambda x: descriptor(x, mask=mask)))(spoilt)
    for image, phase in itertools.product(range(2), range(3)):
        close(found[image, phase], descriptor(stacks[image, phase, None, :, :18])[0])


@pytest.mark.slow
@pytest.mark.parametrize("descriptor", KINDS, ids=lambda descriptor: descriptor.name)
@pytest.mark.large
def test_a_slice_predicts_its_volume(key, descriptor):
    volume = jrecon.synthetic.overlapping_spheres((40, 150, 150), radius=3, key=key)
    target = jrecon.Target.measure(list(volume[::4]), [descriptor], periodic=True).to_3d()
    assert np.abs(target.residuals(volume)[0]).max() < 0.015
    sliced = descriptor.name in ("pore-size", "two-point-cluster", "minkowski", "three-point")
    assert target.terms[0].descriptor.name == descriptor.name + " on slices" * sliced


@pytest.mark.slow
@pytest.mark.parametrize(
    "descriptor", KINDS[:2] + KINDS[3:4], ids=lambda descriptor: descriptor.name
)
@pytest.mark.large
def test_three_slices_keep_their_directions(descriptor):
    noise = np.random.default_rng(0).standard_normal((200, 200, 200), np.float32)
    volume = ndimage.gaussian_filter(noise, (0.5, 1, 2)) > 0
    target = jrecon.Target.from_slices([volume.take(90, axis) for axis in range(3)], [descriptor])
    error, turned = (
        np.abs(target.residuals(v, periodic=False)[0]).max() for v in (volume, volume.T)
    )
    assert error < 0.2 * turned


@pytest.mark.parametrize(
    "descriptor",
    [
        jrecon.LinealPath(8),
        jrecon.ChordLength(7),
        jrecon.PoreSize(4),
        jrecon.Patterns(4),
        jrecon.ThreePoint((4, 8)),
    ],
    ids=lambda descriptor: descriptor.name,
)
def test_a_figure_that_does_not_fit_is_refused(descriptor):
    with pytest.raises(jrecon.InputError, match="8x"):
        descriptor(np.ones((1, 8, 30), bool))
