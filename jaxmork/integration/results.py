"""From what the loop gathered to a `Solution`: locate the events, and blank out what was not reached."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..problem.field import TracedFunction
from ..state.layout import Layout, Ranks
from ..state.vectors import slopes
from ..stepping.interpolation.basis import Piece
from ..stepping.protocol import Interval
from ..tracing.arrays import along, some, stack
from ..tracing.buffers import read, write
from ..tracing.control_flow import if_any, select
from ..tracing.derivatives import guarded, spoil
from ..tracing.sharding import on_one_mesh
from .events import Crossings, Hits
from .march import Control, March
from .program import Outputs
from .solution import Dense, Solution
from .status import Status, failed


def _blank_where(unused: Bool[Array, " slots"], ys: Ranks, broken: Bool[Array, ""]) -> Ranks:
    """NaN in unused slots. Only after a failure are their derivatives NaN too."""

    spoiled = spoil(ys, unused & broken)
    return jax.tree.map(lambda x: jnp.where(along(unused & ~broken, x), jnp.nan, x), spoiled)


def _mend_empty_span(march: March, y0: Ranks, outputs: Outputs) -> Outputs:
    """A step of no length has no slope, so the tangent at `t0` gives the saved values their derivatives."""
    if march.save_at is None and not march.saving.dense:
        return outputs
    march, y0 = on_one_mesh((march, y0))
    span, (low, high), zero = march.span, march.knots.limits[0], jnp.zeros_like(march.span.t0)
    empty, (y, records, saved) = span.length == 0, outputs
    t0, top = Interval(span.t0, zero, low, high).at(0.0), tuple(column[0] for column in y0)
    slope = slopes(
        y0, if_any(empty, lambda: guarded(TracedFunction.__call__, march.field, t0, y0), lambda: top)
    )
    slope = select(empty, slope, y0)
    tangent = Piece(zero, zero + 1, jax.tree.map(lambda x, v: stack([x, x + span.direction * v]), y0, slope))
    if march.save_at is not None:
        saved = select(empty, tangent.at(jnp.where(march.save_at == 0, march.save_at, 0)), saved)
    if march.saving.dense:
        first = read(records.dense, jnp.int32(0))
        padded = jax.tree.map(
            lambda x, line: jnp.concatenate([line, 0 * x[2:]]), first.coefficients, tangent.coefficients
        )
        first = select(empty, tangent._replace(coefficients=padded), first)
        records = records._replace(dense=write(records.dense, jnp.int32(0), first))
    return Outputs(y, records, saved)


def _locate(
    march: March, y0: Ranks, outputs: Outputs, control: Control, crossings: tuple[Crossings, ...]
) -> list[Hits]:
    blank: Any = march.blank_piece(lax.stop_gradient(y0))
    records = zip(march.watches, outputs.records.events, crossings, control.hits, strict=True)
    return [watch.locate(march.span, pieces, seen, count, blank) for watch, pieces, seen, count in records]


def _stop(
    march: March, hits: list[Hits], control: Control, status: Array, reach: Array, y: Ranks
) -> tuple[Array, Array, Ranks]:
    """The status, position and state, once the earliest terminal hit and any trouble with events count."""
    stopped = jnp.array(False)
    for watch, hit in zip(march.watches, hits, strict=True):
        if watch.terminal:
            earlier = hit.found[0] & (~stopped | (hit.positions[0] < reach))
            reach, y = select(earlier, jax.tree.map(lambda x: x[0], (hit.positions, hit.ys)), (reach, y))
            stopped = stopped | earlier
    if hits:
        status = jnp.where(
            stopped, int(Status.EVENT), jnp.where(control.lost_track, int(Status.CONDITION_IS_NAN), status)
        )
    for watch, hit in zip(march.watches, hits, strict=True):
        if not watch.terminal:
            status = jnp.where(hit.overflow <= reach, int(Status.TOO_MANY_HITS), status)
    return status, reach, y


def _undefined(march: March, outputs: Outputs, control: Control, reach: Array) -> Any:
    """Whether an interpolant is not finite: it evaluates `f` at points that the steps do not."""
    checks = []
    if march.save_at is not None:
        checks.append((march.save_at <= reach, outputs.saved))
    if (pieces := outputs.records.dense) is not None:
        checks.append((jnp.arange(len(pieces.end), dtype=jnp.int32) < march.accepted(control), pieces))
    return some(
        (along(used, x) & ~jnp.isfinite(x)).any() for used, tree in checks for x in jax.tree.leaves(tree)
    )


def _steps(
    march: March,
    y0: Ranks,
    records: Any,
    count: Array,
    mesh: Array | None,
    end: tuple[Array, Array, Ranks],
) -> tuple[Float[Array, " slots"], Ranks, Bool[Array, " slots"]]:
    """The times and states at `t0` and after each step, and which slots are unused."""
    (stopped, reach, y), span = end, march.span
    positions, ys = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest[: march.saving.capacity]]),
        (jnp.zeros_like(reach), y0),
        records,
    )
    slots = jnp.arange(march.saving.capacity + 1, dtype=jnp.int32)
    ts = span.time(positions) if mesh is None else mesh
    if march.watches:
        cut = stopped & (slots == count)
        ts = jnp.where(cut, span.time(reach), ts)
        ys = jax.tree.map(lambda x, last: jnp.where(along(cut, x), last[None], x), ys, y)
    return jnp.where(slots > count, jnp.inf, ts), ys, slots > count


def _stats(march: March, control: Control, attempts: Array, first_evals: int) -> dict[str, Int[Array, ""]]:
    accepted = march.accepted(control)
    evals = first_evals + march.stepper.evals_per_attempt * attempts + control.evals
    return {
        "num_steps": attempts,
        "num_accepted_steps": accepted,
        "num_rejected_steps": attempts - accepted,
        "num_evals": evals,
    }


def conclude(
    march: March,
    layout: Layout,
    y0: Ranks,
    ran: tuple[Outputs, Control, tuple[Crossings, ...]],
    *,
    fault: Int[Array, ""],
    ts: Float[Array, " times"] | None,
    mesh: Float[Array, " points"] | None,
    first_evals: int,
    name: str,
) -> Solution:
    """`fault` is the status of the inputs. `mesh` holds the exact times of given steps."""
    (outputs, control, crossings), span = ran, march.span
    outputs = _mend_empty_span(march, y0, outputs)
    status, reach, attempts = march.ending(control)
    hits = _locate(march, y0, outputs, control, crossings)
    status, reach, y = _stop(march, hits, control, status, lax.stop_gradient(reach), outputs.y)
    status = jnp.where(
        ~failed(status) & _undefined(march, outputs, control, reach), int(Status.NON_FINITE), status
    )
    status = jnp.where(fault > 0, fault, status).astype(jnp.int32)
    broken, count = failed(status), jnp.where(fault > 0, 0, march.accepted(control))
    ys = None
    if ts is not None:
        size = len(ts)
        unused = (march.save_at[:size] > reach) | ((count == 0) & broken)
        ys = _blank_where(unused, jax.tree.map(lambda x: x[:size], outputs.saved), broken)
    elif march.saving.steps:
        ts, ys, unused = _steps(
            march, y0, outputs.records.steps, count, mesh, (status == Status.EVENT, reach, y)
        )
        ys = _blank_where(unused, ys, broken)
    missed = [~hit.found | (hit.positions > reach) | (fault > 0) for hit in hits]
    t = jnp.where(status == Status.SUCCESS, span.t1, jnp.where(fault > 0, span.t0, span.time(reach)))
    return Solution(
        t=t,
        y=layout.to_state(spoil(y, broken)),
        ts=ts,
        ys=None if ys is None else layout.to_state(ys),
        success=~broken,
        status=status,
        stats=_stats(march, control, attempts, first_evals),
        event_ts=tuple(
            jnp.where(m, jnp.inf, span.time(hit.positions)) for m, hit in zip(missed, hits, strict=True)
        ),
        event_ys=tuple(
            layout.to_state(_blank_where(m, hit.ys, broken)) for m, hit in zip(missed, hits, strict=True)
        ),
        method=name,
        _dense=Dense(outputs.records.dense, count, lax.stop_gradient(reach), span, layout)
        if march.saving.dense
        else None,
    )
