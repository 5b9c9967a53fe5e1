"""Measurements in the form that a file's extension names."""

import csv
import io
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._files.atomic import write_text
from ..descriptors import AbstractDescriptor, Panel

_FORMAT_VERSION = 1


def export(
    path: Path,
    report: dict[str, Any],
    panels: Sequence[tuple[str, Sequence[Panel]]],
    figure: Callable[[], Any],
    html: Callable[[], str] = str,
) -> None:
    match path.suffix.lower():
        case ".json":
            write_text(path, json.dumps({"version": _FORMAT_VERSION, **report}) + "\n")
        case ".csv":
            write_text(path, _as_csv(panels))
        case ".html":
            write_text(path, html())
        case _:
            from .._report import plots

            plots.save(figure(), path)


def listed(descriptor: AbstractDescriptor, value: np.ndarray) -> Any:
    """Nested lists, with null where a line is shorter than the longest."""
    return np.where(descriptor.used, value, np.array(None)).tolist()


def _as_csv(panels: Sequence[tuple[str, Sequence[Panel]]]) -> str:
    """One row per point of each curve."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["image", "descriptor", "curve", "quantity", "at", "value"])
    for name, some in panels:
        for title, xlabel, curves in some:
            for label, x, y in curves:
                texts = list(map(_as_text, (name, title, label, xlabel)))
                writer.writerows(
                    [*texts, *point] for point in zip(x.tolist(), y.tolist(), strict=True)
                )
    return text.getvalue()


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
