"""The loop as a differentiable `Program`. It takes each derivative in one of three ways, and checks it.

`sensitivities` gives first derivatives of tiny problems. Otherwise `tangents` is forward mode, and `adjoint`
reverse mode.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ...tracing.arrays import some
from ...tracing.derivatives.programs import Differentiation, Program, Run, run_differentiably
from ...tracing.reading.effects import named_axes
from ..loop.carry import Carry, Control
from ..loop.forward import forward
from ..loop.integrator import Integrator
from ..status import failed
from . import adjoint, sensitivities, tangents
from .alarms import raise_if_failed, raise_if_jumped, report_undefined, undefined_if
from .point import Inputs, Last, Notes, Outputs, Report, ending


@dataclass(frozen=True)
class _LoopProgram(Program):
    controlled: bool
    """Whether the steps keep the derivatives within tolerance too."""
    throws: bool
    axis_names: frozenset[Hashable]
    report: Report

    def run(self, x: Inputs, taking: Differentiation | None) -> Run:
        if taking is None:
            loop = forward(x.integrator, x.integrator.iterate, Carry(x.state, x.control), None, self.report)
            return Run(Outputs.of(loop), Last.of(x.integrator, loop))
        way = sensitivities if sensitivities.pay(x.integrator, x.state.y, x.moved(taking)) else adjoint
        return way.run(x, taking, self.controlled, self.report)

    def push(self, x: Inputs, notes: Notes, taking: Differentiation) -> Outputs:
        def again() -> Outputs:
            return self._unless_failed(x, notes, *tangents.push(x, taking, notes.sizes, self.controlled))

        if notes.has_jacobian_for(taking):
            return sensitivities.push(x, taking, notes.jacobian, again)
        return again()

    def pull(
        self, x: Inputs, notes: Notes, tape: Any, cotangent: Outputs, wanted: Inputs, taking: Differentiation
    ) -> Inputs:
        if notes.has_jacobian_for(taking):
            return sensitivities.pull(x, taking, notes.jacobian, cotangent)
        found, last = adjoint.pull(x, taking, notes.sizes, self.controlled, tape, cotangent, wanted)
        return self._unless_failed(x, notes, found, last) if tape is None else found

    def _unless_failed(self, x: Inputs, notes: Notes, found: PyTree, last: Control) -> PyTree:
        """`found`, unless the loop that gave it failed. It can, with shorter steps than the first run's."""
        status, t = ending(x.integrator, last)
        status = jnp.where(notes.succeeded, status, 0)
        if not self.throws:
            return undefined_if(failed(status), found)
        return raise_if_failed(status, t, found, stored=notes.sizes is not None)

    def review(self, found: PyTree, notes: Notes, given: PyTree, forwards: bool) -> PyTree:
        if not self.throws:
            return found
        if not forwards and notes.jumped is not None:
            asked = some(jnp.isnan(x).any() for x in jax.tree.leaves(given[0]))
            found = raise_if_jumped(notes.succeeded & notes.jumped & asked, found)
        return report_undefined(
            found,
            watched=found.y if forwards else found,
            given=given,
            complete=not forwards or not jax.tree.leaves((found.records, found.saved)),
            succeeded=notes.succeeded,
            jumped=notes.jumped if forwards and notes.jumped is not None else jnp.array(False),
        )


def integrate(
    integrator: Integrator, carry: Carry, control_derivatives: bool, throw: bool, report: Report
) -> tuple[Outputs, Last]:
    """Run the loop, differentiably."""
    names = frozenset().union(*(named_axes(f.jaxpr) for f in sensitivities.functions_of(integrator)))
    controlled = control_derivatives and integrator.controller.tolerance is not None
    return run_differentiably(_LoopProgram(controlled, throw, names, report), Inputs(integrator, *carry[:2]))
