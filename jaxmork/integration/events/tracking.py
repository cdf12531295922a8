"""Which side of zero each condition is on: at `t0`, at a hit, and after a reset.

`search` explains sides and bands. They keep a hit from being found twice, and a ball above its floor.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...linear.dense import finite_or_zero
from ...state.layout import Ranks
from ...state.vectors import scatter_like
from ...tracing.arrays import stack
from ...tracing.control_flow import select
from ...tracing.sharding import vary, varying_axes
from ..time_axis import Span
from .search import Bracket
from .traced import TracedEvent

AT_ROOT, FORCED = 1, 2
"""Why a hit is pending: its condition crossed zero together with another's, or it became true all at once."""


class Tracking(NamedTuple):
    """One entry for each condition."""

    side: Float[Array, " events"]
    band: Float[Array, " events"]
    pending: Int[Array, " events"]
    hits: Int[Array, " events"]
    latest: Float[Array, " events"]
    """The position of the last hit."""
    streak: Int[Array, " events"]
    """Hits in a row that could not be told from the one before."""
    smooth: Int[Array, " events"]
    """The hits before the first at which the condition jumped, and whose time so has no derivative."""


def option(events: Sequence[TracedEvent], name: str) -> np.ndarray:
    return np.array(
        [getattr(event.options, name) for event in events], dtype=bool if name == "boolean" else np.int32
    )


def have_resets(events: Sequence[TracedEvent]) -> Bool[np.ndarray, " events"]:
    return np.array([event.reset is not None for event in events])


def conditions_at(events: Sequence[TracedEvent], t: Array, y: Ranks) -> Float[Array, " events"]:
    return stack([event.condition(t, y) for event in events])


def instant(t: Float[Array, ""], size: Float[Array, ""]) -> Float[Array, ""]:
    """A time too short to matter, at `t` and beside a step of this size."""
    eps = jnp.finfo(t.dtype).eps
    return eps * (2 * abs(t) + eps**0.25 * size)


def rounding(
    events: Sequence[TracedEvent], t: Array, y: Ranks, drift: Ranks
) -> tuple[Float[Array, " events"], Float[Array, " events"]]:
    """The conditions, and how far rounding in them and their inputs moves them, or a `drift` of the state.

    Each nudge goes both ways and the lesser effect counts, so that a jump in a condition does not.
    """
    eps = jnp.finfo(t.dtype).eps
    pattern = scatter_like(y)

    def nudged(w: Any) -> Array:
        moved = jax.tree.map(lambda x, r, d: x + (8 * eps * w[0] * r * x + w[1] * d), y, pattern, drift)
        return stack(
            [
                event.condition.with_rounding(t + 2 * eps * w[2] * t, moved, 2 * eps * w[3:])
                for event in events
            ]
        )

    g = jax.vmap(nudged)(np.concatenate([np.zeros((1, 5)), np.eye(5), -np.eye(5)]).astype(t.dtype))
    change = abs(g[1:] - g[:1])
    return g[0], finite_or_zero(jnp.minimum(change[:5], change[5:])).sum(axis=0) + jnp.finfo(t.dtype).tiny


def _rates(
    events: Sequence[TracedEvent], span: Span, t: Array, y: Ranks, velocity: Ranks
) -> Float[Array, " events"]:
    """How fast each condition changes as the solve proceeds; zero if that cannot be known."""
    conditions = [event.condition.with_tangents(t, y) for event in events]
    tangents = vary((span.direction, velocity), varying_axes(y))
    rates = [jnp.zeros_like(t) if g is None else jax.jvp(g, (t, y), tangents)[1] for g in conditions]
    return finite_or_zero(stack(rates))


def _leaving(events: Sequence[TracedEvent], rates: Array) -> Float[Array, " events"]:
    """The side of a condition that starts at zero. One at rest that guards a reset must not slip across."""
    return jnp.where(
        rates != 0, jnp.sign(rates), (-option(events, "direction") * have_resets(events)).astype(rates.dtype)
    )


def at_start(
    events: Sequence[TracedEvent], span: Span, y: Ranks, velocity: Ranks, first_step: Array
) -> Tracking:
    """`velocity` is the derivative of the state in the position."""
    g, noise = rounding(
        events, span.t0, y, jax.tree.map(lambda v: instant(span.t0, first_step) * v, velocity)
    )
    boolean, none = option(events, "boolean"), jnp.zeros(len(events), jnp.int32)
    near = (abs(g) < noise) & ~boolean
    leaving = _leaving(events, _rates(events, span, span.t0, y, velocity)) if have_resets(events).any() else 0
    return Tracking(
        jnp.where(near, leaving, finite_or_zero(jnp.sign(g))),
        jnp.where(near, noise, 0),
        jnp.where(boolean & (g > 0), FORCED, none),
        none,
        jnp.full_like(g, -jnp.inf),
        none,
        none + np.iinfo(np.int32).max,
    )


def at_hit(
    events: Sequence[TracedEvent],
    old: Tracking,
    brackets: Bracket,
    due: Bool[Array, " events"],
    theta: Array,
    g: Float[Array, " events"],
    noise: Float[Array, " events"],
) -> Tracking:
    """The sides at a point `theta` of a step, where the `due` conditions cross."""
    direction = option(events, "direction").astype(g.dtype)
    near = (abs(g) < noise) & (direction != 0)
    side, band = jnp.where(near, -direction, jnp.sign(g)), jnp.where(near, noise, 0)
    side, band = select(abs(g) < old.band, (old.side, old.band), (side, band))
    crossing = brackets.found & (due | (brackets.low <= theta))
    # The band of a hit holds its overshoot, unless that is so large that the condition must have jumped.
    overshoot = jnp.where(abs(g) * jnp.finfo(g.dtype).eps ** 0.5 < noise + brackets.band, abs(g), 0)
    widened = jnp.where(due, jnp.maximum(brackets.band, overshoot) + noise, brackets.band)
    side, band = select(crossing, (brackets.side, widened), (side, band))
    # Hits that are pending were found at this very point, and the sides were settled then.
    return select((old.pending > 0).any(), old, old._replace(side=side, band=band))


def _round_a_reset(
    events: Sequence[TracedEvent], span: Span, t: Array, before: Ranks, y: Ranks, velocity: Ranks, size: Array
) -> Float[Array, "4 events"]:
    """The conditions before a reset, after it, and a little ahead and behind on the new course."""
    moment = 16 * jnp.finfo(t.dtype).eps ** 0.5 * size
    states = jax.tree.map(
        lambda old, x, v: stack([old, x, x + moment * v, x - moment * v]), before, y, velocity
    )
    times = t + span.direction * moment * np.array([0, 0, 1, -1], t.dtype)
    return jax.vmap(partial(conditions_at, events))(times, states)


def after_reset(
    events: Sequence[TracedEvent],
    old: Tracking,
    fired: Bool[Array, " events"],
    span: Span,
    t: Array,
    before: Ranks,
    y: Ranks,
    velocity: Ranks,
    size: Array,
) -> Tracking:
    """A reset that moves a condition across zero is no hit, unless it makes a boolean true."""
    boolean, noise = option(events, "boolean"), rounding(events, t, y, jax.tree.map(jnp.zeros_like, y))[1]
    was, g, ahead, behind = jnp.unstack(_round_a_reset(events, span, t, before, y, velocity, size))
    width, rates = jnp.maximum(old.band, noise), _rates(events, span, t, y, velocity)
    near = abs(g) < width
    stays = near & (fired | (abs(was) < width))
    # A boolean that has turned true can stay at zero, held there by another of its comparisons.
    rates = jnp.where(boolean & (rates == 0) & (g - behind > width), 1, rates)
    keeps = (stays & ~(fired & (rates != 0))) | (old.pending > 0) | (boolean & fired & (was > 0) & (g < 0))
    side = jnp.where(keeps, old.side, jnp.where(near, _leaving(events, rates), jnp.sign(g)))
    turned_true = boolean & (was < 0) & (g > 0) & ~stays & ~fired
    # A minimum over several balls goes on through zero, without having come from there: another is landing.
    onward, came = old.side * (g - ahead), old.side * (behind - g)
    another = fired & near & (onward > 8 * width) & (came < 1e-3 * onward)
    forced = turned_true | another | ((old.pending > 0) & (~near | (rates == 0)))
    band = jnp.where(near, jnp.maximum(old.band, abs(g) + noise), 0)
    return old._replace(
        side=jnp.where(another, old.side, side), band=band, pending=jnp.where(forced, FORCED, old.pending)
    )
