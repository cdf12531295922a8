"""What the loop asks of fixed and of adaptive steps."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from jaxtyping import Array, Bool, Float, Int, Shaped

from ...state.layout import Ranks
from ...stepping.tolerance import Tolerance
from ..events.decision import Action
from ..time_axis import Extent, Moment
from ..tstops import Knots, Window

OptionalScalar = Shaped[Array, ""] | Any
"""A scalar, or `None` in a solve that has no use for it. Which it is, is known while tracing."""

Progress = TypeVar("Progress")
"""A controller's own record of how far the solve has come."""


class Outcome(NamedTuple):
    """What became of an attempt. For a member of a batch that has finished, all flags are false."""

    live: Bool[Array, ""]
    converged: Bool[Array, ""]
    error: OptionalScalar
    """The mean square of the estimated error, in units of the tolerance; `None` for fixed steps."""
    accepted: Bool[Array, ""]
    ends: Bool[Array, ""]
    """Whether the step is over. It is taken again after a hit that does not interrupt it."""
    completes: Bool[Array, ""]
    """Whether it ran to its planned end."""
    reached: Moment
    """Where it ended."""


class Ending(NamedTuple):
    status: Int[Array, ""]
    """Before events are considered."""
    position: Float[Array, ""]
    attempts: Int[Array, ""]
    next_step: Float[Array, ""]


class Controller(Protocol[Progress]):
    """An `origin`, if given, is the start of the step, with the derivative of the last hit's time."""

    @property
    def tolerance(self) -> Tolerance | None:
        """`None` if the error is not controlled."""

    @property
    def max_steps(self) -> OptionalScalar:
        """The most attempts to make, or `None` on a scan."""

    @property
    def scan_length(self) -> int | None:
        """The number of iterations, if it is known while tracing."""

    @property
    def compensates(self) -> bool:
        """Whether the state is summed with compensation for rounding."""

    def init(self, knots: Knots, first_step: Any) -> Progress:
        """The progress at `t0`."""

    def knot(self, progress: Progress) -> Int[Array, ""]:
        """The last knot that was reached."""

    def steps(self, progress: Progress) -> Int[Array, ""]:
        """The number of good steps."""

    def slot(self, progress: Progress) -> Int[Array, ""]:
        """Where the next step is stored."""

    def retrying(self, progress: Progress) -> Bool[Array, ""] | None:
        """Whether the last attempt was rejected, if attempts can be."""

    def propose(self, window: Window, progress: Progress, origin: Array | None) -> Extent:
        """The next step. It moves with the knots that it touches."""

    def retrace(
        self, window: Window, before: Progress, after: Progress, origin: Array | None, action: Action | None
    ) -> Extent:
        """The step that led from `before` to `after`. `action` tells whether a hit cut it short."""

    def acceptable(
        self, progress: Progress, converged: Bool[Array, ""], y1: Ranks, error: OptionalScalar
    ) -> Bool[Array, ""]:
        """Whether the attempt is good."""

    def update(
        self,
        knots: Knots,
        progress: Progress,
        extent: Extent,
        outcome: Outcome,
        adjust: Callable[[Array], Array],
    ) -> Progress:
        """`adjust` is the stepper's say in the factor on the step size."""

    def goes_on(self, knots: Knots, progress: Progress) -> Bool[Array, ""]:
        """Whether there is more to do."""

    def ending(self, knots: Knots, progress: Progress) -> Ending:
        """How the solve stands if it ends here."""
