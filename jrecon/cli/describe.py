"""`jrecon describe`."""

from pathlib import Path

import click

from .._base.errors import format_shape
from . import options
from .terminal import print_json

_ENDINGS = (*options.PLOTS, ".csv", ".json", ".npz")


@click.command()
@click.argument("image", type=options.FILE, metavar="FILE")
@click.option(
    "-o", "--output", type=options.FILE, help=f"{', '.join(_ENDINGS)}; the last saves a target."
)
@options.reading
@options.measuring
@options.forcing
@options.printing
@click.option("--periodic", is_flag=True, help="The image wraps round, as generated samples do.")
def describe(
    image: Path,
    choice: options.Choice,
    reader: options.Reader,
    output: Path | None,
    force: bool,
    periodic: bool,
    as_json: bool,
) -> None:
    """Print the shape, spacing, phases and descriptors of an image.

    \b
    Examples:
      jrecon describe slice.png --voxel-size 5.345um -o descriptors.png
      jrecon describe rock.tif --periodic --descriptors two-point-radial,pore-size --json
      jrecon describe slice.png -o target.npz
    """
    from .._base.image import require_phases

    options.check_output(output, _ENDINGS, force)
    name, found = image.name, reader(image)
    require_phases(found)

    from .._report.curves import as_table
    from .._targets.measurement import pooled_value
    from .export import export, listed

    chosen = choice.build([found], found.shape, options.SHOWN_BY_DEFAULT)
    values = [pooled_value(descriptor, [found], periodic) for descriptor in chosen]
    panels = [d.panel(v, found.ndim, found.spacing) for d, v in zip(chosen, values, strict=True)]
    phases = list(zip(found.values.tolist(), found.fractions.tolist(), strict=True))
    report = {
        "shape": found.shape,
        "spacing": found.spacing,
        "phases": [{"value": value, "fraction": fraction} for value, fraction in phases],
        "descriptors": {d.name: listed(d, value) for d, value in zip(chosen, values, strict=True)},
    }

    def figure() -> object:
        from .._report import plots

        return plots.descriptor_figure([(name, found.labels)], panels)

    if output is not None and output.suffix.lower() == ".npz":
        from .. import Auto, Target, save

        matched = choice.build([found], found.shape, Auto().default_descriptors)
        save(output, Target.measure(found, matched, periodic=periodic), force=force)
    elif output is not None:
        export(output, report, [(name, panels)], figure)
    if as_json:
        print_json(report)
        return
    sizes = " x ".join(f"{size * 1e6:.4g}" for size in found.spacing or ())
    click.echo(f"shape    {format_shape(found.shape)}")
    click.echo(f"spacing  {sizes + ' um' if sizes else 'not known; give it with --voxel-size'}")
    for label, (value, fraction) in enumerate(phases):
        click.echo(f"phase {label}  value {value}, fraction {fraction:.6f}")
    for shown in panels:
        click.echo("\n" + as_table(shown))
