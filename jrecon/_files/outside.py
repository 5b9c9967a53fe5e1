"""What in an image is no material: transparent pixels, no-data values, bars and margins.

What the file marks is left out. What only looks foreign stays, with a note of the crop to use.
"""

import math
from collections.abc import Callable

import numpy as np

from .dataset import Notes, Window
from .raster import Raster, format_crop

_KEEP = "To keep them, give --keep-all (keep_all=True)."
_SENTINELS = (-99, -998, -999, -9999, -99999, -999999, -997799, -9966699, -32768)
_HUGE = 1e20
_LEAST_CHANGES = 6
"""Along a typical line. With fewer, a blank line is no surprise."""
_BLANK = 0.15
"""Of a typical line's changes."""
_THINNEST = 4


def marked(raster: Raster, nodata: float | None, notes: Notes) -> np.ndarray | None:
    """False where the file marks pixels as none of the material, if two values remain."""
    pixels, found = raster.pixels, []
    if raster.opaque is not None:
        found.append((raster.opaque, "are transparent"))
    if pixels.dtype.kind == "f" and not raster.colour:
        found.append((~np.isnan(pixels), "are NaN"))
    blank = None if raster.colour or nodata is not None else _blank_value(raster)
    if blank is not None:
        found.append((pixels != blank, f"have the value {blank:g}, which stands for no data"))
    valid = None
    for known, why in found:
        if not known.all() and len(rest := pixels[known]) and np.any(rest != rest[0]):
            notes.add(f"{1 - known.mean():.1%} of the pixels {why}. They are masked. {_KEEP}")
            valid = known if valid is None else valid & known
    return valid


def _blank_value(raster: Raster) -> float | None:
    """The stated one, or a customary one that lies far from all other values."""
    pixels = raster.pixels
    if raster.nodata is not None or pixels.dtype.kind not in "if":
        return raster.nodata
    low, high = float(np.fmin.reduce(pixels, None)), float(np.fmax.reduce(pixels, None))
    if low in _SENTINELS and not np.any((pixels > low) & (pixels < low / 10)):
        return low
    return next((value for value in (low, high) if _HUGE <= abs(value) < math.inf), None)


def above_bar(
    bar: int,
    extent: tuple[int, ...],
    window: Window,
    read: Callable[[Window], np.ndarray],
    notes: Notes,
) -> Window:
    """Without a microscope's info bar, which is looked for if its rows are not stated."""
    rows = extent[-2] - bar
    if not bar:
        first = (*(slice(0, 1) for _ in extent[:-2]), *(slice(0, side) for side in extent[-2:]))
        plane = read(first).reshape(*extent[-2:], -1)
        rows = _inside(_changes(plane, False).sum(1)).stop
    part = window[-2]
    if not part.start < rows < part.stop:
        return window
    notes.add(
        f"The last {extent[-2] - rows} rows are the microscope's info bar, and are left out. {_KEEP}"
    )
    return (*window[:-2], slice(part.start, rows), window[-1])


def note_foreign(raster: Raster, window: Window, notes: Notes) -> None:
    """A volume is judged by its middle slice. The `raster` is that `window` of its file."""
    plane = raster.pixels[len(raster.pixels) // 2] if len(raster.shape) == 3 else raster.pixels
    plane = plane.reshape(*raster.shape[-2:], -1)
    if min(plane.shape[:2]) < 32:
        return
    for find, what in (
        (_within_circle, "is blank outside a circle, as round a core"),
        (_within_margins, "seems to have a margin or an info bar"),
        (_beside_scale_bar, "seems to have a scale bar"),
    ):
        if (inside := find(plane, raster.lossy)) is not None:
            pairs = zip(window[-2:], inside, strict=True)
            crop = [slice(own.start + part.start, own.start + part.stop) for own, part in pairs]
            notes.add(
                f"The image {what}, which now counts as material. To leave that out, give --crop "
                f"{format_crop((*window[:-2], *crop))} (crop=), or a --mask."
            )
            return


def _changes(plane: np.ndarray, lossy: bool) -> np.ndarray:
    """True between neighbours in a row that differ."""
    if not lossy:
        return (plane[:, 1:] != plane[:, :-1]).any(-1)
    shades = plane.astype(np.float32)
    return (abs(np.diff(shades, axis=1)) > 0.03 * np.ptp(shades)).any(-1)


def _inside(changes: np.ndarray) -> slice:
    """The lines between bands at the ends that are mostly blank, and that set in at once."""
    count = len(changes)
    middle = changes[count * 3 // 8 : count - count * 3 // 8]
    typical = np.median(middle)
    blank, cuts = changes <= _BLANK * typical, []
    if typical < _LEAST_CHANGES or np.any(middle <= _BLANK * typical):
        return slice(0, count)
    for lines, busy in ((blank, changes), (blank[::-1], changes[::-1])):
        ends = np.flatnonzero(lines[: count * 3 // 8]) + 1
        end = int(ends[-1]) if len(ends) else 0
        sudden = busy[end : end + 2].max() > typical / 3
        cuts.append(end if end >= _THINNEST and lines[:end].mean() > 0.25 and sudden else 0)
    return slice(cuts[0], count - cuts[1])


def _within_margins(plane: np.ndarray, lossy: bool) -> Window | None:
    rows = _inside(_changes(plane, lossy).sum(1))
    columns = _inside(_changes(plane[rows].swapaxes(0, 1), lossy).sum(1))
    return (rows, columns) if plane[rows, columns].shape != plane.shape else None


def _within_circle(plane: np.ndarray, lossy: bool) -> Window | None:
    """A square in it. The circle is the one that the image's changes fill."""
    changes = _changes(plane, lossy)
    places = [np.flatnonzero(changes.any(1 - axis)) for axis in (0, 1)]
    if not changes.any() or np.median(changes[places[0]].sum(1)) < _LEAST_CHANGES:
        return None
    centre = np.array([(at[0] + at[-1] + 1) / 2 for at in places])
    radii = np.array([(at[-1] - at[0] + 1) / 2 for at in places])
    distances = np.hypot(*(np.argwhere(changes) + 0.5 - centre).T)
    if radii.min() < max(0.85 * radii.max(), 16) or distances.max() > 1.08 * radii.max():
        return None
    half = radii.min() / 2**0.5 - 1
    return tuple(slice(math.ceil(at - half), int(at + half)) for at in centre)


def _beside_scale_bar(plane: np.ndarray, lossy: bool) -> Window | None:
    """A bar is a run in several rows near an end, far longer than its value's in the middle."""
    height, width = plane.shape[:2]
    rows, starts = np.nonzero(np.pad(_changes(plane, lossy), [(0, 0), (1, 0)], constant_values=1))
    lengths = np.diff(rows * width + starts, append=height * width)
    middle = abs(rows - height / 2) < height / 4
    long = np.flatnonzero(~middle & (lengths >= max(20, width / 20)) & (lengths < 0.6 * width))
    runs = set(zip(rows[long].tolist(), starts[long].tolist(), lengths[long].tolist(), strict=True))
    bars = [run for run in runs if all((run[0] + n, *run[1:]) in runs for n in (1, 2))]
    if not bars or np.count_nonzero(middle) < _LEAST_CHANGES * height / 2:
        return None
    values = plane[rows[middle], starts[middle]]
    for row, start, length in sorted(bars, key=lambda run: (-run[2], -abs(run[0] - height / 2)))[
        :8
    ]:
        if length > 2 * lengths[middle][(values == plane[row, start]).all(-1)].max(initial=0):
            own = [at for at, *run in runs if run == [start, length] and abs(at - row) < height / 4]
            # Its label is beside it.
            gap = height // 16
            below = row > height / 2
            kept = slice(0, min(own) - gap) if below else slice(max(own) + 1 + gap, height)
            return kept, slice(0, width)
    return None
