"""The loop as a program that `tracing.derivatives` can differentiate."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...state.layout import Ranks
from ...tracing.arrays import some
from ...tracing.buffers import Packing
from ...tracing.control_flow import if_any
from ...tracing.derivatives.jacobians import pulled_back, pushed_forward, with_jacobian
from ...tracing.derivatives.nans import clean_if_unused
from ...tracing.derivatives.programs import Differentiation, Run, run_differentiably
from ...tracing.reading.effects import named_axes
from ...tracing.reading.regularity import is_regular
from ...tracing.sharding import varying_axes
from ...tracing.static import Static, merge
from ..loop.carry import Carry, Control, Records, State
from ..loop.forward import Iterate, Loop, forward
from ..loop.integrator import Integrator
from ..status import failed, split_code
from .alarms import raise_if_failed, raise_if_jumped, report_undefined, undefined_if
from .probe import Probe, column_sizes, iterate_with_columns, with_finite_slopes
from .reverse import Cotangents, partition_like, reverse
from .sensitivities import for_sensitivities, functions_of, sensitivities_pay
from .ties import find_ties


class Inputs(NamedTuple):
    integrator: Integrator
    state: State
    control: Control


class Outputs(NamedTuple):
    y: Ranks
    position: Float[Array, ""] | None
    records: Records
    saved: PyTree


class Guide(NamedTuple):
    """What a derivative that runs the loop again is told of the first run."""

    succeeded: Bool[Array, ""]
    jumped: Bool[Array, ""] | None
    """Whether a condition jumped across zero, so that the time of its hit has no derivative."""
    sizes: Float[Array, " capacity"] | None
    """Those of the steps, if it must take the very same."""
    jacobian: Outputs | None = None
    """That of the outputs, if the first run found it."""
    columns: Static | None = None
    """The mask of the inputs that the Jacobian covers."""

    def serves(self, taking: Differentiation) -> bool:
        """Whether the Jacobian is all that this derivative needs."""
        return self.columns is not None and taking == Differentiation(self.columns.value, 1)


def _ending(integrator: Integrator, control: Control) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The status and the time with which a loop ended."""
    status, position, *_ = integrator.controller.ending(integrator.knots, control.progress)
    status = status if control.halt is None else jnp.where(control.halt > 0, control.halt, status)
    return split_code(status)[0], integrator.span.time(position)


def _guide(integrator: Integrator, control: Control, *rest: Any) -> Guide:
    tracking = control.events and control.events.tracking
    jumped = None if tracking is None else (tracking.smooth < tracking.hits).any()
    return Guide(~failed(_ending(integrator, control)[0]), jumped, *rest)


def _outputs(loop: Loop) -> Outputs:
    return Outputs(loop.carry.state.y, loop.carry.state.position, loop.records, loop.saved)


def _moving(x: Inputs, taking: Differentiation) -> Inputs:
    return jax.tree.unflatten(jax.tree.structure(x), taking.moving)


def _moved(x: Inputs, taking: Differentiation) -> list[Array]:
    return list(compress(jax.tree.leaves(x), taking.moving))


def _prepared(x: Inputs, guide: Array | None, taking: Differentiation) -> Integrator:
    """The integrator for a derivative. It takes the steps of the `guide`, if there is one."""
    integrator, moving = x.integrator, _moving(x, taking).integrator
    times_move = any(jax.tree.leaves((moving.knots, moving.controller))) or integrator.hits_move_steps
    field = integrator.field.holding(not times_move, [not flag for flag in moving.field.constants])
    controller: Any = integrator.controller
    controller = controller if guide is None else replace(controller, guide=guide)
    knots, ties = integrator.knots, None
    if moving.knots.positions:
        knots, ties = find_ties(field, integrator.span, knots)
    return replace(integrator, field=field, controller=controller, knots=knots, ties=ties)


def _split_off_arrays(wanted: Any) -> tuple[Integrator, bool, bool]:
    """The flags of the parameters, and those of the knots' and the save positions."""
    knots, saving = wanted.knots, wanted.saving
    others = None if saving.positions is None else False
    parameters = replace(
        wanted, knots=knots._replace(positions=False), saving=replace(saving, positions=others)
    )
    return parameters, bool(knots.positions), bool(saving.positions)


@dataclass(frozen=True)
class _LoopProgram:
    controls_derivatives: bool
    throws: bool
    axis_names: frozenset[Hashable]
    report: Callable[[Integrator, Control, Control], Any] | None

    def _start(
        self, x: Inputs, sizes: Array | None, taking: Differentiation, differentiated: bool
    ) -> tuple[Integrator, Iterate, Carry]:
        """The integrator, the body of its loop and its first carry. The loop may be `differentiated`."""
        integrator = _prepared(x, sizes, taking)
        state = integrator.started(x.state, x.control) if differentiated else x.state
        carry, moving, probe = Carry(state, lax.stop_gradient(x.control), None), _moving(x, taking), None
        if self.controls_derivatives:
            probed = _prepared(x._replace(integrator=with_finite_slopes(x.integrator)), sizes, taking)
            y = x.state.y if any(jax.tree.leaves(moving.state.y)) else None
            probe = Probe.of(probed, moving.integrator, y, taking.order)
        if probe is None:
            return integrator, integrator.iterate, carry
        iterate = partial(probe.iterate, differentiated=integrator if differentiated else None)
        return integrator, iterate, probe.init(carry)

    def _column_sizes(self, x: Inputs, taking: Differentiation) -> list[Array] | None:
        """For the leaves that move, if derivatives are controlled."""
        if not self.controls_derivatives:
            return None
        integrator, y = column_sizes(x.integrator, _moving(x, taking).integrator, x.state.y)
        state, control = jax.tree.map(jnp.zeros_like, x[1:])
        return _moved(Inputs(integrator, state._replace(y=y), control), taking)

    def _run_with_jacobian(self, x: Inputs, taking: Differentiation) -> Run:
        leaves, tree = jax.tree.flatten(x)

        def outputs(moved: list[Array], size: Array | None) -> tuple[Outputs, Control]:
            x = jax.tree.unflatten(tree, merge(leaves, taking.moving, moved))
            integrator = for_sensitivities(_prepared(x, None, taking))
            iterate = integrator.iterate if size is None else partial(iterate_with_columns, integrator, size)
            carry = Carry(integrator.started(x.state, x.control), lax.stop_gradient(x.control), None)
            loop = forward(integrator, iterate, carry, None, self.report)
            return _outputs(loop), loop.carry.control

        y, jacobian, control = with_jacobian(outputs, _moved(x, taking), self._column_sizes(x, taking))
        columns = Static(taking.moving, taking.moving)
        return Run(y, control, _guide(x.integrator, control, None, jacobian, columns))

    def run(self, x: Inputs, taking: Differentiation | None) -> Run:
        if taking is None:
            loop = forward(
                x.integrator, x.integrator.iterate, Carry(x.state, x.control, None), None, self.report
            )
            return Run(_outputs(loop), loop.carry.control)
        if sensitivities_pay(x.integrator, x.state.y, _moved(x, taking)):
            return self._run_with_jacobian(x, taking)
        integrator, iterate, carry = self._start(x, None, taking, False)
        loop = forward(integrator, iterate, carry, Packing.of(carry[:2]), self.report)
        control, stored, sizes = loop.carry.control, loop.records.steps or loop.records.dense, None
        if stored is not None and integrator.controller.tolerance is not None:
            # These outputs are indexed by step, so a derivative must take the very same steps. A controller
            # that was compiled again could round differently.
            taken = jnp.arange(len(stored.size), dtype=jnp.int32) < integrator.controller.steps(
                control.progress
            )
            sizes = jnp.where(taken, stored.size, jnp.inf)
        told = _guide(integrator, control, sizes)
        return Run(_outputs(loop), control._replace(tangents=()), told, (loop.tape, control))

    def push(self, x: Inputs, guide: Guide, taking: Differentiation) -> Outputs:
        if not guide.serves(taking):
            return self._run_again(x, guide, taking)
        linear = partial(pushed_forward, guide.jacobian, _moved(x, taking))
        if all(is_regular(function.jaxpr) for function in functions_of(x.integrator)):
            return linear()
        # The Jacobian came through pullbacks, which spread one output's infinite slope to all the others.
        spoilt = some(~jnp.isfinite(rows).all() for rows in jax.tree.leaves(guide.jacobian))
        return if_any(spoilt, partial(self._run_again, x, guide, taking), linear)

    def _run_again(self, x: Inputs, guide: Guide, taking: Differentiation) -> Outputs:
        suited = guide.sizes is not None and taking.order == 1
        program = replace(self, controls_derivatives=False) if suited else self
        integrator, iterate, carry = program._start(x, guide.sizes, taking, True)
        loop = forward(integrator, iterate, carry)
        return self._unless_failed(guide, integrator, loop.carry.control, _outputs(loop))

    def _unless_failed(self, guide: Guide, integrator: Integrator, last: Control, found: PyTree) -> PyTree:
        """The steps of a higher derivative can fail where those of the first run did not."""
        status, t = _ending(integrator, last)
        status = jnp.where(guide.succeeded, status, 0)
        if not self.throws:
            return undefined_if(failed(status), found)
        return raise_if_failed(status, t, found, stored=guide.sizes is not None)

    def review(self, found: PyTree, guide: Guide, given: PyTree, forwards: bool) -> PyTree:
        if not self.throws:
            return found
        if not forwards and guide.jumped is not None:
            asked = some(jnp.isnan(x).any() for x in jax.tree.leaves(given[0]))
            found = raise_if_jumped(guide.succeeded & guide.jumped & asked, found)
        return report_undefined(
            found,
            watched=found.y if forwards else found,
            given=given,
            complete=not forwards or not jax.tree.leaves((found.records, found.saved)),
            succeeded=guide.succeeded,
            jumped=guide.jumped if forwards and guide.jumped is not None else jnp.array(False),
        )

    def pull(
        self,
        x: Inputs,
        guide: Guide,
        tape: Any,
        cotangent: Outputs,
        wanted: Inputs,
        taking: Differentiation,
    ) -> Inputs:
        if guide.serves(taking):
            parts = pulled_back(guide.jacobian, cotangent, _moved(x, taking))
            return jax.tree.unflatten(
                jax.tree.structure(x), merge([None] * len(taking.moving), taking.moving, parts)
            )
        integrator, iterate, carry = self._start(x, guide.sizes, taking, taking.order > 1)
        packing = Packing.of(carry[:2])
        if runs_again := tape is None:
            loop = forward(integrator, iterate, carry, packing)
            tape = loop.tape, loop.carry.control
        zeros = jax.tree.map(jnp.zeros_like, x._replace(integrator=integrator))
        chosen, knots, save_positions = _split_off_arrays(_like(integrator, wanted.integrator))
        start = Cotangents(
            zeros.state._replace(y=cotangent.y, position=cotangent.position),
            eqx.filter(zeros.integrator, chosen),
            zeros.integrator.knots.positions if knots else None,
            zeros.integrator.saving.positions if save_positions else None,
        )
        if any(
            varying_axes(leaf) != varying_axes(x.state)
            for leaf in jax.tree.leaves(eqx.filter(integrator, chosen))
        ):
            raise ValueError(
                "Under shard_map, f closes over a replicated value that is differentiated and enters "
                "a cond, a loop or a custom derivative together with the state. Pass that value in args."
            )
        checkpoints, last = tape
        found = reverse(
            integrator, iterate, packing, checkpoints, last, start, (cotangent.records, cotangent.saved)
        )
        parameters, state = _pull_start(integrator, x, found)
        # No step led to an output that was not reached, so its NaN would not arrive by itself.
        undefined = some(jnp.isnan(part).any() for part in jax.tree.leaves(cotangent))
        result = Inputs(parameters, *eqx.filter((state, zeros.control), wanted[1:]))
        result = undefined_if(undefined, result)
        return self._unless_failed(guide, integrator, last, result) if runs_again else result


def _pull_start(integrator: Integrator, x: Inputs, found: Cotangents) -> tuple[Integrator, State]:
    """The cotangents of the integrator and the first state, once `started` is pulled back too."""
    knots: Any = found.parameters.knots
    saving = replace(found.parameters.saving, positions=found.save_positions)
    totals = (
        replace(found.parameters, knots=knots._replace(positions=found.knots), saving=saving),
        found.state,
    )
    if x.state.first is None and x.state.position is None:
        return totals
    moving, rest = partition_like(integrator, totals[0])

    def derived(moving: Integrator, state: State) -> tuple[Any, Any]:
        state = eqx.combine(moving, rest).started(state, x.control)
        return state.first, state.position

    bar = found.state.first, found.state.position
    return jax.tree.map(jnp.add, totals, clean_if_unused(bar, jax.vjp(derived, moving, x.state)[1](bar)))


def _like(prepared: Integrator, flags: Integrator) -> Integrator:
    """Flags for the original's leaves, in the tree of the prepared one, which may add a guide and ties."""
    controller: Any = flags.controller
    if getattr(prepared.controller, "guide", None) is not None:
        controller = replace(controller, guide=False)
    field = replace(prepared.field, constants=flags.field.constants)
    return replace(
        flags, field=field, controller=controller, ties=jax.tree.map(lambda _: False, prepared.ties)
    )


def integrate(
    integrator: Integrator,
    carry: Carry,
    control_derivatives: bool,
    throw: bool,
    report: Callable[[Integrator, Control, Control], Any] | None,
) -> tuple[Outputs, Control]:
    """Run the loop, differentiably."""
    names = frozenset().union(*(named_axes(f.jaxpr) for f in functions_of(integrator)))
    controls = control_derivatives and integrator.controller.tolerance is not None
    program = _LoopProgram(controls, throw, names, report)
    return run_differentiably(program, Inputs(integrator, carry.state, carry.control))
