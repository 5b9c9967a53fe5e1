"""What a sampler is: a pytree with pure functions from a key to an image."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
from jax import Array

from .._base.labels import one_hot
from .._base.tracing import array_module, is_tracing
from .._targets.scoring import checked_labels, residuals_on_host
from .._targets.terms import Term
from .problem import Problem
from .stopping import Convergence, Info, Stopping


class AbstractSampler(eqx.Module):
    """Makes one sample. Write it for one; `jax.vmap` and `jrecon.reconstruct` make many.

    Its fields hold what a method worked out for all samples. Mark any that is no array as
    `eqx.field(static=True)`, so that the sampler can be an argument of `jax.jit`.
    """

    traceable: ClassVar[bool] = True
    """False if `sample` cannot be traced, as one in NumPy. It is then called once per sample."""

    _eager: ClassVar[bool] = False
    """Whether its functions also run outside `jit`, in NumPy round a few compiled kernels."""

    @abc.abstractmethod
    def sample(self, key: Array, labels: Array | None = None) -> Array:
        """The labels of one sample: whole numbers, with the shape of the problem.

        Args:
            key: a JAX key, the source of all that is random.
            labels: an image to begin from, or None for the method's own start.
        """

    @property
    def stages(self) -> "tuple[AbstractSampler, ...]":
        """The samplers that this one runs in turn, each from the labels of the one before."""
        return (self,)

    def _memory(self) -> int:
        """Bytes for one sample, where the target makes that more than its method could know."""
        return 0

    def _prepare(self) -> None:
        """Compile the kernels that it calls when it runs eagerly."""

    def _can_share(self, devices: int) -> bool:
        """Whether so many devices can each take a slab."""
        return False

    # By identity, since `jax.jit(sampler.sample)` hashes the sampler, and arrays have no hash.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # pyright: ignore[reportAssignmentType]


class AbstractStart(AbstractSampler):
    """A stage that makes the first image of its shape. A user's own labels take its place."""


class AbstractChain(AbstractSampler):
    """A sampler that improves its image step by step.

    A subclass has the two fields below, and gives `init` and `step`. `jrecon.reconstruct` then
    reports its progress and its energies, and stores its state in checkpoints.

    Attributes:
        problem: the `Problem` that the method was given.
        stopping: a `Stopping`, which says when the chain ends.
    """

    problem: eqx.AbstractVar[Problem]
    stopping: eqx.AbstractVar[Stopping]

    @abc.abstractmethod
    def init(self, key: Array, labels: Array | None = None) -> Any:
        """The first state: any pytree of arrays with a field `labels`, such as a `NamedTuple`.

        Args:
            key: a JAX key. A chain whose steps are random keeps one in its state.
            labels: an image to begin from, or None for the method's own start.
        """

    @abc.abstractmethod
    def step(self, state: Any, temperature: float | Array | None = None) -> tuple[Any, Info]:
        """The next state, with the same shapes and types, and an `Info` on it.

        Args:
            state: from `init`, or from the step before.
            temperature: for this step; it may be traced. None follows the method's schedule.
        """

    def info(self, state: Any) -> Info:
        """The energy and the error of a state. The default measures its labels afresh.

        Args:
            state: from `init` or `step`.
        """
        return Info(*score(self.problem, state.labels))

    def inspect(self, info: Info) -> None:
        """Warn or raise if a step went wrong. `jrecon.reconstruct` calls this on the host.

        Args:
            info: of the latest step, in NumPy, with a leading axis over a batch of chains.
        """

    @property
    def visited(self) -> float:
        """The share of the voxels that are open to change."""
        return self.problem.free / self.problem.size

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        def advance(carry: tuple[Any, Convergence]) -> tuple[Any, Convergence]:
            state, info = self.step(carry[0])
            return state, carry[1].after(info, self.stopping)

        state = self.init(key, labels)
        carry = state, Convergence.before_start().after(self.info(state), self.stopping)
        if not runs_eagerly(self):
            return jax.lax.while_loop(lambda carry: carry[1].running, advance, carry)[0].labels
        while carry[1].running:
            carry = advance(carry)
        return carry[0].labels


def runs_eagerly(stage: AbstractSampler) -> bool:
    """Whether to call a stage without `jit`. That pays where NumPy and JAX share one memory."""
    alone = jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty
    return steps_on_host(stage) or (stage._eager and alone and not is_tracing())


def steps_on_host(stage: AbstractSampler) -> bool:
    """Whether it is a chain whose `init` and `step` are plain Python, for one sample at a time."""
    return stage._eager and not stage.traceable


def score(problem: Problem, labels: Any, kind: type = bool) -> tuple[Any, Any]:
    """The target's energy, and its largest residual. A trace measures indicators of that `kind`."""
    xp, terms = array_module(), problem.target.terms
    if is_tracing():
        indicators = one_hot(labels, problem.phases).astype(kind)
        residuals = [term.residual(indicators, problem.periodic) for term in terms]
    else:
        checked = checked_labels(labels, problem.phases, problem.target.ndim)
        residuals = residuals_on_host(terms, checked, problem.phases, problem.periodic)
    energies = xp.stack(list(map(Term.energy, terms, residuals)))
    return energies.sum(), xp.stack(list(map(Term.error, terms, residuals))).max()
