"""The loop that all iterations on the stages share, and the rule that stops it at a fixed goal.

RADAU5 has no such rule, so all constants here are ours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...state.layout import Ranks
from ...state.vectors import ravel
from ...tracing.arrays import total
from ...tracing.control_flow import if_any, repeat, select
from ..stages import BlockMap, Root

Unknowns = Float[Array, "block d"]


class Goal(NamedTuple):
    tolerance: Callable[[Unknowns], Unknowns]
    """For an iterate, how much each entry may still change."""
    noise: Callable[[Unknowns], Float[Array, ""]]
    """For an iterate, the largest change that rounding alone can cause."""
    confirms: bool = False
    """Whether two changes in a row must be small, and not grow. Beside a wall, Newton's first is tiny."""


class Iterate(NamedTuple):
    value: Unknowns
    measures: Any
    """What the stopping rule remembers of the changes so far."""
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    hopeless: Bool[Array, ""]

    @property
    def running(self) -> Bool[Array, ""]:
        return ~(self.converged | self.hopeless)


def iterate(
    improve: Callable[[Iterate], Iterate], guess: Unknowns, measures: Any, limit: int, asked: Any = True
) -> Iterate:
    """Apply `improve`, which also judges its result, at most `limit` times; and not at all unless `asked`."""

    def body(c: Iterate) -> Iterate:
        new = improve(c)
        is_last = new.iterations >= limit - 1
        return new._replace(iterations=new.iterations + 1, hopeless=new.hopeless | is_last)

    start = Iterate(guess, measures, jnp.int32(0), jnp.array(False), jnp.logical_not(asked))
    return repeat(lambda c: c.running, body, start)


class _Changes(NamedTuple):
    best: Float[Array, ""]
    last: Float[Array, ""]
    """The smallest change so far and the last one, in units of the tolerance."""
    stalls: Int[Array, ""]
    """Iterations since the best."""
    excess: Float[Array, ""]
    """The largest last change among the entries that were not within tolerance."""


def iterate_to_goal(
    update: Callable[[Unknowns], Unknowns], guess: Unknowns, goal: Goal, limit: int, restart: bool
) -> Root:
    """Apply `update` until every entry changes by less than its tolerance, or only rounding is left.

    Rounding in one entry reaches others, so an entry that should be zero never meets a relative tolerance.
    The iteration then counts as converged if it has stalled, is not growing, and moves within the noise.
    With `restart`, a failure gets a second chance from zero, that is from the Taylor part of the stages.
    """

    def improve(c: Iterate) -> Iterate:
        value, old = update(c.value), c.measures
        change = abs(value - c.value)
        ratio = change / goal.tolerance(value)
        distance = jnp.where(jnp.isfinite(value).all(), jnp.max(ratio), jnp.nan)
        # It has stalled once two iterations in a row gain less than a tenth. One could be chance.
        stalls = jnp.where(distance < 0.9 * old.best, 0, old.stalls + 1)
        excess = jnp.max(jnp.where(ratio > 1, change, 0))
        stalled = c.running & (distance > 1) & (stalls >= 2) & (excess <= old.excess)
        noise = if_any(stalled, lambda: goal.noise(value), lambda: jnp.zeros_like(excess))
        small = (distance <= old.last) & (old.last <= 1) if goal.confirms else distance <= 1
        changes = _Changes(jnp.minimum(old.best, distance), distance, stalls, excess)
        converged = small | (stalled & (excess <= noise))
        new = Iterate(value, changes, c.iterations, converged, jnp.isnan(distance))
        if not restart:
            return new
        again = ~new.converged & (c.iterations < limit) & (new.hopeless | (c.iterations == limit - 1))
        anew = Iterate(jnp.zeros_like(value), unknown, jnp.int32(limit - 1), new.converged, jnp.array(False))
        return select(again, anew, new)

    far = jnp.array(jnp.inf, guess.dtype)
    unknown = _Changes(far, far, jnp.int32(0), far)
    end = iterate(improve, guess, unknown, limit * (1 + restart))
    # A first try that turned to NaN is counted as if it had used all its iterations.
    return Root(end.value, end.converged, end.iterations * len(guess))


def second_try(root: Root, find: Callable[[Unknowns], Root], guess: Unknowns) -> Root:
    """`root` if it has converged, else what `find` makes of `guess`."""
    # NaN ends the iteration at once for those members of a batch that need none.
    again = if_any(~root.converged, lambda: find(jnp.where(root.converged, jnp.nan, guess)), lambda: root)
    return select(root.converged, root, again._replace(num_evals=root.num_evals + again.num_evals))


def stage_goal(rtol: Any, atol: Any, block_map: BlockMap, y: Ranks, h: Float[Array, ""]) -> Goal:
    """Judge a change of evaluations by the change that it makes to rank 1 of the stages."""
    info, h = jnp.finfo(h.dtype), abs(h)
    rtol, atol = (lax.stop_gradient(jnp.asarray(0.0 if x is None else x, h.dtype)) for x in (rtol, atol))
    rtol = jnp.maximum(rtol, 4 * info.eps)
    top = abs(ravel(tuple(column[0] for column in y)))[None]

    def tolerance(value: Unknowns) -> Unknowns:
        return (atol + rtol * top + info.tiny) / h + rtol * abs(value) + info.tiny

    def noise(value: Unknowns) -> Float[Array, ""]:
        shaken = lax.map(lambda jitter: block_map(value, jitter), np.array([-4, 4], h.dtype) * info.eps)
        # The margins of 16 and 256 allow for one sample of the rounding being far below the worst.
        measured = 16 * (jnp.max(abs(shaken[1] - shaken[0])) + info.eps * jnp.max(abs(value)))
        # In a stiff problem f amplifies rounding far more than the stages feel it.
        reach = ravel(tuple(total([abs(x) / h**k for k, x in enumerate(column, 1)]) for column in y))
        return jnp.fmin(measured, 256 * info.eps * (jnp.max(reach) + jnp.max(abs(value))))

    return Goal(tolerance, noise)


def linear_goal(dtype: Any) -> Goal:
    info = jnp.finfo(dtype)
    return Goal(lambda x: info.tiny + 4 * info.eps * abs(x), lambda x: 256 * info.eps * jnp.max(abs(x)))
