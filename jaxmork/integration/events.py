"""Events: finding the steps in which a condition changes sign, and locating each hit on the interpolant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..problem.field import TracedFunction, trace
from ..state.layout import Layout, Ranks, Slope
from ..stepping.interpolation.basis import Piece, evaluate
from ..tableau.arrays import positive_int
from ..tracing.arrays import stack
from ..tracing.control_flow import differentiable_if, select, while_any
from .span import Span

SAMPLES = 16
"""Each step is searched in this many equal parts, each of them split again where the condition turns."""


class Event(eqx.Module):
    """Something that happens when `condition(t, y, args)` crosses zero.

    A zero at `t0` is not a hit. The time and the state of a hit are differentiable.

    Args:
        condition: Returns a real scalar, and is continuous along the solution.
        direction: 1 for crossings from negative to positive as the solve proceeds, -1 for the reverse,
            0 for both.
        terminal: Whether the first hit stops the solve.
        max_hits: How many hits of an event that is not terminal can be recorded. More are a failure.
    """

    condition: Callable[[Array, PyTree, PyTree], Any]
    direction: int = eqx.field(static=True, default=0)
    terminal: bool = eqx.field(static=True, default=True, converter=bool)
    max_hits: int = eqx.field(static=True, default=256)

    def __check_init__(self) -> None:
        if not callable(self.condition):
            raise TypeError(
                f"An event's condition must be a function of (t, y, args), not {self.condition!r}."
            )
        if self.direction not in (-1, 0, 1):
            raise ValueError(f"An event's direction must be -1, 0 or 1, not {self.direction!r}.")
        positive_int(self.max_hits, "max_hits")


class Crossings(NamedTuple):
    """Fractions of a step, and for each stretch between them, the side that a hit in it comes from, or 0."""

    theta: Float[Array, " points"]
    side: Float[Array, " points-1"]


class Search(NamedTuple):
    crossings: Crossings
    hit: Bool[Array, ""]
    undefined: Bool[Array, ""]
    """Whether the condition was NaN, before any terminal hit."""
    crowded: Bool[Array, ""]
    """Whether it changed sign so often that further changes may hide between the samples."""


class Hits(NamedTuple):
    positions: Float[Array, " hits"]
    ys: Ranks
    found: Bool[Array, " hits"]
    overflow: Float[Array, ""]
    """The position of the first hit that did not fit, or infinity."""


class Watch(eqx.Module):
    """An event, traced for one problem."""

    condition: TracedFunction
    direction: int = eqx.field(static=True)
    terminal: bool = eqx.field(static=True)
    capacity: int = eqx.field(static=True)

    @classmethod
    def of(cls, event: Event, args: PyTree, layout: Layout, t: Array, y: Ranks) -> "Watch":
        def condition(t: Array, y: Ranks) -> Slope:
            value = event.condition(t, layout.to_state(y), args)
            is_number = isinstance(value, float | jax.Array) and jnp.issubdtype(
                jnp.result_type(value), jnp.floating
            )
            if not is_number or jnp.size(value) != 1:
                raise ValueError(
                    "An event's condition must return one real number that changes sign, like y[0] - 1, "
                    f"but it returned {value!r}. Use one Event for each condition."
                )
            return (layout.cast(value).reshape(()),)

        capacity = 1 if event.terminal else event.max_hits
        return cls(trace(condition, t, y), event.direction, event.terminal, capacity)

    def values(self, span: Span, piece: Piece, theta: Float[Array, " points"]) -> Float[Array, " points"]:
        return jax.vmap(self.condition)(
            span.time(piece.position(theta)), evaluate(piece.coefficients, theta)
        )[0]

    def search(self, span: Span, piece: Piece) -> Search:
        """Look for crossings within a step."""
        grid = jnp.linspace(0, 1, SAMPLES + 1, dtype=piece.start.dtype)
        g = self.values(span, piece, grid)
        # Two close roots hide between samples of one sign. A parabola finds the turning point between them.
        curvature = jnp.pad(jnp.diff(g, 2), 1, mode="edge")
        vertex = 0.5 - 2 * jnp.diff(g) / (curvature[:-1] + curvature[1:])
        inner = grid[:-1] + jnp.where((vertex > 0) & (vertex < 1), vertex, 0.5) / SAMPLES
        theta, g = (
            jnp.append(stack([outer[:-1], extra], axis=1), outer[-1])
            for outer, extra in ((grid, inner), (g, self.values(span, piece, inner)))
        )
        rises, falls = (g[:-1] < 0) & (g[1:] >= 0), (g[:-1] > 0) & (g[1:] <= 0)
        crossed = {1: rises, -1: falls, 0: rises | falls}[self.direction]
        counts = (
            jnp.cumulative_sum(crossed, dtype=jnp.int32, include_initial=True) == 0 if self.terminal else True
        )
        crossings = Crossings(theta, jnp.where(crossed, jnp.sign(g[:-1]), 0))
        return Search(crossings, crossed.any(), (jnp.isnan(g) & counts).any(), (rises | falls).sum() > 4)

    def locate(
        self, span: Span, pieces: Piece, crossings: Crossings, count: Int[Array, ""], blank: Piece
    ) -> Hits:
        """Each hit in the first `count` recorded steps. `blank` is a harmless piece for the unused slots."""
        recorded = jnp.arange(len(pieces.start), dtype=jnp.int32) < count
        seen = jnp.cumsum(((crossings.side != 0) & recorded[:, None]).ravel(), dtype=jnp.int32)

        def hit(number: Int[Array, ""]) -> tuple[Array, Ranks, Array]:
            found = number < seen[-1]
            record, part = jnp.divmod(jnp.where(found, jnp.searchsorted(seen, number + 1), 0), 2 * SAMPLES)
            piece = select(found, jax.tree.map(lambda x: x[record], pieces), blank)
            bracket = jnp.where(found, lax.dynamic_slice_in_dim(crossings.theta[record], part, 2), 0)
            watch, axis = differentiable_if(found, (self, span))
            bracket, side = lax.stop_gradient((bracket, crossings.side[record, part]))
            theta = _root(lambda x: watch.values(axis, piece, x[None])[0], bracket, side, found)[None]
            y = jax.tree.map(lambda x: x[0], evaluate(piece.coefficients, theta))
            return piece.position(theta)[0], y, found

        positions, ys, found = jax.vmap(hit)(jnp.arange(self.capacity + (not self.terminal), dtype=jnp.int32))
        kept = jax.tree.map(lambda x: x[: self.capacity], (positions, ys, found))
        return Hits(kept[0], kept[1], kept[2], jnp.where(found[-1], positions[-1], jnp.inf))


def _root(
    g: Callable[[Array], Array], bracket: Float[Array, " 2"], side: Array, found: Bool[Array, ""]
) -> Float[Array, ""]:
    """The first point at which `g` has crossed zero, by bisection, which no condition can lead astray."""
    eps = jnp.finfo(bracket.dtype).eps

    def bisect(g: Callable[[Array], Array], _: Array) -> Array:
        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            return select(g(middle) * side > 0, (middle, ends[1]), (ends[0], middle))

        return while_any(
            lambda ends: ends[1] - ends[0] > eps * (ends[1] + eps), halve, (bracket[0], bracket[1])
        )[1]

    def divide(linear: Callable[[Array], Array], value: Array) -> Array:
        return value / jnp.where(found, linear(jnp.ones_like(bracket[0])), 1)

    return lax.custom_root(g, bracket[1], bisect, divide)
