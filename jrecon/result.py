"""What a reconstruction returns."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .image import Image
from .target import Target


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """Samples, and how each was reached.

    Attributes:
        samples: `uint8` labels, shape (count, *shape).
        energy: the energy at the start and after each step, shape (count, steps + 1). A chain
            that stopped early repeats its last value. A direct method has no columns.
        proposals: the running number of proposals evaluated, with the shape of `energy`.
        stop_reason: per sample, "tolerance", "stall", "budget", or "direct" for no iteration.
        target: what was matched, in the dimension of the samples.
    """

    samples: np.ndarray
    energy: np.ndarray
    proposals: np.ndarray
    stop_reason: tuple[str, ...]
    target: Target

    def image(self, index: int = 0) -> Image:
        """One sample with the reference's pixel values and spacing, ready for `jrecon.write`."""
        return Image(self.samples[index], self.target.values, self.target.spacing)


def stack_histories(rows: Sequence[np.ndarray]) -> np.ndarray:
    length = max(len(row) for row in rows)
    return np.stack([np.pad(row, (0, length - len(row)), mode="edge") for row in rows])
