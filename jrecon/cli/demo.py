"""`jrecon demo`."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

from .._base.errors import InputError
from .options import FILE, seeding
from .progress import progress_bar
from .terminal import say, sketch


@click.command()
@click.option("-o", "--output", type=FILE, help="A new or empty folder. [default: jrecon-demo]")
@click.option(
    "--size",
    type=click.IntRange(40, 256),
    default=96,
    show_default=True,
    help="The side of the volume, in voxels.",
)
@seeding
def demo(output: Path | None, size: int, seed: int) -> None:
    """Rebuild a generated sandstone from one slice, and show both side by side.

    \b
    Examples:
      jrecon demo
      jrecon demo --size 64 -o first-try
    """
    began = time.monotonic()
    folder = _fresh_folder(output)

    import jax
    import numpy as np

    from ..synthetic import sandstone

    say("Generating a sandstone and cutting one slice.")
    rock_key, sample_key = jax.random.split(jax.random.key(seed))
    wide = max(4 * size // 3, 96)
    # The rock is generated while the rest is imported, which takes about as long.
    with ThreadPoolExecutor(1) as pool:
        rock = pool.submit(sandstone, (size, wide, wide), radius=6, key=rock_key)
        from .. import ChordLength, Image, LinealPath, TwoPoint, compare, reconstruct, write
        from .._files.atomic import write_text
        from .._report import plots
    slab = rock.result()
    reference, cut = slab[:, :size, :size], slab[size // 2]
    say(f"Reconstructing {size}x{size}x{size} voxels from that slice alone.")
    with progress_bar("auto", guess=8 + 2e-6 * size**3) as progress:
        result = reconstruct(cut, reference.shape, key=sample_key, progress=progress)
    (sample,) = result.samples

    grey = np.array([0, 255], np.uint8)
    files = {"slice.png": cut, "reference.tif": reference, "reconstruction.tif": sample}
    for name, labels in files.items():
        write(folder / name, Image(labels, grey))
    plots.save(plots.slice_to_volume(cut, reference, sample), folder / "comparison.png")
    # These descriptors are counted on the host, and so need no compiling.
    curves = [kind(max_lag=min(size // 2, 32)) for kind in (TwoPoint, LinealPath, ChordLength)]
    names = ["One slice of a sandstone", "Reconstruction"]
    found = compare(cut, result, curves, periodic=True, names=names)
    write_text(folder / "report.html", found.html())

    step = -(-size // 38)
    views = {"reference": reference, "reconstruction": sample}
    click.echo(sketch({k: (v[size // 2, ::step, ::step] == 0).tolist() for k, v in views.items()}))
    click.echo(
        f"Porosity: slice {np.mean(cut == 0):.4f}, reconstruction {np.mean(sample == 0):.4f}."
    )
    click.echo(f"Done in {time.monotonic() - began:.0f} s. Open {folder / 'report.html'}")


def _fresh_folder(wanted: Path | None) -> Path:
    if wanted is None:
        names = (Path("jrecon-demo" + (f"-{n}" if n > 1 else "")) for n in itertools.count(1))
        wanted = next(name for name in names if not name.exists())
    if wanted.exists() and (not wanted.is_dir() or any(wanted.iterdir())):
        raise InputError(f"The demo needs a new or empty folder, and {wanted} is neither.")
    wanted.mkdir(parents=True, exist_ok=True)
    return wanted
