"""Messages, progress and pictures for a terminal. Only results go to standard output."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import click


def say(message: str) -> None:
    from tqdm import tqdm

    tqdm.write(message, file=sys.stderr)


def print_json(report: dict[str, Any]) -> None:
    click.echo(json.dumps(report, allow_nan=False))


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], object]]:
    """A function that takes the share done. Silent unless standard error is a terminal."""
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, at most {remaining} left"
    with tqdm(total=1000, desc=title, bar_format=layout, disable=None, leave=False) as bar:
        yield lambda share: bar.update(int(1000 * share) - bar.n)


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
