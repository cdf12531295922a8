"""The schemes that run a Runge-Kutta tableau."""

from typing import Any

from ..state.layout import Layout
from ..tableau.infinite import AnyMethod, at_length
from ..tableau.method import Method
from .coefficients import Coefficients, check_reads, fit
from .constrained.collocation import Nodes
from .constrained.stepper import ConstrainedStepper
from .implicit.blocks import BlockStepper, default_solvers
from .implicit.radau import RadauStepper
from .implicit.solvers import Newton, Picard
from .implicit.splitting import Splitting, can_split
from .implicit.storage import choose_storage
from .interpolation.interpolants import design_interpolant
from .protocol import Built, Scheme, Task
from .runge_kutta import ExplicitStepper
from .vetting import Orders, Vetted, controlled, method_fault, vetted


def _coupled(method: Method, layout: Layout) -> Coefficients:
    """The method with its stages as one block, whichever ranks `f` reads."""
    return fit(method, frozenset(range(1, method.length + 1)), layout.real)


def _checked(given: AnyMethod, task: Task) -> tuple[Vetted, frozenset[int]]:
    """The method at the problem's order, vetted if its orders matter; and the ranks that the field reads."""
    n, method = task.layout.order, at_length(given, task.layout.order)
    reads = task.field.reads if task.initialiser is None else frozenset(range(1, n + 1))
    check_reads(given, method, reads)
    if task.adaptive or task.interpolates:
        return vetted(given, n, reads, adaptive=task.adaptive), reads
    return Vetted(method, Orders(0, None), True), reads


class Tableau(Scheme):
    """Any Runge-Kutta method, with its implicit stages solved block by block."""

    method: AnyMethod

    @property
    def name(self) -> str | None:
        return self.method.name

    def build(self, task: Task) -> Built:
        checked, reads = _checked(self.method, task)
        method, orders, known = checked
        stepped, order = controlled(checked, reads) if task.adaptive else (method, 0)
        fault = task.adaptive and method_fault(self.method, stepped, reads)
        coefficients = fit(stepped, reads, task.layout.real, estimate=task.adaptive)
        plan, interpolant = coefficients.plan, None
        if task.interpolates:
            interpolant = design_interpolant(plan, reads, orders.result, order_is_known=known, refine=True)
        if not plan.implicit:
            fsal = task.continuous and bool(plan.starts) and plan.last is not None
            return Built(ExplicitStepper(coefficients, interpolant, fsal, order), fault)
        unknowns = max(map(len, plan.implicit)) * sum(column[0].size for column in task.y)
        # An implicit last stage is only as exact as its iteration, so f is evaluated anew.
        solvers = task.solver and (task.solver,)
        solvers = solvers or default_solvers(method, task.field, unknowns, task.adaptive)
        return Built(BlockStepper(coefficients, interpolant, False, order, solvers), fault)


class RadauIIA(Tableau):
    """Radau IIA with an odd number of stages, whose Newton system splits by its eigenvalues."""

    def takes_constraints(self, solver: Any, layout: Layout) -> bool:
        return not isinstance(solver, Picard)

    def build(self, task: Task) -> Built:
        (method, (order, _), _), reads = _checked(self.method, task)
        if isinstance(task.solver, Picard) or not reads:
            return super().build(task)
        coupled, adaptive, initialiser = _coupled(method, task.layout), task.adaptive, task.initialiser
        dense = design_interpolant(coupled.plan, reads, order, order_is_known=True, refine=not adaptive)
        newton, fsal = task.solver or Newton(), adaptive and task.continuous and initialiser is None
        parts = coupled, dense if task.interpolates else None, fsal, method.stages, newton
        splitting = Splitting.of(coupled.plan)
        if initialiser is None:
            storage = choose_storage(newton, task.field, task.layout, task.y)
            return Built(RadauStepper(*parts, splitting, storage, adaptive))
        nodes = Nodes(splitting.nodes, coupled.rows().main[0, : method.stages].astype(float))
        return Built(ConstrainedStepper(*parts, splitting, initialiser.storage, adaptive, initialiser, nodes))


class UsersTableau(Tableau):
    """A tableau that was typed, edited or loaded. It has only its weights to say that it is Radau IIA."""

    def takes_constraints(self, solver: Any, layout: Layout) -> bool:
        method = at_length(self.method, layout.order)
        return not isinstance(solver, Picard) and can_split(_coupled(method, layout).plan)

    def build(self, task: Task) -> Built:
        splits = can_split(_coupled(_checked(self.method, task)[0].method, task.layout).plan)
        return (RadauIIA if splits else Tableau)(self.method).build(task)


def as_scheme(method: AnyMethod | Scheme) -> Scheme:
    return method if isinstance(method, Scheme) else UsersTableau(method)
