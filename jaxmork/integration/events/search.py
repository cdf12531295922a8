"""Find the first point of a step at which a condition changes sign.

Just after a hit, a condition is zero up to rounding, and its sign means nothing. So it is taken to be on a
given `side` for as long as it stays within a `band` round zero. Side 0 lets it leave either way with no hit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...tracing.arrays import stack
from ...tracing.control_flow import select, while_any
from ...tracing.fusion import once

Values = Callable[[Float[Array, " points"]], Float[Array, " points"]]
"""A condition at fractions of the step."""

_INNER = (np.arange(1, 16) + 0.3 * np.sin(np.arange(1, 16) ** 2)) / 16
SAMPLES = np.concatenate([[0, 2**-14], _INNER, [1 - 2**-14, 1]])
"""Uneven, so that no oscillation hides by aliasing. The close pairs give the slopes at both ends."""

WINDOWS = 2000
"""After this many sets of samples, what is left of the step gets only one more."""

TURNS = 3
"""Samples that turn more often than this do not follow the condition."""


class Bracket(NamedTuple):
    """The search window, and in the end two samples with a hit between them, if one is `found`."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    side: Float[Array, ""]
    band: Float[Array, ""]
    """These two hold at `low`, or at the end of the step if nothing is found."""
    found: Bool[Array, ""]
    windows: Int[Array, ""]
    crowded: Bool[Array, ""]
    """Whether the condition turns too often for one set of samples, so that the step is too long for it."""
    lost: Bool[Array, ""]
    """Whether it still did when the windows were used up."""


def _doubtful(
    theta: Float[Array, " points"], g: Float[Array, " points"], band: Array
) -> Bool[Array, " points-1"]:
    """Between which samples the condition bends enough to cross zero and come back unseen."""
    width, rise = jnp.diff(theta), jnp.diff(g)
    noise = (band + 4 * jnp.finfo(g.dtype).eps * abs(g[1:])) / width
    turn = jnp.pad(abs(jnp.diff(rise / width)) - 2 * (noise[:-1] + noise[1:]), 1)
    bend = jnp.fmax(turn[:-1], turn[1:]) * width
    return 2 * bend > jnp.maximum(abs(rise), jnp.minimum(abs(g[:-1]), abs(g[1:])))


def _is_crowded(g: Float[Array, " points"], band: Array) -> Bool[Array, ""]:
    """Wiggles count only if they are not small beside the distance from zero."""
    rise = jnp.diff(g)
    signs = jnp.where(abs(rise) > 0.1 * abs(g).min() + 2 * band, jnp.sign(rise), 0)
    return (signs[:-1] * signs[1:] < 0).sum() > TURNS


def find_bracket(
    values: Values, direction: int, start: Array, side: Array, band: Array, active: Bool[Array, ""]
) -> Bracket:
    """Sample the step from `start` on, and look closer wherever the samples leave a doubt."""
    eps = jnp.finfo(start.dtype).eps

    def running(c: Bracket) -> Bool[Array, ""]:
        return active & ~c.found & (c.low < 1)

    def body(c: Bracket) -> Bracket:
        width, fractions = c.high - c.low, SAMPLES.astype(start.dtype)
        theta = once(jnp.where(fractions == 1, c.high, c.low + width * fractions))
        g, index = once(values(theta)), jnp.arange(len(SAMPLES), dtype=jnp.int32)
        left_at = jnp.where((index > 0) & ~(abs(g) < c.band), index, len(SAMPLES)).min()
        signs = jnp.where(index < left_at, c.side, jnp.sign(g))
        armed = signs[:-1] != 0 if direction == 0 else signs[:-1] == -direction
        crossed = (armed & (signs[1:] != signs[:-1])) | jnp.isnan(g[1:])
        doubtful = _doubtful(theta, g, c.band) & (c.windows < WINDOWS) & (jnp.diff(theta) > 64 * eps)
        first = jnp.where(crossed | doubtful, index[:-1], index[-1]).min()
        crowded = _is_crowded(g, c.band) & (width > 2048 * eps)

        def at(x: Array, i: Array) -> Array:
            return jnp.where(index[: len(x)] == i, x, jnp.zeros_like(x)).sum(dtype=x.dtype)

        onward = jnp.where(c.windows < WINDOWS, jnp.minimum(c.high + 8 * width, 1), 1)
        new = Bracket(
            at(theta, first),
            jnp.where(first == index[-1], onward, at(theta, first + 1)),
            at(signs, first),
            jnp.where(first < left_at, c.band, 0),
            ((index[:-1] == first) & crossed & ~doubtful).any(),
            c.windows + 1,
            c.crowded,
            crowded,
        )
        closer = c._replace(high=c.low + width / 4, windows=c.windows + 1, crowded=jnp.array(True))
        return select(running(c), select(crowded & (c.windows < WINDOWS), closer, new), c)

    no = jnp.array(False)
    return while_any(
        running, body, Bracket(start, jnp.ones_like(start), side, band, no, jnp.int32(0), no, no)
    )


class Crossing(NamedTuple):
    """Two fractions of the step that rounding cannot separate. `before` is positive, and `after` is not."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    before: Float[Array, ""]
    after: Float[Array, ""]
    whole: Float[Array, ""]
    """The difference between the two across the whole bracket."""


def narrow(values: Values, bracket: Bracket) -> Crossing:
    """Close in on the first point of the bracket at which the condition has crossed, or is NaN.

    Each round tries the midpoint, which no condition can lead astray, and points round the secant's zero.
    """
    dtype = bracket.low.dtype
    eps, offsets = (
        jnp.finfo(dtype).eps,
        np.array([-(2**-3), -(2**-9), -(2**-21), 2**-21, 2**-9, 2**-3], dtype),
    )

    def running(c: Crossing) -> Bool[Array, ""]:
        return bracket.found & (c.high - c.low > eps * (c.high + eps))

    def body(c: Crossing) -> Crossing:
        secant = c.before / (c.before - c.after)
        shares = jnp.append(jnp.where((secant >= 0) & (secant <= 1), secant, 0.5) + offsets, 0.5)
        # Two copies of these could round differently. Then neither end would move, and the loop never end.
        theta = once(jnp.clip(c.low + (c.high - c.low) * shares, c.low, c.high))
        g = values(theta)
        height = once(jnp.where(bracket.side == 0, 1 + 0 * g, bracket.side * g + bracket.band))
        high = jnp.where(~(height > 0) & (theta > c.low), theta, c.high).min()
        low = jnp.where((height > 0) & (theta < high), theta, c.low).max()

        def at(point: Array, old: Array, known: Array) -> Array:
            return jnp.where(point == old, known, jnp.where(theta == point, height, -jnp.inf).max())

        return select(
            running(c), Crossing(low, high, at(low, c.low, c.before), at(high, c.high, c.after), c.whole), c
        )

    ends = bracket.side * values(stack([bracket.low, bracket.high])) + bracket.band
    return while_any(running, body, Crossing(bracket.low, bracket.high, ends[0], ends[1], ends[0] - ends[1]))
