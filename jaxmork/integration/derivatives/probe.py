"""Keep derivatives within tolerance, by following some of them along with the solution.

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
from jax import lax
from jaxtyping import Array, Bool, Float

from ...problem.field import TracedFunction, is_function
from ...state.layout import Ranks
from ...tracing.arrays import is_finite, stack_trees
from ...tracing.control_flow import select
from ...tracing.derivatives.finite import with_finite_tangents
from ...tracing.derivatives.jacobians import largest_over_columns, own_column
from ...tracing.derivatives.programs import Mask
from ...tracing.fusion import once
from ...tracing.reading.jaxprs import primitives
from ...tracing.reading.primitives import FOREIGN, PRODUCTS
from ...tracing.static import merge
from ..control.adaptive import resolution
from ..events.handler import EventHandler
from ..loop.carry import Carry, State, StepOutput
from ..loop.integrator import Advance, Integrator, Trial
from ..time_axis import Extent
from .directions import Direction, Scaling, mixed, sizes_of, state_sizes

NETWORK = 1024
"""Beside matrix products, more parameters than this are weights: of one scale, and with dear tangents."""


def with_finite_slopes(integrator: Integrator) -> Integrator:
    """One undefined slope, as of a norm at rest, would end the control of derivatives that never meet it."""

    def converted(f: TracedFunction) -> TracedFunction:
        function = with_finite_tangents(f.code, len(f.constants) + 1)
        return f.running(jax.jit(lambda constants, *xs: function(*constants, *xs)))

    field, events = jax.tree.map(converted, (integrator.field, integrator.events), is_leaf=is_function)
    return replace(integrator, field=field, events=events)


def _in_forward_mode(integrator: Integrator) -> Integrator | None:
    nodes, tree = jax.tree.flatten((integrator.field, integrator.events), is_function)
    functions = [node.in_forward_mode() for node in nodes]
    if any(node is None for node in functions):
        return None
    field, events = jax.tree.unflatten(tree, functions)
    return replace(integrator, field=field, events=events, stepper=integrator.stepper.for_tangents())


def _parts(integrator: Integrator) -> tuple[TracedFunction, EventHandler, Float[Array, " tstops"]]:
    """What the solution depends on, besides its start."""
    return integrator.field, integrator.events, integrator.tstops.positions


def _with_leaves(integrator: Integrator, leaves: list[Array]) -> Integrator:
    field, events, positions = jax.tree.unflatten(jax.tree.structure(_parts(integrator)), leaves)
    tstops = integrator.tstops._replace(positions=positions)
    return replace(integrator, field=field, events=events, tstops=tstops)


def _inputs(integrator: Integrator, moving: Mask, y: Ranks | None) -> Direction:
    """The values of the inputs that move. `moving` has a flag for each leaf of the integrator's `_parts`."""
    *constants, positions = jax.tree.leaves(_parts(integrator))
    return Direction(list(compress(constants, moving)), positions if moving[-1] else None, y)


def _expand(
    function: Callable[[Any], tuple[Any, Any]], x: Any, tangents: Sequence[Any]
) -> tuple[list[Any], Any]:
    """The function's value and derivatives along a curve with these derivatives; and its second result."""
    if len(tangents) == 1:
        *found, aux = jax.jvp(function, (x,), (tangents[0],), has_aux=True)
        return found, aux
    found, moved, aux = jax.jvp(
        lambda x, *lower: _expand(function, x, lower), (x, *tangents[:-1]), tuple(tangents), has_aux=True
    )
    return [*found, moved[-1]], aux


def _error(
    integrator: Integrator, carry: Carry, extent: Extent, before: Sequence[State], after: Sequence[Advance]
) -> Float[Array, ""]:
    """The mean square error of these derivatives of a step. Zero if the step is too short to shorten."""
    eps = jnp.finfo(extent.size.dtype).eps
    tolerance: Any = integrator.controller.tolerance
    # A derivative that should be zero still carries the rounding errors of the solution.
    atol = jax.tree.map(lambda a, x: a + 64 * eps * abs(x), tolerance.atol, carry.state.y)
    tolerance = tolerance._replace(atol=atol)
    errors = [tolerance.worst(new.errors, old.y, new.y1) for old, new in zip(before, after, strict=True)]
    window = integrator.window(carry.control)
    shortest = 16 * resolution(window, extent.start) + eps**2 * jnp.minimum(window[1] - window[0], 1)
    return jnp.where(extent.size > shortest, reduce(jnp.maximum, errors), 0)


def column_sizes(integrator: Integrator, moving: Integrator, y: Ranks) -> tuple[Integrator, Ranks]:
    """By how much each input moves when its derivative is held against the tolerance; zero if it does not."""
    mask, tolerance = tuple(jax.tree.leaves(_parts(moving))), integrator.controller.tolerance
    sizes = sizes_of(_inputs(integrator, mask, y), tolerance, "larger")  # type: ignore[arg-type]
    zeros = jax.tree.map(jnp.zeros_like, integrator)
    leaves = merge(jax.tree.leaves(_parts(zeros)), mask, jax.tree.leaves(sizes[:2]))
    return _with_leaves(zeros, leaves), sizes.y  # type: ignore[return-value]


def iterate_with_columns(integrator: Integrator, size: Array, carry: Carry) -> tuple[Carry, StepOutput]:
    """One iteration of a loop inside `with_jacobian`. Each column, times its `size`, is controlled."""
    advance, trial = integrator.advance(*carry)
    before, after = own_column((carry.state, advance), size)
    error = _error(*lax.stop_gradient((integrator, carry, trial.extent)), [before], [after])
    error = jnp.maximum(trial.error, largest_over_columns(error))
    return integrator.conclude(carry, advance, trial._replace(error=once(error)))


def _scalings(integrator: Integrator, inputs: Direction) -> tuple[Scaling, ...]:
    """In one mixture, a large input can drown the derivative in a small one, and two inputs can cancel."""
    names = set().union(*(primitives(f.jaxpr) for f in jax.tree.leaves(_parts(integrator)[:2], is_function)))
    alone = sum(x.size for x in jax.tree.leaves(inputs)) == 1
    dear = sum(x.size for x in inputs.parameters) > NETWORK and names & PRODUCTS
    return ("larger",) if alone or dear or names & FOREIGN else ("relative", "absolute")


class Probe(NamedTuple):
    """One or two directions in the space of the inputs that are being differentiated."""

    integrator: Integrator
    """The loop's integrator, held constant, and with functions that have forward derivatives."""
    moving: Mask
    """A flag for each leaf of the integrator's `_parts`."""
    directions: Direction
    """If their `number` is two, the directions and the tangents that follow them have a leading axis."""
    number: int
    order: int

    @classmethod
    def of(cls, integrator: Integrator, moving: Integrator, y: Ranks | None, order: int) -> "Probe | None":
        """`moving` has a flag for each leaf, and `y` is the first state if that moves.

        `None` if no derivative can or need be followed.
        """
        mask = tuple(jax.tree.leaves(_parts(moving)))
        if y is None and not any(mask):
            return None
        held = _in_forward_mode(lax.stop_gradient(integrator))
        if held is None:
            warnings.warn(
                "The steps cannot keep the derivatives within tolerance: a custom_vjp in the problem has a "
                "rule that JAX cannot transpose. Set max_step, and pass control_derivatives=False.",
                stacklevel=2,
            )
            return None
        inputs, tolerance = _inputs(held, mask, lax.stop_gradient(y)), held.controller.tolerance
        each = [mixed(sizes_of(inputs, tolerance, s), s) for s in _scalings(held, inputs)]  # type: ignore[arg-type]
        return cls(held, mask, stack_trees(each) if each[1:] else each[0], len(each), order)

    def _for_each(self, function: Callable[..., tuple[Any, Any]], *mapped: Any) -> tuple[Any, Any]:
        """`function(direction, *mapped)`, whose first result is the same for all directions."""
        return (function if self.number == 1 else jax.vmap(function, 0, (None, 0)))(self.directions, *mapped)

    def _straight(self, first: Any) -> list[Any]:
        """The derivatives of a straight line, from the `first` up to the probe's order."""
        return [first, *[jax.tree.map(jnp.zeros_like, first)] * (self.order - 1)]

    def _follow(
        self,
        function: Callable[[Integrator, Any], tuple[Any, Any]],
        x: Any,
        direction: Direction,
        tangents: Sequence[Any],
    ) -> tuple[list[Any], Any]:
        leaves, first = jax.tree.leaves(_parts(self.integrator)), jax.tree.leaves(direction[:2])

        def moved(inputs: tuple[list[Array], Any]) -> tuple[Any, Any]:
            return function(_with_leaves(self.integrator, merge(leaves, self.moving, inputs[0])), inputs[1])

        curve = list(zip(self._straight(first), tangents, strict=True))
        return _expand(moved, (list(compress(leaves, self.moving)), x), curve)

    def init(self, carry: Carry) -> Carry:
        """The first carry, with the derivatives of its state."""
        state, control = lax.stop_gradient(carry[:2])

        def start(integrator: Integrator, y: Ranks) -> tuple[State, None]:
            return integrator.started(state._replace(y=y), control), None

        def along(direction: Direction) -> tuple[None, tuple[State, ...]]:
            shifts = self._straight(direction.y or jax.tree.map(jnp.zeros_like, state.y))
            return None, tuple(self._renewed(state.y, self._follow(start, state.y, direction, shifts)[0][1:]))

        return carry._replace(control=carry.control._replace(tangents=self._for_each(along)[1]))

    def _renewed(self, y: Ranks, tangents: Sequence[State]) -> list[State]:
        """The tangents, with arbitrary values for entries that are not finite, so that control goes on."""
        tolerance: Any = self.integrator.controller.tolerance
        arbitrary = mixed(state_sizes(y, tolerance, "larger"), "larger")
        fresh = jax.tree.map(jnp.zeros_like, tangents[0])._replace(y=arbitrary)
        return [jax.tree.map(lambda v, x: jnp.where(jnp.isfinite(v), v, x), own, fresh) for own in tangents]

    def _attempt(self, carry: Carry) -> tuple[Advance, Trial, tuple[State, ...], Bool[Array, ""]]:
        """An attempt whose error covers the derivatives; their values after it; and if all are finite."""

        def advance(integrator: Integrator, state: State) -> tuple[Advance, Trial]:
            return integrator.advance(state, *carry[1:])

        def along(direction: Direction, tangents: tuple[State, ...]) -> tuple[Any, Any]:
            (value, *derivatives), trial = self._follow(advance, carry.state, direction, tangents)
            error = _error(self.integrator, carry, trial.extent, tangents, derivatives)
            states = [x.state for x in derivatives]
            kept = is_finite([(x.y, x.position) for x in states])
            return (value, trial), (error, tuple(self._renewed(carry.state.y, states)), kept)

        (value, trial), (errors, tangents, kept) = self._for_each(along, carry.control.tangents)
        return value, trial._replace(error=once(jnp.maximum(trial.error, errors.max()))), tangents, kept.all()

    def iterate(self, carry: Carry, differentiated: Integrator | None = None) -> tuple[Carry, StepOutput]:
        """One iteration. A loop that is itself `differentiated` computes its step apart from the probe's."""
        held = carry if differentiated is None else lax.stop_gradient(carry)
        advance, trial, tangents, kept = self._attempt(held)
        if differentiated is not None:
            error, stepper = trial.error, differentiated.stepper.for_tangents()
            advance, trial = replace(differentiated, stepper=stepper).advance(*carry)
            trial = trial._replace(error=jnp.maximum(error, trial.error))
        if trial.decision is not None:
            trial = self.integrator.events.moved_alike(trial, kept)
        new, output = (differentiated or self.integrator).conclude(carry, advance, trial)
        tangents = select(new.control.index > carry.control.index, tangents, carry.control.tangents)
        return new._replace(control=new.control._replace(tangents=tangents)), output
