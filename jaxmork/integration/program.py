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
from jaxtyping import Array, Bool, Float, PyTree

from ..state.layout import Ranks
from ..tracing.arrays import some
from ..tracing.buffers import Packing
from ..tracing.control_flow import if_any
from ..tracing.derivatives import Differentiation, Run, merge, run_differentiably
from ..tracing.effects import named_axes
from ..tracing.jacobians import pulled_back, pushed_forward, with_jacobian
from ..tracing.nans import clean_if_unused
from ..tracing.regularity import is_regular
from ..tracing.sharding import varying_axes
from ..tracing.static import Static
from .carry import Carry, Control, Records, State
from .forward import Iterate, Loop, forward
from .integrator import Integrator
from .probe import Probe, iterate_with_mixed_tangent
from .reverse import Cotangents, partition_like, reverse
from .sensitivities import for_sensitivities, functions_of, sensitivities_pay
from .status import failed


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
    sizes: Float[Array, " capacity"] | None
    """Those of the steps, if it must take the very same."""
    jacobian: Outputs | None = None
    """That of the outputs, if the first run found it."""
    columns: Static | None = None
    """The mask of the inputs that the Jacobian covers."""

    def serves(self, taking: Differentiation) -> bool:
        """Whether the Jacobian is all that this derivative needs."""
        return self.columns is not None and taking == Differentiation(self.columns.value, 1)


def _succeeded(integrator: Integrator, control: Control) -> Bool[Array, ""]:
    status = integrator.controller.ending(integrator.knots, control.progress).status
    return ~failed(status if control.halt is None else jnp.where(control.halt > 0, control.halt, status))


def _undefined_if(undefined: Bool[Array, ""], tree: PyTree) -> PyTree:
    """A product, so that the NaN reaches further derivatives too."""
    return jax.tree.map(lambda x: x * jnp.where(undefined, jnp.nan, 1).astype(x.dtype), tree)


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
    return replace(
        integrator, field=field, controller=controller if guide is None else replace(controller, guide=guide)
    )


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
    axis_names: frozenset[Hashable]
    report: Callable[[Integrator, Control, Control], Any] | None

    def _start(
        self, x: Inputs, integrator: Integrator, taking: Differentiation, differentiated: bool
    ) -> tuple[Iterate, Carry]:
        """The body of the loop and its first carry. `differentiated` says that the loop itself will be."""
        state = integrator.started(x.state, x.control) if differentiated else x.state
        carry, moving, probe = Carry(state, lax.stop_gradient(x.control), None), _moving(x, taking), None
        if self.controls_derivatives:
            probe = Probe.of(
                integrator, moving.integrator, any(jax.tree.leaves(moving.state.y)), taking.order
            )
        if probe is None:
            return integrator.iterate, carry
        return partial(probe.iterate, differentiated=integrator if differentiated else None), probe.init(
            carry
        )

    def _mixture(self, x: Inputs, taking: Differentiation) -> list[Array] | None:
        """The probe's direction, for the leaves that move."""
        moving = _moving(x, taking)
        probe = self.controls_derivatives and Probe.of(
            x.integrator, moving.integrator, any(jax.tree.leaves(moving.state.y)), 1
        )
        if not probe:
            return None
        integrator, y = probe.tangents(x.state.y)
        state, control = jax.tree.map(jnp.zeros_like, x[1:])
        return _moved(Inputs(integrator, state._replace(y=y), control), taking)

    def _run_with_jacobian(self, x: Inputs, taking: Differentiation) -> Run:
        mixture, (leaves, tree) = self._mixture(x, taking), jax.tree.flatten(x)

        def outputs(moved: list[Array], share: Array | None) -> tuple[Outputs, Control]:
            x = jax.tree.unflatten(tree, merge(leaves, taking.moving, moved))
            integrator = for_sensitivities(_prepared(x, None, taking))
            iterate = (
                integrator.iterate
                if share is None
                else partial(iterate_with_mixed_tangent, integrator, share)
            )
            carry = Carry(integrator.started(x.state, x.control), lax.stop_gradient(x.control), None)
            loop = forward(integrator, iterate, carry, None, self.report)
            return _outputs(loop), loop.carry.control

        y, jacobian, control = with_jacobian(outputs, _moved(x, taking), mixture)
        columns = Static(taking.moving, taking.moving)
        return Run(y, control, Guide(_succeeded(x.integrator, control), None, jacobian, columns))

    def run(self, x: Inputs, taking: Differentiation | None) -> Run:
        if taking is None:
            loop = forward(
                x.integrator, x.integrator.iterate, Carry(x.state, x.control, None), None, self.report
            )
            return Run(_outputs(loop), loop.carry.control)
        if sensitivities_pay(x.integrator, x.state.y, _moved(x, taking)):
            return self._run_with_jacobian(x, taking)
        integrator = _prepared(x, None, taking)
        iterate, carry = self._start(x, integrator, taking, False)
        loop = forward(integrator, iterate, carry, Packing.of(carry[:2]), self.report)
        control, stored, sizes = loop.carry.control, loop.records.steps or loop.records.dense, None
        if stored is not None and integrator.controller.tolerance is not None:
            # These outputs are indexed by step, so a derivative must take the very same steps. A controller
            # that was compiled again could round differently.
            taken = jnp.arange(len(stored.size), dtype=jnp.int32) < integrator.controller.steps(
                control.progress
            )
            sizes = jnp.where(taken, stored.size, jnp.inf)
        told = Guide(_succeeded(integrator, control), sizes)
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
        integrator = _prepared(x, guide.sizes, taking)
        program = self if guide.sizes is None else replace(self, controls_derivatives=False)
        loop = forward(integrator, *program._start(x, integrator, taking, True))
        # The steps of a higher derivative can fail where those of the first run did not.
        return _undefined_if(guide.succeeded & ~_succeeded(integrator, loop.carry.control), _outputs(loop))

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
        integrator = _prepared(x, guide.sizes, taking)
        iterate, carry = self._start(x, integrator, taking, taking.order > 1)
        packing = Packing.of(carry[:2])
        if tape is None:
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
        return _undefined_if(undefined | (guide.succeeded & ~_succeeded(integrator, last)), result)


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
    """Flags for the original's leaves, in the tree of the prepared one, which may have a guide more."""
    controller: Any = flags.controller
    if getattr(prepared.controller, "guide", None) is not None:
        controller = replace(controller, guide=False)
    return replace(
        flags, field=replace(prepared.field, constants=flags.field.constants), controller=controller
    )


def integrate(
    integrator: Integrator,
    carry: Carry,
    control_derivatives: bool,
    report: Callable[[Integrator, Control, Control], Any] | None,
) -> tuple[Outputs, Control]:
    """Run the loop, differentiably."""
    names = frozenset().union(*(named_axes(f.jaxpr) for f in functions_of(integrator)))
    program = _LoopProgram(control_derivatives and integrator.controller.tolerance is not None, names, report)
    return run_differentiably(program, Inputs(integrator, carry.state, carry.control))
