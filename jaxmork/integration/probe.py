"""Keep derivatives within tolerance, by following one of them along with the solution.

Steps that suit the solution can be far too long for its derivatives: at rest, or where stability limits them.
All derivatives obey one linearised equation, so an arbitrary mixture of them shows the errors of each.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..problem.field import TracedFunction, is_function
from ..state.layout import Ranks
from ..tracing.control_flow import select
from ..tracing.derivatives import Mask, merge
from ..tracing.forward_mode import finite_tangent
from ..tracing.fusion import once
from ..tracing.jacobians import mixed_tangent
from ..tracing.regularity import is_regular
from .carry import Carry, State, StepOutput
from .control.adaptive import resolution
from .events.handler import EventHandler
from .integrator import Advance, Integrator
from .time_axis import Extent

DEEPEST = 2
"""The highest order of derivative that is followed."""

PERIOD = 4093
"""A prime, so that no axis of an array repeats the mixture."""


def _shares(like: Array, seed: int) -> Array | np.ndarray:
    """They are constants, which cost no kernel. A long array repeats them."""
    n = np.arange(min(like.size, PERIOD)) + seed
    noise = np.sin(n * (n + 0.3))
    shares = ((np.sign(noise) + noise) / 2).astype(like.dtype)
    return (shares if like.size <= PERIOD else jnp.resize(shares, (like.size,))).reshape(like.shape)


def _mixture(sizes: PyTree) -> PyTree:
    """Between half and all of each size, with arbitrary signs."""
    leaves, tree = jax.tree.flatten(sizes)
    return jax.tree.unflatten(tree, [size * _shares(size, k) for k, size in enumerate(leaves, 1)])


def _with_finite_tangents(integrator: Integrator) -> Integrator:
    """One undefined slope, as of a norm at rest, would end the control of derivatives that never meet it."""
    field = integrator.field
    if integrator.stepper.is_implicit or is_regular(field.jaxpr):
        return integrator
    return replace(
        integrator, field=replace(field, run=lambda *xs: list(map(finite_tangent, field.run(*xs))))
    )


def _in_forward_mode(integrator: Integrator) -> Integrator | None:
    nodes, tree = jax.tree.flatten((integrator.field, integrator.events), is_function)
    functions = [node.in_forward_mode() for node in nodes]
    if any(node is None for node in functions):
        return None
    field, events = jax.tree.unflatten(tree, functions)
    converted = replace(integrator, field=field, events=events, stepper=integrator.stepper.for_tangents())
    return _with_finite_tangents(converted)


def _parts(integrator: Integrator) -> tuple[TracedFunction, EventHandler, Float[Array, " knots"]]:
    """What the solution depends on, besides its start."""
    return integrator.field, integrator.events, integrator.knots.positions


def _with_leaves(integrator: Integrator, leaves: list[Array]) -> Integrator:
    field, events, positions = jax.tree.unflatten(jax.tree.structure(_parts(integrator)), leaves)
    return replace(
        integrator, field=field, events=events, knots=integrator.knots._replace(positions=positions)
    )


def _expand(
    function: Callable[[Any], tuple[Any, Any]], x: Any, tangents: Sequence[Any]
) -> tuple[list[Any], Any]:
    """The function's value and derivatives along a curve with these derivatives; and its second result."""
    if len(tangents) == 1:
        *found, aux = jax.jvp(function, (x,), (tangents[0],), has_aux=True)
        return found, aux
    found, moved, aux = jax.jvp(
        lambda x, v: _expand(function, x, [v]), (x, tangents[0]), tuple(tangents), has_aux=True
    )
    return [*found, moved[1]], aux


def _error(
    integrator: Integrator, carry: Carry, extent: Extent, before: Sequence[State], after: Sequence[Advance]
) -> Float[Array, ""]:
    """That of derivatives. It leaves out entries that are lost for good, and steps too short to shorten."""
    eps = jnp.finfo(extent.size.dtype).eps
    tolerance: Any = integrator.controller.tolerance
    # A derivative that should be zero still carries the rounding errors of the solution.
    tolerance = tolerance._replace(
        atol=jax.tree.map(lambda a, x: a + 64 * eps * abs(x), tolerance.atol, carry.state.y)
    )

    def one(before: State, after: Advance) -> Array:
        def kept(ranks: Ranks) -> Ranks:
            return jax.tree.map(lambda x, old: jnp.where(jnp.isfinite(old), x, 0), ranks, before.y)

        return tolerance.worst(list(map(kept, after.errors)), kept(before.y), kept(after.y1))

    window = integrator.window(carry.control)
    shortest = 16 * resolution(window, extent.start) + eps**2 * jnp.minimum(window[1] - window[0], 1)
    return jnp.where(extent.size > shortest, reduce(jnp.maximum, map(one, before, after)), 0)


def iterate_with_mixed_tangent(
    integrator: Integrator, share: Array, carry: Carry
) -> tuple[Carry, StepOutput]:
    """One iteration of a loop inside `with_jacobian`, whose columns are mixed as a probe's direction is.

    A tangent of its own could come to rest by rounding, while a column still grew.
    """
    advance, trial = integrator.advance(*carry)
    before, after = mixed_tangent((carry.state, advance), share)
    error = _error(*lax.stop_gradient((integrator, carry, trial.extent)), [before], [after])
    return integrator.conclude(carry, advance, trial._replace(error=once(jnp.maximum(trial.error, error))))


class Probe(NamedTuple):
    """One direction in the space of the inputs that are being differentiated."""

    integrator: Integrator
    """With functions that have forward derivatives, and held constant."""
    moving: Mask
    direction: list[Array]
    """For the leaves of the integrator's `_parts` that move."""
    y0_moves: bool
    order: int

    @classmethod
    def of(cls, integrator: Integrator, moving: Integrator, y0_moves: bool, order: int) -> "Probe | None":
        """`moving` has a flag for each leaf. `None` if no derivative can or need be followed."""
        mask = tuple(jax.tree.leaves(_parts(moving)))
        if not (y0_moves or any(mask)):
            return None
        held = _in_forward_mode(lax.stop_gradient(integrator))
        if held is None:
            warnings.warn(
                "The steps cannot keep the derivatives within tolerance: a custom_vjp in the problem has a "
                "rule that JAX cannot transpose. Set max_step, and pass control_derivatives=False.",
                stacklevel=2,
            )
            return None
        *constants, positions = jax.tree.leaves(_parts(held))
        # A parameter near zero has no scale of its own, and its derivative matters no less.
        sizes = [jnp.maximum(abs(x), 1).astype(x.dtype) for x in compress(constants, mask)]
        times = [jnp.zeros_like(positions) + jnp.minimum(positions[-1] - positions[0], 1)] * mask[-1]
        return cls(held, mask, _mixture(sizes + times), y0_moves, min(order, DEEPEST))

    def _follow(
        self, function: Callable[[Integrator, Any], tuple[Any, Any]], x: Any, tangents: Sequence[Any]
    ) -> tuple[list[Any], Any]:
        leaves = jax.tree.leaves(_parts(self.integrator))

        def moved(inputs: tuple[list[Array], Any]) -> tuple[Any, Any]:
            return function(_with_leaves(self.integrator, merge(leaves, self.moving, inputs[0])), inputs[1])

        directions = [self.direction, jax.tree.map(jnp.zeros_like, self.direction)]
        curve = list(zip(directions, tangents, strict=False))
        return _expand(moved, (list(compress(leaves, self.moving)), x), curve)

    def _shift(self, y: Ranks) -> Ranks:
        """The part of the direction that moves the first state."""
        tolerance: Any = self.integrator.controller.tolerance

        def size(x: Array, rtol: Array, atol: Array) -> Array:
            floor = atol / jnp.where(rtol > 0, rtol, atol)
            found = abs(x) + jnp.where(atol > 2 * jnp.finfo(x.dtype).tiny, floor, 0)
            return jnp.where(found > 0, found, 1)

        return (
            _mixture(jax.tree.map(size, y, *tolerance)) if self.y0_moves else jax.tree.map(jnp.zeros_like, y)
        )

    def tangents(self, y: Ranks) -> tuple[Integrator, Ranks]:
        """The direction, as tangents of the integrator and of the first state."""
        zeros = jax.tree.map(jnp.zeros_like, self.integrator)
        leaves = merge(jax.tree.leaves(_parts(zeros)), self.moving, self.direction)
        return _with_leaves(zeros, leaves), self._shift(y)

    def init(self, carry: Carry) -> Carry:
        """The first carry, with the derivatives of its state."""
        state, control = lax.stop_gradient(carry[:2])

        def start(integrator: Integrator, y: Ranks) -> tuple[State, None]:
            return integrator.started(state._replace(y=y), control), None

        shifts = [self._shift(state.y), jax.tree.map(jnp.zeros_like, state.y)]
        tangents = self._follow(start, state.y, shifts[: self.order])[0][1:]
        return carry._replace(control=carry.control._replace(tangents=tuple(tangents)))

    def iterate(self, carry: Carry, differentiated: Integrator | None = None) -> tuple[Carry, StepOutput]:
        """One iteration. A loop that is itself `differentiated` computes its step apart from the probe's."""
        held = carry if differentiated is None else lax.stop_gradient(carry)
        (advance, *derivatives), trial = self._follow(
            lambda integrator, state: integrator.advance(state, *held[1:]), held.state, held.control.tangents
        )
        error = _error(self.integrator, held, trial.extent, held.control.tangents, derivatives)
        error = once(jnp.maximum(trial.error, error))
        if differentiated is not None:
            advance, trial = replace(differentiated, stepper=differentiated.stepper.for_tangents()).advance(
                *carry
            )
            error = jnp.maximum(error, trial.error)
        new, output = (differentiated or self.integrator).conclude(
            carry, advance, trial._replace(error=error)
        )
        moved = new.control.index > carry.control.index
        tangents = select(
            moved, tuple(derivative.state for derivative in derivatives), carry.control.tangents
        )
        return new._replace(control=new.control._replace(tangents=tangents)), output
