"""The time axis. A *position* is a time times the direction of the solve, so it only grows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..tracing.control_flow import with_gradient_of
from ..tracing.tracers import is_traced


class Span(NamedTuple):
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    direction: Float[Array, ""]

    @classmethod
    def between(cls, t0: Float[Array, ""], t1: Float[Array, ""]) -> "Span":
        return cls(t0, t1, jnp.where(t1 < t0, -1, 1).astype(t0.dtype))

    @property
    def start(self) -> Float[Array, ""]:
        return self.position(self.t0)

    @property
    def end(self) -> Float[Array, ""]:
        return self.position(self.t1)

    def position(self, t: Float[Array, " *times"]) -> Float[Array, " *times"]:
        return self.direction * t

    def time(self, position: Float[Array, " *times"]) -> Float[Array, " *times"]:
        return self.direction * position

    def inside(self, t: Float[Array, " *times"]) -> Float[Array, " *times"]:
        """The positions of times that lie in the span up to rounding."""
        position = self.position(t)
        return with_gradient_of(jnp.clip(position, self.start, self.end), position)


def slack(t0: Any, t1: Any, eps: float, xp: Any = jnp) -> Any:
    """How far rounding may have put a time outside the span."""
    return 4 * eps * xp.maximum(abs(t0), xp.where(xp.isfinite(t1), abs(t1), 0))


def just_before(position: Float[Array, ""]) -> Float[Array, ""]:
    """The next number down. `nextafter` would give a subnormal one at zero, which compares as zero."""
    info = jnp.finfo(position.dtype)
    return position - jnp.maximum(0.6 * info.eps * abs(position), info.tiny)


class Moment(NamedTuple):
    """A position as the sum of two numbers. Steps may be finer than the spacing of either end of the span."""

    high: Float[Array, ""]
    low: Float[Array, ""]

    @classmethod
    def at(cls, position: Float[Array, ""]) -> "Moment":
        return cls(position, jnp.zeros_like(position))

    def plus(self, size: Float[Array, ""]) -> "Moment":
        """Knuth's sum of two numbers, with its rounding error."""
        addend = self.low + size
        high = self.high + addend
        added = high - self.high
        return Moment(high, lax.stop_gradient((self.high - (high - added)) + (addend - added)))

    def distance_to(self, position: Float[Array, " *points"]) -> Float[Array, " *points"]:
        return (position - self.high) - self.low

    def gap_to(self, other: "Moment") -> Float[Array, ""]:
        return (other.high - self.high) + (other.low - self.low)

    @property
    def floor(self) -> Float[Array, ""]:
        """The last single number that is not beyond it."""
        return jnp.where(self.low < 0, just_before(self.high), self.high)


class Extent(NamedTuple):
    """Where a step lies."""

    start: Moment
    size: Float[Array, ""]
    end: Moment
    arrives: Bool[Array, ""]
    """Whether the step ends at the next tstop."""

    def at(self, theta: Float[Array, " *points"]) -> Moment:
        """The moments at fractions of the step."""
        inner, last = self.start.plus(theta * self.size), theta == 1
        high = with_gradient_of(jnp.where(last, self.end.high, inner.high), inner.high)
        return Moment(high, jnp.where(last, self.end.low, inner.low))


def as_times(times: Any, what: str) -> Any:
    """A 1-D array of real times, or `None`."""
    if times is None:
        return None
    array = times if isinstance(times, jax.Array) else (jnp if is_traced(times) else np).asarray(times)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ValueError(f"{what} must be a 1-D array of real times, but it is {times!r}.")
    return array if array.dtype.kind == "f" else array.astype(float)
