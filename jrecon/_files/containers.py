"""Archives and compressed files, which are unpacked to a spare folder."""

import bz2
import gzip
import lzma
import shutil
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from .._base.errors import InputError
from .._base.memory import host_memory

WRAPPERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
ARCHIVES = (".zip", ".tar", ".tgz")


def unpack(path: Path, folder: Path, whole: bool) -> Path:
    """Returns the file or folder to read instead. If it is read `whole`, it must fit in memory."""
    free = shutil.disk_usage(folder).free
    room = (min(host_memory(), free) if whole else free) // 2
    for name, size, stream in _members(path):
        parts = [part for part in PurePosixPath(name.replace("\\", "/")).parts if part.strip("./")]
        target = folder.joinpath(*(part.replace(":", "_") for part in parts))
        target.parent.mkdir(parents=True, exist_ok=True)
        with stream, target.open("wb") as file:
            while size <= room and (piece := stream.read(1 << 24)):
                size, room = max(size - len(piece), 0), room - file.write(piece)
        if size > room:
            raise InputError(
                "Unpacked, it would fill the memory or the disk. Unpack it, and give --crop."
            )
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
