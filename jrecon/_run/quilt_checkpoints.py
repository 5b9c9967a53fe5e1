"""A patch synthesis that is under way, on disk."""

import contextlib
import os
import time
from pathlib import Path

from .._base.errors import InputError, check_non_negative
from .._design.quilt import Quilt
from .._files.archive import read_archive
from .checkpoints import Writer, is_usable

VERSION = 1
NAME = "patches.npz"
_KIND = "checkpoint of patches"


class QuiltCheckpoint:
    """It holds the image so far, and where each finished window came from."""

    def __init__(self, folder: str | os.PathLike[str], interval: float, digest: str) -> None:
        check_non_negative("checkpoint_interval", interval)
        self._writer, self._path = Writer(Path(folder)), Path(folder) / NAME
        self._interval, self._digest, self._stored = interval, digest, time.monotonic()

    def restore(self) -> Quilt | None:
        if not is_usable(self._path):
            return None
        contents, arrays = read_archive(self._path, {_KIND: VERSION})
        if contents["digest"] != self._digest:
            raise InputError(
                f"The checkpoint in {self._path.parent} is from other settings: its references, "
                "fields, shape, patches or key differ. Go back to those, or remove the folder."
            )
        return Quilt(*(arrays[name] for name in Quilt._fields))

    def store(self, made: Quilt, now: bool) -> None:
        if now or time.monotonic() - self._stored >= self._interval:
            self._writer.write(self._path, _KIND, VERSION, {"digest": self._digest}, made._asdict())
            self._stored = time.monotonic()


def remove(folder: str | os.PathLike[str]) -> None:
    with contextlib.suppress(OSError):
        (Path(folder) / NAME).unlink(missing_ok=True)
        Path(folder).rmdir()
