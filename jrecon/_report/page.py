"""A comparison or a reading as one HTML page that loads nothing. Names from users are escaped."""

import base64
import io
import json
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image as Pillow

from .._base.errors import format_shape
from .._base.image import Image
from .._files.reading import Reading
from .reading import colours

_LONGEST_SIDE = {2: 2048, 3: 256}


def page(
    images: Sequence[tuple[str, Image]],
    count: int,
    errors: Mapping[str, Mapping[str, float]],
    curves: Figure,
    convergence: Figure | None,
    transport: tuple[list[list[str]], Figure] | None,
    spread: str,
) -> str:
    """`images` are the reference and the first of `count` samples, each with its name.

    `spread` says what kind of spread those have.
    """
    template = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    rows = [
        _row(name, f"{error['max_error']:.2e}", f"{error['rms_error']:.2e}")
        for name, error in errors.items()
    ]
    fractions = [
        _row(name, format_shape(image.shape), ", ".join(f"{f:.4f}" for f in image.fractions))
        for name, image in images
    ]
    energies = "<p>None was recorded for these samples.</p>"
    if convergence is not None:
        energies = _figure(convergence, "The energy at each step")
    views = json.dumps([_view(name, image) for name, image in images])
    return Template(template).substitute(
        title=escape(images[0][0]),
        count=f"{count} samples" if count > 1 else "1 sample",
        errors="\n".join(rows),
        fractions="\n".join(fractions),
        curves=_figure(curves, "The descriptors") + f"<p>{escape(spread)}</p>" * (count > 1),
        convergence=energies,
        transport=_transport(*transport) if transport else "",
        views=views.replace("<", "\\u003c"),
    )


def reading_page(name: str, reading: Reading, figure: Figure) -> str:
    template = Path(__file__).with_name("reading.html").read_text(encoding="utf-8")
    image = reading.image
    phases = [
        f'<tr><td>{label}</td><td><span class="swatch" style="background: {to_hex(colour)}"></span>'
        f"</td><td>{image.values[label].tolist()}</td><td>{fraction:.4f}</td></tr>"
        for label, (colour, fraction) in enumerate(
            zip(colours(image), image.fractions, strict=True)
        )
    ]
    notes = "".join(f"<li>{escape(note)}</li>" for note in reading.notes)
    return Template(template).substitute(
        title=escape(name),
        phases="\n".join(phases),
        facts="\n".join(_row(*fact) for fact in reading.facts.items()),
        notes=f"<ul>{notes}</ul>" if notes else "<p>Nothing was left out, merged or assumed.</p>",
        figure=_figure(figure, "The image as it is stored and as it was read, and its descriptors"),
    )


def _transport(table: list[list[str]], connected: Figure) -> str:
    rows = "\n".join([_row(*table[0], tag="th"), *(_row(*row) for row in table[1:])])
    picture = _figure(connected, "The connected pores")
    return f"<h2>Connectivity and transport</h2>\n<table>\n{rows}\n</table>\n{picture}"


def _row(*cells: str, tag: str = "td") -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _address(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def _figure(figure: Figure, description: str) -> str:
    figure.savefig(png := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
    return f'<img class="figure" alt="{description}" src="{_address(png)}">'


def _view(name: str, image: Image) -> dict[str, object]:
    """The slices along axis 0 and, for a volume, its four other faces. Large images are thinned."""
    step = -(-max(image.shape) // _LONGEST_SIDE[image.ndim])
    labels = image.labels[(slice(None, None, step),) * image.ndim]
    palette = np.rint(255 * colours(image)).astype(np.uint8).tobytes()

    def picture(plane: np.ndarray) -> str:
        drawn = Pillow.fromarray(np.ascontiguousarray(plane))
        drawn.putpalette(palette)
        drawn.save(png := io.BytesIO(), "PNG")
        return _address(png)

    volume = labels.reshape(-1, *labels.shape[-2:])
    sides = (
        [volume.take(end, axis) for axis in (1, 2) for end in (0, -1)] if image.ndim == 3 else []
    )
    pictures = {"slices": list(map(picture, volume)), "sides": list(map(picture, sides))}
    return {"name": name, "shape": volume.shape, "step": step, **pictures}
