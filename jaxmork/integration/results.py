"""From what the loop gathered to a `Solution`: locate the events, and blank out what was not reached."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..state.layout import Layout, Ranks
from ..stepping.control_flow import select
from ..stepping.piece import Piece
from .adaptive import AdaptiveMarch
from .derivatives import spoil
from .events import Crossings, Hits
from .fixed import FixedMarch
from .march import Control
from .program import Outputs
from .solution import Dense, Solution
from .status import Status, failed

AnyMarch = FixedMarch | AdaptiveMarch


def _blank_where(unused: Bool[Array, " slots"], ys: Ranks, broken: Bool[Array, ""]) -> Ranks:
    """NaN in unused slots. Only after a failure are their derivatives NaN too."""

    def along(mask: Array, x: Array) -> Array:
        return mask.reshape(mask.shape + (1,) * (x.ndim - 1))

    spoiled = spoil(ys, unused & broken)
    return jax.tree.map(lambda x: jnp.where(along(unused & ~broken, x), jnp.nan, x), spoiled)


def _locate(
    march: AnyMarch, y0: Ranks, outputs: Outputs, control: Control, crossings: tuple[Crossings, ...]
) -> list[Hits]:
    if not march.watches:
        return []
    zero = jnp.zeros_like(march.span.t0)
    blank = Piece(zero, zero, march.blank_coefficients(lax.stop_gradient(y0)))
    records = zip(march.watches, outputs.records.events, crossings, control.hits, strict=True)
    return [watch.locate(march.span, *record, blank) for watch, *record in records]  # type: ignore[call-arg,arg-type]


def _stop(
    march: AnyMarch, hits: list[Hits], control: Control, status: Array, reach: Array, y: Ranks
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
        )  # type: ignore[arg-type]
    for watch, hit in zip(march.watches, hits, strict=True):
        if not watch.terminal:
            status = jnp.where(
                hit.overflowed & (hit.positions[-1] <= reach), int(Status.TOO_MANY_HITS), status
            )
    return status, reach, y


def _steps(
    march: AnyMarch,
    y0: Ranks,
    records: Any,
    count: Array,
    mesh: Array | None,
    end: tuple[Array, Array, Ranks],
) -> tuple[Float[Array, " slots"], Ranks, Bool[Array, " slots"]]:
    """The times and states at `t0` and after each step, and which slots are unused."""
    (stopped, reach, y), span = end, march.span
    positions, ys = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest[: march.capacity]]),
        (jnp.zeros_like(reach), y0),
        records,
    )
    slots = jnp.arange(march.capacity + 1, dtype=jnp.int32)
    ts = span.time(positions) if mesh is None else mesh
    if march.watches:
        cut = stopped & (slots == count)
        ts = jnp.where(cut, span.time(reach), ts)
        ys = jax.tree.map(
            lambda x, last: jnp.where(cut.reshape((-1,) + (1,) * last.ndim), last[None], x), ys, y
        )
    return jnp.where(slots > count, jnp.inf, ts), ys, slots > count


def _stats(march: AnyMarch, control: Control, attempts: Array, first_evals: int) -> dict[str, Int[Array, ""]]:
    accepted, plan = march.accepted(control), march.stepper.scheme.plan
    each = len(plan.computed) - len(plan.starts) + (bool(plan.starts) and not march.stepper.reuses)
    evals = (
        first_evals
        + (0 if plan.implicit else each) * attempts
        + (0 if control.evals is None else control.evals)
    )
    return {
        "num_steps": attempts,
        "num_accepted_steps": accepted,
        "num_rejected_steps": attempts - accepted,
        "num_evals": evals,
    }


def conclude(
    march: AnyMarch,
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
    status, reach, attempts = march.ending(control)
    hits = _locate(march, y0, outputs, control, crossings)
    status, reach, y = _stop(march, hits, control, status, lax.stop_gradient(reach), outputs.y)
    status = jnp.where(fault > 0, fault, status).astype(jnp.int32)
    broken, count = failed(status), jnp.where(fault > 0, 0, march.accepted(control))
    ys = None
    if ts is not None:
        unused = (
            (jnp.arange(len(ts), dtype=jnp.int32) >= control.cursor)
            | (march.save_at[: len(ts)] > reach)
            | (fault > 0)
        )  # type: ignore[operator,index]
        ys = _blank_where(unused, jax.tree.map(lambda x: x[: len(ts)], outputs.saved), broken)  # type: ignore[arg-type]
    elif march.saves_steps:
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
        if march.dense
        else None,  # type: ignore[arg-type]
    )
