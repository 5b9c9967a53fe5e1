import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jrecon
from jrecon import InputError, reconstruct

STORED = Path(__file__).parents[1] / "stored"
SLOW = "--method annealing --shape 24x30 --count 9 --max-steps 40 --patience 99 --tolerance 0"
# A shell ignores SIGINT in what it starts in the background.
COMMAND = """
import signal, jrecon.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
jrecon.cli.main()
"""


class Cut(Exception):
    pass


def cut_at(share):
    def progress(done):
        if done >= share:
            raise Cut

    return progress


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
    np.testing.assert_array_equal(resumed.samples, stored_run().samples)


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
