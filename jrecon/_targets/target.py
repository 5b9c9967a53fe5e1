"""What a reconstruction should match: descriptors, their wanted values, and weights."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.errors import InputError, warn
from .._base.image import MAX_PHASES, Image, Images, as_images, checked_spacing
from ..descriptors import TwoPoint
from ..descriptors.base import Descriptor, Slice, one_hot
from .measurement import Source, common_spacing, pooled_fractions, pooled_value
from .slices import anisotropy, check_agreement, volume_spacing
from .terms import Term, Weights, bind_all, blend, broadcast, make_terms, value_shape

_MERGE_TOLERANCE = 0.05


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """The statistics wanted of a sample. Build one with the class methods.

    Attributes:
        terms: each descriptor with its value and weight.
        fractions: the fraction of each phase.
        values: the pixel value of each phase, for writing samples.
        ndim: 2 or 3.
        spacing: voxel size per axis in metres, or None.
        shape: the shape of the reference, where there was one. It is the default for samples.
        source: the images that were measured, if any. Hierarchies measure them at each scale.
    """

    terms: tuple[Term, ...]
    fractions: np.ndarray
    values: np.ndarray
    ndim: int = dataclasses.field(metadata={"static": True})
    spacing: tuple[float, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    shape: tuple[int, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    source: Source | None = dataclasses.field(default=None, repr=False, metadata={"static": True})

    @classmethod
    def measure(
        cls,
        reference: Images,
        descriptors: Sequence[Descriptor],
        *,
        weights: Weights = None,
        periodic: bool = False,
    ) -> "Target":
        """Measure one image or volume, or a list of them whose counts are pooled.

        `weights` has one entry per descriptor: a number, or an array that broadcasts against
        the descriptor's value. It multiplies the default weights, which balance the terms.
        """
        images = as_images(reference)
        fractions = pooled_fractions(images)
        bound = bind_all(descriptors, fractions)
        values = [pooled_value(descriptor, images, periodic) for descriptor in bound]
        first, source = images[0], Source(tuple(images), False, periodic, tuple(bound))
        terms = make_terms(bound, values, weights)
        return cls(
            terms, fractions, first.values, first.ndim, common_spacing(images), first.shape, source
        )

    @classmethod
    def from_slices(
        cls,
        slices: Sequence[Image | ArrayLike],
        descriptors: Sequence[Descriptor],
        *,
        weights: Weights = None,
        tolerance: float = 0.25,
    ) -> "Target":
        """A 3D target from slices normal to axes 0, 1 and 2, with axes (y, x), (z, x), (z, y).

        Each two share an axis. They are refused if their fractions, or their density of
        interfaces along that axis, differ by more than the share `tolerance` and by more than
        the scatter within the slices explains.
        """
        images = as_images(slices)
        check_agreement(images, tolerance)
        fractions = pooled_fractions(images)
        source = Source(tuple(images), True, False, tuple(bind_all(descriptors, fractions)))
        lifted = [source.measure(descriptor, 3) for descriptor in source.descriptors]
        terms = make_terms([pair[0] for pair in lifted], [pair[1] for pair in lifted], weights)
        shape = (images[1].shape[0], *images[0].shape)
        return cls(terms, fractions, images[0].values, 3, volume_spacing(images), shape, source)

    @classmethod
    def from_values(
        cls,
        descriptors: Sequence[Descriptor],
        values: Sequence[ArrayLike],
        *,
        fractions: ArrayLike,
        ndim: int,
        weights: Weights = None,
        spacing: float | Sequence[float] | None = None,
    ) -> "Target":
        """A target from plain arrays, one per descriptor.

        Each broadcasts to its descriptor's shape, so that one S2 curve serves all axes.
        """
        shares = _checked_fractions(fractions)
        _check_ndim(ndim)
        bound = bind_all(descriptors, shares)
        if len(values) != len(bound):
            raise InputError(f"Give one array per descriptor: {len(bound)}, not {len(values)}.")
        arrays = [
            broadcast(value, value_shape(descriptor, len(shares), ndim), descriptor, "value")
            for descriptor, value in zip(bound, values, strict=True)
        ]
        for descriptor, array in zip(bound, arrays, strict=True):
            descriptor.check_value(array, shares, ndim)
        pixels = np.arange(len(shares), dtype=np.uint8)
        return cls(
            make_terms(bound, arrays, weights), shares, pixels, ndim, checked_spacing(spacing, ndim)
        )

    @classmethod
    def from_formula(
        cls,
        two_point: Callable[..., ArrayLike],
        *,
        ndim: int,
        descriptors: Sequence[TwoPoint] | None = None,
        isotropic: bool = True,
        spacing: float | Sequence[float] | None = None,
    ) -> "Target":
        """A two-phase target from a formula for the S2 of phase 1, whose fraction is S2(0).

        The formula gets an array of distances in voxels or, if not `isotropic`, one array per
        component of the lag. By default it is sampled to lag 32 along axes and diagonals.

        >>> debye = Target.from_formula(lambda r: 0.09 + 0.21 * np.exp(-r / 4), ndim=3)
        >>> debye.fractions.round(2).tolist()
        [0.7, 0.3]
        """
        _check_ndim(ndim)

        def at(lags: np.ndarray) -> np.ndarray:
            parts = [np.linalg.norm(lags, axis=-1)] if isotropic else np.moveaxis(lags, -1, 0)
            return np.asarray(two_point(*(np.asarray(part, float) for part in parts)), float)

        fraction = float(at(np.zeros((1, ndim))).ravel()[0])
        if not 0 < fraction < 1:
            raise InputError(
                f"S2(0) is the phase fraction, between 0 and 1; the formula gives {fraction:g}. "
                "For a normalised autocorrelation R and fraction p, use p**2 + p * (1 - p) * R."
            )
        if descriptors is None:
            descriptors = [TwoPoint(), TwoPoint(directions="diagonals")]
        bound, values = [], []
        for descriptor in descriptors:
            if not isinstance(descriptor, TwoPoint) or descriptor.phases not in (None, (1,)):
                raise InputError(f"A formula gives TwoPoint of phase 1 only; got {descriptor!r}.")
            lags, used = descriptor.lag_vectors(ndim)
            bound.append(dataclasses.replace(descriptor, phases=(1,)))
            values.append(np.sum(at(lags) * used, -1) / used.sum(-1))
        fractions = [1 - fraction, fraction]
        return cls.from_values(bound, values, fractions=fractions, ndim=ndim, spacing=spacing)

    def to_3d(self) -> "Target":
        """The target of an isotropic volume whose slices have this 2D target."""
        if self.ndim == 3:
            return self
        if self.spacing is not None and not np.isclose(*self.spacing, rtol=1e-3, atol=0):
            raise InputError(
                f"An isotropic volume needs a slice with square pixels; its spacing is "
                f"{self.spacing} m. Resample the slice, or give three orthogonal slices."
            )
        stretch = max(
            anisotropy(term.descriptor, term.value, self.fractions) for term in self.terms
        )
        if stretch > 1.5:
            warn(
                f"The slice is {stretch:.1f} times longer-ranged in one direction than in another, "
                "and a volume from one slice is isotropic. Give three orthogonal slices to keep "
                "the direction."
            )
        terms = tuple(
            Term.of(*term.descriptor.from_slice(Slice(term.value, self.fractions)), term.weight)
            for term in self.terms
        )
        spacing = None if self.spacing is None else self.spacing[:1] * 3
        return Target(terms, self.fractions, self.values, 3, spacing, None, self.source)

    def merge(self, other: "Target") -> "Target":
        """The terms of two targets for one material. A descriptor that both have is averaged.

        The images are kept only if both were measured on the same ones.
        """
        first, second = _alike(self, other)
        fractions = (first.fractions + second.fractions) / 2
        if np.any(np.abs(first.fractions - fractions) > _MERGE_TOLERANCE * fractions):
            raise InputError(
                f"Merged targets must be of one material; their fractions are "
                f"{first.fractions.round(4).tolist()} and {second.fractions.round(4).tolist()}. "
                "To go between two materials, use interpolate."
            )
        terms, all_fractions = list(first.terms), (first.fractions, second.fractions, fractions)
        added = []
        for place, term in enumerate(second.terms):
            same = [
                i for i, own in enumerate(terms) if eqx.tree_equal(own.descriptor, term.descriptor)
            ]
            if same:
                terms[same[0]] = blend(terms[same[0]], term, 0.5, all_fractions)
            else:
                terms.append(term)
                added.append(place)
        source = first.source and first.source.extended(second.source, added)
        return dataclasses.replace(first, terms=tuple(terms), fractions=fractions, source=source)

    def interpolate(self, other: "Target", share: float) -> "Target":
        """The target `share` of the way to `other`, which has the same descriptors.

        Fractions and values are blended linearly. S2 is first moved to the new fractions, so that
        it still tends to their square.
        """
        first, second = _alike(self, other)
        if not 0 <= share <= 1:
            raise InputError(f"share runs from 0 to 1; got {share!r}.")
        own, others = ([term.descriptor for term in one.terms] for one in (first, second))
        if not eqx.tree_equal(own, others):
            raise InputError(
                f"Interpolated targets need the same descriptors; got {own} and {others}. Measure "
                "both alike, and name the `phases` if they differ."
            )
        fractions = (1 - share) * first.fractions + share * second.fractions
        terms = tuple(
            blend(*pair, share, (first.fractions, second.fractions, fractions))
            for pair in zip(first.terms, second.terms, strict=True)
        )
        return dataclasses.replace(first, terms=terms, fractions=fractions, source=None)

    def residuals(self, labels: ArrayLike, *, periodic: bool = True) -> list[Array]:
        """Each descriptor of an image of phase labels, less its wanted value."""
        if np.ndim(labels) != self.ndim:
            raise InputError(
                f"This target is {self.ndim}D; got labels of shape {np.shape(labels)}. Pass one "
                "sample, and use target.to_3d() for a volume made from a slice."
            )
        indicators = one_hot(jnp.asarray(labels), len(self.fractions))
        return [term.descriptor(indicators, periodic=periodic) - term.value for term in self.terms]

    def energy(self, labels: ArrayLike, *, periodic: bool = True) -> Array:
        """The weighted sum of squared residuals, which iterative methods minimise."""
        pairs = zip(self.terms, self.residuals(labels, periodic=periodic), strict=True)
        return jnp.stack(
            [jnp.sum(term.full_weight * residual**2) for term, residual in pairs]
        ).sum()


def _alike(first: Target, second: Target) -> tuple[Target, Target]:
    """Both with the same number of axes, and the first with any voxel size that is known."""
    if not isinstance(second, Target) or len(first.fractions) != len(second.fractions):
        raise InputError("Only targets with the same number of phases can be combined.")
    if first.ndim != second.ndim:
        first, second = first.to_3d(), second.to_3d()
    return dataclasses.replace(first, spacing=common_spacing([first, second])), second


def _checked_fractions(fractions: ArrayLike) -> np.ndarray:
    shares = np.asarray(fractions, float)
    sized = shares.ndim == 1 and 2 <= len(shares) <= MAX_PHASES
    if not (sized and shares.min() > 0 and abs(shares.sum() - 1) < 1e-4):
        raise InputError(
            "fractions lists every phase, two or more, each above 0 and together 1; "
            f"got {shares.tolist()}."
        )
    return shares / shares.sum()


def _check_ndim(ndim: int) -> None:
    if ndim not in (2, 3):
        raise InputError(f"ndim must be 2 or 3; got {ndim!r}.")
