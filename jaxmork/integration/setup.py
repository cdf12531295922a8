"""The compiled body of `solve`: trace the problem, build the march, run it, and conclude."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..state.layout import Layout, Ranks
from ..stepping.assembly import assemble
from ..stepping.compilation import thaw
from ..stepping.control_flow import once, vary, varying_axes
from ..stepping.field import trace_field, vary_arrays
from ..stepping.stages import Interval
from ..stepping.tolerance import Tolerance
from . import request
from .adaptive import AdaptiveMarch
from .choice import choose
from .controller import first_size
from .events import Watch
from .fixed import FixedMarch
from .march import Carry, Control, State
from .program import integrate
from .progress import Progress
from .request import Settings
from .results import AnyMarch, conclude
from .solution import Solution
from .span import Span, place_knots
from .status import Status

DEFAULT_MAX_STEPS = 10**7


def default_capacity(size: int) -> int:
    """How many steps to make room for, for a state of this many numbers, when every step is stored."""
    return max(min(4096, 2**23 // size), 64)


def _first_carry(march: AnyMarch, y: Ranks, first_step: Array | None) -> tuple[Carry, int]:
    """The carry at `t0`, and the number of evaluations that it took."""
    span, stepper, adaptive = march.span, march.stepper, isinstance(march, AdaptiveMarch)
    # Jumps at t0 leave stretches of no length; the first step is guessed in the first real one.
    positions, limits = lax.stop_gradient(march.knots)
    knot = jnp.minimum((positions[1:] == 0).sum(), len(limits) - 1) if len(limits) > 1 else 0
    room = Interval(span.t0, span.direction * positions[knot + 1], *limits[knot])
    guesses = adaptive and first_step is None
    first = (
        march.field(room._replace(h=jnp.zeros_like(span.t0)).at(0.0), y)
        if stepper.reuses or guesses
        else None
    )
    pace: Any
    if isinstance(march, AdaptiveMarch):
        if first_step is None:
            first_step = first_size(
                *lax.stop_gradient((march.field, room, y, first, march.tolerance)), march.order
            )
        pace, compensated = march.start(first_step), False
    else:
        # Rounding grows with the number of steps, and in a short run it is not worth the extra work.
        pace, compensated = march.start(), march.steps > (4096 if span.t0.dtype.itemsize == 8 else 256)
    zero = jnp.int32(0)
    control = Control(
        index=zero,
        pace=pace,
        memory=stepper.blank_memory(march.field, span.t0, y),
        evals=zero if stepper.blocks or stepper.interpolant else None,
        cursor=None if march.save_at is None else zero,
        hits=(zero,) * len(march.watches),
        lost_track=jnp.array(False) if march.watches else None,
    )
    state = State(
        y, first if stepper.reuses else None, jax.tree.map(jnp.zeros_like, y) if compensated else None
    )
    return Carry(state, lax.stop_gradient(control), None), (first is not None) + guesses


@partial(jax.jit, static_argnums=1)
def compiled_solve(frozen: PyTree, settings: Settings) -> Solution:
    # Under shard_map everything is typed as varying before the loop, so that no gradient sums inside it.
    f, state, args, method, solver, events, numbers = thaw(vary(frozen, varying_axes(frozen)))
    layout = Layout.of(state)
    numbers = request.in_precision(numbers, layout)
    field, layout, y = trace_field(f, args, layout, numbers.t0, state)
    axes = varying_axes(y)
    args, numbers = vary_arrays((args, numbers), axes)
    watches = tuple(Watch.of(event, args, layout, numbers.t0, y) for event in events)
    adaptive = settings.steps is None and numbers.mesh is None
    if isinstance(method, str):
        method = choose(method, layout.order, field.reads, layout.real, settings.very_tight)
    interpolates = settings.dense or bool(watches) or numbers.ts is not None
    stepper, order = assemble(
        method,
        solver,
        field,
        layout,
        y,
        adaptive=adaptive,
        interpolates=interpolates,
        may_reuse=numbers.jumps is None,
    )
    span, mesh = Span.between(numbers.t0, numbers.t1), numbers.mesh
    if settings.steps is not None and numbers.jumps is not None:
        mesh = span.time(span.length * (jnp.arange(settings.steps + 1, dtype=layout.real) / settings.steps))
    knots, times = place_knots(span, mesh, numbers.jumps)
    size = sum(x.size for x in jax.tree.leaves(y))
    chunk = 8 if size <= 64 else 1
    save_at = None if numbers.ts is None else request.padded_positions(span.inside(numbers.ts), chunk)
    open_ended = adaptive and any(event.terminal for event in events)
    found = request.faults(numbers, float(jnp.finfo(layout.real).eps), open_ended)
    shared = (field, stepper, span, knots, save_at, watches, chunk)
    march: AnyMarch
    if adaptive:
        tolerance = Tolerance(numbers.rtol, layout.spread(numbers.atol, "atol"))
        found[Status.BAD_TOLERANCE] = request.tolerance_fault(tolerance, y)
        tolerance = tolerance._replace(
            atol=jax.tree.map(lambda a: a + jnp.finfo(a.dtype).tiny, tolerance.atol)
        )
        capacity = settings.capacity or default_capacity(size)
        limit = capacity if settings.saves_steps or settings.dense else numbers.max_steps
        fault = once(request.first_fault(found))
        limit = jnp.where(fault > 0, 0, DEFAULT_MAX_STEPS if limit is None else limit)
        options = lax.stop_gradient((tolerance, numbers.max_step, limit.astype(jnp.int32)))
        march = AdaptiveMarch(*shared, capacity, settings.saves_steps, settings.dense, *options, order)
    else:
        fault = request.first_fault(found)
        steps = settings.steps if mesh is None else len(times) - 1
        march = FixedMarch(*shared, steps, settings.saves_steps, settings.dense, steps)  # type: ignore[arg-type]
    carry, first_evals = _first_carry(march, y, numbers.first_step)
    ran = integrate(march, vary(carry, axes), Progress() if settings.progress else None)
    return conclude(
        march,
        layout,
        y,
        ran,
        fault=fault,
        ts=numbers.ts,
        mesh=None if mesh is None else times,
        first_evals=first_evals,
        name=method.name or "unnamed",
    )
