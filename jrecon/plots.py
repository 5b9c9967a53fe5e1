"""Matplotlib figures. They are built without pyplot, so no window or global state is involved."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from .descriptors import two_point

_DEPTH = 0.35


def draw_labels(axes: Axes, labels: np.ndarray, title: str) -> None:
    """A 2D image as it is, or three faces of a volume."""
    style = {"cmap": "gray", "vmin": 0, "vmax": 1, "interpolation": "nearest"}
    shades = 0.1 + 0.82 * labels / max(int(labels.max()), 1)
    axes.set_title(title)
    axes.set_axis_off()
    if labels.ndim == 2:
        axes.imshow(shades, **style)
        return
    depth, height, width = labels.shape
    faces = [
        (shades[0], (1, 0, 0, 1)),
        (0.85 * shades[:, 0], (1, 0, _DEPTH, -_DEPTH)),
        (0.7 * shades[:, :, -1].T, (_DEPTH, -_DEPTH, 0, 1)),
    ]
    for (face, (a, b, c, d)), left in zip(faces, (0, 0, width), strict=True):
        placed = Affine2D.from_values(a, b, c, d, left, 0) + axes.transData
        axes.imshow(face, extent=(0, face.shape[1], face.shape[0], 0), transform=placed, **style)
    axes.set(xlim=(0, width + _DEPTH * depth), ylim=(height, -_DEPTH * depth))


def slice_to_volume(cut: np.ndarray, reference: np.ndarray, sample: np.ndarray) -> Figure:
    """A slice, the volume that it was cut from, its reconstruction, and the S2 of phase 0."""
    figure = Figure(figsize=(14, 3.8), layout="constrained")
    panels = figure.subplots(1, 4)
    draw_labels(panels[0], reference, "Reference volume (not given)")
    draw_labels(panels[1], cut, "One slice (the input)")
    draw_labels(panels[2], sample, "Reconstruction")
    max_lag = min(32, min(sample.shape) // 2)
    panels[3].plot(two_point(cut == 0, max_lag).mean(0), "o", mfc="none", label="slice")
    panels[3].plot(two_point(sample == 0, max_lag, True).mean(0), label="reconstruction")
    panels[3].set(title="Two-point correlation of the pores", xlabel="lag (voxels)", ylim=(0, None))
    panels[3].legend(frameon=False)
    return figure
