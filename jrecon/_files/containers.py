"""Folders of slices, and archives and compressed files, which are unpacked to a spare folder."""

import bz2
import collections
import gzip
import lzma
import re
import shutil
import tarfile
import zipfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from .._base.errors import InputError, format_shape, warn
from .._base.memory import host_memory
from .limits import check_size
from .raster import Raster

WRAPPERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
ARCHIVES = (".zip", ".tar", ".tgz")
_NOTES = (".txt", ".csv", ".dat", ".out")
"""Extensions that are slices only where there is nothing else."""
_HEADERS = (".mhd", ".nhdr")


def unpack(path: Path, folder: Path) -> Path:
    """Returns the file or folder to read instead."""
    room = min(host_memory(), shutil.disk_usage(folder).free) // 2
    for name, size, stream in _members(path):
        parts = [part for part in PurePosixPath(name.replace("\\", "/")).parts if part.strip("./")]
        target = folder.joinpath(*(part.replace(":", "_") for part in parts))
        target.parent.mkdir(parents=True, exist_ok=True)
        with stream, target.open("wb") as file:
            while size <= room and (piece := stream.read(1 << 24)):
                size, room = max(size - len(piece), 0), room - file.write(piece)
        if size > room:
            raise InputError("Unpacked, it would fill the memory or the disk. Crop or split it.")
    return folder / path.stem if _is_wrapped(path) else folder


def _is_wrapped(path: Path) -> bool:
    return path.suffix.lower() in WRAPPERS and not path.stem.lower().endswith(".tar")


def _members(path: Path) -> Iterator[tuple[str, int, IO[bytes]]]:
    """The name, stated size and contents of each ordinary file."""
    if _is_wrapped(path):
        yield path.stem, 0, WRAPPERS[path.suffix.lower()](path)
    elif path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                if not entry.is_dir():
                    yield entry.filename, entry.file_size, archive.open(entry)
    else:
        with tarfile.open(path) as bundle:
            for member in bundle:
                if member.isfile() and (stream := bundle.extractfile(member)):
                    yield member.name, member.size, stream


def slices_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The largest series of files, in natural order. Subfolders count if the top has none."""
    for pattern in ("*", "**/*"):
        files = [
            path
            for path in sorted(folder.glob(pattern))
            if path.is_file()
            and path.suffix.lower() in suffixes
            and not any(p.startswith((".", "__MACOSX")) for p in path.relative_to(folder).parts)
        ]
        images = [path for path in files if path.suffix.lower() not in _NOTES]
        if images:
            break
    files = [path for path in files if path.suffix.lower() in _HEADERS] or images or files
    if not files:
        raise InputError(f"There is no image in it. Slices end in one of {', '.join(suffixes)}.")
    kinds = _largest(files, lambda path: (path.parent, path.suffix.lower().replace("tiff", "tif")))
    series = _largest(kinds, lambda path: re.sub(r"\d+", "#", path.stem.lower()))
    series = series if len(series) > 1 else kinds
    if others := sorted(path.name for path in set(files) - set(series)):
        warn(f"Left out, as no part of the series of {series[0].name}: {', '.join(others[:5])}.")
    series.sort(key=lambda path: [part.zfill(20) for part in re.split(r"(\d+)", path.stem.lower())])
    numbers = [int(found[-1]) for path in series if (found := re.findall(r"\d+", path.stem))]
    if len(steps := np.diff(numbers)) and steps.min() == 1 < steps.max() and np.median(steps) == 1:
        warn(f"The slices' numbers skip after {numbers[np.argmax(steps > 1)]}. Is one missing?")
    return series


def _largest(files: list[Path], kind: Callable[[Path], object]) -> list[Path]:
    groups = collections.defaultdict(list)
    for path in files:
        groups[kind(path)].append(path)
    return max(groups.values(), key=len)


def stacked(paths: list[Path], load: Callable[[Path], Raster]) -> Raster:
    first = load(paths[0])
    if len(paths) == 1:
        return first
    check_size((len(paths), *first.pixels.shape), 2 * first.pixels.itemsize)
    rasters = [first]
    for path in paths[1:]:
        rasters.append(load(path))
        if rasters[-1].shape != first.shape or len(first.shape) != 2:
            raise InputError(
                f"Slices must be 2D and of one size; {paths[0].name} is "
                f"{format_shape(first.shape)} and {path.name} is "
                f"{format_shape(rasters[-1].shape)}. Move the odd file away."
            )
    colour = any(raster.colour for raster in rasters)
    layers = [r.pixels if r.colour == colour else np.dstack([r.pixels] * 3) for r in rasters]
    spacing = None
    if first.spacing is not None:
        spacing = first.spacing[:1] + first.spacing
        warn("The slices state no distance between them, so it is taken to be their pixel size.")
    return Raster(np.stack(layers), colour, spacing, first.lossy)
