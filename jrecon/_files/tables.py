"""Tables of numbers in text, as people and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .limits import check_size

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|nan", re.IGNORECASE)
_LONGEST_HEADER = 200


class Table(NamedTuple):
    header: list[str]
    """The lines above the numbers."""
    delimiter: str
    values: np.ndarray
    """Shape (rows, columns)."""
    blocks: int
    """The number of equal parts between blank lines."""


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Windows-1252."""
    check_size([path.stat().st_size], 24)
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8").replace("\ufeff", "")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    split = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    while split and not split[-1].strip():
        split.pop()
    return [cell.strip() for cell in split]


def _without_remarks(found: list[str]) -> list[str]:
    """Text may follow two or more numbers."""
    while len(found) > 2 and not _NUMBER.fullmatch(found[-1]):
        found = found[:-1]
    return found


def read_table(path: Path, numbers_in_header: bool = False) -> Table:
    """Cells are split by semicolons, tabs, spaces or commas. A comma in a cell is a decimal one."""
    text = read_text(path).replace("\u2212", "-").rstrip("\x1a")
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t;,"\xa0')]
    while lines and lines[-1][1].lstrip().startswith("#"):
        lines.pop()
    if not lines:
        raise InputError("The file is empty. It should hold a table of numbers.")

    def numeric(line: str, delimiter: str) -> bool:
        found = _without_remarks(cells(line, delimiter))
        return bool(found) and all(map(_NUMBER.fullmatch, found))

    sample = [line for _, line in lines[-8:]]
    delimiter = max(
        ";\t, |", key=lambda d: sum(numeric(x, d) * min(len(cells(x, d)), 2) for x in sample)
    )
    top = [numeric(line, delimiter) for _, line in lines[:_LONGEST_HEADER]]
    if numbers_in_header:
        start = max((place + 1 for place, number in enumerate(top) if not number), default=0)
    else:
        # A title may be a number too, but not two lines of numbers in a row.
        pairs = zip(top, [*top[1:], True], strict=True)
        start = next((place for place, pair in enumerate(pairs) if all(pair)), len(lines))
    # A line above the numbers that is half numbers itself is a damaged row, and no heading.
    above = cells(lines[start - 1][1], delimiter) if 0 < start < len(lines) else []
    if len(above) == len(cells(lines[-1][1], delimiter)) > 1 and not numbers_in_header:
        start -= 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in above) >= len(above)
    body = [(number, line) for number, line in lines[start:] if not line.lstrip().startswith("#")]
    if not body:
        raise InputError(
            f"The file should hold a table of numbers; it starts {lines[0][1][:40]!r}."
        )
    rows, width = [], max(len(_without_remarks(cells(x, delimiter))) for _, x in body[:3])
    for number, line in body:
        found = _without_remarks(cells(line, delimiter))
        try:
            rows.append([float(cell.replace(",", ".")) for cell in found])
        except ValueError:
            found = []
        if len(found) != width:
            message = f"Each row must hold {width} numbers; line {number} is {line[:40]!r}."
            if delimiter == "," and len(found) > 0:
                message += (
                    " If commas mark decimals too, save it with semicolons between the columns."
                )
            raise InputError(message)
    breaks = np.flatnonzero(np.diff([number for number, _ in body]) > 1) + 1
    even = len(set(np.diff(np.r_[0, breaks, len(body)]))) == 1 and len(breaks) + 1 < len(body)
    header = [line for _, line in lines[:start]]
    return Table(header, delimiter, np.array(rows), len(breaks) + 1 if even else 1)
