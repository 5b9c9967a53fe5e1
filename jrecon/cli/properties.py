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

_START_UP, _PACE = 8, 3e-6
"""A first guess at a run: seconds, and seconds per voxel."""


@click.command()
@click.argument("image", type=options.FILE, metavar="FILE")
@click.option(
    "--pore",
    required=True,
    multiple=True,
    metavar="VALUE",
    help="The pixel value of the pores, or their colour as R,G,B. Repeat it for several.",
)
@click.option(
    "--axis", type=int, default=0, show_default=True, help="In array order: 0 is z in 3D."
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
    image: Path, pore: tuple[str, ...], reader: options.Reader, as_json: bool, **settings: Any
) -> None:
    """Print porosity, surface, Euler number, formation factor, tortuosity and permeability.

    The two faces normal to the axis are held at fixed potentials or pressures. The other sides
    are sealed and free-slip, and the pore walls are no-slip.

    \b
    Examples:
      jrecon properties rock.tif --pore 0 --voxel-size 5.345um
      jrecon properties electrode.tif --pore 0 --axis 2 --no-permeability --json
    """
    sample = reader(image)
    values = [options.parse_value("--pore", text, sample.values.ndim == 2) for text in pore]

    from .. import physics

    with progress_bar("solving", _START_UP + _PACE * sample.labels.size) as progress:
        found = physics.properties(sample, pore=values, progress=progress, **settings)
    if found.note:
        say(f"Note: {found.note}")
    if as_json:
        print_json(_as_json(found))
    else:
        click.echo("\n".join(f"{name:<20}{text}" for name, text in _as_rows(found).items()))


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
