"""Steps that a controller chooses."""

from functools import partial, reduce
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..stepping.protocol import Attempt
from ..stepping.tolerance import Tolerance
from ..tracing.control_flow import select
from ..tracing.fusion import once
from .controller import History, next_factor
from .march import Carry, Control, March, Seen, Stretch, Window
from .span import row
from .status import Status

PATIENCE = 2**15
"""After this many attempts an explicit solve gives up if, at its pace, it needs 100 times `max_steps`."""


class Pace(NamedTuple):
    position: Float[Array, ""]
    size: Float[Array, ""]
    """The controller's proposal for the next step."""
    history: History
    knot: Int[Array, ""]
    attempts: Int[Array, ""]
    trouble: Int[Array, ""]
    """0 after an accepted step. After a rejected one, the status to report if no step will do."""
    live: Bool[Array, ""]


class AdaptiveMarch(March):
    """Derivatives hold the chosen steps fixed, except that a step which touches a knot moves with it."""

    tolerance: Tolerance
    max_step: Float[Array, ""] | None
    max_steps: Int[Array, ""]
    order: int = eqx.field(static=True)
    guide: Float[Array, " capacity"] | None = None

    def start(self, first_step: Float[Array, ""]) -> Pace:
        zero, none = jnp.zeros_like(first_step), jnp.int32(0)
        return Pace(zero, self._capped(first_step), History(zero, zero), none, none, none, self.max_steps > 0)

    def guided(self, ends: Float[Array, " capacity"]) -> March:
        return eqx.tree_at(lambda march: march.guide, self, ends, is_leaf=lambda x: x is None)

    def knot(self, control: Control) -> Int[Array, ""]:
        return control.pace.knot

    def accepted(self, control: Control) -> Int[Array, ""]:
        return control.index

    def running(self, control: Control) -> Bool[Array, ""]:
        return control.pace.live

    def _capped(self, size: Float[Array, ""]) -> Float[Array, ""]:
        return size if self.max_step is None else jnp.minimum(size, self.max_step)

    def _between(self, window: Window, start: Array, end: Array) -> Stretch:
        start, end = lax.stop_gradient((start, end))
        start = jnp.where(start == window[0], window[0], jnp.where(start == window[1], window[1], start))
        end = jnp.where(end >= window[1], window[1], jnp.where(end == window[0], window[0], end))
        return Stretch(start, end, end - start)

    def stretch(self, window: Window, before: Control, after: Control) -> Stretch:
        return self._between(window, before.pace.position, after.pace.position)

    def _target(self, window: Window, control: Control) -> Float[Array, ""]:
        if self.guide is not None:
            return row(self.guide, control.index, 1)[0]
        position, size = control.pace.position, control.pace.size
        # Stretching a step a little saves a sliver of a step before the knot.
        return jnp.where(position + self._capped(1.05 * size) >= window[1], window[1], position + size)

    def _stalled(self, pace: Pace) -> Bool[Array, ""]:
        room = row(self.knots.positions, pace.knot, 2)[1] - pace.position
        stalled = ~(pace.size > 2 * jnp.finfo(pace.size.dtype).eps * pace.position) & (room > 0)
        return stalled | self._endless(pace) if self.watches else stalled

    def _endless(self, pace: Pace) -> Bool[Array, ""]:
        """Whether an open-ended solve has run so far that no event will come."""
        far = float(jnp.finfo(pace.size.dtype).max) ** 0.5
        return jnp.isinf(self.knots.positions[-1]) & (pace.position > far)

    def _exhausted(self, pace: Pace) -> Bool[Array, ""]:
        used = pace.attempts >= self.max_steps
        if self.stepper.is_implicit or any(watch.terminal for watch in self.watches):
            return used
        # Stiff solves speed up by orders of magnitude, and a terminal event may come at any time.
        budget, attempts = (n.astype(pace.size.dtype) for n in (self.max_steps, pace.attempts))
        return used | (
            (pace.attempts >= PATIENCE) & (pace.position / self.knots.positions[-1] * budget * 100 < attempts)
        )

    def _acceptable(self, pace: Pace, trial: Attempt, error: Array) -> Bool[Array, ""]:
        converged = trial.converged
        return pace.live & (
            (error <= 1) & converged if self.guide is None else converged | (pace.trouble > 0)
        )

    def _judge(
        self, pace: Pace, trial: Attempt, error: Array, stretch: Stretch, arrives: Array
    ) -> tuple[Pace, Array]:
        """Accept or reject the step, and propose the next."""
        converged, retry, size = trial.converged, pace.trouble > 0, lax.stop_gradient(stretch.size)
        accepted = self._acceptable(pace, trial, error)
        factor, history = next_factor(error, size, pace.history, retry, self.order, self.stepper.safety)
        if self.watches:
            # Steps that grow slowly become crowded with crossings before the samples can miss them.
            factor = jnp.minimum(factor, 2)
        proposal = size * self.stepper.adjust(trial, factor)
        # A step that was cut short by a knot says little about the next, and f may change there.
        proposal = jnp.where(accepted & arrives, jnp.maximum(proposal, pace.size), proposal)
        if len(self.knots.positions) > 2:
            history = history._replace(size=jnp.where(arrives, 0, size))
        cause = jnp.where(jnp.isnan(error), int(Status.NON_FINITE), int(Status.STEP_TOO_SMALL))
        cause = jnp.where(converged, cause, int(Status.STAGES_DIVERGED)).astype(jnp.int32)
        new = Pace(
            jnp.where(accepted, lax.stop_gradient(stretch.end), pace.position),
            jnp.where(pace.live, self._capped(proposal), pace.size),
            select(accepted, history, pace.history),
            pace.knot + (accepted & arrives).astype(jnp.int32),
            pace.attempts + pace.live.astype(jnp.int32),
            jnp.where(pace.live, jnp.where(accepted, 0, cause), pace.trouble),
            pace.live,
        )
        return lax.stop_gradient(new), accepted

    def attempt(self, carry: Carry) -> tuple[Carry, Seen]:
        state, control, cache = carry
        window, tolerance = self.window(control), lax.stop_gradient(self.tolerance)
        target = self._target(window, control)
        stretch = self._between(window, control.pace.position, target)
        interval = self.interval(control, stretch)
        trial = self.stepper.attempt(
            self.field,
            interval,
            state.y,
            state.first,
            control.memory,
            cache,
            tolerance,
            control.pace.trouble > 0,
        )
        new = self.advance(state, trial)
        error = once(
            lax.stop_gradient(
                reduce(jnp.maximum, [tolerance.mean_square(e, state.y, new.y) for e in trial.errors])
            )
        )
        observed, seen = self.observe(
            control,
            partial(self.stepper.interpolate, self.field, interval, state.y, trial),
            new.y,
            stretch,
            self._acceptable(control.pace, trial, error),
        )
        if seen.crowded is not None and self.guide is None:
            error = jnp.where(seen.crowded, jnp.inf, error)
            observed = select(seen.crowded, control, observed)._replace(evals=observed.evals)
        if trial.evals is not None:
            observed = observed._replace(evals=observed.evals + jnp.where(control.pace.live, trial.evals, 0))
        control = observed
        pace, accepted = self._judge(control.pace, trial, error, stretch, target >= window[1])
        ends = (pace.knot == len(self.knots.positions) - 1) | self._exhausted(pace) | self.stopped(control)
        if self.guide is None:
            ends = ends | self._stalled(pace)
        control = control._replace(
            index=control.index + accepted.astype(jnp.int32),
            pace=pace._replace(live=pace.live & ~ends),
            memory=self.stepper.remember(trial, accepted),
        )
        return Carry(select(accepted, new, state), control, trial.cache), seen

    def ending(self, control: Control) -> tuple[Int[Array, ""], Float[Array, ""], Int[Array, ""]]:
        pace = control.pace
        stall = jnp.where(pace.trouble > 0, pace.trouble, int(Status.STEP_TOO_SMALL))
        status = jnp.where(self._stalled(pace), stall, int(Status.MAX_STEPS))
        if self.watches:
            status = jnp.where(self._endless(pace), int(Status.NO_EVENT), status)
        finished = (pace.knot == len(self.knots.positions) - 1) | self.stopped(control)
        return jnp.where(finished, int(Status.SUCCESS), status), pace.position, pace.attempts
