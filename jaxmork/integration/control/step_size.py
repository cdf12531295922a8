"""The size of the next step, and of the first. Neither knows an absolute scale of time."""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...problem.field import TracedFunction
from ...state.layout import Ranks, Slope
from ...state.vectors import slopes
from ...stepping.protocol import MAX_GROWTH, Interval
from ...stepping.tolerance import Tolerance

MIN_FACTOR = 0.2
"""The most by which a step shrinks at once. RADAU5's."""
INTEGRAL_GAIN, PROPORTIONAL_GAIN = 0.9, 0.2
"""Ours: close to the plain controller's 1 and 0, with some damping for steps that stability limits."""
LOG_FLOOR = -9.0
"""Ours: the logarithm of an error so far within tolerance that its trend says nothing."""


class LastError(NamedTuple):
    """The logarithm of the last accepted step's error, and its size (0 before the first)."""

    log_error: Float[Array, ""]
    size: Float[Array, ""]


def next_factor(
    mean_square: Float[Array, ""],
    size: Float[Array, ""],
    last: LastError,
    retry: Bool[Array, ""],
    order: int | Int[Array, ""],
    safety: float,
) -> tuple[Float[Array, ""], LastError]:
    """By how much to scale a step of this size and error, for an estimate that falls as `size^(order + 1)`.

    This is a PI controller. Gustafsson's predictive controller caps it: while the steps shrink, a PI
    controller lags behind and has every other step rejected.
    """
    # Single precision is plenty for a step size, and its logarithm is several times faster.
    single = jnp.float32
    power = jnp.asarray(1 / (order + 1), single)
    log_error = 0.5 * jnp.log(mean_square.astype(single))
    floored = jnp.maximum(log_error, LOG_FLOOR)
    aim, trend = math.log(safety) - log_error * power, (last.log_error.astype(single) - floored) * power
    steady = INTEGRAL_GAIN * aim + PROPORTIONAL_GAIN * trend
    predicted = aim + trend + jnp.log((size / last.size).astype(single))
    smooth = (mean_square <= 1) & (last.size > 0)
    factor = jnp.exp(jnp.where(smooth, jnp.minimum(steady, predicted), aim)).astype(size.dtype)
    # An estimate of exactly zero says nothing about what comes next, nor about the error of derivatives.
    limit = jnp.where(retry, 1, jnp.where(mean_square == 0, 2, MAX_GROWTH)).astype(size.dtype)
    factor = jnp.where(factor >= MIN_FACTOR, jnp.minimum(factor, limit), MIN_FACTOR)
    return factor, LastError(floored.astype(size.dtype), size)


def first_size(
    field: TracedFunction, room: Interval, y: Ranks, f0: Slope, tolerance: Tolerance, order: int
) -> Float[Array, ""]:
    """Guess from the state's first two derivatives. `room` is the stretch in which `f` may be probed."""

    def norm(x: Ranks) -> Array:
        # Entries with no scale yet (zero, with atol=0) are left out; the controller will correct for them.
        ratios = jax.tree.map(lambda a, s: jnp.where(s > tiny, abs(a) / s, 0), x, tolerance.scale(y, y))
        return reduce(jnp.maximum, [r.max(initial=0) for r in jax.tree.leaves(ratios)])

    tiny = 2 * jnp.finfo(room.h.dtype).tiny
    length = jnp.where(jnp.isfinite(room.h), abs(room.h), 1)
    velocity = slopes(y, f0)
    speed = norm(velocity)
    probe = jnp.fmin(0.01 * jnp.maximum(norm(y), 1) / speed, 1e-3 * length)
    h = jnp.sign(room.h) * probe
    moved = jax.tree.map(lambda x, v: x + h * v, y, velocity)
    ahead = slopes(moved, field(room._replace(h=h).at(1.0), moved))
    change = norm(jax.tree.map(jnp.subtract, ahead, velocity))
    # The solution turns at about this rate, so a step's error is about `speed * size * (rate * size)^order`.
    speed = jnp.maximum(speed, change)
    rate = change / speed / probe
    guess = (rate / speed) ** (1 / (order + 1)) / rate
    return jnp.where(jnp.isfinite(change), jnp.fmin(guess, jnp.where(change > 0, 0.1, 0.01) * length), probe)
