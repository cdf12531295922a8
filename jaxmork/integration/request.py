"""The arguments of `solve`, and the checks on them."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..state.layout import Layout, Ranks
from ..stepping.tolerance import Tolerance
from ..tracing.arrays import every
from ..tracing.tracers import is_traced
from .events import Event
from .span import slack
from .status import Status


class Numbers(NamedTuple):
    """The numerical options. All may be traced, so other values need no other compilation."""

    t0: Any
    t1: Any
    mesh: Any
    ts: Any
    jumps: Any
    rtol: Any
    atol: PyTree
    first_step: Any
    max_step: Any
    max_steps: Any


class Settings(NamedTuple):
    """The options that shape the compiled program."""

    steps: int | None
    capacity: int | None
    saves_steps: bool
    dense: bool
    progress: bool
    very_tight: bool


def as_times(times: Any, what: str) -> Any:
    """A 1-D array of real times, or `None`."""
    if times is None:
        return None
    array = (
        times
        if isinstance(times, jax.Array)
        else jnp.asarray(times)
        if is_traced(times)
        else np.asarray(times)
    )
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ValueError(f"{what} must be a 1-D array of real times, but it is {times!r}.")
    return array if array.dtype.kind == "f" else array.astype(float)


def split_steps(steps: Any) -> tuple[int | None, Any]:
    """`steps` as a count and as a mesh; at most one is not `None`."""
    if steps is None:
        return None, None
    if isinstance(steps, Sequence) or np.ndim(steps) > 0:
        mesh = as_times(steps, "A mesh given as steps")
        if len(mesh) < 2:
            raise ValueError("A mesh given as steps needs at least two times, t0 and t1.")
        return None, mesh
    if is_traced(steps):
        raise TypeError("steps sets the length of a scan, so it cannot be traced. Make it a static argument.")
    if isinstance(steps, bool) or np.asarray(steps).dtype.kind not in "iu" or steps < 1:
        raise ValueError(
            f"steps must be a positive integer, a mesh of times, or None to adapt, but it is {steps!r}."
        )
    return operator.index(steps), None


def as_events(events: Any) -> tuple[Event, ...]:
    listed = tuple(events) if isinstance(events, Sequence) else () if events is None else (events,)
    for event in listed:
        if not isinstance(event, Event):
            raise TypeError(
                f"events must be a jm.Event(condition) or a sequence of them, but it holds {event!r}."
            )
    return listed


def check_resolution(t_span: Any, y0: PyTree) -> None:
    """Refuse a known span whose length float32 would change by over 1%, if the solve is in float32."""
    if not all(
        isinstance(t, int | float | np.integer | np.floating) and abs(float(t)) < 1e38 for t in t_span
    ):
        return
    t0, t1 = map(float, t_span)
    rounded = float(np.float32(t1)) - float(np.float32(t0))
    if abs(rounded - (t1 - t0)) > 0.01 * abs(t1 - t0) and Layout.of(y0).real == np.float32:
        raise ValueError(
            f"In float32 the span from {t0} to {t1} has length {rounded}. Shift or scale the time, or use a "
            'float64 state: that needs jax.config.update("jax_enable_x64", True) at start-up.'
        )


def in_precision(numbers: Numbers, layout: Layout) -> Numbers:
    """Cast to the state's precision, and fill in the default tolerances."""
    scalars = {
        name: layout.scalar(value, name)
        for name in ("t0", "t1", "rtol", "first_step", "max_step")
        if (value := getattr(numbers, name)) is not None or name in ("t0", "t1")
    }
    arrays = {
        n: layout.cast(getattr(numbers, n))
        for n in ("mesh", "ts", "jumps")
        if getattr(numbers, n) is not None
    }
    default = layout.cast(1e-8 if layout.real.itemsize == 8 else 1e-5)
    rtol = scalars.setdefault("rtol", default)
    return numbers._replace(**scalars, **arrays, atol=0.1 * rtol if numbers.atol is None else numbers.atol)


def faults(numbers: Numbers, *, open_ended: bool) -> dict[Status, Any]:
    """For each kind of bad number, whether there is one."""
    t0, t1 = numbers.t0, numbers.t1
    direction, margin = (
        jnp.where(t1 < t0, -1.0, 1.0).astype(t0.dtype),
        slack(t0, t1, float(jnp.finfo(t0.dtype).eps)),
    )
    found = {Status.BAD_SPAN: ~jnp.isfinite(t0) | (jnp.isnan(t1) if open_ended else ~jnp.isfinite(t1))}
    if numbers.jumps is not None:
        found[Status.BAD_SPAN] |= jnp.isnan(numbers.jumps).any()
    if (mesh := numbers.mesh) is not None:
        ends = (abs(mesh[0] - t0) <= margin) & (abs(mesh[-1] - t1) <= margin)
        found[Status.BAD_MESH] = ~(ends & (direction * jnp.diff(mesh) >= 0).all())
    if (ts := numbers.ts) is not None:
        inside = (direction * (ts - t0) >= -margin) & (direction * (t1 - ts) >= -margin)
        found[Status.BAD_SAVE_TIMES] = ~(inside.all() & (direction * jnp.diff(ts) >= 0).all())
    sizes = [size > 0 for size in (numbers.first_step, numbers.max_step) if size is not None]
    if sizes:
        found[Status.BAD_STEP_SIZE] = ~every(sizes)
    return found


def tolerance_fault(tolerance: Tolerance, y: Ranks) -> Any:
    """Whether the tolerance is malformed, or finer than rounding can resolve in `y`."""
    rtol, eps = tolerance.tightest, jnp.finfo(tolerance.tightest.dtype).eps
    sound = [
        (
            (atol >= 0)
            & (atol < jnp.inf)
            & ((rtol > 0) | (atol > 0))
            & ~(atol + rtol * abs(x) < eps / 2 * abs(x))
        ).all()
        for atol, x in zip(jax.tree.leaves(tolerance.atol), jax.tree.leaves(y), strict=True)
    ]
    return ~every([(rtol == 0) | ((rtol >= eps / 2) & (rtol < jnp.inf)), *sound])


def first_fault(found: dict[Status, Any]) -> Int[Array, ""]:
    status = jnp.int32(0)
    for code, is_bad in reversed(found.items()):
        status = jnp.where(is_bad, int(code), status)
    return status
