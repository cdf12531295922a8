"""Radau IIA by extension: a split Newton iteration, and an error estimate that is sound on stiff components.

The strategy follows Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...linear.dense import TINY_SYSTEM
from ...problem.field import TracedFunction
from ...state.layout import Ranks, Slope
from ...state.vectors import mix, ravel, slopes, unravel
from ...tableau.digraph import Block
from ...tracing.arrays import stack
from ...tracing.control_flow import if_any, select, while_any
from ..coefficients import StagePlan
from ..formula import Evaluations, StageFormula
from ..interpolation.polynomials import cardinal
from ..protocol import Attempt, Interval
from ..runge_kutta import RungeKutta
from ..stages import BlockMap, Root, Stages, unrolled_stages
from ..tolerance import Tolerance
from . import shifted
from .blocks import LastStep
from .iteration import iterate, stage_goal
from .solvers import Newton, differentiable, frozen

ITERATIONS = 7
"""Beyond this many Newton iterations, a shorter step is cheaper."""


@dataclass(frozen=True, eq=False)
class Splitting:
    """`A = V Λ V⁻¹` in real arithmetic. The real eigenvalue comes first, then one of each conjugate pair."""

    eigenvalues: tuple[complex, ...]
    into: Float[np.ndarray, "s s"]
    back: Float[np.ndarray, "s s"]
    to_start: Float[np.ndarray, "1 s"]
    """Extrapolates values at the stages to the start of the step."""

    @classmethod
    def of(cls, plan: StagePlan) -> "Splitting | None":
        """`None` unless the plan is that of an extended Radau IIA method with an odd number of stages."""
        if plan.known is None or not plan.interpolates or plan.last is None:
            return None
        nodes, main, _ = plan.known
        s, a = len(nodes), main[0, : len(nodes)]
        k = np.arange(1, 2 * s)
        is_radau = (
            s % 2 == 1 and s > 1 and np.allclose(main[0, s] @ nodes[:, None] ** (k - 1), 1 / k, 0, 1e-13)
        )
        powers = [main[0, : s + 1] @ np.linalg.matrix_power(a, rank) for rank in range(len(main))]
        if not is_radau or not np.allclose(main[:, : s + 1], powers, 0, 1e-13):
            return None
        values, vectors = np.linalg.eig(a)
        kept = [i for i in np.argsort(abs(values.imag)) if values[i].imag >= 0]
        columns = [part for i in kept[1:] for part in (vectors[:, i].real, -vectors[:, i].imag)]
        back = np.stack([vectors[:, kept[0]].real, *columns], axis=1)
        to_start = np.array([[dual(0) for dual in cardinal(nodes)]])
        return cls(tuple(complex(values[i]) for i in kept), np.linalg.inv(back), back, to_start)

    def solve(self, systems: shifted.Shifted, residual: Float[Array, "s d"]) -> Float[Array, "s d"]:
        rows = mix(self.into, residual)
        parts = [systems.solves[0](rows[0])]
        for k, solve in enumerate(systems.solves[1:]):
            pair = solve(lax.complex(rows[2 * k + 1], rows[2 * k + 2]))
            parts += [pair.real, pair.imag]
        return mix(self.back, parts)


class _Anchor(NamedTuple):
    """Where the Jacobians were taken. A checkpoint keeps this instead of the matrices."""

    t: Float[Array, ""]
    y: Ranks
    version: Int[Array, ""]
    stale: Bool[Array, ""]
    fresh: Bool[Array, ""]
    contraction: Float[Array, ""]


class _Cache(NamedTuple):
    version: Int[Array, ""]
    h: Float[Array, ""]
    matrices: dict[int, Array]
    factors: list[Any]


class _Iterate(NamedTuple):
    value: Float[Array, "s d"]
    norm: Float[Array, ""]
    rate: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    hopeless: Bool[Array, ""]


def _by_rank(y: Ranks, rank: int, missing: float) -> Float[Array, " d"]:
    return ravel(tuple(c[rank - 1] if rank <= len(c) else jnp.full_like(c[0], missing) for c in y))


class RadauMemory(NamedTuple):
    last: LastStep
    anchor: _Anchor


class RadauWork(NamedTuple):
    stages: Stages
    h: Float[Array, ""]
    before: RadauMemory


class RadauStepper(RungeKutta):
    """Newton's system is split by the eigenvalues of the method."""

    solver: Newton
    splitting: Splitting = eqx.field(static=True)
    adaptive: bool = eqx.field(static=True)

    @property
    def evals_per_attempt(self) -> int:
        return int(self.adaptive and not self.reuses_last)

    @property
    def safety(self) -> float:
        return 0.85

    def _keeps_matrices(self, y: Ranks) -> bool:
        """Tiny matrices cost less to rebuild than to keep track of, and a fixed step has no second chance."""
        return self.adaptive and self.solver.linear_solver is None and _by_rank(y, 1, 0).size > TINY_SYSTEM

    def init(self, field: TracedFunction, t: Float[Array, ""], y: Ranks) -> RadauMemory:
        kept = y if self._keeps_matrices(y) else ()
        anchor = _Anchor(t, kept, jnp.int32(0), jnp.array(True), jnp.array(True), jnp.ones_like(t))
        return RadauMemory(LastStep.blank(self.coefficients.plan, t, y), lax.stop_gradient(anchor))

    def restart(self, memory: RadauMemory) -> RadauMemory:
        anchor = memory.anchor._replace(stale=jnp.array(True), contraction=jnp.ones_like(memory.last.h))
        return RadauMemory(memory.last.forgotten(), anchor)

    def _build(self, field: TracedFunction, t: Array, y: Ranks, h: Array) -> tuple[Any, Any]:
        matrices = shifted.jacobians(field, t, y)
        return matrices, shifted.factorisations(matrices, self.splitting.eigenvalues, h)

    def blank_cache(self, field: TracedFunction, t: Array, y: Ranks) -> _Cache | None:
        if not self._keeps_matrices(y):
            return None
        shapes = jax.eval_shape(lambda: self._build(field, t, y, t))
        return _Cache(
            jnp.int32(-1), jnp.zeros_like(t), *jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        )

    def _systems(
        self, field: TracedFunction, interval: Interval, y: Ranks, anchor: _Anchor, cache: _Cache | None
    ) -> tuple[shifted.Shifted, _Anchor, _Cache | None]:
        field, t, h, y = lax.stop_gradient((field, interval.at(0.0), interval.h, y))
        eigenvalues, linear_solver = self.splitting.eigenvalues, self.solver.linear_solver
        if linear_solver is not None:
            return shifted.matrix_free(linear_solver, field, t, y, eigenvalues, h), anchor, None
        if cache is None:
            return shifted.dense(*self._build(field, t, y, h)), anchor, None
        moved = anchor._replace(t=t, y=y, version=anchor.version + 1, fresh=jnp.array(True))
        anchor = select(anchor.stale, moved, anchor)
        outdated = cache.version != anchor.version
        matrices = if_any(
            outdated, lambda: shifted.jacobians(field, anchor.t, anchor.y), lambda: cache.matrices
        )
        factors, factored_h = if_any(
            outdated | (abs(h - cache.h) > 1e-3 * abs(h)),
            lambda: (shifted.factorisations(matrices, eigenvalues, h), h),
            lambda: (cache.factors, cache.h),
        )
        return shifted.dense(matrices, factors), anchor, _Cache(anchor.version, factored_h, matrices, factors)

    def _newton(
        self, update: BlockMap, guess: Array, y: Ranks, h: Array, tolerance: Tolerance, contraction: Array
    ) -> Root:
        """Iterate until the error left, judged from the rate of convergence, is well within tolerance."""
        eps = jnp.finfo(h.dtype).eps
        rtol = jnp.where(tolerance.tightest > 0, tolerance.tightest, 1e-6)
        goal = jnp.clip(jnp.sqrt(rtol), jnp.minimum(10 * eps / rtol, 0.1), jnp.maximum(0.03, 10 * eps / rtol))
        limit = min(ITERATIONS, self.solver.max_iterations)
        scale = tolerance.scale(y, y)
        reach = abs(h) * max(map(abs, self.splitting.eigenvalues))
        ranks = range(1, max(map(len, y)) + 1)
        weights = [reach**rank / _by_rank(scale, rank, np.inf) for rank in ranks]
        weight = stack(weights).max(axis=0)[None]

        def running(c: _Iterate) -> Bool[Array, ""]:
            return ~(c.converged | c.hopeless)

        def body(c: _Iterate) -> _Iterate:
            value = update(c.value)
            norm = jnp.sqrt(jnp.mean(((value - c.value) * weight) ** 2))
            rate = jnp.where(c.iterations == 0, c.rate, norm / c.norm)
            left = jnp.where(rate < 1, norm * rate / (1 - rate), jnp.inf)
            converged = (left <= goal) | (norm <= 0.1 * goal)
            remaining = (limit - 1 - c.iterations).astype(h.dtype)
            hopeless = (
                ~jnp.isfinite(norm)
                | (remaining <= 0)
                | ((c.iterations > 0) & ~(left * rate**remaining <= goal))
            )
            return select(running(c), _Iterate(value, norm, rate, c.iterations + 1, converged, hopeless), c)

        no = jnp.array(False)
        trusted = jnp.maximum(contraction, eps) ** 0.8
        end = while_any(running, body, _Iterate(guess, jnp.ones_like(h), trusted, jnp.int32(0), no, no))
        return Root(end.value, end.converged, end.iterations * len(guess), end.rate)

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
    ) -> Attempt[RadauWork, _Cache | None]:
        systems, anchor, cache = self._systems(field, interval, y, memory.anchor, cache)
        h, start = lax.stop_gradient((interval.h, y))

        def solve(block: Block, block_map: BlockMap) -> Root:
            guess = memory.last.guess(self.coefficients.plan, block, h)
            constant_map = frozen(block_map, guess)

            def update(value: Array) -> Array:
                return value + self.splitting.solve(systems, constant_map(value) - value)

            if tolerance is None or self.solver.rtol is not None or self.solver.atol is not None:
                goal = stage_goal(self.solver.rtol, self.solver.atol, constant_map, start, h)
                root = iterate(update, guess, goal, self.solver.max_iterations, restart=tolerance is None)
                root = root._replace(rate=jnp.ones_like(h))
            else:
                root = self._newton(update, guess, start, h, tolerance, anchor.contraction)
            return root._replace(evaluations=differentiable(self.solver, block_map, root.evaluations))

        formula = StageFormula(self.coefficients, interval, y)
        stages = unrolled_stages(formula, field, None, solve)
        attempt = self._outcome(stages, RadauWork(stages, h, memory._replace(anchor=anchor)))
        if retry is None:
            return attempt
        first = first or field(interval.at(0.0), y)
        return attempt._replace(errors=self._errors(formula, stages, systems, first, retry), cache=cache)

    def redo(
        self, field: TracedFunction, interval: Interval, y: Ranks, first: Slope | None, after: RadauMemory
    ) -> Attempt[RadauWork, None]:
        recall = after.last.recall(self.coefficients.plan, self.solver)
        stages = unrolled_stages(StageFormula(self.coefficients, interval, y), field, None, recall)
        return self._outcome(stages, RadauWork(stages, interval.h, after))

    def _filter(self, systems: shifted.Shifted, error: Ranks, gamma_h: Array) -> Ranks:
        """`(I − γhJ)⁻¹ error` for the first-order form, with one `d×d` solve."""
        order = max(map(len, error))
        vectors = {rank: _by_rank(error, rank, 0) for rank in range(1, order + 1)}
        carried = {1: jnp.zeros_like(vectors[1])}
        for rank in range(2, order + 1):
            carried[rank] = vectors[rank] + gamma_h * carried[rank - 1]
        coupled = systems.product({rank: x for rank, x in carried.items() if rank > 1}) if order > 1 else 0
        top = systems.solves[0](vectors[1] + gamma_h * coupled)
        like = tuple(column[0] for column in error)
        ranks = [unravel(x + gamma_h ** (rank - 1) * top, like) for rank, x in carried.items()]
        return tuple(tuple(ranks[k][v] for k in range(len(column))) for v, column in enumerate(error))

    def _errors(
        self,
        formula: StageFormula,
        stages: Stages,
        systems: shifted.Shifted,
        first: Slope,
        retry: Bool[Array, ""],
    ) -> tuple[Ranks, ...]:
        gamma_h = self.splitting.eigenvalues[0].real * lax.stop_gradient(formula.interval.h)

        def defect(start: Array, *at_stages: Array) -> Array:
            return gamma_h * (start - mix(self.splitting.to_start, list(at_stages))[0])

        at_stages = [formula.slopes(j, stages.evaluations) for j in formula.plan.computed]
        raw = jax.tree.map(defect, slopes(formula.y, first), *at_stages)
        once = self._filter(systems, raw, gamma_h)
        if self.interpolant is not None:
            # The filter hides stiff components, which are accurate at the ends of a step but not within it.
            return once, raw
        twice = if_any(retry, lambda: self._filter(systems, once, gamma_h), lambda: once)
        return (select(retry, twice, once),)

    def _slow(self, root: Root) -> Bool[Array, ""]:
        return ~root.converged | ((root.num_evals > 2 * len(root.evaluations)) & (root.rate > 1e-3))

    def adjust(
        self, attempt: Attempt[RadauWork, _Cache | None], factor: Float[Array, ""]
    ) -> Float[Array, ""]:
        (root,) = attempt.work.stages.roots
        iterations = jnp.minimum(root.num_evals // len(root.evaluations), ITERATIONS).astype(factor.dtype)
        factor = factor * (2 * ITERATIONS + 1) / (2 * ITERATIONS + iterations)
        if attempt.cache is not None:
            factor = jnp.where(~self._slow(root) & (factor >= 0.95) & (factor < 1.3), 1, factor)
        return jnp.where(root.converged, factor, 0.5)

    def remember(self, attempt: Attempt[RadauWork, _Cache | None], accepted: Bool[Array, ""]) -> RadauMemory:
        stages, h, (last, anchor) = attempt.work
        (root,), fresh = stages.roots, anchor.fresh & ~accepted
        contraction = jnp.where(root.converged, root.rate, 1)
        anchor = anchor._replace(stale=self._slow(root) & ~fresh, fresh=fresh, contraction=contraction)
        return RadauMemory(last.updated(stages, h, accepted), anchor)

    def evaluations(self, attempt: Attempt[RadauWork, _Cache | None]) -> Evaluations:
        return attempt.work.stages.evaluations
