"""The time axis. A *position* is a distance from `t0`: it only grows, and is precise for any `t0`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..tracing.arrays import stack
from ..tracing.control_flow import with_gradient_of


class Span(NamedTuple):
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    direction: Float[Array, ""]

    @classmethod
    def between(cls, t0: Float[Array, ""], t1: Float[Array, ""]) -> "Span":
        return cls(t0, t1, jnp.where(t1 < t0, -1, 1).astype(t0.dtype))

    @property
    def length(self) -> Float[Array, ""]:
        return self.position(self.t1)

    def position(self, t: Float[Array, " *times"]) -> Float[Array, " *times"]:
        return self.direction * (t - self.t0)

    def time(self, position: Float[Array, " *times"]) -> Float[Array, " *times"]:
        """The inverse of `position`. The end of the span is exactly `t1`."""
        t = self.t0 + self.direction * position
        return with_gradient_of(jnp.where(position == self.length, self.t1, t), t)

    def inside(self, t: Float[Array, " *times"]) -> Float[Array, " *times"]:
        """The positions of times that lie in the span up to rounding."""
        position = self.position(t)
        return with_gradient_of(jnp.clip(position, 0, self.length), position)


def slack(t0: Any, t1: Any, eps: float, xp: Any = jnp) -> Any:
    """How far rounding may have put a time outside the span."""
    return 4 * eps * xp.maximum(abs(t0), xp.where(xp.isfinite(t1), abs(t1), 0))


class Knots(NamedTuple):
    """Positions that no step crosses. From knot `k` to the next, `f` sees only times in `limits[k]`."""

    positions: Float[Array, " knots"]
    limits: Float[Array, "knots-1 2"] | Float[Array, "1 2"]


def row(array: Array, index: Int[Array, ""], size: int) -> Array:
    """`array[index : index + size]`. An array of that size needs no index, which saves a gather."""
    if len(array) == size:
        return array
    if jax.typeof(index).sharding.mesh.explicit_axes:
        # JAX cannot gather from an unmapped array at explicitly sharded indices. XLA drops this select.
        array = jnp.where(index >= 0, array, array)
    return lax.dynamic_slice_in_dim(array, index, size, allow_negative_indices=False)


def _limits(span: Span, jumps: Float[Array, " jumps"]) -> Float[Array, "jumps+1 2"]:
    """For each stretch between sorted jumps, the earliest and latest time, just short of the jumps."""
    span, jumps = lax.stop_gradient((span, jumps))
    info = jnp.finfo(jumps.dtype)
    nudge = span.direction * jnp.where(jnp.isfinite(jumps), jnp.maximum(abs(jumps) * info.eps, info.tiny), 0)
    starts = jnp.concatenate([span.t0[None], jumps + nudge])
    ends = jnp.concatenate([jumps - nudge, span.t1[None]])
    limits = jnp.where(span.direction > 0, stack([starts, ends], 1), stack([ends, starts], 1))
    return jnp.clip(limits, jnp.minimum(span.t0, span.t1), jnp.maximum(span.t0, span.t1))


def place_knots(
    span: Span, mesh: Float[Array, " points"] | None, jumps: Float[Array, " jumps"] | None
) -> tuple[Knots, Float[Array, " knots"]]:
    """The ends of the span, the inner points of a mesh, and the jumps, in order; and their exact times."""
    inner = jnp.zeros(0, span.t0.dtype) if mesh is None else mesh[1:-1]
    limits = _limits(span, inner[:0])
    if jumps is not None:
        jumps = span.direction * jnp.sort(span.direction * jumps)
        early, late = span.position(jumps) < 0, span.position(jumps) > span.length
        jumps = jnp.where(early, span.t0, jnp.where(late, span.t1, jumps))
        inner = jnp.concatenate([jumps, inner])
        order = jnp.argsort(span.direction * inner, stable=True)
        passed: Bool[Array, " inner"] = order < len(jumps)
        inner = inner[order]
        limits = _limits(span, jumps)[jnp.cumulative_sum(passed, dtype=jnp.int32, include_initial=True)]
    times = jnp.concatenate([span.t0[None], inner, span.t1[None]])
    return Knots(span.position(times), limits), times
