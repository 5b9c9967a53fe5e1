import brute
import jax
import numpy as np
import pytest
from test_annealing import assert_counts_equal_a_recount, run_chain

import jrecon
from jrecon import Contacts, Patterns, Target, synthetic

pytestmark = pytest.mark.filterwarnings("ignore:The reference is too small")


def contacts(labels, phases):
    indicators = labels[None] == np.arange(phases).reshape(-1, *(1,) * labels.ndim)
    return np.asarray(Contacts()(indicators)).mean(1)


@pytest.mark.parametrize("periodic", [False, True])
def test_contacts_count_the_faces_between_each_pair(periodic):
    labels = brute.random_labels((9, 11), 4, 0)
    mask = np.ones(labels.shape, bool)
    mask[:2, :3] = False
    found = Contacts()(labels[None] == np.arange(4)[:, None, None], periodic=periodic, mask=mask)
    for pair, phases in enumerate(zip(*np.triu_indices(4, 1), strict=True)):
        for axis, lag in enumerate([(1, 0), (0, 1)]):
            tallies = [
                brute.pair_tally(labels == a, labels == b, lag, periodic, mask)
                for a, b in (phases, phases[::-1])
            ]
            assert found[pair, axis] == pytest.approx(sum(h / n for h, n in tallies), abs=1e-6)


def test_contacts_of_slices_reach_a_volume_and_a_file(tmp_path):
    volume = np.repeat(brute.random_labels((12, 12), 3, 0)[None], 12, 0)
    target = Target.from_slices(
        [volume[0], volume[:, 0], volume[..., 0]], [Contacts()], tolerance=2
    )
    value = target.terms[0].value
    assert value.shape == (3, 3) and not value[:, 0].any() and value[:, 1:].all()
    jrecon.save(tmp_path / "t.npz", target)
    assert jrecon.load(tmp_path / "t.npz").terms == target.terms


@pytest.mark.slow
@pytest.mark.parametrize(("block_size", "periodic"), [(1, True), (1, False), (8, True)])
def test_balanced_flips_of_many_phases_keep_fractions_and_counts(key, block_size, periodic):
    kinds = [Patterns((1, 2)), Patterns(1, phases=(0, 2, 5)), Contacts(phases=(4, 1, 2))]
    target = Target.measure(brute.random_labels((24, 24), 7, 0, block=4), kinds)
    start = brute.random_labels((24, 24), 7, 1)
    with pytest.warns(jrecon.JreconWarning, match="start image"):
        jrecon.Annealing().build(target, start.shape, start=start)
    settings = {"moves": "balanced", "block_size": block_size, "temperature": 1e-4}
    chain, state, report = run_chain(target, start, key, 10, periodic, **settings)
    assert np.count_nonzero(report.accepted) >= 8
    np.testing.assert_array_equal(np.bincount(np.ravel(state.labels)), np.bincount(start.ravel()))
    assert_counts_equal_a_recount(chain, state)


@pytest.mark.slow
@pytest.mark.large
@pytest.mark.parametrize(("phases", "shape"), [(5, (128, 128)), (16, (192, 192)), (8, (48,) * 3)])
def test_the_default_gives_each_pair_of_phases_its_interface(key, phases, shape):
    reference = synthetic.cells((192, 192), size=10, fractions=0.9 ** np.arange(phases), key=key)
    sample = jrecon.reconstruct(reference, shape, key=jax.random.key(1)).samples[0]
    counts = np.bincount(reference.ravel()) * sample.size / reference.size
    assert np.abs(np.bincount(sample.ravel()) - counts).max() < 1
    wanted, found = contacts(reference, phases), contacts(sample, phases)
    common = wanted > 0.02 * wanted.sum()
    assert found.sum() == pytest.approx(wanted.sum(), rel=0.05)
    np.testing.assert_allclose(found[common], wanted[common], rtol=0.1)
