"""What the experiments share: data, timing, peak memory and tables."""

import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import psutil

import jrecon

KEY = jax.random.key(0)


def real_image(name, stand_in):
    """The image `name` from the folder JRECON_DATA or, without that folder, `stand_in()`."""
    if os.environ.get("JRECON_DATA"):
        return jrecon.read(Path(os.environ["JRECON_DATA"]) / name)
    print(f"JRECON_DATA is not set: a generated image stands in for {name}.\n")
    return jrecon.read(stand_in())


def berea():
    return real_image(
        "berea_slice.png", lambda: jrecon.synthetic.sandstone((400, 400), radius=16, key=KEY)
    )


def timed(function):
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def race(functions, rounds):
    """Each function's first time, which includes compiling, and its best time after that.

    The functions take turns, so that a slow spell of the machine falls on all alike.
    """
    times = np.array([[timed(f)[0] for f in functions.values()] for _ in range(rounds + 1)])
    return (dict(zip(functions, row, strict=True)) for row in (times[0], times[1:].min(0)))


def command(*arguments):
    """Run the command line in a new process. Returns its seconds and its peak memory in GB."""
    began = time.perf_counter()
    line = [sys.executable, "-m", "jrecon", *map(str, arguments)]
    process, peak = psutil.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE), 0
    with process:
        while process.poll() is None:
            peak = max(peak, _peak_memory(process))
            time.sleep(0.02)
        if process.returncode:
            raise RuntimeError(process.stderr.read().decode())
    return time.perf_counter() - began, peak / 1e9


def _peak_memory(process):
    """The kernel's high-water mark where there is one, else the present resident size."""
    status = Path(f"/proc/{process.pid}/status")
    try:
        if status.exists():
            marks = [row.split() for row in status.read_text().splitlines()]
            return max((1024 * int(row[1]) for row in marks if row[0] == "VmHWM:"), default=0)
        return process.memory_info().rss
    except (OSError, psutil.Error):
        return 0


def s2_errors(reference, samples, max_lag=32):
    """For phase 0: the largest error of the mean S2 on the axes, and the share of S2(0) - S2(1)."""
    two_point = jrecon.descriptors.two_point
    wanted = np.asarray(two_point(reference.labels == 0, max_lag))
    found = np.mean([two_point(sample == 0, max_lag, True) for sample in samples], 0)
    wanted = wanted if len(wanted) == len(found) else wanted.mean(0, keepdims=True)
    return np.abs(found - wanted).max(), np.diff(found[:, :2]).mean() / np.diff(
        wanted[:, :2]
    ).mean()


def table(title, header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return f"### {title}\n\n" + "".join("| " + " | ".join(map(str, row)) + " |\n" for row in lines)


def machine():
    return (
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind} ({platform.machine()}, {os.cpu_count()} cores)\n"
    )
