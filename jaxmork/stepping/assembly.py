"""Put a stepper together for one method and one problem."""

from typing import Any, NamedTuple

from ..problem.field import TracedFunction
from ..state.layout import Layout, Ranks
from ..tableau.infinite import AnyMethod, at_length
from .coefficients import check_reads, fit
from .constrained.collocation import Nodes
from .constrained.initialiser import ConstraintSettler
from .constrained.stepper import ConstrainedStepper
from .implicit.blocks import BlockStepper, default_solvers
from .implicit.radau import RadauStepper
from .implicit.solvers import Newton, Picard, StageSolver
from .implicit.splitting import Splitting
from .implicit.storage import choose_storage
from .interpolation.interpolants import design_interpolant
from .protocol import Stepper
from .runge_kutta import ExplicitStepper
from .vetting import controlled, method_fault, vetted


class Assembled(NamedTuple):
    stepper: Stepper[Any, Any, Any]
    estimate_order: int
    """The error estimate falls as `h` to the power of one more than this. 0 for fixed steps."""
    fault: Any = False
    """Whether traced weights turn out, at run time, to contradict their labels."""


def assemble(
    given: AnyMethod,
    solver: StageSolver | None,
    field: TracedFunction,
    layout: Layout,
    y: Ranks,
    *,
    adaptive: bool = False,
    interpolates: bool = False,
    may_reuse: bool = False,
    settler: ConstraintSettler | None = None,
) -> Assembled:
    """`may_reuse` says that `f` is the same on both sides of every step's end.

    With a `settler` the field is a residual, and the method is Radau IIA.
    """
    method = at_length(given, layout.order)
    reads, real = field.reads if settler is None else frozenset(range(1, layout.order + 1)), layout.real
    check_reads(given, method, reads)
    checked = vetted(given, layout.order, reads, adaptive=adaptive) if adaptive or interpolates else None
    method, (order, _), known = checked or (method, (0, None), True)
    # The split iteration treats the stages as one block, whichever ranks f reads.
    coupled = fit(method, frozenset(range(1, method.length + 1)), real)
    splitting = None if isinstance(solver, Picard) or not reads else Splitting.of(coupled.plan)
    if splitting is not None:
        dense = design_interpolant(coupled.plan, reads, order, order_is_known=True, refine=not adaptive)
        interpolant = dense if interpolates else None
        newton = solver if isinstance(solver, Newton) else Newton()
        if settler is not None:
            parts = coupled, interpolant, True, newton, splitting, settler.storage, adaptive
            nodes = Nodes(splitting.nodes, coupled.rows().main[0, : method.stages].astype(float))
            return Assembled(
                ConstrainedStepper(*parts, constraints=settler, nodes=nodes), method.stages * adaptive
            )
        storage, reuses = choose_storage(newton, field, layout, y), adaptive and may_reuse
        stiff = RadauStepper(coupled, interpolant, reuses, newton, splitting, storage, adaptive)
        return Assembled(stiff, method.stages if adaptive else 0)
    stepped, estimate_order = controlled(checked, reads) if checked and adaptive else (method, 0)
    fault = adaptive and method_fault(given, stepped, reads)
    coefficients = fit(stepped, reads, real, estimate=adaptive)
    plan = coefficients.plan
    interpolant = None
    if interpolates:
        interpolant = design_interpolant(plan, reads, order, order_is_known=known, refine=True)
    if not plan.implicit:
        reuses = may_reuse and bool(plan.starts) and plan.last is not None
        return Assembled(ExplicitStepper(coefficients, interpolant, reuses), estimate_order, fault)
    unknowns = max(map(len, plan.implicit)) * sum(column[0].size for column in y)
    # An implicit last stage is only as exact as its iteration, so f is evaluated anew.
    solvers = (solver,) if solver else default_solvers(method, field, unknowns, adaptive)
    stepper = BlockStepper(coefficients, interpolant, False, solvers)
    return Assembled(stepper, estimate_order, fault)
