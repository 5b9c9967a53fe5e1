"""Images in text or in a sheet: rows of numbers, or one row per voxel with x running fastest."""

import contextlib
import math
import re
from pathlib import Path

import numpy as np

from ..._base.errors import InputError, format_shape
from .. import sides
from ..choices import choose
from ..dataset import Dataset, Hints, Step
from ..limits import check_size, decoding
from ..tables import Table, cells, parsed, text_of
from .raw import is_binary

_CURVES = (".csv", ".tsv", ".txt", ".dat", ".xlsx")
EXPORTED = "image,descriptor,curve,quantity,at,value"
"""The heading of the curves that `jrecon describe` writes."""
_COORDINATE = re.compile(
    r"(?:points:|n)?([xyzijk012])(?:[_ ]?(?:coord\w*|loc|pos))?\W*?(?:[(\[](.*)[)\]])?"
)


def read_grid(path: Path, hints: Hints, stack: contextlib.ExitStack) -> list[Dataset]:
    text, variable, remarks = text_of(path, hints.variable)
    hints, suffix = hints._replace(variable=variable), path.suffix.lower()
    if not hints.field and hints.raw_shape is None and _is_curve(text, suffix, unsure=False):
        raise InputError(
            "This is a curve, such as S2 against distance, and no image. jrecon reconstruct takes "
            "it as a target, and jrecon.read_two_point reads it."
        )
    table = _table(text, suffix)
    steps: list[Step | None] = []
    if _coordinates(table) or _is_gslib(table) or table.values.shape[1] == 1 or suffix == ".gslib":
        values, steps = _from_columns(table, hints, path.stem, remarks)
    elif hints.raw_shape is not None:
        values = table.values.reshape(sides.given_shape(table.values.size, hints.raw_shape))
    else:
        values = _from_rows(table, remarks)
    return [Dataset(_narrowed(values), "tzyx" * (values.ndim == 4), steps, remarks=remarks)]


def _table(text: str, suffix: str) -> Table:
    """Only in GSLIB may lines of numbers be a part of the heading."""
    with contextlib.suppress(*[InputError] * (suffix != ".gslib")):
        table = parsed(text, numbers_in_header=True)
        if suffix == ".gslib" or _is_gslib(table) or not table.header:
            return table
    return parsed(text)


def _is_gslib(table: Table) -> bool:
    """GSLIB files go by many extensions. A line with the number of its columns marks one."""
    columns = table.values.shape[1]
    return len(table.header) > columns and table.header[-columns - 1].split()[0] == str(columns)


def _names(table: Table) -> list[str]:
    columns = table.values.shape[1]
    names = [line.strip() for line in table.header[-columns:]]
    # A row of units may follow the headings, and columns of text the numbers.
    for line in table.header[-2:] if not _is_gslib(table) else ():
        split = (cells(line.lstrip("#% "), delimiter) for delimiter in (table.delimiter, " "))
        some = next((some[:columns] for some in split if len(some) >= columns), None)
        if some and (columns > 1 or line is table.header[-1]):
            names = some
            if sum(bool(_COORDINATE.fullmatch(name.lower())) for name in names) > 1:
                break
    return names if len(names) == columns else [str(number + 1) for number in range(columns)]


def _coordinates(table: Table) -> dict[int, str]:
    """The columns that place each row, in the order z, y, x, each with its unit."""
    found = [_COORDINATE.fullmatch(name.lower()) for name in _names(table)]
    found = [None if one and one[0].isdigit() else one for one in found]
    for letters in ("zyx", "kji", "210"):
        axes = {
            place: one[2] or ""
            for letter in letters
            for place, one in enumerate(found)
            if one and one[1] == letter
        }
        if len(axes) > 1:
            return axes
    # With no headings, the first columns are x, y and z if they run through a whole grid.
    rows, columns = table.values.shape
    counts = [len(np.unique(line)) for line in table.values.T[:3]] if 3 <= columns <= 8 else []
    for ndim in range(min(len(counts), columns - 1), 1, -1):
        points = table.values[:, :ndim]
        if (
            math.prod(counts[:ndim]) == rows > 4 * columns
            and len(np.unique(points, axis=0)) == rows
        ):
            return dict.fromkeys(reversed(range(ndim)), "")
    return {}


def _from_rows(table: Table, remarks: list[str]) -> np.ndarray:
    """Without the numbers that a data frame gives its columns and rows."""
    values = table.values
    # The corner may hold anything.
    rows, columns = (_counts(one[0, 1:], one[1:, 1:]) for one in (values, values.T))
    for counts, name in ((rows, "row"), (columns, "column")):
        if counts:
            remarks.append(f"The first {name} only counts, so it is left out as a heading.")
    if values.shape[1] <= 8 and len(values) > 25 * values.shape[1] and table.blocks == 1:
        remarks.append(
            f"The table is read as an image {values.shape[1]} pixels wide. If each row is a point, "
            "head its columns x, y, z and phase; if the rows are one list, give --raw-shape."
        )
    if table.blocks == 0:
        remarks.append("Blank lines part the rows unevenly, so they are read as one 2D image.")
    values = values[int(rows) :, int(columns) :]
    return values.reshape(1 if rows else max(table.blocks, 1), -1, values.shape[1])


def _counts(line: np.ndarray, others: np.ndarray) -> bool:
    """Whether it counts up from about 1, and the next line does not rise so."""
    if len(line) < 4 or not len(others) or line[0] not in (0, 1, 2):
        return False
    return bool(np.all(np.diff(line) == 1) and not np.all(np.diff(others[0]) == 1))


def _from_columns(
    table: Table, hints: Hints, name: str, remarks: list[str]
) -> tuple[np.ndarray, list[Step | None]]:
    names, axes = _names(table), _coordinates(table)
    data = [name for place, name in enumerate(names) if place not in axes and name]
    values = table.values[:, names.index(choose(data, hints.variable, "column of phases"))]
    if axes and not table.header:
        remarks.append(
            f"The first {len(axes)} columns are taken as {', '.join('xyz'[: len(axes)])}."
        )
    if axes:
        return _placed(values, table.values[:, list(axes)].T, list(axes.values()), remarks)
    if hints.raw_shape is not None:
        return values.reshape(sides.given_shape(len(values), hints.raw_shape)), []
    header, steps = list(table.header), []
    # GSLIB's own programs go on after the number of columns: sides, origin and steps.
    words = header[-len(names) - 1].split() if _is_gslib(table) else []
    if len(words) > 3 and all(word.isdigit() for word in words[:4]):
        header = [" ".join(words[1:4]), *header]
        with contextlib.suppress(ValueError):
            steps = [Step(float(word)) for word in words[7:10][::-1]]
    stated = [
        [int(side) for side in match if side]
        for line in header
        for match in re.findall(r"(?<![\d.])(\d+)[ \tx,]+(\d+)(?:[ \tx,]+(\d+))?(?![\d.])", line)
    ]
    stated = [one[::-1] for one in stated if math.prod(one) > 1]
    if fitting := [shape for shape in stated if math.prod(shape) == len(values)]:
        return values.reshape(fitting[0]), list(steps) if len(steps) == len(fitting[0]) else []
    if len(words) > 10 and words[10].isdigit() and stated:
        shape = int(words[10]), *stated[0]  # Its realisations follow one another.
        if math.prod(shape) == len(values):
            return values.reshape(shape), [None, *steps]
    if stated:
        raise InputError(
            f"The header states a grid of {' x '.join(map(str, stated[0][::-1]))}, but "
            f"{len(values)} values follow. Check that the file is whole, or give --raw-shape."
        )
    if named := [shape for shape in sides.named_shapes(name) if math.prod(shape) == len(values)]:
        shape = sides.smoothest(values, named[0])
        remarks += sides.order_note(shape)
    else:
        shape = sides.equal_sides(len(values), (3, 2))
        remarks.append(
            f"The file states no shape, so it is taken to be {format_shape(shape)}. "
            f"{sides.ASKING} if it is not."
        )
    return values.reshape(shape), []


def _placed(
    values: np.ndarray, places: np.ndarray, units: list[str], remarks: list[str]
) -> tuple[np.ndarray, list[Step | None]]:
    """Rows may come in any order. A point of the grid that has none is NaN."""
    indices, steps = [], []
    for line, unit in zip(places, units, strict=True):
        gaps = np.diff(np.unique(line))
        size = np.ptp(line) / np.rint(gaps / gaps.min()).sum() if len(gaps) else 1.0
        scaled = (line - line.min()) / size
        if not np.all(abs(scaled - np.rint(scaled)) < 0.1):
            raise InputError("The coordinates must lie on an evenly spaced grid, and do not.")
        indices.append(np.rint(scaled).astype(np.int64))
        steps.append(Step(float(f"{size:.6g}"), unit))
    shape = [int(line.max()) + 1 for line in indices]
    if len(np.unique(indices, axis=1).T) < len(values) or math.prod(shape) > 4 * len(values):
        raise InputError(
            f"Each point of a grid has one row, but {len(values)} rows repeat or leave out most "
            f"of the points of {format_shape(shape)}."
        )
    check_size(shape, 8)
    grid = np.full(shape, np.nan)
    grid[tuple(indices)] = values
    if grid.size > len(values):
        remarks.append(f"{grid.size - len(values)} points of the grid have no row. Is it whole?")
    return grid, steps


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Text has no types. Labels become bytes, so that any format can hold them."""
    small = np.all((values == np.floor(values)) & (values >= 0) & (values <= 255))
    return values.astype(np.uint8) if small else values


def is_curve(path: Path, variable: str | None = None) -> bool:
    """Whether a file is more like a curve than an image: few columns, and fractions."""
    if path.suffix.lower() not in _CURVES or not path.is_file():
        return False
    if path.suffix.lower() == ".dat" and is_binary(path):
        return False
    with decoding(path, "a table"):
        return _is_curve(text_of(path, variable)[0], path.suffix.lower(), unsure=True)


def _is_curve(text: str, suffix: str, unsure: bool) -> bool:
    """With `unsure`, a garbled table counts, so that the curve's reader says what is wrong."""
    if suffix not in _CURVES or text.startswith(EXPORTED):
        return suffix in _CURVES
    try:
        table = parsed(text)
    except InputError:
        return unsure and suffix in (".csv", ".tsv", ".xlsx") and text.count("\n") * 40 > len(text)
    values = table.values
    fractions = bool(np.any(values % 1 > 0))
    if _coordinates(table) or _is_gslib(table) or (values.shape[1] == 1 and not fractions):
        return False
    if values.shape[1] == 1:
        return bool(np.all(values <= min(1.02 * values[0, 0], 1)) or len(values) < 200)
    # Three or more columns are a curve only if the first rises.
    narrow = min(values.shape) <= 2 or (values.shape[1] <= 8 and np.all(np.diff(values[:, 0]) > 0))
    if not unsure:
        return bool(narrow and fractions)
    garbled = suffix == ".csv" and values.shape[1] <= 4
    return bool((narrow or garbled) and (len(np.unique(values)) > 4 or fractions))
