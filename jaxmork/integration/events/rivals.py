"""Derivatives where several entries of one condition cross together, as equal cells under `any` or `max` do.

A reset that picks entries treats all of these at the time of one. That has the right derivative only in
directions that move them alike. In the others it is NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...tracing.arrays import some, total
from ...tracing.control_flow import differentiable_if
from ...tracing.derivatives.finite import unknown_multiple
from ...tracing.reading.interpreter import Run, interpret
from ...tracing.reading.primitives import EXTREMES

TOGETHER = 1e-10
"""Crossings that are closer than this fraction of a step are tied. Chance rarely puts them so near."""
BEFORE = 1 / 16
"""Rates are taken over this fraction of a step: short, yet far above rounding."""


class Rivals(NamedTuple):
    """Numbers of which any may decide a condition, and the one that does."""

    entries: Float[Array, "*groups rivals"]
    leader: Float[Array, "*groups 1"]


def extremes(jaxpr: Any, inputs: Sequence[Any]) -> list[Rivals]:
    """The operands of each maximum and minimum of real numbers."""
    found = []

    def rule(equation: Any, given: list[Any], run: Run) -> list[Array]:
        results = run(given)
        if equation.primitive.name in EXTREMES and jnp.issubdtype(jnp.result_type(*results), jnp.floating):
            axes = equation.params.get("axes", (0,))
            operands = jnp.stack(jnp.broadcast_arrays(*given)) if given[1:] else given[0]
            if operands.size:
                entries = jnp.moveaxis(operands, axes, range(-len(axes), 0))
                found.append(Rivals(entries.reshape(*results[0].shape, -1), results[0][..., None]))
        return results

    interpret(jaxpr, inputs, lambda x: x, rule)
    return found


def _tied(now: Rivals, before: Rivals) -> tuple[Bool[Array, "*groups rivals"], Array]:
    """Which entries cross together with another, and the rates of all."""
    rates = (now.entries - before.entries) / BEFORE
    level = (abs(now.entries - now.leader) <= TOGETHER * abs(rates)) & (rates != 0) & jnp.isfinite(rates)
    if jnp.finfo(rates.dtype).eps > TOGETHER:
        # In a long solve, two such short numbers meet by chance. That is rounding, and no tie.
        level &= before.entries == before.leader
    return level & (level.sum(axis=-1, keepdims=True) > 1), rates


def doubt(
    rivals_at: Callable[[Any, Array], list[Rivals]], inputs: Any, theta: Float[Array, ""], asked: Array
) -> Float[Array, ""]:
    """Zero, whose derivative is NaN where it moves tied entries apart. The hit is at `theta`."""
    held, fixed = jax.lax.stop_gradient((inputs, theta))
    ties = list(map(_tied, rivals_at(held, fixed), rivals_at(held, fixed - BEFORE)))
    inputs, theta = differentiable_if(asked & some(tied.any() for tied, _ in ties), (inputs, theta))
    terms = [jnp.zeros_like(fixed)]
    for (tied, rates), (entries, leader) in zip(ties, rivals_at(inputs, theta), strict=True):
        lag = (jnp.where(tied, entries - leader, 0) / jnp.where(tied, rates, 1)).astype(theta.dtype)
        # The sum rounds away any motion that is a mere trace of the hit's own.
        lag = (theta + jnp.finfo(theta.dtype).eps ** 0.5 * lag) - theta
        terms.append(unknown_multiple(asked & tied, lag).sum())
    return total(terms)
