"""Files that appear whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from .._base.errors import InputError

_PAUSES = 0.05, 0.2, 0.5, 1.0
_PASSING = {errno.EBUSY, errno.ESTALE, errno.EAGAIN, errno.EIO}


def check_destination(path: Path, force: bool, folder: bool = False) -> None:
    """With `folder`, it is one that may be replaced."""
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it, or write elsewhere.")
    if path.is_dir() and not folder:
        raise InputError(f"The output must be a file, but {path} is a folder. Add a file name.")
    if path.exists() and not force:
        raise InputError(
            f"{path} exists already. Choose another name, or replace it with --force (force=True)."
        )
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} is not writable. Write elsewhere.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A temporary file beside `path` that takes its name if the block ends without an error."""
    temporary = _beside(path)
    try:
        with temporary.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _renamed(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        _remove(temporary)


@contextlib.contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """As `replacing`, for a format that is a folder. An old one is moved aside at the last."""
    temporary, old = _beside(path), _beside(path)
    try:
        yield temporary
        if path.exists():
            _renamed(path, old)
        _renamed(temporary, path)
    finally:
        if old.exists() and not path.exists():
            old.replace(path)
        _remove(temporary)
        _remove(old)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def check_folder(path: Path) -> None:
    """The folder is there, or can be made."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} must be a folder, but is a file. Choose another name.")
    check_destination((path if path.exists() else path.parent) / ".jrecon", force=True)


def remove_partial(folder: Path, paths: Iterable[Path]) -> None:
    """Remove the temporary files that a killed process left while it wrote any of `paths`."""
    tags = set(map(_tag, paths))
    for partial in folder.glob(".jrecon-*-*.part"):
        if partial.name.split("-")[1] in tags:
            _remove(partial)


def retried(action: Callable[[], object]) -> None:
    """A virus scanner on Windows, or a slow NFS server, may hold a file for a moment."""
    for pause in _PAUSES:
        try:
            action()
            return
        except OSError as error:
            if not (isinstance(error, PermissionError) or error.errno in _PASSING):
                raise
        time.sleep(pause)
    action()


def _renamed(old: Path, new: Path) -> None:
    retried(lambda: old.replace(new))


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _beside(path: Path) -> Path:
    return path.with_name(f".jrecon-{_tag(path)}-{secrets.token_hex(6)}.part")


def _tag(path: Path) -> str:
    return f"{zlib.crc32(os.fsencode(path.name)):08x}"
