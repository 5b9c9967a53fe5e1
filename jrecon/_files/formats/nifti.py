"""NIfTI and Analyze, through nibabel. Axes stay in the order of the file's indices."""

import contextlib
import logging
from pathlib import Path
from typing import Any

import numpy as np

from .. import lazy
from ..dataset import Dataset, Hints, Window, steps_of
from ..limits import check_length


def read_nifti(path: Path, hints: Hints, stack: contextlib.ExitStack) -> list[Dataset]:
    import nibabel

    # It would print each field that it mends.
    logger = logging.getLogger("nibabel.global")
    stack.callback(logger.setLevel, logger.level)
    logger.setLevel(logging.CRITICAL + 1)
    image: Any = nibabel.load(path, mmap=False)
    stored, data = image.get_data_dtype(), Path(image.file_map["image"].filename)
    packing = lazy.DEFLATE if data.suffix.lower() == ".gz" else 1
    check_length(image.shape, stored.itemsize, packing * data.stat().st_size)
    unit = getattr(image.header, "get_xyzt_units", lambda: ["unknown"])()[0]
    steps = steps_of(image.header.get_zooms()[:3], "" if unit == "unknown" else unit)
    axes, samples = "xyztcqq"[: len(image.shape)], len(stored.names or ())

    def read(window: Window) -> np.ndarray:
        pixels = np.ascontiguousarray(image.dataobj[window[: len(axes)]])
        if not samples:
            return pixels
        return pixels.view(np.uint8).reshape(*pixels.shape, samples)[..., window[-1]]

    scaled = (image.dataobj.slope, image.dataobj.inter) != (1, 0)
    shape = (*image.shape, samples) if samples else image.shape
    pixels = lazy.Lazy(shape, "u1" if samples else "f8" if scaled else stored, read)
    steps += [None] * (len(shape) - len(steps))
    return [Dataset(pixels, axes + "s" * bool(samples), steps, usual_unit="mm")]
