"""`jrecon describe`."""

from pathlib import Path

import click

from ..errors import format_shape
from . import options
from .terminal import print_json


@click.command()
@click.argument("file", type=options.FILE)
@options.reading
@options.measuring
@options.forcing
@options.printing
@options.showing
@click.option("--periodic", is_flag=True, help="The image wraps round, as generated samples do.")
def describe(
    file: Path,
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
    """
    from ..image import require_phases

    options.check_plot(output, force)
    image = reader(file)
    require_phases(image)

    from ..curves import as_table, panel
    from ..measurement import pooled_value

    chosen = choice.build([image], image.shape, options.SHOWN_BY_DEFAULT)
    values = [pooled_value(descriptor, [image], periodic) for descriptor in chosen]
    panels = [panel(*pair, image.ndim, image.spacing) for pair in zip(chosen, values, strict=True)]
    if output is not None:
        from .. import plots

        plots.save(plots.descriptor_figure({file.name: image.labels}, panels), output)
    phases = list(zip(image.values.tolist(), image.fractions.tolist(), strict=True))
    if as_json:
        print_json(
            {
                "shape": image.shape,
                "spacing": image.spacing,
                "phases": [{"value": value, "fraction": fraction} for value, fraction in phases],
                "descriptors": {
                    d.name: value.tolist() for d, value in zip(chosen, values, strict=True)
                },
            }
        )
        return
    sizes = " x ".join(f"{size * 1e6:.4g}" for size in image.spacing or ())
    click.echo(f"shape    {format_shape(image.shape)}")
    click.echo(f"spacing  {sizes + ' um' if sizes else 'not known; give it with --voxel-size'}")
    for label, (value, fraction) in enumerate(phases):
        click.echo(f"phase {label}  value {value}, fraction {fraction:.6f}")
    for shown in panels:
        click.echo("\n" + as_table(shown))
