"""`jrecon properties`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import options
from .progress import progress_bar
from .terminal import print_json, say

if TYPE_CHECKING:
    from ..physics import Properties

_PACE = 3e-6
"""A first guess at a run, in seconds per voxel."""


def _parse_axes(text: object) -> int | list[int] | str:
    if str(text).lower() == "all":
        return "all"
    axes = options.number_list(int)(str(text))
    return axes if len(axes) > 1 else axes[0]


@click.command()
@click.argument("image", type=options.FILE, nargs=-1, required=True, metavar="FILES...")
@options.naming_pores("", required=True)
@click.option(
    "--axis",
    type=_parse_axes,
    default=0,
    show_default=True,
    metavar="N",
    help="In array order: 0 is z in 3D. Or several joined by commas, or all.",
)
@click.option("--permeability/--no-permeability", default=True, help="Solve for flow too.")
@click.option(
    "--walls",
    type=click.Choice(["face", "centre"]),
    default="face",
    show_default=True,
    help="Where flow stops: on the faces of solid voxels, or at their centres.",
)
@click.option(
    "--tolerance",
    type=float,
    default=0.01,
    show_default=True,
    help="The share by which the flux may differ between cross-sections.",
)
@click.option("--max-iterations", type=click.IntRange(1), default=500, show_default=True)
@options.reading
@options.printing
def properties(
    image: tuple[Path, ...],
    pore: tuple[str, ...],
    reader: options.Reader,
    as_json: bool,
    **settings: Any,
) -> None:
    """Print porosity, surface, Euler number, formation factor, tortuosity and permeability.

    The two faces normal to the axis are held at fixed potentials or pressures. The other sides
    are sealed and free-slip, and the pore walls are no-slip.

    \b
    Examples:
      jrecon properties rock.tif --pore 0 --voxel-size 5.345um
      jrecon properties electrode.tif --pore 0 --axis 2 --no-permeability --json
      jrecon properties rock_*.tif --pore 0 --axis all
    """
    from .._files.reading import existing

    paths = list(map(existing, image))
    first = reader(paths[0])
    pores = options.parse_pores(pore, first.values) or []

    from .. import physics
    from .._report import transport
    from .._targets.pooling import note_unlike

    found: list[list[Properties]] = []
    with progress_bar("solving", _PACE * first.labels.size * len(paths)) as progress:
        for done, path in enumerate(paths):
            sample = reader(path) if done else first
            note_unlike(first, sample, (str(paths[0]), str(path)))
            each = physics.properties(
                sample,
                pore=pores,
                progress=lambda share, done=done: progress((done + share) / len(paths)),
                **settings,
            )
            found.append(each if isinstance(each, list) else [each])
            for note in filter(None, (one.note for one in found[-1])):
                say(f"Note: {path}: {note}" if paths[1:] else f"Note: {note}")
    if len(paths) == 1 and isinstance(settings["axis"], int):
        ((one,),) = found
        if as_json:
            print_json(_as_json(one))
        else:
            click.echo("\n".join(f"{name:<20}{text}" for name, text in _as_rows(one).items()))
        return
    rows = list(map(transport.quantities, found))
    names = dict.fromkeys(name for row in rows for name in row)
    summary = {n: transport.spread([row[n] for row in rows if n in row]) for n in names}
    if as_json:
        pairs = zip(image, found, strict=True)
        results = [{"file": str(path), **_as_json(one)} for path, each in pairs for one in each]
        print_json({"results": results, "summary": summary})
        return
    for path, row in zip(image, rows, strict=True):
        lines = [[str(path), ""], *([name, f"{value:.4g}"] for name, value in row.items())]
        click.echo(transport.aligned(lines) + "\n")
    if paths[1:]:
        click.echo(transport.aligned(transport.cells(summary)))


def _as_json(found: "Properties") -> dict[str, Any]:
    report = {
        name: None if value == math.inf else value._asdict() if hasattr(value, "_asdict") else value
        for name, value in vars(found).items()
    }
    derived = ("permeability_m2", "permeability_md", "converged")
    return report | {name: getattr(found, name) for name in derived}


def _as_rows(found: "Properties") -> dict[str, str]:
    rows = {
        "axis": str(found.axis),
        "porosity": f"{found.porosity:.4f}",
        "connected porosity": f"{found.connected_porosity:.4f}",
        "specific surface": f"{found.specific_surface:.4g} per {found.length_unit}",
        "Euler number": str(found.euler_number),
        "formation factor": f"{found.formation_factor:.4g}",
        "tortuosity": f"{found.tortuosity:.4g}",
    }
    if found.permeability_md is not None:
        rows["permeability"] = f"{found.permeability_m2:.4g} m^2 = {found.permeability_md:.4g} mD"
    elif found.permeability is not None:
        rows["permeability"] = f"{found.permeability:.4g} voxel^2; for mD, give --voxel-size"
    for name, solve in (("conduction", found.conduction), ("flow", found.flow)):
        if solve is not None:
            ending = "converged" if solve.converged else "NOT converged"
            rows[f"{name} solve"] = f"{ending} after {solve.iterations} iterations"
    return rows
