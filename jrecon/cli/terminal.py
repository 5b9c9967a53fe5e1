"""Messages and pictures for a terminal. Only results go to standard output."""

import json
import sys
from collections.abc import Sequence
from typing import Any

import click


def say(message: str) -> None:
    from tqdm import tqdm

    tqdm.write(message, file=sys.stderr)


def print_json(report: dict[str, Any]) -> None:
    click.echo(json.dumps(report, allow_nan=False))


def sketch(panels: dict[str, Sequence[Sequence[bool]]]) -> str:
    """Two-phase images side by side, two pixels to a character."""
    encoding = (sys.stdout.encoding or "").lower()
    glyphs = " ▀▄█" if encoding.startswith("utf") else " '.#"
    columns = []
    for title, rows in panels.items():
        lines = [
            "".join(glyphs[top + 2 * bottom] for top, bottom in zip(upper, lower, strict=True))
            for upper, lower in zip(rows[::2], rows[1::2], strict=False)
        ]
        columns.append([title.ljust(len(lines[0])), *lines])
    return "\n".join(" | ".join(parts) for parts in zip(*columns, strict=True))
