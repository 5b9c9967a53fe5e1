"""Time whole commands beside an earlier release, which is installed apart.

    python experiments/release.py PYTHON [WORK ...] [--output FOLDER]

PYTHON is the interpreter that has that release. Every command starts with an empty cache, but for
those that repeat the one before.
"""

import argparse
import functools
import json
import tempfile
from pathlib import Path

import numpy as np
from common import berea, command, machine, reference, table

import jrecon

MAKE = "reconstruct slice.png -o out.tif --force --json --shape"
WORK = {
    "small": [f"{MAKE} 64x64 --count 200"],
    "annealing": [f"{MAKE} 64x64 --count 50 --method annealing"],
    "planes": [f"{MAKE} 256x256 --count 32"],
    "volumes": [f"{MAKE} 64x64x64 --count 16"],
    "plane": [f"{MAKE} 256x256", f"{MAKE} 256x256", f"{MAKE} 250x260"],
    "volume": [f"{MAKE} 256x256x256"],
    "steered": [f"{MAKE} 256x256x256 --pore 0"],
    "gaussian": [f"{MAKE} 128x128x128 --method gaussian"],
    "gradient": [f"{MAKE} 256x256 --method gradient"],
    "properties": ["properties rock.npy --pore 1 --json"],
    "permeability": ["properties scan.npy --pore 1 --json"],
    "composite": [
        "properties rock.npy --conductivity 0=1,1=100 --json",
        "properties rock.npy --conductivity 0=100,1=1 --json",
        "properties rock.npy --conductivity 0=0,1=1 --json",
        "properties rock.npy --crop 0:80,0:80,0:80 --young 0=10,1=1 --poisson 0.3 --json",
    ],
    "hierarchical": [f"{MAKE} 8192x8192 --method hierarchical"],
    "stable-phase": [f"{MAKE} 256x256x256 --method stable-phase"],
    "patches": ["reconstruct rock.npy -o out.tif --json --shape 208x208x208 --method patches"],
    "demo": ["demo"],
}


def write_inputs(folder, lines):
    jrecon.write(folder / "slice.png", berea())
    scan = {"file": "berea_icl_200.npz", "synthetic": "sandstone", "shape": (150,) * 3}
    rock = reference(scan)
    np.save(folder / "rock.npy", (rock.labels == rock.fractions.argmin())[:150, :150, :150])
    if any("scan.npy" in line for line in lines):
        whole = reference(scan | {"file": "berea_mosser.zip"})
        np.save(folder / "scan.npy", whole.labels == whole.fractions.argmin())


def quality(printed, folder):
    """The mean last energy, and the formation factor of a lone volume, if there are any."""
    if not printed.startswith(b"{"):
        return ""
    report = json.loads(printed)
    found = {"F": report.get("formation_factor")}
    if "samples" in report:
        energies = [sample.get("energy") for sample in report["samples"]]
        found["energy"] = None if None in energies else np.mean(energies)
        if (
            len(report["shape"]) == 3
            and len(energies) == 1
            and report["method"] in ("auto", "patches")
        ):
            sample = jrecon.read(folder / "out.tif")
            pore = sample.values[sample.fractions.argmin()]
            found["F"] = jrecon.properties(sample, pore=pore, permeability=False).formation_factor
    return ", ".join(f"{name} {value:.3g}" for name, value in found.items() if value is not None)


@functools.cache
def run(lines, python):
    with tempfile.TemporaryDirectory() as name:
        write_inputs(folder := Path(name), lines)
        settings = {"python": python, "folder": folder, "cache": folder / "cache"}
        runs = [command(*line.split(), **settings) for line in lines]
        return [(seconds, quality(printed, folder), peak) for seconds, peak, printed in runs]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="the interpreter that has the release")
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(WORK)}; default all")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    if unknown := set(options.work) - set(WORK):
        parser.error(f"no such work: {', '.join(unknown)}")
    print(machine())
    rows = []
    for lines in map(WORK.get, options.work or WORK):
        both = [run(tuple(lines), python) for python in (options.python, None)]
        for line, then, now in zip(lines, *both, strict=True):
            seconds = f"{then[0]:.1f}", f"{now[0]:.1f}", f"{now[0] / then[0]:.2f}"
            shown = line.replace(MAKE, "--shape")
            rows.append([f"`{shown}`", *seconds, then[1], now[1], f"{then[2]:.1f}, {now[2]:.1f}"])
            print(*rows[-1], flush=True)
    header = ["Command", "Release (s)", "Now (s)", "Now / release", "Release reaches", "Now"]
    text = table("Whole commands beside the release", [*header, "Peak GB of each"], rows)
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "release.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
