"""Images in text: rows of numbers, or GSLIB's one row per voxel with x running fastest."""

import math
import re
from pathlib import Path

import numpy as np

from .._base.errors import InputError
from .limits import decoding
from .raster import Hints, Raster, choose
from .raw import inferred_shape
from .tables import Table, read_table


def read_grid(path: Path, hints: Hints) -> Raster:
    # GSLIB files go by many extensions. What marks one is a line with the number of its columns.
    table = read_table(path, numbers_in_header=True)
    columns = table.values.shape[1]
    counted = len(table.header) > columns and table.header[-columns - 1].split()[0] == str(columns)
    if counted or columns == 1 or path.suffix.lower() == ".gslib":
        return Raster(_narrowed(_from_columns(table, hints)))
    values = read_table(path).values if table.header else table.values
    if hints.raw_shape is not None:
        return Raster(_narrowed(values.reshape(inferred_shape(values.size, hints, ()))))
    return Raster(_narrowed(values.reshape(table.blocks, -1, values.shape[1])))


def _from_columns(table: Table, hints: Hints) -> np.ndarray:
    rows, columns = table.values.shape
    names = [line.strip() for line in table.header[-columns:]]
    if table.header and len(table.header[-1].split()) == columns:
        names = table.header[-1].split()
    names = names if len(names) == columns else [str(number + 1) for number in range(columns)]
    axes = [names.index(n) for axis in "zyx" for n in names if n.lower() == axis and columns > 2]
    data = [name for place, name in enumerate(names) if place not in axes]
    values = table.values[:, names.index(choose(data, hints.variable, "variable"))]
    if axes:
        places = table.values[:, axes].T
        return values[np.lexsort(places[::-1])].reshape([len(set(line)) for line in places])
    stated = [
        [int(side) for side in match if side]
        for line in table.header
        for match in re.findall(r"(?<![\d.])(\d+)[ \tx,]+(\d+)(?:[ \tx,]+(\d+))?(?![\d.])", line)
    ]
    stated = [sides for sides in stated if math.prod(sides) > 1]
    fitting = [sides[::-1] for sides in stated if math.prod(sides) == rows]
    if hints.raw_shape is None and stated and not fitting:
        raise InputError(
            f"The header states a grid of {' x '.join(map(str, stated[0]))}, but {rows} values "
            "follow. Check that the file is whole, or give --raw-shape."
        )
    given = hints.raw_shape is not None or not fitting
    return values.reshape(inferred_shape(rows, hints, (3, 2)) if given else fitting[0])


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Text has no types. Labels become bytes, so that any format can hold them."""
    small = np.all((values == np.floor(values)) & (values >= 0) & (values <= 255))
    return values.astype(np.uint8) if small else values


def is_curve(path: Path) -> bool:
    """Whether a text file is more like a curve than an image: few columns, and fractions."""
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".dat") or not path.is_file():
        return False
    try:
        with decoding(path, "a table"):
            values = read_table(path).values
    except InputError:
        return path.suffix.lower() in (".csv", ".tsv")
    # Three or more columns are a curve only if the first rises; else they may be GSLIB's x, y, z.
    narrow = min(values.shape) <= 2 or (values.shape[1] <= 8 and np.all(np.diff(values[:, 0]) > 0))
    garbled = path.suffix.lower() == ".csv" and values.shape[1] <= 4
    return bool((narrow or garbled) and (len(np.unique(values)) > 4 or np.any(values % 1 > 0)))
