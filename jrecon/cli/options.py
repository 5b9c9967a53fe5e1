"""Options that several commands share, and the names of descriptors on the command line."""

import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from ..errors import InputError, check_choice, checked_shape

if TYPE_CHECKING:
    from ..image import Image

DESCRIPTORS: dict[str, tuple[str, dict[str, Any]]] = {
    "volume-fraction": ("VolumeFraction", {}),
    "two-point": ("TwoPoint", {}),
    "two-point-diagonals": ("TwoPoint", {"directions": "diagonals"}),
    "two-point-radial": ("TwoPoint", {"directions": "radial"}),
    "two-point-map": ("TwoPoint", {"directions": "map"}),
    "lineal-path": ("LinealPath", {}),
    "lineal-path-diagonals": ("LinealPath", {"directions": "diagonals"}),
    "chord-length": ("ChordLength", {}),
    "chord-length-diagonals": ("ChordLength", {"directions": "diagonals"}),
    "patterns": ("Patterns", {}),
    "patterns-diagonals": ("Patterns", {"directions": "diagonals"}),
    "pore-size": ("PoreSize", {}),
    "three-point": ("ThreePoint", {}),
    "two-point-cluster": ("TwoPointCluster", {}),
    "minkowski": ("Minkowski", {}),
}
"""The class and settings behind each name."""

SHOWN_BY_DEFAULT = ("two-point", "lineal-path", "chord-length", "minkowski")
FILE = click.Path(path_type=Path)

Reader = Callable[[Path], "Image"]
_Command = Callable[..., None]
_METRES = {"nm": 1e-9, "um": 1e-6, "\u00b5m": 1e-6, "\u03bcm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1}
_PLOTS = (".png", ".pdf", ".svg")


class Choice(NamedTuple):
    """The descriptors that the options ask for."""

    names: Sequence[str] | None
    max_lag: int | None
    strides: Sequence[int] | None

    def build(
        self,
        images: Sequence["Image"],
        shape: tuple[int, ...],
        default: Sequence[str] | Callable[[int], list[Any]],
    ) -> list[Any]:
        """Settings that the user gave are kept as they are; the others are made to fit."""
        from .. import descriptors
        from ..descriptors.lags import check_reach
        from ..measurement import default_max_lag

        names = self.names or default
        if self.strides and (callable(names) or not any("patterns" in name for name in names)):
            raise InputError("--strides belongs to patterns. Add them to --descriptors.")
        max_lag = self.max_lag or default_max_lag(images, shape)
        shortest = min((image.shape for image in images), key=min)
        if callable(names):
            check_reach(max_lag, shortest)
            return [descriptor.within(min(shortest) - 1) for descriptor in names(max_lag)]
        reach = max(min(*shape, *shortest) - 2, 1)
        built = []
        for name in names:
            class_name, settings = DESCRIPTORS[name]
            kind = getattr(descriptors, class_name)
            given = {"max_lag": self.max_lag, "strides": self.strides}
            given = {k: v for k, v in given.items() if v and k in kind.__dataclass_fields__}
            if "max_lag" in kind.__dataclass_fields__:
                settings = {**settings, "max_lag": max_lag}
            descriptor = kind(**settings | given)
            built.append(descriptor if given else descriptor.within(reach))
        return built


def parse_shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\s*[0-9]+(\s*[xX,\u00d7]\s*[0-9]+)*\s*", text):
        raise InputError(f"A shape is written like 256x256 or 128x128x128; got {text!r}.")
    return checked_shape([int(side) for side in re.findall(r"[0-9]+", text)])


def number_list(kind: type) -> Callable[[str], list[Any]]:
    def parse(text: str) -> list[Any]:
        try:
            return [kind(part) for part in text.split(",")]
        except ValueError:
            raise InputError(f"Give numbers joined by commas, as in 1,2,4; got {text!r}.") from None

    return parse


def _parse_descriptors(text: str) -> list[str]:
    if text == "all":
        return [name for name, (_, settings) in DESCRIPTORS.items() if not settings]
    names = list(dict.fromkeys(name.strip() for name in text.split(",")))
    for name in names:
        check_choice("A descriptor", name, DESCRIPTORS)
    return names


def _parse_voxel_size(text: str) -> float | list[float]:
    number = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    match = re.fullmatch(rf"({number}(?:x{number})*)\s*({'|'.join(_METRES)})", text.strip())
    if match is None:
        raise InputError(
            f"A voxel size ends in nm, um, mm, cm or m, as in 5.345um or 2x1x1um; got {text!r}."
        )
    sizes = [float(size) * _METRES[match[2]] for size in match[1].split("x")]
    return sizes if len(sizes) > 1 else sizes[0]


def reading(command: _Command) -> _Command:
    """Adds the options that say how to read an image, passed on as `reader`."""

    @click.option(
        "--voxel-size", "spacing", type=_parse_voxel_size, metavar="5um", help="Or ZxYxXum."
    )
    @functools.wraps(command)
    def wrapped(spacing: Any, **others: Any) -> None:
        def reader(path: Path) -> "Image":
            from ..files import read

            return read(path, spacing=spacing)

        command(reader=reader, **others)

    return wrapped


def measuring(command: _Command) -> _Command:
    """Adds the options that say what to measure, passed on as `choice`."""

    @click.option(
        "--descriptors",
        type=_parse_descriptors,
        metavar="NAMES",
        help=f"Joined by commas, from: {', '.join(DESCRIPTORS)}. Or 'all', for one of each kind.",
    )
    @click.option(
        "--max-lag",
        type=click.IntRange(1),
        help="Longest lag in voxels. [default: from the correlation length; 32 or more if it fits]",
    )
    @click.option("--strides", type=number_list(int), metavar="1,2,4", help="Of the patterns.")
    @functools.wraps(command)
    def wrapped(descriptors: Any, max_lag: Any, strides: Any, **others: Any) -> None:
        command(choice=Choice(descriptors, max_lag, strides), **others)

    return wrapped


forcing = click.option("--force", is_flag=True, help="Replace existing files.")
printing = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object on standard output."
)
showing = click.option("-o", "--output", type=FILE, help=f"Plot to a file: {', '.join(_PLOTS)}.")


def check_plot(path: Path | None, force: bool) -> None:
    from ..files.atomic import check_destination

    if path is not None:
        check_choice("The extension of a plot", path.suffix.lower(), _PLOTS)
        check_destination(path, force)
