"""The time and the state of a hit, checked to meet its condition.

The search ends within rounding of the crossing. But a reset may test the condition again, and XLA may round
that test differently. So the hit moves on until the condition holds by a few roundings, its *clearance*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...state.layout import Ranks
from ...tracing.control_flow import select, while_any
from ...tracing.fusion import once
from .margins import Events, Margins, holding, margins_at, picked
from .step import SearchedStep
from .tracking import option

FARTHEST = 2**-6
"""The most of a step by which a hit moves. Only a condition that stays within rounding of zero gets there."""


class Point(NamedTuple):
    """A candidate for the hit."""

    move: Float[Array, ""]
    """The fraction of the step by which it is beyond the crossing."""
    position: Float[Array, ""]
    y: Ranks
    margins: Margins

    @classmethod
    def of(cls, events: Events, step: SearchedStep, move: Array, position: Array, y: Ranks) -> "Point":
        """The numbers that are checked must be those that are kept, and not a second computation of them."""
        position, y = once((position, y))
        return cls(move, position, y, margins_at(events, step.span.time(position), y))


class Goal(NamedTuple):
    """What a hit must meet. Each field has one entry for each condition."""

    onset: Float[Array, " events"]
    """The `move` from which on the condition must be met, or `inf`."""
    clause: Int[Array, " events"]
    side: Float[Array, " events"]
    """The sign that the clause had before it crossed."""
    clearance: Float[Array, " events"]

    def depth(self, events: Events, point: Point) -> Float[Array, " events"]:
        """How far beyond its surface each condition is. It is negative for a boolean that is false."""
        g = picked(events, self.clause, point.margins)
        if not (boolean := option(events, "boolean")).any():
            return -self.side * g
        return jnp.where(boolean, jnp.where(holding(events, point.margins), abs(g), -abs(g)), -self.side * g)

    def flaws(self, events: Events, point: Point) -> Int[Array, ""]:
        """Zero if all is clear. To be short of one surface is worse than to be close to all of them."""
        depth = self.depth(events, point)
        close = (depth <= self.clearance).astype(jnp.int32) + (depth <= 0).astype(jnp.int32)
        each = jnp.where(depth >= 0, close, 2 * len(events) + 1)
        return jnp.where(self.onset <= point.move, each, 0).sum(dtype=jnp.int32)


def cleared(
    events: Events,
    step: SearchedStep,
    theta: Float[Array, ""],
    crossing: Point,
    goal: Goal,
    moves: tuple[Array, Array],
    keeps_time: Float[Array, ""],
) -> Point:
    """The first point with the fewest flaws. The `moves` that are tried double from the first to the last.

    A move of up to `keeps_time` changes only the state.
    """
    first, last = moves

    def running(current: tuple[Point, Array, Array]) -> Bool[Array, ""]:
        return (current[1] > 0) & (current[2] <= jnp.minimum(last, FARTHEST))

    def body(current: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        best, fewest, move = current
        position = jnp.where(move <= keeps_time, crossing.position, step.extent.at(theta + move).high)
        point = Point.of(events, step, move, position, step.state_at(theta + move))
        flaws = goal.flaws(events, point)
        return *select(running(current) & (flaws < fewest), (point, flaws), (best, fewest)), 2 * move

    start = jnp.clip(first, jnp.finfo(theta.dtype).eps, FARTHEST)
    return while_any(running, body, (crossing, goal.flaws(events, crossing), start))[0]


def drawn_back(
    events: Events, step: SearchedStep, point: Point, goal: Goal, short: Ranks, share: Float[Array, ""]
) -> Point:
    """The point with its state nearly this `share` of the way to a state `short` of the surface, if as good.

    One rounding of the time can take a condition far beyond its own rounding, as for a floor at zero.
    """
    back = (1 - np.sqrt(jnp.finfo(share.dtype).eps)) * share
    y = jax.tree.map(lambda a, b: b + back * (a - b), short, point.y)
    new = Point.of(events, step, point.move, point.position, y)
    return select(
        (back > 0) & (back < 1) & (goal.flaws(events, new) <= goal.flaws(events, point)), new, point
    )
