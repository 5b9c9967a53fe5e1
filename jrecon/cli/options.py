"""Options that several commands share, and the names of descriptors on the command line."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError, check_choice, checked_shape

if TYPE_CHECKING:
    from ..descriptors.base import AbstractDescriptor

DESCRIPTORS: dict[str, tuple[str, dict[str, Any]]] = {
    "volume-fraction": ("VolumeFraction", {}),
    "two-point": ("TwoPoint", {}),
    "two-point-diagonals": ("TwoPoint", {"directions": "diagonals"}),
    "two-point-radial": ("TwoPoint", {"directions": "radial"}),
    "two-point-map": ("TwoPoint", {"directions": "map"}),
}
"""The class and settings behind each name."""

FILE = click.Path(path_type=Path)


def parse_shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\s*[0-9]+(\s*[xX,\u00d7]\s*[0-9]+)*\s*", text):
        raise InputError(f"A shape is written like 256x256 or 128x128x128; got {text!r}.")
    return checked_shape([int(side) for side in re.findall(r"[0-9]+", text)])


def parse_descriptors(text: str) -> list[str]:
    names = list(dict.fromkeys(name.strip() for name in text.split(",")))
    for name in names:
        check_choice("A descriptor", name, DESCRIPTORS)
    return names


def build_descriptors(names: Sequence[str], max_lag: int) -> list["AbstractDescriptor"]:
    from .. import descriptors

    built = []
    for name in names:
        class_name, settings = DESCRIPTORS[name]
        kind = getattr(descriptors, class_name)
        reach = {"max_lag": max_lag} if "max_lag" in kind.__dataclass_fields__ else {}
        built.append(kind(**settings, **reach))
    return built


descriptors_option = click.option(
    "--descriptors",
    type=parse_descriptors,
    metavar="NAMES",
    help=f"Comma-separated, from: {', '.join(DESCRIPTORS)}.",
)
max_lag_option = click.option(
    "--max-lag",
    type=click.IntRange(1),
    help="Longest lag in voxels. [default: from the correlation length; 32 or more if it fits]",
)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object on standard output."
)
