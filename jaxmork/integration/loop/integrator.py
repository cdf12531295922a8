"""One iteration of the loop: attempt a step, act on its events, and note what it gives to save."""

import operator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...problem.field import TracedFunction
from ...state.layout import Ranks, Slope
from ...state.vectors import slopes
from ...stepping.protocol import Attempt, Interval, Stepper
from ...tracing.arrays import every, some, stack
from ...tracing.buffers import sliced
from ...tracing.control_flow import if_any, select, with_gradient_of
from ...tracing.fusion import once
from ..control.controller import Controller, OptionalScalar, Outcome
from ..derivatives.ties import Ties, across_ties
from ..events.decision import Action, Decision, Ends, decide
from ..events.handler import EventHandler, Hit
from ..events.step import SearchedStep
from ..events.tracking import Tracking
from ..restarts import settled_after_jump, settled_at_start
from ..status import Status
from ..time_axis import Extent, Moment, Span, just_before
from ..tstops import SMOOTH, Knots, Window
from .carry import Carry, Control, Records, Slots, State, StepOutput
from .saving import Saving, StepEnd, StepPolynomial


class Advance(NamedTuple):
    """The differentiable results of an attempt."""

    state: State
    y1: Ranks
    """The result of the whole step, before any hit or reset."""
    errors: tuple[Ranks, ...]


class Trial(NamedTuple):
    """All else that is known of an attempt before it is accepted or rejected."""

    extent: Extent
    attempt: Attempt[Any, Any]
    error: OptionalScalar
    """Its mean square in units of the tolerance, if that is controlled."""
    coefficients: Ranks | None
    """The step's polynomial, if it was searched for hits."""
    decision: Decision | None
    hit: Hit
    """The end of the step or its hit, before any reset."""
    flaw: OptionalScalar
    """The status if a constrained state is not consistent after a reset or a jump, or 0."""


def _within(kind: Int[Array, ""], action: Action | None) -> Int[Array, ""]:
    """A step that holds a hit has not reached its knot yet."""
    return kind if action is None else jnp.where(action.fired >= 0, SMOOTH, kind)


class Integrator(eqx.Module):
    """All that the loop needs."""

    field: TracedFunction
    stepper: Stepper[Any, Any, Any]
    controller: Controller[Any]
    span: Span
    knots: Knots
    saving: Saving
    events: EventHandler
    ties: Ties | None = None
    """Where knots coincide, if a derivative moves them."""

    @property
    def searches(self) -> bool:
        return bool(self.events.conditions)

    @property
    def interpolates(self) -> bool:
        return self.searches or self.saving.dense or self.saving.positions is not None

    @property
    def checks_polynomials(self) -> bool:
        """A polynomial evaluates `f` at points that its step does not. Stored ones are checked afterwards."""
        return self.searches or (self.interpolates and self.saving.function is not None)

    @property
    def state_jumps(self) -> bool:
        """Whether a reset can change the state, or a jump of `f` its algebraic variables."""
        return self.events.resets or self.settles_again

    @property
    def settles_again(self) -> bool:
        return self.stepper.settler is not None and (self.events.resets or self.knots.kinds is not None)

    @property
    def hits_move_steps(self) -> bool:
        """Whether a step can start at a hit, and so at a time that depends on the solution."""
        return any(event.reset is not None for event in self.events.conditions)

    def running(self, control: Control) -> Bool[Array, ""]:
        return self.controller.goes_on(self.knots, control.progress) if control.live is None else control.live

    def window(self, control: Control) -> Window:
        return self.knots.window(self.controller.knot(control.progress))

    def interval(self, control: Control, extent: Extent) -> Interval:
        low, high = sliced(self.knots.limits, self.controller.knot(control.progress), 1)[0]
        return Interval(self.span.time(extent.start.high), self.span.direction * extent.size, low, high)

    def started(self, state: State, control: Control) -> State:
        """The first state, with the parts that follow from `y` and the knots computed from them.

        They count as part of the loop, since a derivative in them alone would depend on the steps.
        """
        extent = self.controller.propose(self.window(control), control.progress, None)
        state = state._replace(position=None if state.position is None else extent.start.high)
        if (settler := self.stepper.settler) is not None:
            y, first, _ = settled_at_start(settler, self.field, self.span, self.knots, state.y, state.first)
            return state._replace(y=y, first=first)
        first = None if state.first is None else self.field(self.interval(control, extent).at(0.0), state.y)
        return state._replace(first=first)

    def velocity(self, y: Ranks, slope: Slope) -> Ranks:
        """The derivative of the state in the position."""
        return jax.tree.map(lambda x: self.span.direction * x, slopes(y, slope))

    def blank_cache(self, y: Ranks) -> Any:
        return self.stepper.blank_cache(self.field, self.span.t0, y)

    def blank_coefficients(self, y: Ranks) -> Ranks:
        """A harmless polynomial of the interpolant's size."""
        size = self.stepper.polynomial_size
        return tuple(tuple(lax.broadcast(x, (size(n),)) for n, x in enumerate(column, 1)) for column in y)

    def _origin(self, state: State) -> Array | None:
        return state.position if self.hits_move_steps else None

    def _kind(self, control: Control, extent: Extent) -> Int[Array, ""]:
        return self.knots.kind_ahead(self.controller.knot(control.progress), extent.arrives)

    def _ends(self, control: Control, extent: Extent) -> Ends:
        from_knot = extent.start.high == self.window(control)[0]
        behind, ahead = (
            self.knots.kind_ahead(self.controller.knot(control.progress) - 1, from_knot),
            self._kind(control, extent),
        )
        return Ends(stack([behind, ahead]) != SMOOTH, self.events.waits_for(ahead))

    def _adjust(self, trial: Trial, factor: Float[Array, ""]) -> Float[Array, ""]:
        factor = self.stepper.adjust(trial.attempt, factor)
        if trial.decision is None:
            return factor
        # A condition can turn much faster than the solution. Steps that grow slowly do not leap over that.
        return jnp.minimum(
            factor, jnp.where(trial.decision.state.action.crowded, 0.5, 2).astype(factor.dtype)
        )

    def _coefficients(
        self, control: Control, extent: Extent, y: Ranks, attempt: Attempt[Any, Any], needed: Array
    ) -> Ranks:
        interpolate = partial(
            self.stepper.interpolate, self.field, self.interval(control, extent), y, attempt
        )
        return if_any(needed, interpolate, lambda: self.blank_coefficients(y))

    def _stepped(self, state: State, attempt: Attempt[Any, Any], extent: Extent) -> State:
        change, lost = attempt.change, None
        if state.lost is not None:
            change = jax.tree.map(jnp.add, change, state.lost)
        y = jax.tree.map(jnp.add, state.y, change)
        if state.lost is not None:
            lost = lax.stop_gradient(jax.tree.map(lambda a, b, c: (a - b) + c, state.y, y, change))
        return State(y, attempt.last, lost, None if state.position is None else extent.end.high)

    def _untied(self, control: Control, extent: Extent, stepped: State) -> State:
        if self.ties is None:
            return stepped
        where = self.span, self.knots, self.ties, self.controller.knot(control.progress), extent
        return stepped._replace(y=across_ties(self.field, self.stepper.settler, *where, *stepped[:2]))

    def _interrupted(
        self, state: State, stepped: State, hit: Hit, action: Action | None, kind: Array
    ) -> State:
        """The state after the step's hit or scheduled reset, if it has one."""
        if not self.events.events:
            return stepped
        fired, kind = None if action is None else action.fired, _within(kind, action)
        position = hit.position if action is None else hit.position + action.lead
        y = self.events.reset(fired, kind, self.span.time(position), hit.y)
        lost = jax.tree.map(lambda x: jnp.where(self.events.changes(fired, kind), 0, x), stepped.lost)
        new = State(y, stepped.first, lost, None if state.position is None else hit.position)
        return new if action is None else select(action.repeats, state, new)

    def _settled(
        self, control: Control, extent: Extent, state: State, hit: Hit, action: Action | None, wanted: Any
    ) -> tuple[State, OptionalScalar]:
        """A constrained state, made consistent again if it or `f` has jumped; and the status of that."""
        if (settler := self.stepper.settler) is None or not self.settles_again:
            return state, None
        fired, kind = None if action is None else action.fired, _within(self._kind(control, extent), action)
        needed = wanted & (self.events.changes(fired, kind) | (kind != SMOOTH))
        knot = self.controller.knot(control.progress) + (kind != SMOOTH).astype(jnp.int32)
        step = Interval(self.span.time(hit.position), extent.size)
        inside = (fired >= 0, hit.y) if self.hits_move_steps and fired is not None else None
        return settled_after_jump(settler, self.field, self.knots, knot, step, state, needed, inside)

    def _located(self, action: Action, y: Ranks | None, extent: Extent, coefficients: Ranks, end: Hit) -> Hit:
        """The step's hit, or else its `end`. `y` is the state that was checked against the condition."""

        def locate() -> Hit:
            return select(
                action.fired >= 0,
                self.events.locate(action, SearchedStep(self.span, extent, coefficients)),
                end,
            )

        hit = if_any(action.fired >= 0, locate, lambda: end)
        exact = hit.y if y is None else jax.tree.map(with_gradient_of, y, hit.y)
        return hit._replace(y=select(action.fired >= 0, exact, hit.y))

    def advance(self, state: State, control: Control, cache: Any) -> tuple[Advance, Trial]:
        """Attempt the next step, as if it were to be accepted."""
        controller, progress, memory = self.controller, control.progress, control.memory
        extent = controller.propose(self.window(control), progress, self._origin(state))
        if control.jumped is not None:
            memory = select(control.jumped, self.stepper.restart(memory), memory)
        tolerance, interval = lax.stop_gradient(controller.tolerance), self.interval(control, extent)
        attempt = self.stepper.attempt(
            self.field,
            interval,
            state.y,
            state.first,
            memory,
            cache,
            tolerance,
            controller.retrying(progress),
        )
        stepped, kind = self._stepped(state, attempt, extent), self._kind(control, extent)
        error = (
            None
            if tolerance is None
            else once(tolerance.worst(*lax.stop_gradient((attempt.errors, state.y, stepped.y))))
        )
        y1, stepped = stepped.y, self._untied(control, extent, stepped)
        hit, coefficients, decision, action = Hit(extent.end.high, stepped.y), None, None, None
        if control.events is not None:
            good = control.live & controller.acceptable(progress, attempt.converged, stepped.y, error)
            coefficients = self._coefficients(control, extent, state.y, attempt, good)
            events, step = lax.stop_gradient((self.events, SearchedStep(self.span, extent, coefficients)))
            decision = decide(events.conditions, control.events, step, self._ends(control, step.extent), good)
            action = decision.state.action
            hit = self._located(action, decision.y, extent, coefficients, hit)
        new = self._interrupted(state, stepped, hit, action, kind)
        new, flaw = self._settled(control, extent, new, hit, action, attempt.converged)
        trial = Trial(extent, attempt, error, coefficients, decision, hit, flaw)
        return Advance(new, y1, attempt.errors), trial

    def _until(self, extent: Extent, action: Action | None, reached: Moment) -> Float[Array, ""]:
        """The last position that the step gives values for. One of no length leaves them to the next."""
        extent, reached = lax.stop_gradient((extent, reached))
        until = reached.floor
        if self.state_jumps:
            until = jnp.where(extent.arrives, just_before(reached.high), until)
        if action is not None:
            resets = self.events.changes(action.fired, jnp.int32(SMOOTH))
            until = jnp.where(action.cuts, jnp.where(resets, just_before(reached.high), reached.high), until)
        return jnp.where(extent.size > 0, until, -jnp.inf)

    def _output(
        self, extent: Extent, until: Array, coefficients: Ranks | None, hit: Hit, y: Ranks
    ) -> StepOutput:
        polynomial = (
            None if coefficients is None else StepPolynomial(extent.start, extent.size, until, coefficients)
        )
        end = (
            StepEnd(hit.position, extent.size, self.saving.value(self.span.time(hit.position), y))
            if self.saving.steps
            else None
        )
        records = Records(end, polynomial if self.saving.dense else None, hit if self.events.events else None)
        return StepOutput(records, None if self.saving.positions is None else polynomial)

    def slots(self, before: Control, after: Control, accepted: Bool[Array, ""]) -> Slots:
        """Where an iteration's records belong. A step's stay there only if the slot then moves on."""
        slot, hits = self.controller.slot(before.progress), None
        if self.events.events:
            knots = (self.controller.knot(control.progress) for control in (before, after))
            kind = self.knots.kind_ahead(self.controller.knot(before.progress), operator.lt(*knots))
            action = None if after.events is None else after.events.action
            hits = jnp.where(accepted, self.events.slot(before.events, action, kind), self.events.offsets[-1])
        return Slots(slot if self.saving.steps else None, slot if self.saving.dense else None, hits)

    def moved(self, before: Control, after: Control) -> Bool[Array, ""]:
        """Whether the iteration between them was accepted."""
        if self.controller.scan_length is None:
            return after.index > before.index
        return self.controller.steps(after.progress) > self.controller.steps(before.progress)

    def _outcome(self, control: Control, advance: Advance, trial: Trial) -> Outcome:
        live = jnp.array(True) if control.live is None else control.live
        converged, reached = trial.attempt.converged, trial.extent.end
        accepted = live & self.controller.acceptable(control.progress, converged, advance.y1, trial.error)
        ends = completes = accepted
        if trial.decision is not None:
            action = trial.decision.state.action
            ends, completes = accepted & ~action.repeats, accepted & (action.fired < 0)
            reached = select(action.cuts, trial.extent.at(action.theta), reached)
        return lax.stop_gradient(Outcome(live, converged, trial.error, accepted, ends, completes, reached))

    def _observed(self, carry: Carry, y: Ranks, trial: Trial, outcome: Outcome) -> tuple[Control, StepOutput]:
        """Pass the save times, and compute the polynomial if anything needs it."""
        control, coefficients, extent = carry.control, trial.coefficients, trial.extent
        until = self._until(extent, trial.decision and trial.decision.state.action, outcome.reached)
        needed = outcome.accepted
        if control.cursor is not None:
            cursor = self.saving.passed(control.cursor, jnp.where(outcome.ends, until, -jnp.inf))
            needed = needed if self.saving.dense or self.searches else cursor > control.cursor
            control = control._replace(cursor=cursor)
        if self.interpolates:
            if coefficients is None:
                coefficients = self._coefficients(control, extent, carry.state.y, trial.attempt, needed)
            control = control._replace(
                evals=control.evals + needed.astype(jnp.int32) * self.stepper.evals_per_polynomial
            )
        if control.halt is not None:
            undefined = needed & ~every(jnp.isfinite(x).all() for x in jax.tree.leaves(coefficients))
            control = control._replace(halt=jnp.where(undefined, int(Status.NON_FINITE), control.halt))
        if trial.flaw is not None:
            control = control._replace(
                halt=jnp.where(outcome.accepted & (trial.flaw > 0), trial.flaw, control.halt)
            )
        return control, self._output(extent, until, coefficients, trial.hit, y)

    def _tracked(
        self, control: Control, knot: Array, after: State, trial: Trial, outcome: Outcome
    ) -> Control:
        """Take over what the search decided. After a reset, the conditions are looked at anew."""
        if trial.decision is None:
            return control
        (state, _, halt), accepted = trial.decision, outcome.accepted
        kind = _within(self._kind(control, trial.extent), state.action)
        changed = accepted & self.events.changes(state.action.fired, kind)

        def settle() -> Tracking:
            held, hit, (new, first, *_) = lax.stop_gradient((self, trial.hit, after))
            t, limits = held.span.time(hit.position), sliced(held.knots.limits, knot, 1)[0]
            settler = held.stepper.settler
            velocity = held.velocity(
                new, settler.top(first) if settler else held.field(jnp.clip(t, *limits), new)
            )
            settled = held.events.settle(state, kind, held.span, t, hit.y, new, velocity)
            return select(changed, settled, state.tracking)

        if self.events.resets:
            state = state._replace(tracking=if_any(changed, settle, lambda: state.tracking))
        extra = jnp.where(
            accepted & state.action.repeats, self.stepper.evals_per_attempt, changed.astype(jnp.int32)
        )
        return control._replace(
            events=select(accepted, state, control.events),
            halt=jnp.where(accepted & (control.halt == 0), halt, control.halt),
            evals=control.evals + extra,
        )

    def _remembered(self, control: Control, trial: Trial, outcome: Outcome) -> Control:
        """A step that is to be taken again must find the stepper as it was."""
        memory, jumped = self.stepper.remember(trial.attempt, outcome.accepted), control.jumped
        if jumped is not None:
            cut = outcome.ends & ~outcome.completes
            jumped = cut | (outcome.completes & (self._kind(control, trial.extent) != SMOOTH))
        if control.repeated is None:
            return control._replace(memory=memory, jumped=jumped)
        kept = select(outcome.accepted & ~outcome.ends, (control.memory, control.jumped), (memory, jumped))
        return control._replace(
            memory=kept[0], jumped=kept[1], repeated=select(outcome.accepted, memory, control.repeated)
        )

    def conclude(self, carry: Carry, advance: Advance, trial: Trial) -> tuple[Carry, StepOutput]:
        """Accept or reject an attempt."""
        before, outcome, attempt = carry.control, self._outcome(carry.control, advance, trial), trial.attempt
        held, extent = lax.stop_gradient((self, trial.extent))
        progress = held.controller.update(
            held.knots, before.progress, extent, outcome, partial(self._adjust, trial)
        )
        control, output = self._observed(carry, advance.state.y, trial, outcome)
        control = self._tracked(control, self.controller.knot(progress), advance.state, trial, outcome)
        control = self._remembered(control, trial, outcome)._replace(progress=progress)
        state, working = advance.state, outcome.live
        if control.live is None:
            control, working = (
                control._replace(index=control.index + 1),
                self.controller.steps(before.progress) == before.index,
            )
            if self.stepper.is_implicit:
                # NaN makes the later stage solves give up at once.
                factor = jnp.where(outcome.accepted, 1, jnp.nan).astype(extent.size.dtype)
                state = state._replace(y=jax.tree.map(lambda x: factor * x, state.y))
        else:
            live = control.live & held.controller.goes_on(held.knots, progress)
            live = live if control.halt is None else live & (control.halt == 0)
            control = control._replace(index=control.index + outcome.accepted.astype(jnp.int32), live=live)
            state = select(outcome.accepted, state, carry.state)
        if control.top is not None and self.stepper.settler is not None:
            control = control._replace(top=self.stepper.settler.top(state.first))
        if attempt.evals is not None:
            control = control._replace(evals=control.evals + jnp.where(working, attempt.evals, 0))
        return Carry(state, lax.stop_gradient(control), attempt.cache), output

    def iterate(self, carry: Carry) -> tuple[Carry, StepOutput]:
        return self.conclude(carry, *self.advance(*carry))

    def redo(self, state: State, window: Window, before: Control, after: Control) -> tuple[State, StepOutput]:
        """An accepted iteration again, with no estimate and no search: what reverse mode differentiates."""
        action = None if after.events is None else after.events.action
        extent = self.controller.retrace(window, before.progress, after.progress, self._origin(state), action)
        memory = after.memory if after.repeated is None else after.repeated
        attempt = self.stepper.redo(self.field, self.interval(before, extent), state.y, state.first, memory)
        stepped, coefficients = self._untied(before, extent, self._stepped(state, attempt, extent)), None
        hit = Hit(extent.end.high, stepped.y)
        if self.interpolates:
            saves = [] if after.cursor is None else [after.cursor != before.cursor]
            needed = some([*saves, *([] if action is None else [action.fired >= 0]), self.saving.dense])
            coefficients = self._coefficients(before, extent, state.y, attempt, jnp.asarray(needed))
        if after.events is not None and coefficients is not None:
            hit = self._located(after.events.action, after.events.y, extent, coefficients, hit)
        new = self._interrupted(state, stepped, hit, action, self._kind(before, extent))
        new = self._settled(before, extent, new, hit, action, True)[0]
        return new, self._output(extent, jnp.zeros_like(extent.size), coefficients, hit, new.y)
