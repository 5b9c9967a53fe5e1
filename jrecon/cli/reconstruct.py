"""`jrecon reconstruct`."""

import contextlib
import json
import math
import time
from pathlib import Path
from typing import Any

import click

from .._base.errors import InputError, format_shape
from . import cluster, constants as flags, methods, options
from .choice import Choice, measuring
from .inputs import Inputs, Planes
from .options import FILE
from .outputs import Outputs
from .progress import progress_bar
from .record import Recorded
from .summary import conclude, suggest_methods, summarise
from .terminal import print_json, say

_START_UP, _PACES = 10, {"auto": 2e-6, "gaussian": 1e-7, "learned": 4e-4}
"""A first guess at a run: seconds, and seconds per voxel."""


@click.command(cls=Recorded)
@click.argument("reference", type=FILE, nargs=-1, metavar="[FILES]...")
@options.writing
@options.shaping
@click.option(
    "--count",
    type=click.IntRange(1),
    default=1,
    help="The number of samples. Several are named NAME_000, NAME_001, ...",
)
@click.option(
    "--scatter",
    type=click.Choice(["matched", "natural"]),
    help="Each sample has the reference's own statistics, or they vary as windows of the material "
    "do. [default: matched]",
)
@options.seeding
@options.shading
@options.finding_grains
@options.reading
@measuring
@click.option(
    "--weights",
    type=options.number_list(float),
    metavar="1,1",
    help="A factor on the weight of each descriptor.",
)
@click.option(
    "--orthogonal",
    is_flag=True,
    help="The FILES are three orthogonal slices, with the axes (y,x), (z,x) and (z,y).",
)
@click.option(
    "--symmetry-axis",
    type=click.Choice(["y", "x"]),
    help="The one slice runs along an axis about which the material is alike: y is down, x across.",
)
@click.option(
    "--fraction-tolerance",
    type=click.FloatRange(0),
    metavar="0.5",
    help="The share by which the FILES' fractions may differ. [default: 0.5; orthogonal 0.25]",
)
@options.wrapping
@click.option("--start", type=FILE, help="An image to begin from.")
@click.option(
    "--fixed",
    type=FILE,
    help="An image of known voxels. Those that have a phase's value never change.",
)
@options.naming_pores("The default then steers a volume to the transport that is to be expected.")
@click.option(
    "--match",
    multiple=True,
    metavar="NAME=VALUE",
    help="Steer to a measured formation-factor, tortuosity, permeability (850mD), conductivity or "
    "young (20GPa). For each axis, "
    "join values by commas; a blank leaves one free. Repeat it for several.",
)
@flags.giving
@methods.choosing
@methods.stating
@click.option(
    "--numbers",
    is_flag=True,
    default=None,
    help="Beside each sample of particles, write NAME.numbers.EXT, with each particle's number.",
)
@click.option(
    "--batch-size",
    type=int,
    help="The number of samples that are made at once. [default: sized to memory]",
)
@options.resuming
@click.option(
    "--distributed/--no-distributed",
    default=True,
    help="Share an ensemble out among the tasks of a SLURM step. [default: yes]",
)
@click.option(
    "--slabs/--no-slabs",
    default=None,
    help="Share each sample among the devices of all tasks. [default: a large one, in one task]",
)
@options.forcing
@options.printing
def reconstruct(
    reference: tuple[Path, ...],
    output: Path,
    shape: tuple[int, ...] | None,
    method: str,
    choice: Choice,
    reader: options.Reader,
    weights: list[float] | None,
    count: int,
    scatter: str | None,
    seed: int,
    orthogonal: bool,
    symmetry_axis: str | None,
    fraction_tolerance: float | None,
    periodic: bool,
    start: Path | None,
    fixed: Path | None,
    pore: tuple[str, ...],
    match: tuple[str, ...],
    constants: flags.Constants,
    numbers: bool | None,
    batch_size: int | None,
    resume: bool,
    checkpoint_interval: float,
    distributed: bool,
    slabs: bool | None,
    force: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Make samples with the statistics of images, maps of grains, a saved target or an S2 curve.

    \b
    Examples:
      jrecon reconstruct slice.png -o rock.tif --shape 128x128x128 --pore 0
      jrecon reconstruct slice.png -o rock.tif --shape 200x200x200 --pore 0 --voxel-size 5um \\
        --match formation-factor=33 --match permeability=850mD
      jrecon reconstruct slice.png -o rock.tif --shape 256x256x256 --method gaussian --count 8
      jrecon reconstruct slice.png -o block.tif --shape 64x64x64 --count 48 --scatter natural
      jrecon reconstruct scan.tif -o rock.vti --threshold otsu --crop :900,:
      jrecon reconstruct yx.png zx.png zy.png --orthogonal -o rock.tif
      jrecon reconstruct slice.png -o shapes.png --method learned
      jrecon reconstruct micrograph.png --grey -o volume.tif --shape 64x64x64
      jrecon reconstruct map.ang -o rve.npz --shape 128x128x128
      jrecon reconstruct -o rve.npz --shape 128x128x128 --method polycrystal --grains 1000
      jrecon reconstruct slice.png -o pack.tif --shape 160x160x160 --method particles
      jrecon reconstruct s2.csv -o rock.tif --shape 128x128x128 --voxel-size 2um
    """
    began = time.monotonic()
    joining = cluster.joined(distributed and bool(count > 1 or slabs))
    team = click.get_current_context().with_resource(joining)
    from .._files import read

    planes = Planes(orthogonal, symmetry_axis, fraction_tolerance)
    given = Inputs.read(reference, reader, choice, weights, planes, shape, method)
    shape, method = given.shape, given.method
    if given.kind in ("grey", "grains") and (pore or match or fixed):
        raise InputError(
            "Grey samples have no phases, so they take no --pore, --match or --fixed. For those, "
            "give --threshold in place of --grey."
            if given.kind == "grey"
            else "A polycrystal takes no --pore, --match or --fixed. Drop the option."
        )
    if numbers and not method.endswith("particles"):
        raise InputError("--numbers writes those of particles. Give --method particles too.")
    choice.check_model(used="learned" in method or given.target is not None)
    settings["model"] = choice.model if "learned" in method else None
    settings["numbers"] = numbers
    settings["orthogonal"] = (given.kind == "grains" and orthogonal) or None
    if given.kind == "grains" or settings["diameter"]:
        settings["voxel"] = given.uneven_voxel
    for name in ("diameter", "gap"):
        settings[name] = methods.in_voxels(f"--{name}", settings[name], given.spacing)
    transport = None, None
    if given.values is not None:
        wanted = constants.matching(options.parse_match(match), given.values)
        transport = options.parse_pores(pore, given.values), wanted or None
    outputs = Outputs(output, count, force, resume, bool(numbers))
    outputs.check(shape, given.values)
    # Fixed voxels are told by their values, so whatever marks the others may be masked.
    begin = read(start, spacing=1, keep_all=True, grey=given.kind == "grey") if start else None
    pins = read(fixed, spacing=1) if fixed else None

    import jax

    from .._run.job import Job
    from .._run.request import Request
    from .._run.windows import Tiling
    from ..methods.base import check_grey, require_room

    solver, scatter = methods.build(method, settings), scatter or "matched"
    drawn = (
        Tiling.of(shape, count, pins is not None).parent_shape if scatter == "natural" else shape
    )
    if given.kind == "grey":
        check_grey(solver)
    require_room(solver, drawn, given.depth)
    outputs.check_disk(shape, given.voxel_bytes)
    pace = _PACES.get(method, _PACES["auto"])
    guess = _START_UP + pace * math.prod(shape) * (count - len(outputs.finished))
    with progress_bar(method, guess) as progress:
        target = given.measured(solver, drawn)
        outputs.prepare()
        identity = json.dumps([str(output.resolve()), outputs.run, sorted(outputs.finished)])
        together = team.agree(identity)
        samples = {index: {"file": str(outputs.paths[index])} for index in outputs.finished}
        key = jax.random.key(seed)
        request = Request.check(
            target, shape, key, solver, count, periodic, begin, pins, *transport, scatter
        )
        # The record has shown that the settings and the inputs are those of the checkpoint.
        where = outputs.checkpoint, checkpoint_interval, together, slabs
        job = Job(request, batch_size, *where, checked=outputs.resumed)
        results = job.run(progress, outputs.finished, keep=False)
        leader = not together or jax.process_index() == 0
        try:
            if leader:
                outputs.begin()
            team.wait()
            with contextlib.closing(results):
                for result in results:
                    if leader or job.shared:
                        samples[result.indices[0]] = summarise(
                            outputs.write(result, leader, given.spacing), result
                        )
        except BaseException:
            if outputs.end(alone=not together):
                say("Stopped. Finished samples are kept; to go on, add --resume to the command.")
            raise
        if not (leader or job.shared):
            return
        outputs.end(alone=not together)
    paths, seconds = outputs.paths, time.monotonic() - began
    names = str(paths[0]) if count == 1 else f"{paths[0]} to {paths[-1].name}"
    share = f"{len(samples)} of " if job.shared else ""
    say(f"Wrote {share}{names} ({format_shape(shape)}, {method}) in {seconds:.1f} s.")
    conclude(list(samples.values()), request.each)
    if method == "auto":
        suggest_methods(request.problem)
    if as_json:
        listed = [samples[index] for index in sorted(samples)]
        print_json(
            {"shape": shape, "method": method, "seed": seed, "scatter": scatter, "samples": listed}
        )
