"""`jrecon describe`."""

import math
from pathlib import Path
from typing import Any

import click

from .._base.errors import format_shape, warn
from . import options
from .claims import keep_inputs
from .terminal import print_json

_ENDINGS = (".html", *options.PLOTS, ".csv", ".json", ".npz")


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

    Each fraction comes with the range that the whole material's is in, with 90% confidence.

    A page or a plot also shows how it was read: what was cropped or masked, and the threshold.

    \b
    Examples:
      jrecon describe slice.png --voxel-size 5.345um -o descriptors.png
      jrecon describe rock.tif --periodic --descriptors two-point-radial,pore-size --json
      jrecon describe scan.tif --denoise median --threshold otsu -o page.html
      jrecon describe slice.png -o target.npz
    """
    from .._base.image import require_phases

    options.check_output(output, _ENDINGS, force)
    reading = reader.examine(image)
    name, found = image.name, reading.image
    require_phases(found)

    from .._files.dataset import Hints
    from .._report.curves import as_table
    from .._targets.measurement import pooled_value
    from .._targets.trend import trend_note
    from ..descriptors.representativity import of_labels
    from .export import export, listed

    if trend := None if periodic else trend_note([found]):
        warn(trend)
    chosen = choice.build([found], found.shape, options.SHOWN_BY_DEFAULT)
    values = [pooled_value(descriptor, [found], periodic) for descriptor in chosen]
    panels = [d.panel(v, found.ndim, found.spacing) for d, v in zip(chosen, values, strict=True)]
    colours = [None] * len(found.values) if found.colours is None else found.colours.tolist()
    phases = list(zip(found.values.tolist(), found.fractions.tolist(), colours, strict=True))
    intervals = [of_labels([found], [label]).interval for label in range(len(phases))]
    # The width goes as one over the root of the size.
    halving = [math.ceil(side * 4 ** (1 / found.ndim)) for side in found.shape]
    report = {
        "shape": found.shape,
        "spacing": found.spacing,
        "phases": [
            {"value": value, "fraction": fraction} | ({"colour": colour} if colour else {})
            for value, fraction, colour in phases
        ],
        "intervals": {"fractions": list(map(list, intervals)), "shape_to_halve": halving},
        "notes": [*reading.notes, *([trend] if trend else [])],
        "descriptors": {d.name: listed(d, value) for d, value in zip(chosen, values, strict=True)},
    }

    def figure() -> Any:
        from .._files.reading import uncropped
        from .._report.reading import figure

        hints = Hints(**{k: v for k, v in reader._asdict().items() if k in Hints._fields})
        return figure(name, reading, uncropped(image, hints, reading.raster), panels)

    def html() -> str:
        from .._report.page import reading_page

        return reading_page(name, reading, figure())

    if output is not None and output.suffix.lower() == ".npz":
        from .. import Auto, Target, save
        from ..methods.base import with_extra_terms

        matched = choice.build([found], found.shape, Auto().default_descriptors)
        weights = None
        if not choice.names:
            # A target may be used for a volume, so it gets no term that suits 2D samples alone.
            volume = (max(found.shape),) * 3
            matched, weights = with_extra_terms(Auto(), matched, [found], volume)
        measured = Target.measure(found, matched, weights=weights, periodic=periodic)
        keep_inputs(output)
        save(output, measured, force=force)
    elif output is not None:
        export(output, report, [(name, panels)], figure, html)
    if as_json:
        print_json(report)
        return
    for fact, text in reading.facts.items():
        click.echo(f"{fact:<9}{text}")
    for label, (value, fraction, colour) in enumerate(phases):
        shown = f", displayed as {colour}" if colour else ""
        click.echo(f"phase {label}  value {value}, fraction {fraction:.6f}{shown}")
    ranges = (f"{low:.3g} to {high:.3g} for phase {n}" for n, (low, high) in enumerate(intervals))
    click.echo(
        f"\nWith 90% confidence, the material's own fraction is {', '.join(ranges)}.\nAn image of "
        f"{format_shape(halving)}, or four such as this, would halve those intervals."
    )
    for shown in panels:
        click.echo("\n" + as_table(shown))
