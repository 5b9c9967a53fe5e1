"""The counts of a crisp image in NumPy. For a small one they take less time than compiling."""

import numpy as np


def _padded(fields: np.ndarray, offsets: np.ndarray, periodic: bool, fill: int) -> np.ndarray:
    """Wide enough for each of `offsets` (n, ndim) either way."""
    widths = [(0, 0), *((reach, reach) for reach in np.abs(offsets).max(0).tolist())]
    return (
        np.pad(fields, widths, "wrap") if periodic else np.pad(fields, widths, constant_values=fill)
    )


def _shifted(padded: np.ndarray, offset: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    corner = (np.subtract(padded.shape[1:], shape) // 2 + offset).tolist()
    return padded[:, *(slice(at, at + side) for at, side in zip(corner, shape, strict=True))]


def pair_counts(fields: np.ndarray, offsets: np.ndarray, periodic: bool) -> np.ndarray:
    """As `counting.pair_counts`, of a stack of fields with itself."""
    flat = offsets.reshape(-1, offsets.shape[-1])
    padded, counts = _padded(fields, flat, periodic, False), []
    for offset in flat:
        moved = _shifted(padded, offset, fields.shape[1:])
        counts.append([[np.count_nonzero(here & there) for there in moved] for here in fields])
    return np.moveaxis(np.array(counts), 0, -1).reshape(
        len(fields), len(fields), *offsets.shape[:-1]
    )


def pattern_counts(
    fields: np.ndarray, mask: np.ndarray | None, corners: np.ndarray, periodic: bool
) -> np.ndarray:
    """Histograms (fields, sets, patterns) of the bits at `corners` (sets, bits, ndim)."""
    bins = 2 ** corners.shape[1]
    # An unknown voxel is -1, which makes the number of its pattern negative.
    marks = fields.astype(np.int16 if bins < 2**15 else np.int32)
    marks = marks if mask is None else np.where(mask, marks, -1)
    padded = _padded(marks, corners.reshape(-1, corners.shape[-1]), periodic, -1)
    counts = np.zeros((len(fields), len(corners), bins), np.int64)
    for place, offsets in enumerate(corners):
        codes = np.zeros_like(marks)
        for bit, offset in enumerate(offsets):
            codes |= _shifted(padded, offset, fields.shape[1:]) << bit
        for field, code in enumerate(np.maximum(codes, -1) + 1):
            counts[field, place] = np.bincount(code.ravel(), minlength=bins + 1)[1:]
    return counts
