"""What a release offers and stores. Run under a release, this writes the files beside it.

    python tests/stored/release.py NUMBER

The tests make the same calls on today's code, to go on from those files.
"""

import contextlib
import dataclasses
import inspect
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import click
import equinox as eqx
import jax
import numpy as np

import jrecon
from jrecon.cli import main

HERE = Path(__file__).parent
MODULES = "descriptors", "fields", "methods", "physics", "schedules", "synthetic"
AUTO = "reconstruct disks.png -o auto.npy --shape 40x48 --count 2"
STRIP = "reconstruct strip.png -o strip.npy --method annealing --max-steps 12 --tolerance 0"
RECORDED = "reconstruct disks.png -o recorded.npy --shape 24x30 --method gaussian --seed 3"
STEERED = "reconstruct disks.png -o steered.npy --shape 28x30x32 --pore 255 --effort 0.3 --count 2"
GRADED = "grade disks.png -o graded.npy --shape 60x60 --patch 12 --field volume=0.3"


class Cut(Exception):
    pass


def cut_at(share):
    def progress(done):
        if done >= share:
            raise Cut

    return progress


class Boxes(eqx.Module):
    side: int

    def __call__(self, indicators):
        sums = jax.lax.reduce_window(
            indicators[1], 0.0, jax.lax.add, (self.side,) * 2, (1, 1), "VALID"
        )
        return ((sums / self.side**2) ** 4).mean()


OWN = [Boxes(2), Boxes(8), lambda x: x[0].mean(), lambda x: (x[1, 1:] * x[1, :-1]).mean()]


def auto(folder, **options):
    image = jrecon.read(folder / "disks.png")
    return jrecon.reconstruct(image, (40, 48), count=2, key=jax.random.key(0), **options)


def pipeline(folder, **options):
    target = jrecon.Target.measure(jrecon.read(folder / "disks.png"), [jrecon.TwoPoint(10)])
    cooling = jrecon.Annealing(max_steps=2, schedule=jrecon.schedules.geometric(0.5))
    method = jrecon.Pipeline(jrecon.Gradient(max_steps=12), cooling)
    return jrecon.reconstruct(target, (40, 48), method=method, key=jax.random.key(0), **options)


def strip(folder, **options):
    image, method = jrecon.read(folder / "strip.png"), jrecon.Annealing(max_steps=12, tolerance=0)
    return jrecon.reconstruct(image, method=method, key=jax.random.key(0), **options)


def steered(folder, **options):
    target = jrecon.Target.measure(jrecon.read(folder / "disks.png"), [jrecon.TwoPoint(10)])
    options |= {"method": jrecon.Gaussian(), "pore": 255, "match": {"formation_factor": 10}}
    return jrecon.reconstruct(target, (28, 30, 32), count=2, key=jax.random.key(0), **options)


def batched(folder, **options):
    method = jrecon.Hierarchical(jrecon.Annealing(max_steps=12, tolerance=0), levels=2)
    options |= {"method": method, "count": 3, "batch_size": 3, "key": jax.random.key(0)}
    return jrecon.reconstruct(jrecon.read(folder / "disks.png"), (40, 48), **options)


def stable(folder, **options):
    method = jrecon.StablePhase(jrecon.Annealing(max_steps=12, tolerance=0), levels=2)
    image = jrecon.read(folder / "disks.png")
    return jrecon.reconstruct(image, (40, 48), method=method, key=jax.random.key(0), **options)


def graded(folder, **options):
    image, fields = jrecon.read(folder / "disks.png"), {"volume": 0.3}
    return jrecon.grade(image, (60, 60), fields, patch=12, key=jax.random.key(0), **options)


def cut_once_steered(path):
    """As soon as that checkpoint holds a sample which has been solved and moved."""

    def progress(_):
        with contextlib.suppress(FileNotFoundError), np.load(path) as stored:
            if "reached" in stored and stored["reached"].all():
                raise Cut

    return progress


def parameters(function):
    """Each as it is written, with its default, and after a star if it needs its keyword."""
    return [
        ("*, " if one.kind is one.KEYWORD_ONLY else "") + str(one.replace(annotation=one.empty))
        for one in inspect.signature(function).parameters.values()
        if one.name != "self"
    ]


def interface():
    """Every public name with its parameters, the members of classes, and every flag."""
    named = {name: getattr(jrecon, name) for name in jrecon.__all__}
    for module in MODULES:
        home = named.pop(module)
        named |= {f"{module}.{name}": getattr(home, name) for name in home.__all__}
    calls, members = {}, {}
    for name, item in named.items():
        if inspect.ismodule(item) or (isinstance(item, type) and issubclass(item, Exception)):
            calls[name] = []
            continue
        calls[name] = parameters(item)
        if dataclasses.is_dataclass(item):
            fields = [field.name for field in dataclasses.fields(item)]
            members[name] = sorted({one for one in (*dir(item), *fields) if one[0] != "_"})
            for member in [*members[name], "__call__"]:
                found = next((vars(c)[member] for c in item.__mro__ if member in vars(c)), None)
                if inspect.isfunction(found) or isinstance(found, classmethod):
                    calls[f"{name}.{member}"] = parameters(getattr(item, member))
    flags = {
        f"{name} {flag}": {
            "default": one.default if isinstance(one.default, int | float | str) else None,
            "required": one.required,
            "choices": list(one.type.choices) if isinstance(one.type, click.Choice) else [],
        }
        for name, command in main.commands.items()
        for one in command.params
        for flag in (*one.opts, *one.secondary_opts)
    }
    return {"calls": calls, "members": members, "flags": flags}


def command(line, progress=None):
    @contextlib.contextmanager
    def progress_bar(*_):
        yield progress or cut_at(2)

    home = sys.modules["jrecon.cli.grade" if line.startswith("grade") else "jrecon.cli.reconstruct"]
    with mock.patch.object(home, "progress_bar", progress_bar), contextlib.suppress(Cut):
        main(line.split(), standalone_mode=False)


def store(folder):
    # On one core the samples are made in turn, so the first is finished when the run is cut.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    key = jax.random.key(0)
    for name, shape in {"disks": (96, 96), "strip": (20, 173)}.items():
        image = jrecon.synthetic.overlapping_spheres(shape, radius=4, fraction=0.3, key=key)
        jrecon.write(f"{name}.png", np.uint8(255) * image)
    command(AUTO, cut_at(0.85))
    command(STRIP, cut_at(0.5))
    command(GRADED, cut_at(0.5))
    often = " --checkpoint-interval 0"
    command(STEERED + often, cut_once_steered("steered.npy.checkpoint/batch-1.npz"))
    command(RECORDED)
    shares = {auto: 0.85, pipeline: 0.4, strip: 0.5, batched: 0.95, stable: 0.97, graded: 0.5}
    cuts = {run: cut_at(share) for run, share in shares.items()}
    for run, cut in (cuts | {steered: cut_once_steered("steered/batch-1.npz")}).items():
        with contextlib.suppress(Cut):
            run(Path(), checkpoint=run.__name__, checkpoint_interval=0, progress=cut)
    image = jrecon.read("disks.png", spacing=2e-6)
    jrecon.save("target.npz", jrecon.Target.measure(image, jrecon.Auto().default_descriptors(8)))
    jrecon.save("own.npz", jrecon.Target.measure(jrecon.read("disks.png"), OWN))
    jrecon.save("module.npz", eqx.nn.Conv2d(2, 1, 3, key=key))
    write_interface(Path("interface.json"))
    shutil.copytree(".", folder)


def write_interface(path):
    parts = [
        f'"{part}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in rows.items()) + "\n}"
        for part, rows in interface().items()
    ]
    path.write_text("{" + ",\n".join(parts) + "}\n")


if __name__ == "__main__":
    destination = HERE.resolve() / f"release-{int(sys.argv[1])}"
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        store(destination)
