"""Time and memory of the periodic solvers, beside TauFactor's multiphase solver.

Each of ours runs in a process of its own. TauFactor solves one axis, between fixed potentials.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import psutil
from common import begin, finish, peak_memory, reference, table, timed

from jrecon import physics

TOLERANCE = 0.01
"""TauFactor's default."""


def work(name, path, moduli):
    field = np.float32(moduli)[np.load(path)]
    tensor = physics.stiffness if name.startswith("stiffness") else physics.conductivity
    others = [0.25] * name.startswith("stiffness")

    def first(field):
        return tensor(field, *others, tolerance=TOLERANCE)[0, 0]

    function = jax.jit(jax.value_and_grad(first) if name.endswith("gradient") else first)
    compiling, compiled = timed(lambda: function.lower(field).compile())
    seconds, found = timed(lambda: compiled(field))
    value = float(jax.tree.leaves(found)[0])
    print(json.dumps([seconds, compiling, peak_memory(psutil.Process()) / 1e9, value]))


def last_line(*line):
    done = subprocess.run(list(map(str, line)), capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main():
    peers = [word.partition("=")[2] for word in sys.argv if word.startswith("--peers=")]
    sys.argv = [word for word in sys.argv if not word.startswith("--peers=")]
    config, stem = begin(__file__, __doc__)
    scan, rows = reference(config["reference"]), []
    pores = (scan.labels == scan.fractions.argmin()).astype(np.uint8)
    with tempfile.TemporaryDirectory() as folder:
        for case in config["cases"]:
            np.save(path := Path(folder) / "image.npy", pores[(slice(case["side"]),) * 3])
            ours = last_line(
                sys.executable, __file__, "--work", case["name"], path, *case["moduli"]
            )
            compared = ["", ""]
            for python in peers if case["name"] == "conductivity" and case.get("peer") else ():
                script = Path(__file__).with_name("peers.py")
                peer = last_line(python, script, "taufactor_phases", path, *case["moduli"])
                compared = [f"{peer['seconds']:.0f}", f"{3 * peer['seconds'] / ours[0]:.1f}"]
            moduli = ", ".join(map(str, case["moduli"]))
            figures = f"{ours[0]:.1f}", f"{ours[1]:.1f}", f"{ours[2]:.2f}", f"{ours[3]:.4g}"
            rows.append([case["name"], f"{case['side']}^3", moduli, *figures, *compared])
    header = [
        "Whole tensor",
        "Shape",
        "Grains, pores",
        "Seconds",
        "Compile (s)",
        "Peak GB",
        "Entry 00",
    ]
    header += ["TauFactor, one axis (s)", "TauFactor / jrecon, per axis"]
    finish(stem, table("Homogenisation", header, rows), {})


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        work(*sys.argv[2:4], list(map(float, sys.argv[4:])))
    else:
        main()
