"""`jrecon describe`."""

from pathlib import Path
from typing import Any

import click

from ..errors import format_shape
from .options import FILE, build_descriptors, descriptors_option, json_option, max_lag_option
from .terminal import print_json


@click.command()
@click.argument("file", type=FILE)
@descriptors_option
@max_lag_option
@click.option("--periodic", is_flag=True, help="The image wraps round, as generated samples do.")
@json_option
def describe(
    file: Path, descriptors: list[str] | None, max_lag: int | None, periodic: bool, as_json: bool
) -> None:
    """Print the shape, spacing, phases and descriptors of an image.

    \b
    Examples:
      jrecon describe slice.png
      jrecon describe rock.tif --periodic --descriptors two-point-radial --json
    """
    from ..files import read
    from ..image import require_phases

    image = read(file)
    require_phases(image)

    from ..measurement import default_max_lag, pooled_value

    max_lag = max_lag or default_max_lag([image], image.shape)
    measured = {}
    for descriptor in build_descriptors(descriptors or ["two-point"], max_lag):
        value = pooled_value(descriptor, [image], periodic)
        measured[descriptor.name] = descriptor, value
    phases = zip(image.values.tolist(), image.fractions.tolist(), strict=True)
    report: dict[str, Any] = {
        "shape": list(image.shape),
        "spacing": image.spacing,
        "phases": [{"value": value, "fraction": fraction} for value, fraction in phases],
        "descriptors": {name: value.tolist() for name, (_, value) in measured.items()},
    }
    if as_json:
        print_json(report)
        return
    from .tables import tables

    spacing = " x ".join(f"{size * 1e6:.4g}" for size in image.spacing or ())
    click.echo(f"shape    {format_shape(image.shape)}")
    click.echo(f"spacing  {spacing + ' um' if spacing else 'not given in the file'}")
    for label, phase in enumerate(report["phases"]):
        click.echo(f"phase {label}  value {phase['value']}, fraction {phase['fraction']:.6f}")
    for descriptor, value in measured.values():
        click.echo("\n" + tables(descriptor, value, image))
