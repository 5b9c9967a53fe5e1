"""`reconstruct` and `stream`: check a request once, plan it, and run it batch by batch."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .conditioning import check_room, checked_fixed, checked_start
from .errors import InputError, check_integer, checked_key, format_shape, output_shape
from .image import Image, Images, as_images
from .measurement import default_max_lag
from .memory import host_memory, require_memory
from .methods import driver
from .methods.auto import Auto
from .methods.base import AbstractMethod, Plan, Problem
from .methods.starts import GivenStart
from .result import Result, stack_histories
from .slices import check_representative
from .target import Target

Progress = Callable[[float], object]
Start = Image | ArrayLike | AbstractMethod | None

_CPU_BATCH_VOXELS = 1 << 16
_MAX_BATCH = 1024


def reconstruct(
    reference: Target | Images,
    shape: Sequence[int] | None = None,
    *,
    key: Array,
    method: AbstractMethod | None = None,
    count: int = 1,
    periodic: bool = True,
    start: Start = None,
    fixed: Image | ArrayLike | None = None,
    batch_size: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Make `count` samples with the statistics of `reference`.

    Args:
        reference: a `Target`, or an image, array or list of them, on which the method measures
            its default descriptors. A 2D reference with a 3D `shape` is taken as isotropic.
        shape: sides in array order; by default the reference's.
        key: a JAX key. Sample i is drawn from the key and i alone.
        method: `Gaussian()`, `Annealing()` and so on; by default `Auto()`.
        periodic: whether samples wrap round at their borders.
        start: labels that every chain begins from, or a method that makes each chain its own.
        fixed: hard data: the label of each voxel that must not change, and -1 elsewhere.
        batch_size: samples made at once under `vmap`; by default sized to the device.
        progress: called now and then with the share of the work done.
    """
    job = _Job.check(reference, shape, key, method, count, periodic, start, fixed, batch_size)
    require_memory(
        count * job.problem.size,
        host_memory(),
        f"A set of {count} samples",
        "Use jrecon.stream, which yields them one at a time.",
    )
    samples = np.empty((count, *job.problem.shape), np.uint8)
    parts = []
    for index, one in enumerate(job.run(job.plan(), progress)):
        samples[index] = one.samples[0]
        parts.append(dataclasses.replace(one, samples=samples))
    names = ("energy", "proposals", "level")
    histories = {name: stack_histories([getattr(one, name)[0] for one in parts]) for name in names}
    reasons = tuple(one.stop_reason[0] for one in parts)
    return dataclasses.replace(parts[0], stop_reason=reasons, **histories)


def stream(
    reference: Target | Images,
    shape: Sequence[int] | None = None,
    *,
    key: Array,
    method: AbstractMethod | None = None,
    count: int = 1,
    periodic: bool = True,
    start: Start = None,
    fixed: Image | ArrayLike | None = None,
    batch_size: int | None = None,
    progress: Progress | None = None,
) -> Iterator[Result]:
    """As `reconstruct`, but yield one `Result` per sample, so that memory does not grow."""
    job = _Job.check(reference, shape, key, method, count, periodic, start, fixed, batch_size)
    return job.run(job.plan(), progress)


@dataclasses.dataclass(frozen=True, eq=False)
class _Job:
    problem: Problem
    method: AbstractMethod
    start: np.ndarray | AbstractMethod | None
    key: Array
    count: int
    batch_size: int

    @classmethod
    def check(
        cls,
        reference: Target | Images,
        shape: Sequence[int] | None,
        key: Array,
        method: AbstractMethod | None,
        count: int,
        periodic: bool,
        start: Start,
        fixed: Image | ArrayLike | None,
        batch_size: int | None,
    ) -> "_Job":
        method = Auto() if method is None else method
        _check_method(method, start is not None, fixed is not None)
        check_integer("count", count, 1)
        key = checked_key(key)
        source = reference if isinstance(reference, Target) else as_images(reference)
        first = source if isinstance(source, Target) else source[0]
        shape = output_shape(shape, first.shape, first.ndim)
        methods = [method, start] if isinstance(start, AbstractMethod) else [method]
        needed = max(require_room(each, shape, len(first.values)) for each in methods)
        batch_size = _batch_size(batch_size, count, shape, needed)
        if not isinstance(source, Target):
            descriptors = method.default_descriptors(default_max_lag(source, shape))
            source = Target.measure(source, descriptors)
        target = source.to_3d() if len(shape) == 3 else source
        pins = None if fixed is None else checked_fixed(fixed, target, shape)
        problem = Problem(target, shape, periodic, pins)
        if start is None or isinstance(start, AbstractMethod):
            check_room(problem)
        else:
            start = checked_start(start, problem)
        if target.source is not None and not target.source.periodic:
            check_representative(target.source.images)
        return cls(problem, method, start, key, count, batch_size)

    def plan(self) -> list[Plan]:
        plans = self.method.plan(self.problem, self.start is not None)
        if isinstance(self.start, AbstractMethod):
            return self.start.plan(self.problem, False) + plans
        return plans if self.start is None else [Plan(GivenStart(self.start)), *plans]

    def run(self, plans: list[Plan], progress: Progress | None) -> Iterator[Result]:
        total = driver.work(plans) * math.ceil(self.count / self.batch_size)
        done = 0

        def advance(units: int) -> None:
            nonlocal done
            done += units
            if progress is not None:
                progress(done / total)

        # The last batch is filled up with spare samples, so that one compilation serves all.
        for first in range(0, self.count, self.batch_size):
            batch = driver.run(plans, self.key, first + np.arange(self.batch_size), advance)
            for index, trace in enumerate(batch.traces[: self.count - first]):
                yield Result(
                    batch.samples[index : index + 1],
                    np.array([trace.energy]),
                    np.cumsum([trace.proposals], axis=1, dtype=np.int64),
                    np.array([trace.level], int),
                    tuple(plan.level for plan in plans if plan.level),
                    (trace.stop_reason,),
                    self.problem.target,
                )
            del batch


def _check_method(method: object, started: bool, fixed: bool) -> None:
    if not isinstance(method, AbstractMethod):
        raise InputError(
            f"method is an object such as jrecon.Gaussian() or jrecon.Annealing(); got {method!r}."
        )
    method.check_inputs(started, fixed)


def require_room(method: AbstractMethod, shape: tuple[int, ...], phases: int) -> int:
    """Refuse a shape that cannot be made. Returns the bytes that one sample needs."""
    needed = method.memory(shape, phases)
    what = f"A sample of shape {format_shape(shape)}"
    require_memory(needed, _device_memory(), what, "Use a smaller shape.")
    if math.prod(shape) >= 2**31:
        raise InputError(f"{what} is too large: the limit is 2**31 voxels. Use a smaller shape.")
    return needed


def _device_memory() -> int:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def _batch_size(wanted: int | None, count: int, shape: tuple[int, ...], needed: int) -> int:
    available = _device_memory()
    if wanted is not None:
        check_integer("batch_size", wanted, 1)
        size = min(wanted, count)
        require_memory(needed * size, available, f"A batch of {size}", "Use a smaller batch_size.")
        return size
    # A CPU gains from batches only while they fit in its cache.
    on_cpu = jax.default_backend() == "cpu"
    most = _CPU_BATCH_VOXELS // math.prod(shape) if on_cpu else available // (2 * needed)
    return math.ceil(count / math.ceil(count / min(max(most, 1), _MAX_BATCH)))
