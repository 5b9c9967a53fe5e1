"""Avizo and Amira fields on a uniform lattice: in text, or raw, run-length coded or deflated."""

import contextlib
import math
import re
from collections.abc import Generator
from pathlib import Path

import numpy as np

from ..._base.units import NUMBER
from .. import lazy
from ..dataset import Dataset, Hints, Palette, Step, looked_up, with_colours
from ..limits import check_size
from ..tables import decoded

_LONGEST_HEADER = 1 << 23
_TYPES = {"byte": "u1", "sbyte": "i1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8", "int64": "i8", "uint64": "u8"}
_FIELD = re.compile(
    r"(?m)^\s*(\w+)\s*\{\s*(\w+)(?:\[(\d+)\])?\s+(\w+)\s*\}\s*=?\s*@(\d+)(?:\((\w+),\s*(\d+)\))?"
)
_MARK = re.compile(rb"\s*@(\d+)[ \t\r]*\n")
_PACKING = {"HxZip": lazy.DEFLATE, "HxByteRLE": 64}
_LITERAL = 128


def read_amira(path: Path, hints: Hints, stack: contextlib.ExitStack) -> list[Dataset]:
    file = stack.enter_context(path.open("rb"))
    head = file.read(_LONGEST_HEADER)
    start = re.search(rb"\n@\d+[ \t\r]*\n", head)
    if start is None or not re.match(rb"#\s*(AmiraMesh|Avizo)", head):
        raise ValueError("it has no header that starts with # AmiraMesh or # Avizo, or no data")
    header, place = decoded(head[: start.start()]), start.start()
    lattice = re.search(r"(?m)^\s*define\s+Lattice\s+(\d+)\s+(\d+)\s+(\d+)", header)
    if lattice is None or re.search(r'CoordType\s+"(?!uniform)', header):
        raise ValueError("it holds no uniform lattice")
    sides, form = tuple(map(int, lattice.groups()[::-1])), header.partition("\n")[0].upper()
    fields, found = {int(match[5]): match for match in _FIELD.finditer(header)}, []
    for _ in fields:
        file.seek(place)
        if not (mark := _MARK.match(file.read(256))) or int(mark[1]) not in fields:
            raise ValueError("it ends before its voxels do")
        owner, kind, count, name, _, codec, packed = fields[int(mark[1])].groups()
        if owner != "Lattice" or kind not in _TYPES or codec not in (None, *_PACKING):
            raise ValueError(f"a field of {kind} on {owner}, coded by {codec}, is not known")
        dtype = np.dtype(("<" if "LITTLE" in form else ">") + _TYPES[kind])
        shape, place = (*sides, int(count or 1)), place + mark.end()
        if "ASCII" in form:
            pixels, length = _in_text(path, place, shape, dtype)
        else:
            length = int(packed) if codec else math.prod(shape) * dtype.itemsize
            pixels = _in_binary(path, place, length, codec, shape, dtype)
        place += length
        labels = name == "Labels"
        dataset = Dataset(pixels, "zyxc", _steps(header, sides), name, 1 if labels else None)
        found.append(with_colours(dataset._replace(palette=_palette(header) if labels else None)))
    return found


def _in_text(
    path: Path, place: int, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[np.ndarray, int]:
    check_size(shape, 1, path.stat().st_size)
    check_size([path.stat().st_size], 24)
    text = path.read_bytes()[place:].partition(b"@")[0]
    if len(words := text.split()) != math.prod(shape):
        raise ValueError(f"it should have {math.prod(shape)} values, and has {len(words)}")
    return np.array(words, dtype).reshape(shape), len(text)


def _in_binary(
    path: Path, place: int, length: int, codec: str | None, shape: tuple[int, ...], dtype: np.dtype
) -> lazy.Lazy:
    if codec is None:
        return lazy.in_file(path, place, shape, dtype)
    if place + length > path.stat().st_size:
        raise ValueError("it ends before its voxels do")

    def opener() -> lazy.Pieces:
        return lazy.Pieces(
            lazy.inflated(path, place) if codec == "HxZip" else _runs(path, place, length)
        )

    return lazy.sequential(opener, shape, dtype, _PACKING[codec] * length)


def _runs(path: Path, place: int, length: int) -> Generator[bytes, None, None]:
    """A count up to 127 repeats the next byte. A higher one, less 128, says how many follow."""
    with lazy.at(path, place) as file:
        data = b""
        while length and (more := file.read(min(length, 1 << 18))):
            data, length, at, parts = data + more, length - len(more), 0, []
            while at < len(data):
                count = data[at]
                end = at + 1 + (count - _LITERAL if count >= _LITERAL else 1)
                if end > len(data):
                    break
                parts.append(data[at + 1 : end] * (1 if count >= _LITERAL else count))
                at = end
            data = data[at:]
            yield b"".join(parts)


def _steps(header: str, sides: tuple[int, ...]) -> list[Step | None]:
    """The bounding box runs from the centre of the first voxel to that of the last."""
    box = re.search(r"\bBoundingBox" + rf"\s+([-+]?{NUMBER})" * 6, header)
    unit = re.search(r'Units\s*\{\s*Coordinates\s+"([^"]*)"', header)
    if box is None:
        return []
    lengths = np.diff(np.array(box.groups(), float).reshape(3, 2))[::-1, 0]
    sizes = [length / max(side - 1, 1) for length, side in zip(lengths, sides, strict=True)]
    return [*(Step(float(f"{size:.6g}"), unit[1] if unit else "") for size in sizes), None]


def _palette(header: str) -> Palette | None:
    """A label is the place of its material in the list. Those with no colour are black."""
    materials = re.search(r"\bMaterials\s*\{((?:\s*[^\s{}]+\s*\{[^{}]*\})+)", header)
    bodies = re.findall(r"\{([^{}]*)\}", materials[1]) if materials else []
    found = [re.search(r"\bColor" + rf'[\s"]+({NUMBER})' * 3, body) for body in bodies]
    if not any(found):
        return None
    shares = np.array([one.groups() if one else (0, 0, 0) for one in found], float)
    return looked_up(np.rint(255 * shares.clip(0, 1)).astype(np.uint8))
