"""Adams-Bashforth 2 on variable steps: a multistep method, written to the stepper's contract."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmork.state.vectors import slopes
from jaxmork.stepping.protocol import Attempt, Built, Capabilities, Scheme, Start, Stepper


class Past(NamedTuple):
    rate: tuple
    """The derivative of the state where the step starts."""
    bend: tuple
    """Its divided difference over the last step. It is zero at a start, which makes that step Euler's."""
    known: jax.Array
    """1 once there is a last step, else 0."""


class AdamsStepper(Stepper):
    @property
    def capabilities(self):
        return Capabilities(1, evals_per_attempt=1, evals_per_polynomial=0, polynomial_size=lambda rank: 3)

    def start(self, field, t, h, y):
        return Start(y, Past(slopes(y, field(t, y)), jax.tree.map(jnp.zeros_like, y), jnp.zeros_like(t)))

    def attempt(self, field, interval, y, history, context):
        h, (rate, bend, known) = interval.h, history
        change = jax.tree.map(lambda v, b: h * v + h**2 / 2 * b, rate, bend)
        y1 = jax.tree.map(jnp.add, y, change)
        rate1 = slopes(y1, field(interval.at(1.0), y1))
        # The trapezoidal rule gives the estimate.
        error = jax.tree.map(lambda v, v1, c: h / 2 * (v + v1) - c, rate, rate1, change)
        bend1 = jax.tree.map(lambda v, v1: (v1 - v) / jnp.where(h == 0, 1, h), rate, rate1)
        past = Past(rate1, bend1, (h != 0).astype(h.dtype))
        return Attempt(change, past, (error,), error_order=1 + known.astype(jnp.int32), work=bend)

    def interpolate(self, field, interval, y, attempt):
        def parabola(x, change, bend):
            return jnp.stack([x, x + change, -(interval.h**2) / 2 * bend])

        return jax.tree.map(parabola, y, attempt.change, attempt.work)


class AdamsBashforth2(Scheme):
    @property
    def name(self):
        return "AB2"

    def build(self, task):
        return Built(AdamsStepper())
