"""Steps that are given: by their number, by their size, or as a mesh."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...state.layout import Ranks
from ...state.vectors import all_finite
from ...tracing.control_flow import select, with_gradient_of
from ..status import Status
from ..time_axis import Extent, Moment, slack
from ..tstops import Tstops, Window
from .controller import Adjust, Cut, Ending, OptionalScalar, Outcome


class Place(NamedTuple):
    """Where a solve stands whose steps are not simply counted off."""

    point: Int[Array, ""]
    """The points of the grid that were passed."""
    tstop: Int[Array, ""]
    moment: Moment
    resumed: Bool[Array, ""]
    """Whether a hit cut the last step short."""


class FixedProgress(NamedTuple):
    attempts: Int[Array, ""]
    """In a scan it goes on after a failure, so that it is the same for a whole batch."""
    good: Int[Array, ""]
    """The steps before the first failure."""
    diverged: Bool[Array, ""] | None
    """Whether that failure was an implicit block's."""
    place: Place | None


class EqualSteps(eqx.Module):
    """The span in `count` equal parts. It has no other tstops."""

    count: int = eqx.field(static=True)

    def extent(self, window: Window, point: Int[Array, ""]) -> Extent:
        # Times come from the index, not from repeated addition, so float32 meshes do not drift.
        first, size = Moment.at(window[0]), (window[1] - window[0]) / self.count
        index, arrives = point.astype(window.dtype), point + 1 >= self.count
        end = select(arrives, Moment.at(window[1]), first.plus((index + 1) * size))
        return Extent(first.plus(index * size), size, end, arrives)

    def passes(self, extent: Extent, point: Int[Array, ""]) -> Any:
        return True


class MeshSteps(eqx.Module):
    """Each of the `count` steps runs from one tstop to the next."""

    count: int = eqx.field(static=True)

    def extent(self, window: Window, point: Int[Array, ""]) -> Extent:
        return Extent(Moment.at(window[0]), window[1] - window[0], Moment.at(window[1]), jnp.array(True))

    def passes(self, extent: Extent, point: Int[Array, ""]) -> Any:
        return True


class SizedSteps(eqx.Module):
    """A grid of one spacing from `t0`. A tstop between two of its points splits that step."""

    start: Float[Array, ""]
    size: Float[Array, ""]

    @property
    def count(self) -> None:
        return None

    def _point(self, point: Int[Array, ""]) -> Moment:
        return Moment.at(self.start).plus(point.astype(self.size.dtype) * self.size)

    def _slack(self, end: Moment) -> Float[Array, ""]:
        """A point of the grid this near a tstop is meant to lie on it."""
        return jnp.minimum(slack(self.start, end.high, float(jnp.finfo(self.size.dtype).eps)), self.size / 4)

    def extent(self, window: Window, point: Int[Array, ""]) -> Extent:
        start, end = self._point(point), self._point(point + 1)
        from_tstop = start.distance_to(window[0]) >= -self._slack(start)
        arrives = end.distance_to(window[1]) <= self._slack(end)
        start = select(from_tstop, Moment.at(window[0]), start)
        end = select(arrives, Moment.at(window[1]), end)
        return Extent(start, jnp.where(from_tstop | arrives, start.gap_to(end), self.size), end, arrives)

    def passes(self, extent: Extent, point: Int[Array, ""]) -> Any:
        """Whether the step reaches the next point of the grid."""
        following = self._point(point + 1)
        return extent.end.gap_to(following) <= self._slack(following)


class FixedController(eqx.Module):
    """Fixed steps run on a scan, unless their number is unknown or a hit can add to it."""

    grid: EqualSteps | MeshSteps | SizedSteps
    max_steps: Int[Array, ""] | None
    """`None` on a scan."""
    compensates: bool = eqx.field(static=True)
    may_recover: bool = eqx.field(static=True)
    """Whether a good step can follow a failed one. If not, the failure need not be remembered."""

    @property
    def tolerance(self) -> None:
        return None

    @property
    def scan_length(self) -> int | None:
        return self.grid.count if self.max_steps is None else None

    def init(self, tstops: Tstops, first_step: None) -> FixedProgress:
        none, no = jnp.int32(0), jnp.array(False)
        tstop = none if tstops.first is None else tstops.first
        place = None if self.scan_length else Place(none, tstop, Moment.at(tstops.positions[0]), no)
        return FixedProgress(none, none, no if self.may_recover else None, place)

    def tstop(self, progress: FixedProgress) -> Int[Array, ""]:
        if progress.place is not None:
            return progress.place.tstop
        return progress.attempts if isinstance(self.grid, MeshSteps) else jnp.int32(0)

    def steps(self, progress: FixedProgress) -> Int[Array, ""]:
        return progress.good

    def slot(self, progress: FixedProgress) -> Int[Array, ""]:
        return progress.attempts

    def retrying(self, progress: FixedProgress) -> None:
        return None

    def propose(self, window: Window, progress: FixedProgress, origin: Array | None) -> Extent:
        place = progress.place
        extent = self.grid.extent(window, progress.attempts if place is None else place.point)
        if place is None or origin is None:
            return extent
        start = place.moment._replace(high=with_gradient_of(place.moment.high, origin))
        rest = start.gap_to(extent.end)
        rest = with_gradient_of(jnp.maximum(rest, 0), rest)
        return select(place.resumed, extent._replace(start=start, size=rest), extent)

    def retrace(
        self,
        window: Window,
        before: FixedProgress,
        after: FixedProgress,
        origin: Array | None,
        cut: Cut | None,
    ) -> Extent:
        return self.propose(window, before, origin)

    def acceptable(
        self, progress: FixedProgress, converged: Bool[Array, ""], y1: Ranks, error: OptionalScalar
    ) -> Bool[Array, ""]:
        return all_finite(y1) & converged & (progress.good == progress.attempts if self.may_recover else True)

    def update(
        self, tstops: Tstops, progress: FixedProgress, extent: Extent, outcome: Outcome, adjust: Adjust
    ) -> FixedProgress:
        attempts, good, diverged, place = progress
        if diverged is not None:
            diverged = diverged | (outcome.live & (good == attempts) & ~outcome.converged)
        good = good + outcome.ends.astype(jnp.int32)
        if place is None:
            return FixedProgress(attempts + 1, good, diverged, None)
        moved = Place(
            place.point + (outcome.completes & self.grid.passes(extent, place.point)).astype(jnp.int32),
            place.tstop + (outcome.completes & extent.arrives).astype(jnp.int32),
            outcome.reached,
            ~outcome.completes,
        )
        attempts = attempts + outcome.counts.astype(jnp.int32)
        return FixedProgress(attempts, good, diverged, select(outcome.ends, moved, place))

    def goes_on(self, tstops: Tstops, progress: FixedProgress) -> Bool[Array, ""]:
        if progress.place is None or self.max_steps is None:
            return progress.attempts < (self.grid.count or 0)
        sound = (progress.good == progress.attempts) & (progress.attempts < self.max_steps)
        return sound & ~tstops.is_last(progress.place.tstop)

    def ending(self, tstops: Tstops, progress: FixedProgress) -> Ending:
        attempts, good, diverged, place = progress
        last = progress._replace(attempts=jnp.maximum(good - 1, 0))
        extent = self.propose(tstops.window(self.tstop(last)), last, None)
        status: Any = int(Status.SUCCESS)
        position = jnp.where(good > 0, extent.end.high, tstops.positions[0])
        if place is not None:
            status = jnp.where(tstops.is_last(place.tstop), status, int(Status.MAX_STEPS))
            position = place.moment.high
        in_stages = False if diverged is None else diverged
        cause = jnp.where(in_stages, int(Status.STAGES_DIVERGED), int(Status.NON_FINITE))
        broken, size = good < attempts, self.grid.size if isinstance(self.grid, SizedSteps) else extent.size
        status = jnp.where(broken, cause, status).astype(jnp.int32)
        return Ending(status, position, good + broken.astype(jnp.int32), size)
