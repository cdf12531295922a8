"""All that a loop knows of a method."""

from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..problem.field import TracedFunction
from ..state.layout import Ranks, Slope
from ..tracing.control_flow import with_gradient_of
from .tolerance import Tolerance

MAX_GROWTH = 10.0
"""How much longer than the last step the next may be."""

Memory = TypeVar("Memory")
"""What a stepper carries from step to step, such as its next guess. Checkpoints keep it."""

Cache = TypeVar("Cache")
"""What it can rebuild from its memory, such as factorisations. Checkpoints leave it out."""

Work = TypeVar("Work")
"""What one attempt computed on the way, such as its stages. The loop only hands it back."""

First = TypeVar("First", contravariant=True)
"""What a constrained step needs to know of its start. It takes the place of the value of `f` there."""


class Interval(NamedTuple):
    """A step of signed size `h` from `t`. Within it, `f` may only be called between `low` and `high`."""

    t: Float[Array, ""]
    h: Float[Array, ""]
    low: Float[Array, ""] | None = None
    high: Float[Array, ""] | None = None

    def at(self, node: Any) -> Array:
        """The time of a node. Rounding must not push it past the end of the span, or across a jump."""
        t, inside = self.t + node * self.h, (node >= 0) & (node <= 1)
        if self.low is None or self.high is None or inside is False:
            return t
        clipped = jnp.minimum(jnp.maximum(t, self.low), self.high)
        return with_gradient_of(clipped if inside is True else jnp.where(inside, clipped, t), t)


class Attempt(NamedTuple, Generic[Work, Cache]):
    """One step, before it is accepted or rejected."""

    change: Ranks
    """The result less the start. A loop can add it with compensation."""
    last: Slope | Any
    """`f` at the result, if the next step can start from it."""
    errors: tuple[Ranks, ...]
    """Estimates of the error, which must all be within tolerance. They are differentiable like `change`."""
    converged: Bool[Array, ""]
    evals: Int[Array, ""] | None
    """The evaluations of `f` beyond `evals_per_attempt`, if their number varies."""
    work: Work
    cache: Cache


def least_time(t: Float[Array, " *times"], length: Float[Array, ""]) -> Float[Array, " *times"]:
    """Just enough to move `t`, even from zero, in a stretch of this length."""
    eps = jnp.finfo(t.dtype).eps
    return 0.6 * eps * abs(t) + eps**2 * abs(length)


class Flaw(NamedTuple):
    """Why a state cannot be made consistent, if any flag is set. The first that is set is the cause."""

    undefined: Bool[Array, ""]
    singular: Bool[Array, ""]
    unsolved: Bool[Array, ""]
    violated: Bool[Array, ""]
    misread: Bool[Array, ""]
    """Whether a constraint changes in a way that its derivative does not show."""
    variable: Int[Array, ""]
    constraint: Int[Array, ""]
    """The algebraic variable whose constraint is violated, or -1."""


class Settled(NamedTuple):
    y: Ranks
    first: Any
    flaw: Flaw


class Settler(Protocol[First]):
    """Makes the states of an implicit equation consistent. Its field is no `f`: only it can give a slope."""

    def settle(
        self,
        field: TracedFunction,
        t: Float[Array, ""],
        h: Float[Array, ""],
        y: Ranks,
        first: First | None = None,
        hit: tuple[Bool[Array, ""], Ranks] | None = None,
    ) -> Settled:
        """Solve for the algebraic variables. The others keep their values, and get consistent derivatives.

        `h` is a typical length of time, and `first` a guess. `hit` says whether `y` was reset from an
        interpolated state, and gives that.
        """

    def top(self, first: First) -> Slope:
        """The highest derivatives."""


class Stepper(Protocol[Memory, Cache, Work]):
    """Takes single steps. It is a PyTree whose methods are pure, so a loop can batch and differentiate it."""

    @property
    def is_implicit(self) -> bool:
        """Whether an attempt can fail to converge."""

    @property
    def reuses_last(self) -> bool:
        """Whether a step needs `first`, and gives `last`."""

    @property
    def settler(self) -> Settler[Any] | None:
        """`None` unless the equation is implicit. A stepper that has one `reuses_last`."""

    @property
    def evals_per_attempt(self) -> int:
        """The evaluations of `f` that every attempt takes."""

    @property
    def evals_per_polynomial(self) -> int:
        """The evaluations of `f` that `interpolate` takes."""

    @property
    def safety(self) -> float:
        """The share of the largest acceptable step to aim for."""

    def for_tangents(self) -> "Stepper[Memory, Cache, Work]":
        """A stepper with the same memory, whose `errors` have tangents that can be trusted too."""

    def init(self, field: TracedFunction, t: Float[Array, ""], y: Ranks) -> Memory:
        """The memory before the first step."""

    def blank_cache(self, field: TracedFunction, t: Float[Array, ""], y: Ranks) -> Cache:
        """A cache that holds nothing yet."""

    def restart(self, memory: Memory) -> Memory:
        """The memory after `f` or the state has jumped."""

    def attempt(
        self,
        field: TracedFunction,
        interval: Interval,
        y: Ranks,
        first: Slope | None,
        memory: Memory,
        cache: Cache,
        tolerance: Tolerance | None,
        retry: Bool[Array, ""] | None,
    ) -> Attempt[Work, Cache]:
        """Try a step. An adaptive one has a `tolerance`, and is a `retry` if the last was rejected."""

    def redo(
        self, field: TracedFunction, interval: Interval, y: Ranks, first: Slope | None, after: Memory
    ) -> Attempt[Work, None]:
        """An accepted step that left the memory `after`, without iterating: what reverse mode pulls back."""

    def adjust(self, attempt: Attempt[Work, Cache], factor: Float[Array, ""]) -> Float[Array, ""]:
        """The controller's factor on the step size, in the light of the stage solve."""

    def remember(self, attempt: Attempt[Work, Cache], accepted: Bool[Array, ""]) -> Memory:
        """The memory for the next attempt."""

    def polynomial_size(self, rank: int) -> int:
        """The number of coefficients that `interpolate` gives for a rank."""

    def interpolate(
        self, field: TracedFunction, interval: Interval, y: Ranks, attempt: Attempt[Work, Any]
    ) -> Ranks:
        """The coefficients of the step's polynomial."""
