"""The stepper for any implicit method: each block is solved by Picard or by Newton."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...problem.field import TracedFunction
from ...state.layout import Ranks, Slope
from ...state.vectors import mix
from ...tableau.digraph import Block
from ...tracing.arrays import stack
from ...tracing.control_flow import select
from ..coefficients import StagePlan
from ..formula import Evaluations, StageFormula
from ..protocol import MAX_GROWTH, Attempt, Interval
from ..runge_kutta import RungeKutta
from ..stages import BlockMap, BlockSolver, Root, Stages, unrolled_stages
from ..tolerance import Tolerance
from .solvers import StageSolver, differentiable, find_root, frozen


class LastStep(NamedTuple):
    """The size of the last accepted step, or 0, and the evaluations of each of its implicit blocks."""

    h: Float[Array, ""]
    roots: tuple[Float[Array, "block d"], ...]

    @classmethod
    def blank(cls, plan: StagePlan, t: Float[Array, ""], y: Ranks) -> "LastStep":
        d = sum(column[0].size for column in y)
        return cls(jnp.zeros_like(t), tuple(jnp.zeros((len(b), d), t.dtype) for b in plan.implicit_blocks))

    def guess(self, plan: StagePlan, block: Block, h: Float[Array, ""]) -> Float[Array, "block d"]:
        """A collocation method continues the last step's polynomial. Any other starts from zero."""
        last = self.roots[plan.implicit_blocks.index(block)]
        if plan.known is None or not plan.interpolates:
            return jnp.zeros_like(last)
        nodes = plan.known.nodes[list(block)]
        usable = abs(h) < 1.1 * MAX_GROWTH * abs(self.h)
        targets = 1 + nodes.astype(h.dtype) * (h / jnp.where(usable, self.h, 1))
        columns = []
        for i, node in enumerate(nodes):
            column = jnp.where(usable, jnp.ones_like(targets), 0)
            for other in np.delete(nodes, i):
                column = column * ((targets - float(other)) * float(1 / (node - other)))
            columns.append(column)
        return mix(stack(columns, axis=1), last)

    def updated(self, stages: Stages, h: Float[Array, ""], accepted: Bool[Array, ""]) -> "LastStep":
        new = LastStep(h, tuple(root.evaluations for root in stages.roots))
        return lax.stop_gradient(select(accepted, new, self))

    def forgotten(self) -> "LastStep":
        return self._replace(h=jnp.zeros_like(self.h))

    def recall(self, plan: StagePlan, solver: StageSolver) -> BlockSolver:
        """Gives the roots of this step again, as differentiable functions of its inputs."""

        def solve(block: Block, block_map: BlockMap) -> Root:
            root = differentiable(solver, block_map, self.roots[plan.implicit_blocks.index(block)])
            return Root(root, jnp.array(True), jnp.int32(0))

        return solve


class BlockWork(NamedTuple):
    stages: Stages
    h: Float[Array, ""]
    before: LastStep


class BlockStepper(RungeKutta):
    """Its memory is the last step, and it has no cache."""

    solver: StageSolver

    def init(self, field: TracedFunction, t: Float[Array, ""], y: Ranks) -> LastStep:
        return LastStep.blank(self.coefficients.plan, t, y)

    def blank_cache(self, field: TracedFunction, t: Float[Array, ""], y: Ranks) -> None:
        return None

    def restart(self, memory: LastStep) -> LastStep:
        return memory.forgotten()

    def attempt(
        self,
        field: TracedFunction,
        interval: Interval,
        y: Ranks,
        first: Slope | None,
        memory: LastStep,
        cache: None,
        tolerance: Tolerance | None,
        retry: Bool[Array, ""] | None,
    ) -> Attempt[BlockWork, None]:
        plan, (h, start) = self.coefficients.plan, lax.stop_gradient((interval.h, y))

        def solve(block: Block, block_map: BlockMap) -> Root:
            guess = memory.guess(plan, block, h)
            root = find_root(self.solver, frozen(block_map, guess), guess, start, h, plan.interpolates)
            return root._replace(evaluations=differentiable(self.solver, block_map, root.evaluations))

        stages = unrolled_stages(StageFormula(self.coefficients, interval, y), field, first, solve)
        return self._outcome(stages, BlockWork(stages, h, memory))

    def redo(
        self, field: TracedFunction, interval: Interval, y: Ranks, first: Slope | None, after: LastStep
    ) -> Attempt[BlockWork, None]:
        recall = after.recall(self.coefficients.plan, self.solver)
        stages = unrolled_stages(StageFormula(self.coefficients, interval, y), field, first, recall)
        return self._outcome(stages, BlockWork(stages, interval.h, after))

    def adjust(self, attempt: Attempt[BlockWork, None], factor: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.where(attempt.converged, factor, 0.5)

    def remember(self, attempt: Attempt[BlockWork, None], accepted: Bool[Array, ""]) -> LastStep:
        stages, h, before = attempt.work
        return before.updated(stages, h, accepted)

    def evaluations(self, attempt: Attempt[BlockWork, None]) -> Evaluations:
        return attempt.work.stages.evaluations
