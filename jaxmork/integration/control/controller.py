"""What the loop asks of fixed and of adaptive steps."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from jaxtyping import Array, Bool, Float, Int, Shaped

from ...state.layout import Ranks
from ...stepping.tolerance import Tolerance
from ..time_axis import Extent, Moment
from ..tstops import Tstops, Window

OptionalScalar = Shaped[Array, ""] | Any
"""A scalar, or `None` in a solve that has no use for it. Which it is, is known while tracing."""

Adjust = Callable[[Float[Array, ""]], Float[Array, ""]]
"""The say of the stepper and the plug-ins in the factor on the step size."""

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
    """Whether the step ran to its planned end, with no hit."""
    reached: Moment
    """Where the step ended."""
    until: Float[Array, ""]
    """The last position that the step gives values for. At a jump of the state, the next step gives them."""
    error_order: Any = None

    @property
    def counts(self) -> Bool[Array, ""]:
        """Whether the attempt counts against `max_steps`. One that is to be taken again does not."""
        return self.ends | (self.live & ~self.accepted)


class Cut(NamedTuple):
    """Whether a step held a hit, and if so its planned size."""

    made: Bool[Array, ""]
    size: Float[Array, ""]


class Ending(NamedTuple):
    status: Int[Array, ""]
    """The status, before events are considered."""
    position: Float[Array, ""]
    attempts: Int[Array, ""]
    next_step: Float[Array, ""]


class Controller(Protocol[Progress]):
    """Chooses and judges steps. An `origin` is a step's start, with the derivative of the last hit's time."""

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

    def init(self, tstops: Tstops, first_step: Any) -> Progress:
        """The progress at `t0`."""

    def tstop(self, progress: Progress) -> Int[Array, ""]:
        """The last tstop that was reached."""

    def steps(self, progress: Progress) -> Int[Array, ""]:
        """The number of good steps."""

    def slot(self, progress: Progress) -> Int[Array, ""]:
        """Where the next step is stored."""

    def retrying(self, progress: Progress) -> Bool[Array, ""] | None:
        """Whether the last attempt was rejected, if attempts can be."""

    def propose(self, window: Window, progress: Progress, origin: Array | None) -> Extent:
        """The next step. It moves with the tstops that it touches."""

    def retrace(
        self, window: Window, before: Progress, after: Progress, origin: Array | None, cut: Cut | None
    ) -> Extent:
        """The step that led from `before` to `after`."""

    def acceptable(
        self, progress: Progress, converged: Any, y1: Ranks, error: OptionalScalar
    ) -> Bool[Array, ""]:
        """Whether the attempt is good."""

    def update(
        self, tstops: Tstops, progress: Progress, extent: Extent, outcome: Outcome, adjust: Adjust
    ) -> Progress:
        """The progress after an attempt."""

    def goes_on(self, tstops: Tstops, progress: Progress) -> Bool[Array, ""]:
        """Whether there is more to do."""

    def ending(self, tstops: Tstops, progress: Progress) -> Ending:
        """How the solve stands if it ends here."""
