import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jrecon

QUICK = "--method gaussian --shape 48x48"
LONG = "--method annealing --shape 96x96 --max-steps 100000 --tolerance 0 --patience 100000"


def started(line, before=()):
    words = [*before, sys.executable, "-m", "jrecon", *line.split()]
    return subprocess.Popen(words, stderr=subprocess.PIPE, text=True)


def once_it_has(process, pattern):
    while process.poll() is None and not list(Path().glob(pattern)):
        time.sleep(0.01)
    return process


@pytest.mark.parametrize(
    "line",
    [
        f"reconstruct in.png -o in.png {QUICK}",
        "describe in.png -o in.png --descriptors two-point",
        "compare in.png in.png -o ./in.png --descriptors two-point",
        "properties in.png --sizes -o in.png",
        pytest.param("grade in.png --field volume=0.3 -o in.png", marks=pytest.mark.slow),
    ],
)
def test_an_input_is_never_lost_to_the_output(run, line):
    before, refused = Path("in.png").read_bytes(), run(line)
    assert refused.exit_code == 2 and "is an input" in refused.stderr
    assert "--force" not in refused.stderr
    done = run(line + " --force")
    assert done.exit_code == 0 and "kept as in.original.png" in done.stderr
    assert Path("in.original.png").read_bytes() == before != Path("in.png").read_bytes()


def test_a_slice_of_a_folder_is_kept_with_its_folder(run):
    Path("stack").mkdir()
    for number in range(8):
        Path(f"stack/{number}.png").write_bytes(Path("in.png").read_bytes())
    assert run("describe stack -o stack/3.png --descriptors volume-fraction --force").exit_code == 0
    assert Path("stack.original/3.png").read_bytes() == Path("in.png").read_bytes()


def test_the_record_repeats_a_run_from_the_kept_input(run, disks):
    jrecon.write("in.mhd", disks)
    run(f"reconstruct in.mhd -o in.mhd {QUICK} --force")
    np.testing.assert_array_equal(jrecon.read("in.original/in.mhd").labels, disks)
    assert "has changed" not in run("run in.mhd.toml -o again.npy").stderr
    np.testing.assert_array_equal(np.load("again.npy"), jrecon.read("in.mhd").labels)


@pytest.mark.slow
def test_a_second_run_is_refused_and_a_dead_one_blocks_nothing(run):
    with once_it_has(started(f"reconstruct in.png -o a.npy {LONG}"), "a.npy.checkpoint") as first:
        second = run(f"reconstruct in.png -o a.npy {QUICK} --seed 1 --force")
        first.kill()
    assert second.exit_code == 2 and "Another run is writing a.npy" in second.stderr
    assert run(f"reconstruct in.png -o a.npy {QUICK} --seed 1 --force").exit_code == 0
    assert not list(Path().glob(".jrecon*"))


def test_samples_of_an_earlier_run_are_named_and_not_pooled(run, disks):
    np.save("other.npy", 255 * (1 - disks))
    run(f"reconstruct in.png -o e.npy {QUICK} --count 4")
    assert (
        "e_002.npy, e_003.npy"
        in run(f"reconstruct other.npy -o e.npy {QUICK} --count 2 --force").stderr
    )
    files = " ".join(f"e_00{index}.npy" for index in range(4))
    pooled = run(f"properties {files} --pore 0 --no-permeability --json")
    assert "e_002.npy, e_003.npy" in pooled.stderr
    porosity = json.loads(pooled.stdout)["summary"]["porosity"]
    assert porosity["highest"] == pytest.approx(disks.mean(), abs=1e-3)
    assert json.loads(run(f"compare other.npy {files} --json").stdout)["count"] == 2


@pytest.mark.parametrize("ending", ["npy", "tif", "png", "raw", "mhd", "vti", "h5", "stl"])
def test_a_sample_that_is_cut_short_is_made_again(run, ending):
    shape = "48x48" if ending == "png" else "8x24x24"
    line = f"reconstruct in.png -o a.{ending} --method gaussian --shape {shape} --count 3 --resume"
    run(line)
    assert "3 of 3" in run(line).stderr
    path = Path("a_001.raw" if ending == "mhd" else f"a_001.{ending}")
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    said = run(line).stderr
    assert "2 of 3" in said and "made again" in said and path.read_bytes() == whole
    assert not Path(f"a.{ending}.checkpoint").exists()


@pytest.mark.slow
def test_a_checkpoint_that_is_cut_short_starts_its_samples_again(disks, key, tmp_path):
    def stop(share):
        if share > 0.5:
            raise KeyboardInterrupt

    given = {"method": jrecon.Annealing(tolerance=0), "key": key, "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        jrecon.reconstruct(disks, progress=stop, checkpoint_interval=0, **given)
    os.truncate(path := tmp_path / "batch-0.npz", path.stat().st_size // 2)
    with pytest.warns(jrecon.JreconWarning, match="start again"):
        again = jrecon.reconstruct(disks, **given)
    np.testing.assert_array_equal(again.samples, jrecon.reconstruct(disks, **given).samples)


@pytest.mark.slow
def test_hdf5_on_a_full_disk_is_one_error(run):
    line = "reconstruct in.png -o x.h5 --method gaussian --shape 512x512"
    process = started(line, ["bash", "-c", 'ulimit -f 4 && exec "$@"', "bash"])
    said = process.communicate()[1]
    assert process.returncode == 1 and said.count("Error") == 1 and "Traceback" not in said
    assert not Path("x.h5").exists() and not list(Path().glob(".jrecon*"))


@pytest.mark.slow
@pytest.mark.parametrize("pause", [0.01, 0.3])
def test_two_interrupts_in_a_row_are_one_clean_exit(run, pause):
    process = once_it_has(
        started(f"reconstruct in.png -o a.npy {LONG} --count 2"), "a.npy.checkpoint"
    )
    for wait in (0.5, pause):
        time.sleep(wait)
        process.send_signal(signal.SIGINT)
    said = process.communicate()[1]
    assert process.returncode == 1 and "FATAL" not in said and "Traceback" not in said
