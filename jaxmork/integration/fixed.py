"""Steps on a given mesh."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..state.vectors import all_finite
from ..tracing.control_flow import select
from .march import Carry, Control, March, Seen, Stretch, Window
from .status import Status


class Tally(NamedTuple):
    good: Int[Array, ""]
    """The steps before the first failure."""
    diverged: Bool[Array, ""] | None
    """Whether that failure was an implicit block's."""


class FixedMarch(March):
    """With two knots the steps are equal parts of the span. Otherwise each runs from one knot to the next."""

    @property
    def steps(self) -> int:
        return self.saving.capacity

    @property
    def _uniform(self) -> bool:
        return len(self.knots.positions) == 2

    @property
    def scan_length(self) -> int | None:
        return None if self.watches else self.steps

    @property
    def compensates(self) -> bool:
        # Rounding grows with the number of steps, and in a short run it is not worth the extra work.
        return self.steps > (4096 if self.span.t0.dtype.itemsize == 8 else 256)

    def start(self, first_step: None) -> Tally:
        return Tally(jnp.int32(0), jnp.array(False) if self.stepper.is_implicit else None)

    def knot(self, control: Control) -> Int[Array, ""]:
        return jnp.int32(0) if self._uniform else control.index

    def accepted(self, control: Control) -> Int[Array, ""]:
        return control.pace.good

    def running(self, control: Control) -> Bool[Array, ""]:
        more = control.index < self.steps
        return more & (control.pace.good == control.index) & ~self.stopped(control) if self.watches else more

    def stretch(self, window: Window, before: Control, after: Any = None) -> Stretch:
        if not self._uniform:
            return Stretch(window[0], window[1], window[1] - window[0])
        # Times come from the index, not from repeated addition, so float32 meshes do not drift.
        size, index = window[1] / self.steps, before.index.astype(window.dtype)
        end = jnp.where(before.index + 1 >= self.steps, window[1], (index + 1) * size)
        return Stretch(index * size, end, size)

    def attempt(self, carry: Carry) -> tuple[Carry, Seen]:
        state, control, _ = carry
        stretch = self.stretch(self.window(control), control)
        interval = self.interval(control, stretch)
        trial = self.stepper.attempt(
            self.field, interval, state.y, state.first, control.memory, None, None, None
        )
        new, converged = self.advance(state, trial), trial.converged
        good, diverged = control.pace
        accepted = all_finite(new.y)
        if trial.evals is not None:
            alive = good == control.index
            accepted, diverged = accepted & converged & alive, diverged | (alive & ~converged)
            # NaN makes the later stage solves give up at once.
            spoiled = jnp.where(accepted, 1, jnp.nan).astype(stretch.size.dtype)
            new = new._replace(y=jax.tree.map(lambda x: spoiled * x, new.y))
            control = control._replace(evals=control.evals + jnp.where(alive, trial.evals, 0))
        control, seen = self.observe(
            control,
            partial(self.stepper.interpolate, self.field, interval, state.y, trial),
            new.y,
            stretch,
            accepted,
        )
        tally = Tally(good + accepted.astype(jnp.int32), diverged)
        memory = self.stepper.remember(trial, accepted)
        after = Carry(new, control._replace(index=control.index + 1, pace=tally, memory=memory), None)
        return (select(self.running(carry.control), after, carry) if self.watches else after), seen

    def ending(self, control: Control) -> tuple[Int[Array, ""], Float[Array, ""], Int[Array, ""]]:
        good, diverged = control.pace
        cause = (
            Status.NON_FINITE
            if diverged is None
            else jnp.where(diverged, Status.STAGES_DIVERGED, Status.NON_FINITE)
        )
        last = control._replace(index=jnp.maximum(good - 1, 0))
        position = jnp.where(good > 0, self.stretch(self.window(last), last).end, 0)
        broken = good < control.index
        return (
            jnp.where(broken, cause, Status.SUCCESS).astype(jnp.int32),
            position,
            good + broken.astype(jnp.int32),
        )
