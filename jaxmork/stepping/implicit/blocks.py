"""The stepper for any implicit method: each block is solved by Picard or by Newton."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...linear.dense import TINY_SYSTEM
from ...problem.field import TracedFunction
from ...state.layout import Ranks
from ...state.vectors import mix
from ...tableau.digraph import Block
from ...tableau.method import Method
from ...tracing.arrays import stack
from ...tracing.control_flow import select
from ...tracing.reading.jaxprs import has_forward_derivative
from ..coefficients import StagePlan
from ..formula import StageFormula
from ..protocol import MAX_GROWTH, Attempt, Context, Interval, Start
from ..runge_kutta import RungeKutta, Work
from ..stages import BlockMap, BlockSolver, Root, unrolled_stages
from .iteration import Unknowns, second_try
from .solvers import (
    Newton,
    Picard,
    StageSolver,
    TangentSolver,
    differentiable,
    find_root,
    frozen,
    solve_tangent,
)

DENSE_UNKNOWNS = 1000
"""The largest block for which Newton, with its dense matrix, is the default of a classical method."""
RESCUED_UNKNOWNS = 200
"""The largest block for which Newton is a better answer to Picard's failure than a shorter step."""
AFTER_DIVERGENCE = 0.5
"""The factor on the size of a step whose iteration failed. RADAU5's."""


def default_solvers(
    method: Method, field: TracedFunction, unknowns: int, adaptive: bool
) -> tuple[StageSolver, ...]:
    """Picard is cheaper while it converges. On a stiff problem it makes adaptive steps crawl."""
    if method.length == 1 or method.secondary_weights is not None:
        return (Newton() if unknowns <= DENSE_UNKNOWNS else Picard(),)
    if not adaptive or unknowns > RESCUED_UNKNOWNS or not has_forward_derivative(field.jaxpr):
        return (Picard(),)
    return (Newton(),) if unknowns <= TINY_SYSTEM else (Picard(), Newton())


class LastStep(NamedTuple):
    """The size of the last accepted step, or 0, and the evaluations of each of its implicit blocks."""

    h: Float[Array, ""]
    roots: tuple[Float[Array, "block d"], ...]

    @classmethod
    def blank(cls, plan: StagePlan, t: Float[Array, ""], y: Ranks) -> "LastStep":
        d = sum(column[0].size for column in y)
        return cls(jnp.zeros_like(t), tuple(jnp.zeros((len(b), d), t.dtype) for b in plan.implicit_blocks))

    def reaches(self, h: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether its polynomial says anything about a step of this size."""
        return abs(h) < 1.1 * MAX_GROWTH * abs(self.h)

    def guess(self, plan: StagePlan, block: Block, h: Float[Array, ""]) -> Float[Array, "block d"]:
        """A collocation method continues the last step's polynomial. Any other starts from zero."""
        last = self.roots[plan.implicit_blocks.index(block)]
        if plan.known is None or not plan.interpolates:
            return jnp.zeros_like(last)
        nodes = plan.known.nodes[list(block)]
        usable = self.reaches(h)
        targets = 1 + nodes.astype(h.dtype) * (h / jnp.where(usable, self.h, 1))
        columns = []
        for i, node in enumerate(nodes):
            column = jnp.where(usable, jnp.ones_like(targets), 0)
            for other in np.delete(nodes, i):
                column = column * ((targets - float(other)) * float(1 / (node - other)))
            columns.append(column)
        return mix(stack(columns, axis=1), last)

    def updated(self, work: Work, accepted: Bool[Array, ""], jumped: Bool[Array, ""]) -> "LastStep":
        """After a jump the roots stay, for `recall`, but their polynomial reaches nowhere."""
        new = LastStep(jnp.where(jumped, 0, work.h), tuple(root.evaluations for root in work.stages.roots))
        return lax.stop_gradient(select(accepted, new, self))

    def recall(self, plan: StagePlan, solver: TangentSolver) -> BlockSolver:
        """Gives the roots of this step again, as differentiable functions of its inputs."""

        def solve(block: Block, block_map: BlockMap) -> Root:
            root = differentiable(solver, block_map, self.roots[plan.implicit_blocks.index(block)])
            return Root(root, jnp.array(True), jnp.int32(0))

        return solve


class BlockStepper(RungeKutta):
    """Solves the implicit stages of any tableau block by block. The hints are the `LastStep`."""

    solvers: tuple[StageSolver, ...]
    """Each takes over where the one before it fails."""

    def _find_root(self, block_map: BlockMap, guess: Unknowns, y: Ranks, h: Float[Array, ""]) -> Root:
        find = partial(find_root, block_map=block_map, y=y, h=h, restart=self.coefficients.plan.interpolates)
        root = find(self.solvers[0], guess=guess)
        for solver in self.solvers[1:]:
            root = second_try(root, partial(lambda solver, x: find(solver, guess=x), solver), guess)
        return root

    def _tangents(self, operator: BlockMap, vector: Unknowns) -> Unknowns:
        return solve_tangent(self.solvers, operator, vector)

    def start(self, field: TracedFunction, t: Array, h: Array, y: Ranks) -> Start:
        return Start(y, hints=LastStep.blank(self.coefficients.plan, t, y))

    def attempt(
        self, field: TracedFunction, interval: Interval, y: Ranks, history: None, context: Context
    ) -> Attempt:
        plan, (h, start) = self.coefficients.plan, lax.stop_gradient((interval.h, y))

        def solve(block: Block, block_map: BlockMap) -> Root:
            guess = context.hints.guess(plan, block, h)
            root = self._find_root(frozen(block_map, guess), guess, start, h)
            return root._replace(evaluations=differentiable(self._tangents, block_map, root.evaluations))

        stages = unrolled_stages(StageFormula(self.coefficients, interval, y), field, None, solve)
        return self._attempt_of(stages, h, context.hints)

    def redo(
        self, field: TracedFunction, interval: Interval, y: Ranks, history: None, hints: LastStep
    ) -> Attempt:
        formula = StageFormula(self.coefficients, interval, y)
        recall = hints.recall(self.coefficients.plan, self._tangents)
        return self._attempt_of(unrolled_stages(formula, field, None, recall))

    def adjust(self, attempt: Attempt, factor: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.where(attempt.converged, factor, AFTER_DIVERGENCE)

    def next_hints(self, attempt: Attempt, accepted: Bool[Array, ""], jumped: Bool[Array, ""]) -> LastStep:
        return attempt.work.hints.updated(attempt.work, accepted, jumped)
