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
from ...stepping.constrained.assembly import Treatment, needs_radau, treat
from ...stepping.protocol import Capabilities, Scheme, Start, Task
from ...stepping.schemes import as_scheme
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
from ..events.plugin import Events, SearchedEvents
from ..events.traced import TracedEvent, TracedSchedule
from ..loop.carry import Carry, Control, State
from ..loop.integrator import Integrator
from ..loop.plugin import Plugin
from ..loop.saving import Saving, as_reals
from ..restarts import Restarts, first_start
from ..status import Status, first_fault, flaw_code
from ..time_axis import Span
from ..tstops import Tstops, place_tstops
from .choice import choose
from .coupling import members_part
from .progress_bar import ProgressBar
from .request import DEFAULT_MAX_STEPS, Request, faults, in_precision, tolerance_fault, tolerance_of
from .results import Given, assemble_solution
from .solution import Solution


def _count(request: Request, tstops: Tstops) -> int | None:
    """The number of fixed steps before any hit cuts one in two, if it is known."""
    if not request.is_counted:
        return None
    return len(tstops.positions) - 1 if len(tstops.positions) > 2 else request.settings.value.steps or 1


def _saving(
    request: Request, layout: Layout, span: Span, y: Ranks, count: int | None, events: EventHandler
) -> Saving:
    settings, ts, save, function = request.settings.value, request.numbers.ts, request.save, None
    size = stored = sum(x.size for x in jax.tree.leaves(y))
    if save is not None:
        function = trace(lambda t, y: as_reals(save(t, layout.to_state(y)), layout.real), span.t0, y)
        saved = sum(x.size for x in jax.tree.leaves(request.types.value[2]))
        stored = size if settings.dense else max(saved, 1)
    if count is None:
        capacity = settings.capacity or max(min(4096, 2**23 // stored), 64)
    else:
        capacity = count + sum(event.slots for event in events.conditions if event.reset is not None)
    # Interpolating several times at once pays only where steps are likely to hold several.
    chunk = 8 if size <= 64 and ts is not None and len(ts) > 32 else 1
    positions = None
    if ts is not None:
        positions = jnp.concatenate([span.inside(ts), jnp.full(chunk, jnp.inf, layout.real)])
    return Saving(positions, function, settings.saves_steps, settings.dense, capacity, chunk)


def _step_limit(saving: Saving, given: Array | None, default: int, fault: Array) -> Int[Array, ""]:
    limit = saving.capacity if saving.steps or saving.dense else default if given is None else given
    return jnp.where(fault > 0, 0, limit).astype(jnp.int32)


def _fixed(
    request: Request,
    span: Span,
    tstops: Tstops,
    saving: Saving,
    events: Events,
    able: Capabilities,
    fault: Array,
) -> FixedController:
    numbers, count = request.numbers, _count(request, tstops)
    limit: Array | None
    may_recover = able.can_diverge or events.resets
    if count is None:
        limit = _step_limit(saving, numbers.max_steps, DEFAULT_MAX_STEPS, fault)
        return FixedController(SizedSteps(span.start, numbers.step_size), limit, True, may_recover)
    grid = EqualSteps(count) if len(tstops.positions) == 2 else MeshSteps(count)
    may_halt = events.conditions or (able.algebraic and tstops.kinds is not None)
    limit = _step_limit(saving, None, 2**31 - 1, fault) if may_halt else None
    # Rounding grows with the number of steps, and in a short run it is not worth the extra work.
    return FixedController(grid, limit, count > (4096 if span.t0.dtype.itemsize == 8 else 256), may_recover)


def _first_carry(integrator: Integrator, start: Start, first_step: Array | None) -> tuple[Carry, int]:
    """The carry at `t0`, and the number of evaluations that it took."""
    loop, (y, history, hints, _) = lax.stop_gradient((integrator, start))
    controller, able, room = loop.controller, loop.stepper.capabilities, loop.tstops.first_stretch(loop.span)
    guesses, searches = controller.tolerance is not None and first_step is None, loop.events.needs_polynomials
    if guesses or searches:
        f0 = loop.stepper.slope(loop.field, room._replace(h=jnp.zeros_like(room.t)).at(0.0), y, history)
    if controller.tolerance is not None and guesses:
        field: Any = (lambda t, y: f0) if able.algebraic else loop.field
        first_step = first_size(field, room, y, f0, controller.tolerance, able.first_order)
    progress, events, zero = controller.init(loop.tstops, lax.stop_gradient(first_step)), None, jnp.int32(0)
    if searches:
        size = controller.propose(loop.tstops.window(controller.tstop(progress)), progress, None).size
        events = loop.events.init(loop.span, y, loop.velocity(y, f0), size)
    # A polynomial evaluates f at points that its step does not. Stored ones are checked after the loop.
    checks = loop.interpolates and loop.saving.function is not None
    halt = zero if searches or loop.restarts.changes_state or checks else None
    live = None if controller.scan_length else controller.max_steps > 0
    cursor = None if loop.saving.positions is None else zero
    control = Control(zero, live, progress, zero, cursor, halt, hints, events, events and hints)
    compensation = jax.tree.map(jnp.zeros_like, y) if controller.compensates else None
    state = State(start.y, history, compensation, loop.span.start if searches else None)
    return Carry(state, control), (history is not None or guesses or searches) + guesses


def _unpacked(request: Request) -> tuple[Request, Layout, Ranks]:
    """Under `shard_map` all is typed as varying before the loop, so that no gradient sums inside it."""
    layout, axes, _ = request.types.value
    given = request.y0, request.method, request.solver, request.numbers
    y0, method, solver, numbers = thaw(vary(given, axes))
    request = request._replace(method=method, solver=solver, numbers=in_precision(numbers, layout))
    return request, layout, layout.to_ranks(y0)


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


def _scheme(request: Request, method: Any, layout: Layout, reads: frozenset[int]) -> Scheme:
    settings = request.settings.value
    if isinstance(method, str):
        return choose(method, layout.order, reads, layout.real, settings.very_tight, settings.loose)
    return as_scheme(method)


def _treated(request: Request, layout: Layout, y: Ranks) -> tuple[Scheme | None, Treatment]:
    """The scheme for an implicit or constrained equation, unless `"auto"` is still free; and its field."""
    numbers, method, scheme = request.numbers, request.method, None
    residual = trace_residual(request.f, layout, numbers.t0, y)
    if not isinstance(method, str) or method == "stiff" or needs_radau(residual):
        scheme = _scheme(request, "stiff" if isinstance(method, str) else method, layout, frozenset())
    tolerance = tolerance_of(numbers, layout)
    return scheme, treat(residual, scheme, request.solver, layout, numbers[:2], y, tolerance)


def _events(request: Request, layout: Layout, t0: Array, y: Ranks) -> Events:
    packed = tuple(event.packed(layout, t0, y) for event in request.events)
    return (SearchedEvents if any(isinstance(event, TracedEvent) for event in packed) else Events)(packed)


def _tstops(request: Request, span: Span, schedules: list[Array]) -> Tstops:
    steps, numbers, mesh = request.settings.value.steps, request.numbers, request.numbers.mesh
    if steps is not None and (numbers.jumps is not None or any(len(times) for times in schedules)):
        mesh = span.t0 + (span.t1 - span.t0) * (jnp.arange(steps + 1, dtype=span.t0.dtype) / steps)
    return place_tstops(span, mesh, numbers.jumps, schedules)


def run_request(request: Request) -> Solution:
    request, layout, y = _unpacked(request)
    settings, numbers = request.settings.value, request.numbers
    span, residual = Span.between(numbers.t0, numbers.t1), has_residual(request.f, layout)
    if residual:
        scheme, (field, initialiser, flaw) = _treated(request, layout, y)
    else:
        (field, layout, y), scheme, initialiser, flaw = _at_best_order(request, layout, y), None, None, None
    scheme = scheme or _scheme(request, request.method, layout, field.reads)
    events, axes = _events(request, layout, span.t0, y), varying_axes(y)
    schedules = [vary(layout.cast(e.times), axes) for e in request.events if isinstance(e, TracedSchedule)]
    tstops = _tstops(request, span, schedules)
    tstops = tstops if initialiser is None else tstops.from_inside(span)
    count, stops = _count(request, tstops), any(event.options.terminal for event in events.conditions)
    adaptive = count is None and numbers.step_size is None
    can_jump = tstops.kinds is not None or events.resets
    interpolates = settings.dense or bool(events.conditions) or numbers.ts is not None
    task = Task(field, layout, y, request.solver, adaptive, interpolates, not can_jump, initialiser)
    (stepper, mislabelled), saving = scheme.build(task), _saving(request, layout, span, y, count, events)
    found, able = faults(numbers, span, schedules, open_ended=count is None and stops), stepper.capabilities
    found[Status.BAD_METHOD] = mislabelled
    apart = members_part(field, events, saving, adaptive, (span, tstops, numbers.step_size))
    found[Status.BAD_MESH] = found.get(Status.BAD_MESH, False) | apart
    if adaptive or able.algebraic:
        tolerance = tolerance_of(numbers, layout)
        found[Status.BAD_TOLERANCE] = tolerance_fault(tolerance, y)
    fault, start = first_fault(found), first_start(stepper, field, span, tstops, y)
    if (flaw := start.flaw or flaw) is not None:
        fault = jnp.where(fault > 0, fault, flaw_code(flaw))
    controller: Controller[Any]
    if adaptive:
        fault = once(fault)
        max_steps = _step_limit(saving, numbers.max_steps, DEFAULT_MAX_STEPS, fault)
        limits = lax.stop_gradient((tolerance.positive(), numbers.max_step, max_steps))
        controller = AdaptiveController(*limits, able.safety, bool(events.conditions), able.stiff or stops)
    else:
        controller = _fixed(request, span, tstops, saving, events, able, fault)
    plugins = Plugin(), events, Restarts(can_jump, able.algebraic)
    integrator = Integrator(field, stepper, controller, span, tstops, saving, *plugins)
    carry, evals = _first_carry(integrator, start, numbers.first_step)
    carry, bar = vary(carry, varying_axes(start.y)), ProgressBar() if settings.progress else None
    outputs, last = integrate(integrator, carry, settings.control_derivatives, settings.throw, bar)
    given = layout, start.y, fault, numbers.ts, request.types.value[2], evals, scheme.name or "unnamed"
    return assemble_solution(integrator, outputs, *last, Given(*given, residual, settings.times_are_known))


compiled_solve = bounded_jit(run_request)
