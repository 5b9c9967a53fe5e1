"""One sample on several devices, and on several processes."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from tasks import free_port, run_together

import jrecon

SCRIPT = [sys.executable, Path(__file__).with_name("sharded.py")]


@pytest.mark.slow
def test_devices_make_the_sample_that_one_makes(run):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run([*SCRIPT, "on_four_devices"], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.slow
def test_two_processes_share_a_sample_and_its_checkpoint(run):
    address = f"127.0.0.1:{free_port()}"
    job = {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    ranks = [os.environ | job | {"JAX_NUM_PROCESSES": "2", "JAX_PROCESS_ID": n} for n in "01"]
    said = run_together([*SCRIPT, "as_one_of_two_processes"], ranks)
    assert "Wrote a.npy" in said[0] and "Wrote" not in said[1]
    for name in ("shared0", "shared1", "alone0", "alone1"):
        np.testing.assert_array_equal(np.load(f"{name}.npy"), np.load("a.npy") // 255)
    assert Path("a.npy.toml").exists() and not Path("a.npy.checkpoint").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slabs": 4}, "True, False or None"),
        ({"slabs": True, "count": 2, "batch_size": 2}, "one at"),
    ],
)
def test_bad_input(disks, key, options, message):
    with pytest.raises(jrecon.InputError, match=message):
        jrecon.reconstruct(disks, method=jrecon.Gaussian(), key=key, **options)
