"""Make a solid one piece, joined through faces, with few changes."""

import numpy as np
from scipy import ndimage


def one_piece(solid: np.ndarray, free: np.ndarray, thickness: int = 3) -> np.ndarray:
    """Bridge each island to the largest piece or, if that takes more voxels, remove it.

    Only `free` voxels become solid. An island that no straight bridge can reach is removed.
    """
    pieces, main = _pieces(solid)
    if pieces.max() <= 1:
        return solid
    joined = solid.copy()
    for number, box in enumerate(ndimage.find_objects(pieces), 1):
        size = np.count_nonzero(pieces[box] == number)
        longest = size // thickness ** (solid.ndim - 1)
        if number == main or not longest:
            continue
        near = tuple(slice(max(s.start - longest - 1, 0), s.stop + longest + 1) for s in box)
        if not np.any(pieces[near] == main):
            continue
        away, nearest = ndimage.distance_transform_edt(pieces[near] != main, return_indices=True)  # pyright: ignore
        start = np.unravel_index(
            np.where(pieces[near] == number, away, np.inf).argmin(), away.shape
        )
        if away[start] - 1 <= longest:
            line = np.zeros(away.shape, bool)
            points = np.linspace(start, nearest[:, *start], 2 * int(away[start]) + 2)
            line[*np.rint(points).astype(int).T] = True
            joined[near] |= ndimage.maximum_filter(line, thickness) & free[near]
    pieces, main = _pieces(joined)
    return pieces == main


def _pieces(solid: np.ndarray) -> tuple[np.ndarray, int]:
    """The number of each voxel's piece, and that of the largest."""
    pieces = np.empty(solid.shape, np.int32)
    ndimage.label(solid, output=pieces)
    return pieces, 1 + int(np.bincount(pieces.ravel(), minlength=2)[1:].argmax())
