"""The compiled body of `solve`: trace the problem, build the march, run it, and conclude."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..problem.field import TracedFunction, trace_field
from ..state.layout import Layout, Ranks
from ..stepping.assembly import assemble
from ..stepping.compilation import thaw
from ..stepping.protocol import Interval
from ..stepping.tolerance import Tolerance
from ..tracing.derivatives import guarded
from ..tracing.fusion import once
from ..tracing.sharding import vary, vary_arrays, varying_axes
from . import request
from .adaptive import AdaptiveMarch
from .choice import choose
from .controller import first_size
from .events import Watch
from .fixed import FixedMarch
from .march import Carry, Control, March, Saving, State
from .program import integrate
from .progress import Progress
from .request import Numbers, Settings
from .results import conclude
from .solution import Solution
from .span import Span, place_knots
from .status import Status

DEFAULT_MAX_STEPS = 10**7


def _saving(settings: Settings, y: Ranks, steps: int | None) -> Saving:
    size = sum(x.size for x in jax.tree.leaves(y))
    capacity = steps or settings.capacity or max(min(4096, 2**23 // size), 64)
    return Saving(settings.saves_steps, settings.dense, capacity, chunk=8 if size <= 64 else 1)


def _limits(
    numbers: Numbers, saving: Saving, layout: Layout, y: Ranks, found: dict[Status, Any]
) -> tuple[tuple[Tolerance, Array | None, Array], Int[Array, ""]]:
    """The tolerance, `max_step` and `max_steps` of an adaptive solve; and the status of all inputs."""
    tolerance = Tolerance(layout.spread(numbers.rtol, "rtol"), layout.spread(numbers.atol, "atol"))
    fault = once(request.first_fault(found | {Status.BAD_TOLERANCE: request.tolerance_fault(tolerance, y)}))
    positive = jax.tree.map(lambda atol: atol + jnp.finfo(atol.dtype).tiny, tolerance.atol)
    limit = saving.capacity if saving.steps or saving.dense else numbers.max_steps
    limit = jnp.where(fault > 0, 0, DEFAULT_MAX_STEPS if limit is None else limit).astype(jnp.int32)
    return lax.stop_gradient((tolerance._replace(atol=positive), numbers.max_step, limit)), fault


def _first_carry(march: March, y: Ranks, first_step: Array | None) -> tuple[Carry, int]:
    """The carry at `t0`, and the number of evaluations that it took."""
    span, stepper = march.span, march.stepper
    # Jumps at t0 leave stretches of no length; the first step is guessed in the first real one.
    positions, limits = lax.stop_gradient(march.knots)
    knot = jnp.minimum((positions[1:] == 0).sum(), len(limits) - 1) if len(limits) > 1 else 0
    room = Interval(span.t0, span.direction * positions[knot + 1], *limits[knot])
    first: Any = None
    if stepper.reuses_last or (isinstance(march, AdaptiveMarch) and first_step is None):
        first = guarded(
            TracedFunction.__call__, march.field, room._replace(h=jnp.zeros_like(span.t0)).at(0.0), y
        )
    guesses = False
    if isinstance(march, AdaptiveMarch) and first_step is None:
        given = lax.stop_gradient((march.field, room, y, first, march.tolerance))
        first_step, guesses = first_size(*given, march.order), True
    zero = jnp.int32(0)
    control = Control(
        index=zero,
        pace=march.start(first_step),
        memory=stepper.init(march.field, span.t0, y),
        evals=zero,
        cursor=zero,
        hits=(zero,) * len(march.watches),
        lost_track=jnp.array(False),
    )
    lost = jax.tree.map(jnp.zeros_like, y) if march.compensates else None
    state = State(y, first if stepper.reuses_last else None, lost)
    return Carry(state, lax.stop_gradient(control), None), 2 if guesses else int(stepper.reuses_last)


@partial(jax.jit, static_argnums=1)
def compiled_solve(frozen: PyTree, settings: Settings) -> Solution:
    # Under shard_map everything is typed as varying before the loop, so that no gradient sums inside it.
    f, state, args, method, solver, events, numbers = thaw(vary(frozen, varying_axes(frozen)))
    layout = Layout.of(state)
    numbers = request.in_precision(numbers, layout)
    field, layout, y = trace_field(f, args, layout, numbers.t0, state)
    args, numbers = vary_arrays((args, numbers), varying_axes(y))
    watches = tuple(Watch.of(event, args, layout, numbers.t0, y) for event in events)
    adaptive = settings.steps is None and numbers.mesh is None
    if isinstance(method, str):
        method = choose(method, layout.order, field.reads, layout.real, settings.very_tight)
    needs = {
        "adaptive": adaptive,
        "interpolates": settings.dense or bool(watches) or numbers.ts is not None,
        "may_reuse": numbers.jumps is None,
    }
    stepper, order, _ = assemble(method, solver, field, layout, y, **needs)

    span, mesh = Span.between(numbers.t0, numbers.t1), numbers.mesh
    if settings.steps is not None and numbers.jumps is not None:
        mesh = span.time(span.length * (jnp.arange(settings.steps + 1, dtype=layout.real) / settings.steps))
    knots, times = place_knots(span, mesh, numbers.jumps)
    saving = _saving(settings, y, settings.steps if mesh is None else len(times) - 1)
    save_at = None
    if numbers.ts is not None:
        save_at = jnp.concatenate([span.inside(numbers.ts), jnp.full(saving.chunk, jnp.inf, layout.real)])
    shared = (field, stepper, span, knots, save_at, watches, saving)
    found = request.faults(numbers, open_ended=adaptive and any(event.terminal for event in events))
    march: March
    if adaptive:
        limits, fault = _limits(numbers, saving, layout, y, found)
        march = AdaptiveMarch(*shared, *limits, order)
    else:
        march, fault = FixedMarch(*shared), request.first_fault(found)

    carry, first_evals = _first_carry(march, y, numbers.first_step)
    ran = integrate(march, vary(carry, varying_axes(y)), Progress() if settings.progress else None)
    mesh, name = None if mesh is None else times, method.name or "unnamed"
    return conclude(
        march, layout, y, ran, fault=fault, ts=numbers.ts, mesh=mesh, first_evals=first_evals, name=name
    )
