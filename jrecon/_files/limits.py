"""Guards round the decoders: sizes, damaged files and missing packages."""

import contextlib
import importlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

from .._base.errors import InputError, format_shape
from .._base.memory import host_memory, require_memory

MAX_VOXELS = 4096**3


def check_size(shape: Sequence[int], itemsize: int, most_bytes: float = math.inf) -> None:
    """Refuse what a header claims, before any of it is allocated.

    `most_bytes` is what the file could hold if it is whole.
    """
    voxels = math.prod(map(int, shape))
    if voxels > MAX_VOXELS:
        raise InputError(
            f"An image may have up to 4096^3 voxels, and this one claims {format_shape(shape)}. "
            "Check that the file is whole, or split it."
        )
    if voxels * itemsize > most_bytes or min(shape, default=0) < 0:
        raise ValueError(f"it is too short for the {format_shape(shape)} voxels that it claims")
    require_memory(
        voxels * (itemsize + 2), host_memory(), "The image", "Crop it, or check the file."
    )


@contextlib.contextmanager
def decoding(source: object, what: str) -> Iterator[None]:
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:  # Decoders raise almost anything on a damaged file.
        raise InputError(
            f"{source} cannot be read as {what}: {str(error).strip().rstrip('.')}. Check that the "
            "file is whole and that its extension is right."
        ) from error


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs jrecon\'s `{extra}` extra. In a clone, run: pip install ".[{extra}]"'
        ) from None
