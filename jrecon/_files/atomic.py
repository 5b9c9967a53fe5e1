"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from .._base.errors import InputError


def check_destination(path: Path, force: bool) -> None:
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it, or write elsewhere.")
    if path.is_dir():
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
    temporary = path.with_name(f".jrecon-{_tag(path)}-{secrets.token_hex(6)}.part")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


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
            partial.unlink(missing_ok=True)


def _tag(path: Path) -> str:
    return f"{zlib.crc32(os.fsencode(path.name)):08x}"
