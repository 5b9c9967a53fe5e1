"""`jrecon compare`."""

from pathlib import Path

import click

from ..errors import InputError, output_shape
from . import options
from .terminal import print_json


@click.command()
@click.argument("reference", type=options.FILE)
@click.argument("samples", type=options.FILE, nargs=-1, required=True)
@options.reading
@options.measuring
@options.forcing
@options.printing
@options.showing
@click.option("--periodic", is_flag=True, help="The samples wrap round, as generated ones do.")
def compare(
    reference: Path,
    samples: tuple[Path, ...],
    choice: options.Choice,
    reader: options.Reader,
    output: Path | None,
    force: bool,
    periodic: bool,
    as_json: bool,
) -> None:
    """Set the descriptors of a reference beside the mean of one or more samples.

    \b
    Examples:
      jrecon compare slice.png rock.tif
      jrecon compare slice.png rock_*.tif --periodic --descriptors all -o comparison.png
    """
    from ..files import read
    from ..image import Image, as_images

    options.check_plot(output, force)
    original = reader(reference)

    def load(path: Path) -> Image:
        """Samples are read one at a time, so that an ensemble need not fit in memory."""
        return read(path).in_phases(original.values, str(path))

    first = load(samples[0])
    shape = output_shape(first.shape, None, original.ndim)

    import numpy as np

    from ..curves import as_table, panel
    from ..measurement import pooled_value
    from ..target import Target

    chosen = choice.build(as_images(original), shape, options.SHOWN_BY_DEFAULT)
    target = Target.measure(original, chosen)
    target = target.to_3d() if len(shape) == 3 else target
    means = [np.zeros_like(term.value) for term in target.terms]
    for index, path in enumerate(samples):
        sample = load(path) if index else first
        if sample.ndim != first.ndim:
            raise InputError(f"Samples must be all 2D or all 3D; {path} differs from {samples[0]}.")
        for mean, term in zip(means, target.terms, strict=True):
            mean += pooled_value(term.descriptor, [sample], periodic) / len(samples)

    report, wanted, found = {}, [], []
    for name, term, mean in zip((d.name for d in chosen), target.terms, means, strict=True):
        report[name] = {
            "max_error": float(np.abs(mean - term.value).max()),
            "rms_error": float(np.sqrt(np.mean((mean - term.value) ** 2))),
            "reference": term.value.tolist(),
            "samples": mean.tolist(),
        }
        wanted.append(panel(term.descriptor, term.value, target.ndim, target.spacing))
        found.append(panel(term.descriptor, mean, target.ndim, target.spacing))
    if output is not None:
        from .. import plots

        images = {f"Reference: {reference.name}": original.labels, samples[0].name: first.labels}
        plots.save(plots.descriptor_figure(images, wanted, found), output)
    if as_json:
        print_json({"count": len(samples), "descriptors": report})
        return
    for before, after in zip(wanted, found, strict=True):
        rows = [
            curve._replace(label=f"{curve.label}, {side}")
            for pair in zip(before.curves, after.curves, strict=True)
            for curve, side in zip(pair, ("reference", "samples"), strict=True)
        ]
        click.echo(as_table(before._replace(curves=rows)) + "\n")
    click.echo(f"{'error per voxel':<26}{'largest':>11}{'rms':>11}")
    for name, errors in report.items():
        click.echo(f"{name:<26}{errors['max_error']:>11.2e}{errors['rms_error']:>11.2e}")
