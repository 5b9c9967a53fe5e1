"""DICOM files and series, through pydicom. Lengths are in millimetres."""

import collections
import contextlib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import InputError
from .. import lazy
from ..dataset import Dataset, Hints, Step, Window, inverted, steps_of
from ..limits import decoding
from ..series import natural

_SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")


class _Frame(NamedTuple):
    path: Path
    header: Any
    number: int

    def get(self, *names: str) -> Any:
        """The first that is stated: for this frame, for all of the file, or in the file itself."""
        own = self.header.get("PerFrameFunctionalGroupsSequence", [])[self.number :][:1]
        groups = [*own, *self.header.get("SharedFunctionalGroupsSequence", [])]
        owners = [item for group in groups for part in group if part.VR == "SQ" for item in part]
        found = (owner.get(name) for name in names for owner in [*owners, self.header])
        return next((value for value in found if value is not None), None)


def is_dicom(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" and path.suffix.lower() not in (".tif", ".tiff")
    return False


def read_file(path: Path, hints: Hints, stack: contextlib.ExitStack) -> list[Dataset]:
    return read_series([path])


def read_series(paths: list[Path]) -> list[Dataset]:
    import pydicom

    groups, left = collections.defaultdict(list), []
    for path in sorted(paths, key=natural):
        if len(paths) > 1 and path.suffix.lower() != ".dcm" and not is_dicom(path):
            left.append(path.name)
            continue
        with decoding(path.name, "DICOM"), _quietly():
            header = pydicom.dcmread(path, stop_before_pixels=True)
            if "DirectoryRecordSequence" in header or header.get("Modality") in ("SR", "PR"):
                continue
            kind = header.Rows, header.Columns, header.get("SamplesPerPixel", 1)
            frames = [
                _Frame(path, header, n) for n in range(int(header.get("NumberOfFrames") or 1))
            ]
        groups[kind, header.get("SeriesInstanceUID")] += frames
    # Programs that write one slice at a time give each a series of its own.
    if all(len(frames) == 1 for frames in groups.values()):
        apart, groups = groups, collections.defaultdict(list)
        for (kind, _), frames in apart.items():
            groups[kind, None] += frames
    remarks = [f"Left out, as they are not DICOM: {', '.join(left[:8])}."] if left else []
    with _quietly():
        return [_volume(frames, kind, list(remarks)) for (kind, _), frames in groups.items()]


def _quietly() -> contextlib.AbstractContextManager[Any]:
    """pydicom warns of each value that bends the standard, as most scanners' do."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


def _volume(frames: list[_Frame], plane: tuple[int, ...], remarks: list[str]) -> Dataset:
    from pydicom.pixels.utils import pixel_array

    name = frames[0].path.name
    frames, depth = _in_order(frames, remarks)
    first = frames[0]
    scales = [
        (float(f.get("RescaleSlope") or 1), float(f.get("RescaleIntercept") or 0)) for f in frames
    ]
    scaled = set(scales) != {(1, 0)}
    bits = max(int(first.header.BitsAllocated), 8)
    stored = f"{'i' if first.get('PixelRepresentation') else 'u'}{bits // 8}"

    def layer(index: int, window: Window) -> np.ndarray:
        frame, (slope, intercept) = frames[index], scales[index]
        with decoding(frame.path.name, "DICOM"), _quietly():
            pixels = pixel_array(frame.path, index=frame.number)
        pixels = pixels.reshape(plane)[window]
        return slope * pixels + intercept if scaled else pixels

    sizes = [tuple(map(float, frame.get(*_SPACINGS) or ())) for frame in frames]
    if not all(len(one) == len(sizes[0]) and np.allclose(one, sizes[0], 1e-3, 0) for one in sizes):
        raise InputError("Slices must have one pixel size, and these state several.")
    # A step of 1 is what programs write where they know none.
    unit = "" if {*sizes[0], depth or 1} == {1} else "mm"
    steps = [Step(depth, unit) if depth else None, *(steps_of(sizes[0], unit) or [None] * 2), None]
    shape = len(frames), *plane
    return Dataset(
        lazy.stacked(shape, 1, "f4" if scaled else stored, layer),
        "zyxs",
        steps,
        name,
        len(frames),
        lossy=first.get("LossyImageCompression") == "01",
        palette=inverted if first.get("PhotometricInterpretation") == "MONOCHROME1" else None,
        nodata=None if scaled else first.get("PixelPaddingValue") or None,
        remarks=remarks,
    )


def _in_order(frames: list[_Frame], remarks: list[str]) -> tuple[list[_Frame], float | None]:
    """By position, or else by number, or else by name; and the distance between them."""
    places = [frame.get("ImagePositionPatient") for frame in frames]
    if len(frames) > 1 and all(places):
        directions = frames[0].get("ImageOrientationPatient") or [1, 0, 0, 0, 1, 0]
        across, down = np.array(directions, float).reshape(2, 3)
        depths = (np.array(places) @ np.cross(across, down)).astype(float)
        steps = np.diff(np.sort(depths))
        if steps.min() > 0:
            if steps.max() > 1.1 * steps.min():
                remarks.append(
                    f"The slices lie from {steps.min():g} to {steps.max():g} mm apart. They are "
                    "read as evenly spaced. Is one missing?"
                )
            return [frames[n] for n in np.argsort(depths)], float(f"{np.median(steps):.6g}")
        if steps.max() > 0:
            raise InputError(
                "Several slices of the series lie at one position, as in a series over time. Put "
                "those of one volume in a folder of their own."
            )
    numbers = [frame.header.get("InstanceNumber") for frame in frames]
    if None not in numbers:
        frames = [frames[n] for n in np.argsort(numbers, kind="stable")]
    depth = frames[0].get("SpacingBetweenSlices", "SliceThickness")
    return frames, abs(float(depth)) if depth else None
