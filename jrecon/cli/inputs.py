"""What `reconstruct` is given: images, maps of grains, saved targets, or stated sizes alone."""

import dataclasses
import functools
import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .._base.errors import InputError, output_shape
from . import options
from .choice import Choice

if TYPE_CHECKING:
    from .._targets.target import Target


class Planes(NamedTuple):
    """How several images, or one, stand in the material."""

    orthogonal: bool
    symmetry_axis: str | None
    fraction_tolerance: float | None
    depth: float | None = None
    """The depth of a voxel, where one slice stands for a volume whose voxels are not cubes."""


@dataclasses.dataclass
class Inputs:
    """They are read and checked, and not yet measured."""

    kind: str
    """The kind of the samples: "phases", "grey" or "grains"."""
    method: str
    shape: tuple[int, ...]
    values: Any
    """The pixel values of samples; None for grains."""
    spacing: tuple[float, ...] | None
    images: list[Any]
    target: "Target | None"
    choice: Choice
    weights: list[float] | None
    planes: Planes

    @classmethod
    def read(
        cls,
        files: tuple[Path, ...],
        reader: options.Reader,
        choice: Choice,
        weights: list[float] | None,
        planes: Planes,
        shape: tuple[int, ...] | None,
        method: str,
    ) -> "Inputs":
        import numpy as np

        from .._base.grey import as_references, is_grey
        from .._base.image import checked_spacing
        from .._grains.grain_map import are_grain_maps

        target = read_target(files, reader, shape, choice.max_lag, choice.model)
        normals = itertools.cycle(range(3) if planes.orthogonal else [0])
        images = [] if target else [reader.as_cut(file, next(normals)).image for file in files]
        if (grains := are_grain_maps(images)) or method == "polycrystal" or not files:
            method = "polycrystal" if grains and method == "auto" else method
            _check_unmeasured(files, grains, method, shape)
            choice.check_unused()
            if weights or planes.symmetry_axis or planes.fraction_tolerance is not None:
                raise InputError("Drop --weights, --symmetry-axis and --fraction-tolerance.")
        elif images:
            images = as_references(images)
        flat = images and images[0].ndim == 2 and not planes.orthogonal
        deep = planes.symmetry_axis or len(shape or ()) == 3
        if flat and deep and reader.depth and len(set(reader.spacing)) > 1:
            planes = planes._replace(depth=reader.depth)
        if planes.symmetry_axis and (target or planes.orthogonal):
            raise InputError("--symmetry-axis is for one slice, and not for three or for a target.")
        if planes.symmetry_axis or (planes.depth and not grains):
            from .._targets.slices import completed

            images = completed(images, planes.symmetry_axis, planes.depth)
            shape = shape or (images[0].shape[planes.symmetry_axis == "y"], *images[0].shape)
            planes = planes._replace(orthogonal=True)
        rest = images, target, choice, weights, planes
        if shape and not files:
            values = None if method == "polycrystal" else np.arange(2, dtype=np.uint8)
            spacing = checked_spacing(reader.spacing, len(shape))
            return cls(
                "grains" if values is None else "phases", method, shape, values, spacing, *rest
            )
        first = target or images[0]
        natural = (
            (images[-1].shape[0], *images[0].shape[-2:])
            if images and planes.orthogonal
            else first.shape
        )
        if shape is None and natural is None:
            raise InputError(f"{files[0]} was not measured on an image. Give --shape.")
        shape = output_shape(shape, natural, len(natural) if natural else first.ndim)
        spacing = tuple(reader.spacing) if planes.depth else first.spacing
        if planes.orthogonal and len(spacing or ()) == 2 and images[-1].spacing:
            spacing = images[-1].spacing[0], *images[0].spacing
        if grains:
            return cls("grains", method, shape, None, spacing, *rest)
        grey = is_grey(images) if target is None else target.fractions is None
        method = "learned" if grey and method == "auto" else method
        return cls("grey" if grey else "phases", method, shape, first.values, spacing, *rest)

    @property
    def depth(self) -> int:
        """The phases or the channels of a sample."""
        if self.values is None:
            return 1
        return self.values[0].size if self.kind == "grey" else len(self.values)

    @property
    def uneven_voxel(self) -> tuple[float, ...] | None:
        """The sides of a voxel that is no cube, where they reach the method through no image."""
        stated = not (self.images or self.target) or (self.kind == "grains" and self.planes.depth)
        return self.spacing if stated and len(set(self.spacing or ())) > 1 else None

    @property
    def voxel_bytes(self) -> int:
        return self.values[0].nbytes if self.kind == "grey" else 1

    def measured(self, solver: Any, shape: tuple[int, ...]) -> Any:
        """The reference for `reconstruct`, for samples or their parents of this shape."""
        from .._targets.target import Target
        from .._targets.thin import narrowed, thickened
        from ..methods.base import defaults_of, with_extra_terms

        choice, weights, images = self.choice, self.weights, self.images
        orthogonal, symmetry_axis, tolerance, depth = self.planes
        if self.target is not None:
            if choice.names or choice.strides or weights or orthogonal:
                raise InputError(
                    "The input is a target, with descriptors and weights of its own. Drop "
                    "--descriptors, --strides, --weights and --orthogonal."
                )
            return self.target
        if self.kind == "grains" or not images:
            return images or None
        by_default = not (choice.names or choice.max_lag or weights)
        roomy = thickened(shape) if by_default else shape
        chosen = choice.build(images, roomy, defaults_of(solver, images), orthogonal)
        if not (choice.names or weights):
            chosen, weights = with_extra_terms(solver, chosen, images, shape)
        measure = Target.from_slices if orthogonal else Target.measure
        if tolerance is not None:
            measure = functools.partial(measure, tolerance=tolerance)
        if symmetry_axis or depth:
            measure = functools.partial(
                Target.from_slices, symmetry_axis=symmetry_axis, depth=depth
            )
        target = measure(images[:1] if symmetry_axis or depth else images, chosen, weights=weights)
        return narrowed(target, shape) if by_default else target


def _check_unmeasured(files: Any, grains: bool, method: str, shape: Any) -> None:
    if files and grains != (method == "polycrystal"):
        raise InputError(
            f"The {method} method takes no map of grains. Leave --method out."
            if grains
            else "The polycrystal method takes EBSD maps, or grain numbers with --grain-map."
        )
    if not files and (method not in ("polycrystal", "particles") or shape is None):
        raise InputError(
            "reconstruct needs its input: an image, a map of grains or a target. Without one, give "
            "--shape, and --method particles or polycrystal with a --diameter."
        )


def read_target(
    files: tuple[Path, ...],
    reader: options.Reader,
    shape: tuple[int, ...] | None,
    lag: int | tuple[int, ...] | None,
    model: str | None = None,
) -> "Target | None":
    """The files merged, if they are saved targets or curves; None if they are images."""
    from .._files.archive import is_archive
    from .._files.formats.grids import is_curve

    kinds = [
        "target" if is_archive(file) else "curve" if is_curve(file, reader.variable) else None
        for file in files
    ]
    if not any(kinds):
        return None
    if not all(kinds):
        raise InputError("The inputs must be all images or all targets; these are mixed.")
    from .._base.image import checked_spacing
    from .._files.curves import read_two_point
    from .._files.stored import load
    from .._targets.target import Target
    from ..descriptors import PretrainedFeatures

    def one(file: Path, kind: str | None) -> Target:
        if kind == "curve":
            if isinstance(lag, tuple):
                raise InputError(f"{file} is one curve for all axes, so --max-lag is one number.")
            longest = lag or max(min(64, min(shape or [128]) // 2), 2)
            return read_two_point(
                file, spacing=reader.spacing, max_lag=longest, variable=reader.variable
            )
        target = load(file, [PretrainedFeatures(model)] if model else [])
        if not isinstance(target, Target) or lag:
            found = "has lags of its own; drop --max-lag" if lag else "holds a descriptor only"
            raise InputError(f"A saved input must be a whole target, and {file} {found}.")
        spacing = checked_spacing(reader.spacing, target.ndim) or target.spacing
        return dataclasses.replace(target, spacing=spacing)

    return functools.reduce(Target.merge, map(one, files, kinds))
