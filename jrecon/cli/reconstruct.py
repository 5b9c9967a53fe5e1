"""`jrecon reconstruct`."""

import dataclasses
import importlib
import math
import shutil
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError, format_shape, output_shape
from . import options
from .options import FILE
from .terminal import print_json, progress_bar, say

if TYPE_CHECKING:
    from ..methods.base import AbstractMethod
    from ..result import Result

_METHODS = {
    "auto": "Auto",
    "gaussian": "Gaussian",
    "grains": "Grains",
    "annealing": "Annealing",
    "hierarchical": "Hierarchical",
    "stable-phase": "StablePhase",
}


@click.command()
@click.argument("files", type=FILE, nargs=-1, required=True)
@click.option("-o", "--output", type=FILE, required=True, help="A .tif, .png or .npy file.")
@click.option(
    "--shape", type=options.parse_shape, metavar="[Zx]YxX", help="[default: the input's shape]"
)
@click.option("--method", type=click.Choice(list(_METHODS)), default="auto", show_default=True)
@options.reading
@options.measuring
@options.forcing
@options.printing
@click.option(
    "--weights", type=options.number_list(float), metavar="1,1", help="One per descriptor."
)
@click.option("--count", type=click.IntRange(1), default=1, help="Write NAME_000, NAME_001, ...")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, show_default=True)
@click.option("--orthogonal", is_flag=True, help="FILES are slices (y,x), (z,x) and (z,y).")
@click.option("--periodic/--no-periodic", default=True, help="Samples wrap round. [default: yes]")
@click.option("--start", type=FILE, help="An image to begin from.")
@click.option("--fixed", type=FILE, help="Hard data: voxels with a phase's value never change.")
@click.option("--effort", type=float, help="Auto: a factor on the work. [default: 1]")
@click.option("--spectrum", type=click.Choice(["fit", "clip", "iterative"]), help="Gaussian.")
@click.option("--exact-fraction/--no-exact-fraction", default=None, help="Gaussian.")
@click.option("--moves", type=click.Choice(["swap", "flip"]), help="Annealing.")
@click.option("--proposals", type=click.Choice(["interface", "uniform"]), help="Annealing.")
@click.option("--temperature", type=float, help="Annealing: the first temperature.")
@click.option("--max-steps", type=int, help="Annealing: the budget; more steps cool more slowly.")
@click.option("--tolerance", type=float, help="Annealing: stop at this largest error.")
@click.option("--levels", type=int, help="Hierarchies: how many, the finest included.")
def reconstruct(
    files: tuple[Path, ...],
    output: Path,
    shape: tuple[int, ...] | None,
    method: str,
    choice: options.Choice,
    reader: options.Reader,
    weights: list[float] | None,
    count: int,
    seed: int,
    orthogonal: bool,
    periodic: bool,
    start: Path | None,
    fixed: Path | None,
    force: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Make samples with the statistics of one image, or of several pooled.

    \b
    Examples:
      jrecon reconstruct slice.png -o rock.tif --shape 128x128x128
      jrecon reconstruct slice.png -o rock.tif --shape 256x256x256 --method gaussian --count 8
      jrecon reconstruct yx.png zx.png zy.png --orthogonal -o rock.tif
    """
    began = time.monotonic()
    from ..files import check_writable, read, write
    from ..image import as_images

    images = as_images([reader(file) for file in files])
    first = images[0]
    natural = (images[-1].shape[0], *first.shape[-2:]) if orthogonal else first.shape
    shape = output_shape(shape, natural, len(natural))
    paths = _numbered(output, count)
    for path in paths:
        check_writable(path, len(shape), first.values, force)
    given = {name: read(path) for name, path in [("start", start), ("fixed", fixed)] if path}

    import jax

    from ..reconstruction import require_room, stream
    from ..target import Target

    solver = _method(method, settings)
    require_room(solver, shape, len(first.values))
    _check_disk(paths, math.prod(shape))
    chosen = choice.build(images, shape, solver.default_descriptors)
    target = (Target.from_slices if orthogonal else Target.measure)(images, chosen, weights=weights)
    samples = []
    with progress_bar(method) as progress:
        results = stream(
            target,
            shape,
            key=jax.random.key(seed),
            method=solver,
            count=count,
            periodic=periodic,
            start=given.get("start"),
            fixed=given.get("fixed"),
            progress=progress,
        )
        for path, result in zip(paths, results, strict=True):
            write(path, result.image(), force=force)
            samples.append(_summary(path, result))
    seconds = time.monotonic() - began
    names = str(paths[0]) if count == 1 else f"{paths[0]} to {paths[-1].name}"
    say(f"Wrote {names} ({format_shape(shape)}, {method}) in {seconds:.1f} s.")
    if as_json:
        print_json({"shape": shape, "method": method, "seed": seed, "samples": samples})


def _numbered(output: Path, count: int) -> list[Path]:
    if count == 1 or not output.name:
        return [output]
    width = max(3, len(str(count - 1)))
    return [output.with_stem(f"{output.stem}_{index:0{width}}") for index in range(count)]


def _check_disk(paths: list[Path], voxels: int) -> None:
    """Only PNG is compressed; the other formats take at least a byte per voxel."""
    needed = voxels * max(sum(not path.exists() for path in paths), 1)
    free = shutil.disk_usage(paths[0].parent).free
    if paths[0].suffix.lower() != ".png" and needed > free:
        raise InputError(
            f"The samples must fit on the disk: they need {needed / 1e9:.1f} GB, and "
            f"{free / 1e9:.1f} GB is free. Use a smaller count, or write elsewhere."
        )


def _method(name: str, settings: dict[str, Any]) -> "AbstractMethod":
    """The method, with each setting given to it or to the annealing that it wraps."""
    package = importlib.import_module("..", __package__)
    given = {setting: value for setting, value in settings.items() if value is not None}

    def build(kind: Any) -> "AbstractMethod":
        fields = [field.name for field in dataclasses.fields(kind)]
        own = {setting: given.pop(setting) for setting in fields if setting in given}
        return kind(build(package.Annealing), **own) if "method" in fields else kind(**own)

    method = build(getattr(package, _METHODS[name]))
    for setting in given:
        raise InputError(
            f"--{setting.replace('_', '-')} belongs to another method than {name}; --help says "
            "which. Change --method, or drop the option."
        )
    return method


def _summary(path: Path, result: "Result") -> dict[str, Any]:
    summary: dict[str, Any] = {"file": str(path), "stop_reason": result.stop_reason[0]}
    if result.energy.size:
        energy, proposals = float(result.energy[0, -1]), int(result.proposals[0, -1])
        summary |= {"energy": energy, "proposals": proposals}
        say(f"{path}: stopped on {result.stop_reason[0]} at energy {energy:.3g}.")
    if len(result.levels) > 1:
        summary |= {
            "levels": [level._asdict() for level in result.levels],
            "visited": result.visited,
        }
    if 0 < result.visited < 1:
        shares = (f"{format_shape(shape)} {share:.1%}" for shape, share in result.levels)
        say(f"  Visited {result.visited:.1%} of all voxels: {', '.join(shares)}.")
    return summary
