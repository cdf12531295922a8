"""What `solve` returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ..state.layout import Layout
from ..stepping.interpolation.basis import Piece
from ..tracing.buffers import read
from ..tracing.derivatives import spoil
from ..tracing.tracers import is_traced
from .span import Span, slack
from .status import describe


class Dense(eqx.Module):
    """The polynomials of the first `count` steps. They are valid up to the position `reach`."""

    pieces: Piece
    count: Int[Array, ""]
    reach: Float[Array, ""]
    span: Span
    layout: Layout = eqx.field(static=True)

    @jax.jit
    def __call__(self, t: Float[Array, " *times"]) -> PyTree:
        span, t = self.span, self.layout.cast(t)
        margin = slack(span.t0, span.t1, float(jnp.finfo(t.dtype).eps))
        ends = jnp.where(
            jnp.arange(len(self.pieces.end), dtype=jnp.int32) < self.count, self.pieces.end, jnp.inf
        )
        # Steps of no length at the start have no slope to offer, so they are skipped.
        lowest = jnp.argmax(ends > 0)

        def at(t: Float[Array, ""]) -> Any:
            valid = (
                (span.position(t) >= -margin) & (span.position(t) <= self.reach + margin) & (self.count > 0)
            )
            position = span.inside(jnp.where(valid, t, span.t0))
            step = jnp.clip(jnp.searchsorted(ends, position), lowest, jnp.maximum(self.count - 1, 0))
            return spoil(jax.tree.map(lambda x: x[0], read(self.pieces, step).at(position[None])), ~valid)

        values = jax.vmap(at)(t.ravel())
        return self.layout.to_state(jax.tree.map(lambda x: x.reshape(t.shape + x.shape[1:]), values))


class Solution(eqx.Module):
    """The result of `solve`. It is a PyTree, so it can leave `jit` and `vmap`.

    Attributes:
        t: The final time: `t1`, the time of a terminal event, or the time of a failure.
        y: The state at `t`, shaped like `y0`. NaN after a failure.
        ts: The saved times, or `None`. With `ts="steps"`, unused entries are `inf`.
        ys: The saved states, with a leading time axis, or `None`. States that were not reached are NaN.
        success: Whether the solve reached `t1` or a terminal event.
        status: A code from `Status`.
        stats: `num_steps`, `num_accepted_steps`, `num_rejected_steps` and `num_evals`. The last counts the
            evaluations of `f` for steps, stage iterations and interpolation, but not for Jacobians.
        event_ts: For each event, the times of its hits in order. Unused entries are `inf`.
        event_ys: For each event, the states at its hits. Unused entries are NaN.
        method: The name of the method that ran.
    """

    t: Float[Array, ""]
    y: PyTree
    ts: Float[Array, " times"] | None
    ys: PyTree
    success: Bool[Array, ""]
    status: Int[Array, ""]
    stats: dict[str, Int[Array, ""]]
    event_ts: tuple[Float[Array, " hits"], ...]
    event_ys: tuple[PyTree, ...]
    method: str = eqx.field(static=True)
    _dense: Dense | None = eqx.field(repr=False)

    @property
    def message(self) -> str:
        """The status in words, with the time and the remedy of a failure. For a batch, its first failure."""
        return describe(self.status, self.t)

    def __call__(self, t: Float[ArrayLike, " *times"]) -> PyTree:
        """The state at a time or an array of times, if the solve had `dense=True`.

        A time that the solve did not reach gives NaN. One outside `t_span` is an error, unless it is traced.
        """
        if self._dense is None:
            raise ValueError("This solution has no dense output. Solve with dense=True, or save with ts=...")
        if np.ndim(self.status) > 0:
            raise ValueError(
                "This is a batch of solutions. Evaluate it with jax.vmap(lambda sol: sol(t))(batch)."
            )
        if not is_traced((t, self._dense.span)):
            t, (t0, t1, _) = np.asarray(t, dtype=float), map(float, self._dense.span)
            margin = slack(t0, t1, float(np.finfo(self._dense.layout.real).eps), np)
            if not np.all((t >= min(t0, t1) - margin) & (t <= max(t0, t1) + margin)):
                raise ValueError(
                    f"Dense output exists only from {t0} to {t1}, but a time lies outside that span."
                )
        return self._dense(jnp.asarray(t))
