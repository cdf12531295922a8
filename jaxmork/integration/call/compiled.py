"""The compiled body of `solve`: put an integrator together, run it, and assemble the solution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ...problem.field import TracedFunction, trace, trace_field
from ...problem.hidden_order import join
from ...problem.implicit import has_residual, trace_residual
from ...state.layout import Layout, Ranks
from ...stepping.assembly import assemble
from ...stepping.constrained.assembly import Treatment, needs_radau, treat
from ...stepping.protocol import Stepper
from ...tracing.caching.closures import Closure
from ...tracing.fusion import once
from ...tracing.sharding import vary, varying_axes
from ...tracing.static import bounded_jit, thaw
from ..control.adaptive import AdaptiveController
from ..control.controller import Controller
from ..control.fixed import EqualSteps, FixedController, MeshSteps, SizedSteps
from ..control.step_size import first_size
from ..derivatives.program import integrate
from ..events.handler import EventHandler
from ..events.traced import TracedSchedule
from ..loop.carry import Carry, Control, State
from ..loop.integrator import Integrator
from ..loop.saving import Saving, as_reals
from ..restarts import first_stretch, from_inside, settled_at_start
from ..status import Status, first_fault, flaw_code
from ..time_axis import Span
from ..tstops import Knots, place_knots
from .choice import choose
from .coupling import members_part
from .progress_bar import ProgressBar
from .request import DEFAULT_MAX_STEPS, Numbers, Request, faults, in_precision, tolerance_fault, tolerance_of
from .results import Context, assemble_solution
from .solution import Solution


def _count(request: Request, knots: Knots) -> int | None:
    """The number of fixed steps before any hit cuts one in two, if it is known."""
    if not request.is_counted:
        return None
    return len(knots.positions) - 1 if len(knots.positions) > 2 else request.settings.value.steps or 1


def _saving(
    request: Request, layout: Layout, span: Span, y: Ranks, count: int | None, events: EventHandler
) -> Saving:
    settings, ts, save, function = request.settings.value, request.numbers.ts, request.save, None
    size = stored = sum(x.size for x in jax.tree.leaves(y))
    if save is not None:
        function = trace(lambda t, y: as_reals(save(t, layout.to_state(y)), layout.real), span.t0, y)
        stored = (
            size if settings.dense else max(sum(x.size for x in jax.tree.leaves(request.types.value[2])), 1)
        )
    if count is None:
        capacity = settings.capacity or max(min(4096, 2**23 // stored), 64)
    else:
        capacity = count + sum(event.slots for event in events.conditions if event.reset is not None)
    # Interpolating several times at once pays only where steps are likely to hold several.
    chunk = 8 if size <= 64 and ts is not None and len(ts) > 32 else 1
    positions = (
        None if ts is None else jnp.concatenate([span.inside(ts), jnp.full(chunk, jnp.inf, layout.real)])
    )
    return Saving(positions, function, settings.saves_steps, settings.dense, capacity, chunk)


def _step_limit(saving: Saving, given: Array | None, default: int, fault: Array) -> Int[Array, ""]:
    limit = saving.capacity if saving.steps or saving.dense else default if given is None else given
    return jnp.where(fault > 0, 0, limit).astype(jnp.int32)


def _fixed(
    numbers: Numbers,
    span: Span,
    knots: Knots,
    count: int | None,
    saving: Saving,
    events: EventHandler,
    stepper: Stepper[Any, Any, Any],
    fault: Array,
) -> FixedController:
    limit: Array | None
    may_recover = stepper.is_implicit or events.resets
    if count is None:
        limit = _step_limit(saving, numbers.max_steps, DEFAULT_MAX_STEPS, fault)
        return FixedController(SizedSteps(span.start, numbers.step_size), limit, True, may_recover)
    grid = EqualSteps(count) if len(knots.positions) == 2 else MeshSteps(count)
    may_halt = events.conditions or (stepper.settler is not None and knots.kinds is not None)
    limit = _step_limit(saving, None, 2**31 - 1, fault) if may_halt else None
    # Rounding grows with the number of steps, and in a short run it is not worth the extra work.
    return FixedController(grid, limit, count > (4096 if span.t0.dtype.itemsize == 8 else 256), may_recover)


def _first_carry(
    integrator: Integrator, y: Ranks, first: Any, first_step: Array | None, order: int
) -> tuple[Carry, int]:
    """The carry at `t0`, and the number of evaluations that it took. A settler has found its `first`."""
    span, stepper, controller, events = (
        integrator.span,
        integrator.stepper,
        integrator.controller,
        integrator.events,
    )
    guesses = controller.tolerance is not None and first_step is None
    held, y0, first, room = lax.stop_gradient((integrator, y, first, first_stretch(span, integrator.knots)))
    top: Any = stepper.settler and stepper.settler.top(first)
    if top is None and (stepper.reuses_last or guesses or integrator.searches):
        first = top = held.field(room._replace(h=jnp.zeros_like(room.t)).at(0.0), y0)
    if held.controller.tolerance is not None and guesses:
        field: Any = held.field if stepper.settler is None else lambda t, y: top
        first_step = first_size(field, room, y0, top, held.controller.tolerance, order)
    progress, tracked = held.controller.init(held.knots, lax.stop_gradient(first_step)), None
    if integrator.searches:
        size = held.controller.propose(held.knots.window(controller.knot(progress)), progress, None).size
        tracked = held.events.init(held.span, y0, held.velocity(y0, top), size)
    zero, memory = jnp.int32(0), stepper.init(integrator.field, span.t0, y)
    can_jump = integrator.knots.kinds is not None or events.resets
    control = Control(
        index=zero,
        live=None if controller.scan_length else held.controller.max_steps > 0,
        progress=progress,
        evals=zero,
        cursor=None if integrator.saving.positions is None else zero,
        halt=zero if integrator.checks_polynomials or integrator.settles_again else None,
        jumped=jnp.array(False) if stepper.is_implicit and can_jump else None,
        events=tracked,
        memory=memory,
        repeated=memory if integrator.searches or integrator.settles_again else None,
        top=top if stepper.settler is not None and integrator.interpolates else None,
    )
    lost = jax.tree.map(jnp.zeros_like, y) if controller.compensates else None
    state = State(
        y, first if stepper.reuses_last else None, lost, held.span.start if integrator.searches else None
    )
    return Carry(state, lax.stop_gradient(control), None), (first is not None) + guesses


def _unpacked(request: Request) -> tuple[Request, Layout, Ranks]:
    """Under `shard_map` all is typed as varying before the loop, so that no gradient sums inside it."""
    layout, axes, _ = request.types.value
    y0, method, solver, numbers = thaw(
        vary((request.y0, request.method, request.solver, request.numbers), axes)
    )
    return (
        request._replace(method=method, solver=solver, numbers=in_precision(numbers, layout)),
        layout,
        layout.to_ranks(y0),
    )


def _at_best_order(request: Request, layout: Layout, y: Ranks) -> tuple[TracedFunction, Layout, Ranks]:
    """The field, at the higher order that it may hide if the method is ours to choose and gains from that."""
    numbers, name = request.numbers, request.method if isinstance(request.method, str) else None
    # Fixed steps could be unstable with another method, and a stage solver may hold the user's pattern.
    adapts = not request.is_counted and numbers.step_size is None
    free = (name == "stiff" and request.solver is None) or (name == "auto" and adapts)
    joined = join(request.f, layout, numbers.t0, y) if free and isinstance(request.f, Closure) else None
    if joined is not None and (name == "stiff" or 1 not in joined[0].reads):
        return joined
    return trace_field(request.f, layout, numbers.t0, y), layout, y


def _treated(request: Request, layout: Layout, y: Ranks) -> tuple[Any, Treatment]:
    """The method for an implicit or constrained equation, and the field that it is to run on."""
    numbers, method = request.numbers, request.method
    residual = trace_residual(request.f, layout, numbers.t0, y)
    method = "stiff" if isinstance(method, str) and needs_radau(residual) else method
    return method, treat(
        residual, method, request.solver, layout, numbers[:2], y, tolerance_of(numbers, layout)
    )


def _knots(request: Request, span: Span, schedules: list[Array]) -> Knots:
    steps, numbers, mesh = request.settings.value.steps, request.numbers, request.numbers.mesh
    if steps is not None and (numbers.jumps is not None or any(len(times) for times in schedules)):
        mesh = span.t0 + (span.t1 - span.t0) * (jnp.arange(steps + 1, dtype=span.t0.dtype) / steps)
    return place_knots(span, mesh, numbers.jumps, schedules)


def run_request(request: Request) -> Solution:
    request, layout, y = _unpacked(request)
    settings, numbers, method = request.settings.value, request.numbers, request.method
    span, is_implicit = Span.between(numbers.t0, numbers.t1), has_residual(request.f, layout)
    if is_implicit:
        method, (field, settler, flaw) = _treated(request, layout, y)
    else:
        (field, layout, y), settler, flaw = _at_best_order(request, layout, y), None, None
    events = EventHandler(tuple(event.packed(layout, span.t0, y) for event in request.events))
    schedules = [
        vary(layout.cast(e.times), varying_axes(y)) for e in request.events if isinstance(e, TracedSchedule)
    ]
    knots = _knots(request, span, schedules)
    knots = knots if settler is None else from_inside(span, knots)
    count, stops = _count(request, knots), any(event.options.terminal for event in events.conditions)
    adaptive = count is None and numbers.step_size is None
    if isinstance(method, str):
        method = choose(method, layout.order, field.reads, layout.real, settings.very_tight, settings.loose)
    needs: dict[str, Any] = {
        "adaptive": adaptive,
        "interpolates": settings.dense or bool(events.conditions) or numbers.ts is not None,
        "may_reuse": knots.kinds is None and not events.resets,
    }
    stepper, order, mislabelled = assemble(method, request.solver, field, layout, y, settler=settler, **needs)
    saving = _saving(request, layout, span, y, count, events)
    found = faults(numbers, span, schedules, open_ended=count is None and stops) | {
        Status.BAD_METHOD: mislabelled
    }
    apart = members_part(field, events, saving, adaptive, (span, knots, numbers.step_size))
    found[Status.BAD_MESH] = found.get(Status.BAD_MESH, False) | apart
    if adaptive or settler is not None:
        tolerance = tolerance_of(numbers, layout)
        found[Status.BAD_TOLERANCE] = tolerance_fault(tolerance, y)
    fault, first = first_fault(found), None
    if settler is not None:
        y, first, flaw = settled_at_start(settler, field, span, knots, y)
    if flaw is not None:
        fault = jnp.where(fault > 0, fault, flaw_code(flaw))
    controller: Controller[Any]
    if adaptive:
        fault = once(fault)
        limits = lax.stop_gradient(
            (
                tolerance.positive(),
                numbers.max_step,
                _step_limit(saving, numbers.max_steps, DEFAULT_MAX_STEPS, fault),
            )
        )
        controller = AdaptiveController(
            *limits, order, stepper.safety, bool(events.conditions), stepper.is_implicit or stops
        )
    else:
        controller = _fixed(numbers, span, knots, count, saving, events, stepper, fault)
    integrator = Integrator(field, stepper, controller, span, knots, saving, events)
    carry, first_evals = _first_carry(integrator, y, first, numbers.first_step, order)
    bar = ProgressBar() if settings.progress else None
    ran = integrate(
        integrator, vary(carry, varying_axes(y)), settings.control_derivatives, settings.throw, bar
    )
    context = Context(
        layout,
        y,
        fault,
        numbers.ts,
        request.types.value[2],
        first_evals,
        method.name or "unnamed",
        is_implicit,
        settings.times_are_known,
    )
    return assemble_solution(integrator, *ran, context)


compiled_solve = bounded_jit(run_request)
