"""S2, runs and patterns are counted in NumPy, to the same bits as on a device."""

import jax
import numpy as np
import pytest
from brute import random_labels

import jrecon
from jrecon import Patterns, Target, TwoPoint
from jrecon.descriptors import host_counts


@pytest.mark.slow
@pytest.mark.parametrize(
    "descriptor",
    [
        TwoPoint(5),
        TwoPoint(3, directions="diagonals", phases=(2, 0)),
        TwoPoint(4, directions="map", phases=(0, 2)),
        jrecon.LinealPath(4, directions="diagonals"),
        jrecon.ChordLength(5, phases=(1, 2)),
        Patterns((1, 2)),
        jrecon.Contacts(phases=(2, 0, 1)),
        Patterns(1, size=4, directions="diagonals", phases=1),
    ],
    ids=lambda one: one.name,
)
@pytest.mark.parametrize(
    ("shape", "periodic", "masked"), [((13, 17), False, True), ((9, 10, 11), True, False)]
)
def test_the_host_counts_what_a_device_counts(descriptor, shape, periodic, masked, monkeypatch):
    mask = random_labels(shape, 30, 1) > 0 if masked else None
    labels = random_labels(shape, 3, 0, block=2)
    indicators = np.equal.outer(np.arange(3), labels) & (True if mask is None else mask)
    on_device = jax.jit(lambda fields: descriptor.tally(fields, mask, periodic))(indicators)
    image = jrecon.Image(labels.astype("u1"), np.arange(3), None, mask)
    for voxels in (50, 250, 10**6):
        monkeypatch.setattr(host_counts, "_PATTERN_VOXELS", voxels)
        on_host = descriptor._tally_on_host(image, periodic)
        np.testing.assert_equal(on_host, tuple(map(np.asarray, on_device)))


def test_measuring_a_small_reference_for_the_default_compiles_nothing(caplog):
    with jax.log_compiles():
        Target.measure(random_labels((83, 71), 2, 0), jrecon.Auto().default_descriptors(16))
    assert "Compiling" not in caplog.text
