"""The stepper for Radau IIA by extension: when to renew the matrices, and how convergence steers the step.

The strategy follows Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...linear.dense import TINY_SYSTEM
from ...problem.field import TracedFunction
from ...state.layout import Ranks, Slope
from ...tableau.digraph import Block
from ...tracing.control_flow import if_any, select
from ..formula import Evaluations, StageFormula
from ..protocol import Attempt, Interval
from ..runge_kutta import RungeKutta
from ..stages import BlockMap, Root, Stages, unrolled_stages
from ..tolerance import Tolerance
from . import shifted
from .blocks import LastStep
from .estimate import Estimator
from .shifted import Shifted, by_rank
from .simplified import NewtonSystem, Start, solve_to_goal, solve_to_tolerance
from .solvers import Newton, TangentSolver, differentiable, frozen, solve_tangent
from .splitting import Splitting
from .storage import Factors, Storage
from .tangents import refined_tangent


class _Anchor(NamedTuple):
    """Where the Jacobians were taken. A checkpoint keeps this instead of the matrices."""

    t: Float[Array, ""]
    y: Ranks
    version: Int[Array, ""]
    stale: Bool[Array, ""]
    fresh: Bool[Array, ""]


class _Cache(NamedTuple):
    version: Int[Array, ""]
    h: Float[Array, ""]
    matrices: dict[int, Array]
    factors: list[Factors]


class RadauMemory(NamedTuple):
    last: LastStep
    anchor: _Anchor | None
    accuracy: Float[Array, ""]
    """The relative error allowed in the derivatives of the stages."""
    failures: Float[Array, ""]
    """A count of the recent iterations that failed, which each success wears down."""


class RadauWork(NamedTuple):
    stages: Stages
    h: Float[Array, ""]
    before: RadauMemory


RadauAttempt = Attempt[RadauWork, _Cache | None]


class RadauStepper(RungeKutta):
    """Newton's system is split by the eigenvalues of the method."""

    solver: Newton
    splitting: Splitting = eqx.field(static=True)
    storage: Storage = eqx.field(static=True)
    adaptive: bool = eqx.field(static=True)
    wary: bool = eqx.field(static=True, default=False)

    def for_tangents(self) -> "RadauStepper":
        """At rest any matrix gives the right stages, but one too stiff would hide a tangent's error."""
        return replace(self, wary=True)

    @property
    def evals_per_attempt(self) -> int:
        return int(self.adaptive and not self.reuses_last)

    @property
    def safety(self) -> float:
        return 0.85

    def _keeps_matrices(self, y: Ranks) -> bool:
        """Tiny matrices cost less to rebuild than to keep track of, and a fixed step has no second chance."""
        return self.adaptive and self.solver.linear_solver is None and by_rank(y, 1, 0).size > TINY_SYSTEM

    def init(self, field: TracedFunction, t: Float[Array, ""], y: Ranks) -> RadauMemory:
        anchor = _Anchor(t, y, jnp.int32(0), jnp.array(True), jnp.array(True))
        last, rounding = (
            LastStep.blank(self.coefficients.plan, t, y),
            jnp.full_like(t, jnp.finfo(t.dtype).eps),
        )
        return RadauMemory(
            last, lax.stop_gradient(anchor) if self._keeps_matrices(y) else None, rounding, jnp.zeros_like(t)
        )

    def restart(self, memory: RadauMemory) -> RadauMemory:
        anchor = memory.anchor and memory.anchor._replace(stale=jnp.array(True))
        return memory._replace(last=memory.last.forgotten(), anchor=anchor)

    def _jacobians(self, field: TracedFunction, t: Array, y: Ranks) -> dict[int, Array]:
        return shifted.jacobians(self.storage, field, t, y)

    def _factorisations(self, matrices: dict[int, Array], h: Array) -> list[Factors]:
        return shifted.factorisations(self.storage, matrices, self.splitting.eigenvalues, h)

    def _build(
        self, field: TracedFunction, t: Array, y: Ranks, h: Array
    ) -> tuple[dict[int, Array], list[Factors]]:
        matrices = self._jacobians(field, t, y)
        return matrices, self._factorisations(matrices, h)

    def blank_cache(self, field: TracedFunction, t: Array, y: Ranks) -> _Cache | None:
        if not self._keeps_matrices(y):
            return None
        shapes = jax.eval_shape(lambda: self._build(field, t, y, t))
        return _Cache(
            jnp.int32(-1), jnp.zeros_like(t), *jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        )

    def _new_systems(self, field: TracedFunction, t: Array, y: Ranks, h: Array) -> Shifted:
        if self.solver.linear_solver is not None:
            return shifted.matrix_free(self.solver.linear_solver, field, t, y, self.splitting.eigenvalues, h)
        return shifted.factorised(self.storage, *self._build(field, t, y, h))

    def _systems(
        self,
        field: TracedFunction,
        interval: Interval,
        y: Ranks,
        anchor: _Anchor | None,
        cache: _Cache | None,
    ) -> tuple[Shifted, _Anchor | None, _Cache | None]:
        # A fixed step may start on a jump that nobody listed, so it looks just beyond its start.
        t = interval.at(0.0 if self.adaptive else 0.01)
        field, t, h, y = lax.stop_gradient((field, t, interval.h, y))
        if anchor is None or cache is None:
            return self._new_systems(field, t, y, h), anchor, None
        point = select(anchor.stale, _Anchor(t, y, anchor.version + 1, anchor.stale, jnp.array(True)), anchor)
        storage, outdated = self.storage, cache.version != point.version
        matrices = if_any(outdated, lambda: self._jacobians(field, point.t, point.y), lambda: cache.matrices)
        factors, factored_h = if_any(
            outdated | (abs(h - cache.h) > 1e-3 * abs(h)),
            lambda: (self._factorisations(matrices, h), h),
            lambda: (cache.factors, cache.h),
        )
        renewed = _Cache(point.version, factored_h, matrices, factors)
        return shifted.factorised(storage, matrices, factors), point, renewed

    def _tangents(self, systems: Shifted, y: Ranks, accuracy: Float[Array, ""]) -> TangentSolver:
        sizes = abs(by_rank(lax.stop_gradient(y), 1, 0))
        if self.solver.linear_solver is not None or sizes.size * len(self.splitting.nodes) <= TINY_SYSTEM:
            return partial(solve_tangent, (self.solver,))
        return partial(refined_tangent, partial(self.splitting.solve, systems), sizes, accuracy)

    def attempt(
        self,
        field: TracedFunction,
        interval: Interval,
        y: Ranks,
        first: Slope | None,
        memory: RadauMemory,
        cache: _Cache | None,
        tolerance: Tolerance | None,
        retry: Bool[Array, ""] | None,
    ) -> RadauAttempt:
        systems, anchor, cache = self._systems(field, interval, y, memory.anchor, cache)
        held, plan = Start(self.coefficients, *lax.stop_gradient((interval, y))), self.coefficients.plan
        guess, accuracy = memory.last.guess(plan, plan.implicit_blocks[0], held.interval.h), memory.accuracy
        if tolerance is not None:
            accuracy = jnp.clip(0.3 * tolerance.tightest, jnp.finfo(guess.dtype).eps, 1e-4)

        # A step that is lost in the spacing of the times can hide no error, and cannot be shortened.
        t, h, *_ = held.interval
        wary = abs(h) > 100 * jnp.finfo(h.dtype).eps * abs(t) if self.wary else None

        def solve(block: Block, block_map: BlockMap) -> Root:
            system = NewtonSystem(frozen(block_map, guess), self.splitting, systems, wary)
            if tolerance is None or self.solver.rtol is not None or self.solver.atol is not None:
                root = solve_to_goal(system, guess, held, self.solver, insist=not self.adaptive)
            else:
                root = solve_to_tolerance(
                    system, guess, held, tolerance, memory.failures, self.solver.max_iterations
                )
            tangents = self._tangents(systems, y, accuracy)
            return root._replace(evaluations=differentiable(tangents, block_map, root.evaluations))

        formula = StageFormula(self.coefficients, interval, y)
        stages = unrolled_stages(formula, field, None, solve)
        attempt = self._outcome(
            stages, RadauWork(stages, held.interval.h, memory._replace(anchor=anchor, accuracy=accuracy))
        )
        if retry is None:
            return attempt
        missed = jnp.where(
            memory.last.reaches(held.interval.h), stages.roots[0].evaluations[-1] - guess[-1], 0
        )
        estimator = Estimator(self.splitting, systems, formula, interpolates=self.interpolant is not None)
        errors = estimator.errors(stages.evaluations, first or field(interval.at(0.0), y), missed, retry)
        return attempt._replace(errors=errors, cache=cache)

    def redo(
        self, field: TracedFunction, interval: Interval, y: Ranks, first: Slope | None, after: RadauMemory
    ) -> Attempt[RadauWork, None]:
        held, middle = (
            Start(self.coefficients, *lax.stop_gradient((interval, y))),
            len(self.splitting.nodes) // 2,
        )
        point = held.interval.at(float(self.splitting.nodes[middle])), held.stage(after.last.roots[0], middle)
        systems = self._new_systems(lax.stop_gradient(field), *point, held.interval.h)
        recall = after.last.recall(self.coefficients.plan, self._tangents(systems, y, after.accuracy))
        stages = unrolled_stages(StageFormula(self.coefficients, interval, y), field, None, recall)
        return self._outcome(stages, RadauWork(stages, interval.h, after))

    def _slow(self, root: Root) -> Bool[Array, ""]:
        return ~root.converged | ((root.num_evals > 2 * len(root.evaluations)) & (root.rate > 0.03))

    def adjust(self, attempt: RadauAttempt, factor: Float[Array, ""]) -> Float[Array, ""]:
        (root,), patience = attempt.work.stages.roots, self.splitting.patience
        iterations = jnp.minimum(root.num_evals // len(root.evaluations), patience).astype(factor.dtype)
        factor = factor * (2 * patience + 2) / (2 * patience + jnp.maximum(iterations, 2))
        # The rate grows with the step, and a failed iteration is dearer than a short step.
        measured = (root.rate < 0.5) & (iterations > 2)
        factor = jnp.where(measured, jnp.minimum(factor, jnp.maximum(1, 0.1 / root.rate)), factor)
        if attempt.cache is not None:
            # A new size costs a factorisation. So it changes rarely, and shrinks by enough to last.
            holds = ~self._slow(root) & (factor >= 0.85) & (factor < 1.8)
            factor = jnp.where(holds, 1, jnp.where(factor < 1, 0.8 * factor, factor))
        return jnp.where(root.converged, factor, 0.5)

    def remember(self, attempt: RadauAttempt, accepted: Bool[Array, ""]) -> RadauMemory:
        stages, h, (last, anchor, accuracy, failures) = attempt.work
        if anchor is not None:
            fresh = anchor.fresh & ~accepted
            anchor = anchor._replace(stale=self._slow(stages.roots[0]) & ~fresh, fresh=fresh)
        failures = jnp.where(attempt.converged, 0.995 * failures, failures + 1)
        return RadauMemory(last.updated(stages, h, accepted), anchor, accuracy, failures)

    def evaluations(self, attempt: RadauAttempt) -> Evaluations:
        return attempt.work.stages.evaluations
