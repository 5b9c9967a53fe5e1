import errno
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from stored import release
from stored.release import Cut, cut_at

import jrecon
from jrecon import InputError, reconstruct
from jrecon.methods.annealing.chain import AnnealingChain

STORED = Path(__file__).parents[1] / "stored"
SLOW = "--method annealing --shape 24x30 --count 9 --max-steps 40 --patience 99 --tolerance 0"
# A shell ignores SIGINT in what it starts in the background.
COMMAND = """
import signal, jrecon.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
jrecon.cli.main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 3])
def test_a_run_that_is_cut_off_again_and_again_ends_the_same(disks, key, tmp_path, batch_size):
    target = jrecon.Target.measure(disks, [jrecon.TwoPoint(10)])
    method = jrecon.Pipeline(jrecon.Gradient(max_steps=4), jrecon.Annealing(max_steps=8))
    options = {"method": method, "count": 3 if batch_size else 2, "batch_size": batch_size}
    if batch_size:
        options["method"], target = jrecon.Annealing(max_steps=8), disks
    shape = (24, 30) if batch_size else (40, 48)
    whole = reconstruct(target, shape, key=key, **options)
    options |= {"checkpoint": tmp_path / "run", "checkpoint_interval": 0}
    for share in (0.15, 0.4, 0.8):
        with pytest.raises(Cut):
            reconstruct(target, shape, key=key, progress=cut_at(share), **options)
    with pytest.raises(InputError, match="other settings"):
        reconstruct(target, shape, key=jax.random.key(1), **options)
    shares = []
    resumed = reconstruct(target, shape, key=key, progress=shares.append, **options)
    assert shares[0] >= 0.5 and not list(tmp_path.iterdir())
    for name in ("samples", "energy", "proposals", "level", "stop_reason"):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(whole, name))


def stored_run(**options):
    target = jrecon.Target.from_values(
        [jrecon.TwoPoint(2, phases=1)], [[0.25, 0.125, 0.0625]], fractions=[0.75, 0.25], ndim=2
    )
    method = jrecon.Annealing(max_steps=6, tolerance=0)
    return reconstruct(target, (16, 16), method=method, key=jax.random.key(0), **options)


def test_a_checkpoint_of_format_version_1_goes_on(tmp_path):
    """It was stored by `stored_run`, cut off half way."""
    (tmp_path / "batch-0.npz").write_bytes((STORED / "checkpoint-1.npz").read_bytes())
    shares = []
    resumed = stored_run(checkpoint=tmp_path, checkpoint_interval=0, progress=shares.append)
    assert shares[0] > 0.5
    with np.load(STORED / "checkpoint-1.npz") as stored:
        before = stored["row.energy"][:, 0]
    np.testing.assert_array_equal(resumed.energy[0, : len(before)], before)
    assert len(before) < resumed.energy.size <= 7 and resumed.energy[0, -1] <= before[-1]
    assert resumed.energy[0, -1] == pytest.approx(
        float(resumed.target.energy(resumed.samples[0])), 1e-3, 1e-9
    )
    assert np.mean(resumed.samples[0] == stored_image(STORED / "checkpoint-1.npz")) > 0.8


@pytest.fixture(params=[1, 2])
def released(tmp_path, monkeypatch, request):
    """A copy of what a release stored, as the working folder."""
    monkeypatch.chdir(shutil.copytree(STORED / f"release-{request.param}", tmp_path / "release"))
    return Path()


since_the_second = pytest.mark.parametrize("released", [2], indirect=True)


def stored_energies(path):
    with np.load(path) as stored:
        return stored["history.energy" if "history.energy" in stored else "row.energy"].T


def stored_image(path):
    with np.load(path) as arrays:
        images = (arrays[name] for name in arrays if name != "jrecon.json")
        return next(array for array in images if array.dtype == np.uint8)[0]


def test_a_released_checkpoint_of_the_default_goes_on(released):
    finished, partial = (stored_image(f"auto/batch-{index}.npz") for index in (0, 1))
    shares = []
    result = release.auto(released, checkpoint="auto", progress=shares.append)
    assert shares[-1] == 1 and max(shares[:2]) > 0.8 and not Path("auto").exists()
    np.testing.assert_array_equal(result.samples[0], finished)
    assert 0.9 < np.mean(result.samples[1] == partial) < 1
    assert result.target.energy(result.samples[1]) < result.target.energy(partial)


def test_a_released_run_of_the_command_goes_on(released):
    finished, partial = np.load("auto_000.npy"), stored_image("auto.npy.checkpoint/batch-1.npz")
    release.command(release.AUTO + " --resume")
    np.testing.assert_array_equal(np.load("auto_000.npy"), finished)
    assert 0.9 < np.mean(np.load("auto_001.npy") // 255 == partial) < 1
    assert not Path("auto.npy.checkpoint").exists()


def test_a_released_descent_goes_on_from_its_optimisers_state(released):
    (before,) = stored_energies("pipeline/batch-0.npz")
    result = release.pipeline(released, checkpoint="pipeline")
    np.testing.assert_array_equal(result.energy[0, : len(before)], before)
    assert np.sum(result.level[0] == 0) == 13 and result.energy[0, 12] < before[-1]


@pytest.mark.parametrize("released", [1], indirect=True)
def test_a_checkpoint_whose_default_lags_have_changed_goes_on_from_its_image(released):
    image = stored_image("strip/batch-0.npz")
    with np.load("strip/batch-0.npz") as stored:
        steps = len(stored["row.energy"])
    result = release.strip(released, checkpoint="strip")
    assert result.target.terms[0].descriptor.max_lag == (10, 32)
    assert result.energy[0, steps] == pytest.approx(float(result.target.energy(image)), rel=1e-4)
    release.command(release.STRIP + " --resume")
    np.testing.assert_array_equal(np.load("strip.npy") // 255, result.samples[0])


@pytest.mark.slow
@since_the_second
@pytest.mark.parametrize("name", ["batched", "stable", "strip"])
def test_a_released_chain_goes_on_from_its_state(released, name):
    image, before = stored_image(f"{name}/batch-0.npz"), stored_energies(f"{name}/batch-0.npz")
    result = getattr(release, name)(released, checkpoint=name)
    np.testing.assert_array_equal(result.energy[:, : before.shape[1]], before)
    assert np.sum(result.level[0] == result.level.max()) == 13
    assert 0.6 < np.mean(result.samples[0] == image) < 1
    assert result.energy[0, -1] == pytest.approx(
        float(result.target.energy(result.samples[0])), 1e-3
    )


@since_the_second
def test_a_released_steering_goes_on_from_its_round(released):
    finished, partial = (stored_image(f"steered/batch-{index}.npz") for index in (0, 1))
    (before,) = stored_energies("steered/batch-1.npz")
    result = release.steered(released, checkpoint="steered")
    np.testing.assert_array_equal(result.samples[0], finished)
    np.testing.assert_array_equal(result.energy[1, : len(before)], before)
    assert result.energy[1, len(before) - 1] < result.energy[1, 0] and len(before) == 2
    assert np.mean(result.samples[1] == partial) > 0.8
    assert [[one.met for one in each] for each in result.steering] == [[True] * 3] * 2


@pytest.mark.slow
@since_the_second
@pytest.mark.filterwarnings("ignore:Sample 1 did not reach")
def test_a_released_steered_command_goes_on(released):
    finished = np.load("steered_000.npy")
    partial = stored_image("steered.npy.checkpoint/batch-1.npz")
    release.command(release.STEERED + " --resume")
    np.testing.assert_array_equal(np.load("steered_000.npy"), finished)
    assert np.mean(np.load("steered_001.npy") // 255 == partial) > 0.9


@since_the_second
def test_a_released_grading_goes_on(released):
    shares, whole = [], release.graded(released).image.labels
    resumed = release.graded(released, checkpoint="graded", progress=shares.append)
    assert shares[0] > 0.5 and not Path("graded").exists()
    np.testing.assert_array_equal(resumed.image.labels, whole)
    release.command(release.GRADED + " --resume")
    assert np.load("graded.npy").shape == (60, 60) and not Path("graded.npy.checkpoint").exists()


def test_a_stage_whose_class_is_renamed_goes_on_from_its_state(tmp_path, request):
    whole = stored_run()
    with pytest.raises(Cut):
        stored_run(checkpoint=tmp_path, checkpoint_interval=0, progress=cut_at(0.98))
    with zipfile.ZipFile(tmp_path / "batch-0.npz") as archive:
        assert b"Annealing" not in archive.read("jrecon.json")
    request.addfinalizer(lambda: setattr(AnnealingChain, "__name__", "AnnealingChain"))
    AnnealingChain.__name__ = "Renamed"
    np.testing.assert_array_equal(stored_run(checkpoint=tmp_path).energy, whole.energy)


def test_patches_go_on_from_the_last_wave_that_was_stored(disks, key, tmp_path):
    options = {"method": jrecon.Patches(patch=8), "key": key}
    whole = reconstruct(disks, (120, 130), **options)
    assert whole.stop_reason == ("direct",) and whole.energy.size == 0 and whole.levels == ()
    options |= {"checkpoint": tmp_path, "checkpoint_interval": 0}

    def cut_half_way(_):
        if 0.2 < np.mean(stored_image(tmp_path / "batch-0.npz") == 255) < 0.8:
            raise Cut

    with pytest.raises(Cut):
        reconstruct(disks, (120, 130), progress=cut_half_way, **options)
    shares = []
    resumed = reconstruct(disks, (120, 130), progress=shares.append, **options)
    assert len(shares) < 5
    np.testing.assert_array_equal(resumed.samples, whole.samples)


def test_a_released_checkpoint_of_other_settings_is_refused(released):
    with pytest.raises(InputError, match="other settings"):
        release.strip(released, checkpoint="pipeline")


def test_a_released_record_repeats_its_run(released):
    release.command("run recorded.npy.toml -o again.npy")
    assert np.mean(np.load("again.npy") == np.load("recorded.npy")) > 0.99


@pytest.mark.parametrize("change", [{"stages": 9, "stage": 7}, {"chain": "other"}, {}])
def test_a_checkpoint_of_another_sampler_goes_on_from_its_image(tmp_path, change):
    with pytest.raises(Cut):
        stored_run(checkpoint=tmp_path, checkpoint_interval=0, progress=cut_at(0.98))
    with zipfile.ZipFile(path := tmp_path / "batch-0.npz") as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(entries["jrecon.json"])
    header["contents"] |= change
    if not change:
        del entries["state1.npy"]
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (entries | {"jrecon.json": json.dumps(header)}).items():
            archive.writestr(name, data)
    image, result = stored_image(path), stored_run(checkpoint=tmp_path)
    first = 0 if "stages" in change else len(np.load(io.BytesIO(entries["history.energy.npy"])))
    assert result.energy[0, first] == pytest.approx(float(result.target.energy(image)), rel=1e-4)


def test_a_schedule_with_another_rate_is_other_settings(tmp_path, disks, key):
    def run(rate, **options):
        method = jrecon.Annealing(schedule=lambda step, rate=rate: rate**step, max_steps=8)
        return reconstruct(disks, (24, 30), method=method, key=key, checkpoint=tmp_path, **options)

    with pytest.raises(Cut):
        run(0.9, progress=cut_at(0.5))
    with pytest.raises(InputError, match="other settings"):
        run(0.5)
    shares = []
    run(0.9, progress=shares.append)
    assert shares[0] > 0.5


@pytest.mark.slow
def test_resume_after_each_signal_ends_in_the_same_bytes(run):
    run(f"reconstruct in.png -o whole.npy {SLOW}")
    line, kept = f"reconstruct in.png -o a.npy {SLOW} --resume", {}
    for index, number in enumerate([signal.SIGINT, signal.SIGTERM, signal.SIGKILL]):
        words = [*line.split(), "--checkpoint-interval", "0"]
        process = subprocess.Popen([sys.executable, "-c", COMMAND, *words])
        awaited = Path(f"a_00{len(kept)}.npy")
        while process.poll() is None and not awaited.exists():
            time.sleep(0.005)
        process.send_signal(number)
        assert process.wait() == [1, 143, -9][index]
        kept = {path: path.stat().st_mtime_ns for path in Path().glob("a_*.npy")} | kept
    assert 3 <= len(kept) < 9 and "seed changed" in run(line + " --seed 1").stderr
    assert run(line).exit_code == 0
    for index in range(9):
        assert Path(f"a_00{index}.npy").read_bytes() == Path(f"whole_00{index}.npy").read_bytes()
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert not [path for path in Path().iterdir() if path.suffix in (".checkpoint", ".part")]
    assert "9 of 9 samples are finished" in run(line).stderr


def test_a_full_disk_leaves_earlier_samples_whole(run, monkeypatch):
    line = "reconstruct in.png -o a.npy --method gaussian --shape 24x30 --count 3"
    run(line + " --seed 1")
    old, save = [np.load(f"a_00{index}.npy") for index in range(3)], np.save

    def until_full(file, array):
        if not np.array_equal(np.load("a_000.npy"), old[0]):
            file.write(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        save(file, array)

    with monkeypatch.context() as patch:
        patch.setattr(np, "save", until_full)
        result = run(line + " --force")
    assert result.exit_code == 1 and "a_001.npy: No space left" in result.stderr
    np.testing.assert_array_equal(np.load("a_001.npy"), old[1])
    assert "1 of 3 samples are finished" in run(line + " --resume").stderr
    assert not np.array_equal(np.load("a_001.npy"), old[1])
