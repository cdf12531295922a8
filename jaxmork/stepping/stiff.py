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

from ..state.layout import Ranks, Slope
from ..state.vectors import mix, ravel, slopes, stack, unravel
from ..tableau.digraph import Block
from . import shifted
from .control_flow import if_any, select, while_any
from .field import Traced
from .iteration import iterate, stage_goal
from .linear import TINY_SYSTEM
from .polynomials import cardinal
from .scheme import Plan
from .solvers import Newton, differentiable, frozen
from .stages import BlockMap, Interval, Root, Stages
from .stepper import Memory, Stepper, Trial
from .tolerance import Tolerance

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
    def of(cls, plan: Plan) -> "Splitting | None":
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


class StiffStepper(Stepper):
    """The stepper, with Newton's system split by the eigenvalues of the method."""

    solver: Newton
    splitting: Splitting = eqx.field(static=True)
    adaptive: bool = eqx.field(static=True)

    @property
    def safety(self) -> float:
        return 0.85

    def _keeps_matrices(self, y: Ranks) -> bool:
        """Tiny matrices cost less to rebuild than to keep track of, and a fixed step has no second chance."""
        return self.adaptive and self.solver.linear_solver is None and _by_rank(y, 1, 0).size > TINY_SYSTEM

    def blank_memory(self, field: Traced, t: Array, y: Ranks) -> Memory | None:
        kept = y if self._keeps_matrices(y) else ()
        anchor = _Anchor(t, kept, jnp.int32(0), jnp.array(True), jnp.array(True), jnp.ones_like(t))
        memory: Any = super().blank_memory(field, t, y)
        return memory._replace(extra=lax.stop_gradient(anchor))

    def _build(self, field: Traced, t: Array, y: Ranks, h: Array) -> tuple[Any, Any]:
        matrices = shifted.jacobians(field, t, y)
        return matrices, shifted.factorisations(matrices, self.splitting.eigenvalues, h)

    def blank_cache(self, field: Traced, t: Array, y: Ranks) -> _Cache | None:
        if not self._keeps_matrices(y):
            return None
        shapes = jax.eval_shape(lambda: self._build(field, t, y, t))
        return _Cache(
            jnp.int32(-1), jnp.zeros_like(t), *jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        )

    def _systems(
        self, field: Traced, interval: Interval, y: Ranks, anchor: _Anchor, cache: _Cache | None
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
        rtol = jnp.where(tolerance.rtol > 0, tolerance.rtol, 1e-6)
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
        field: Traced,
        interval: Interval,
        y: Ranks,
        first: Slope | None,
        memory: Any,
        cache: Any = None,
        tolerance: Tolerance | None = None,
    ) -> Trial:
        systems, anchor, cache = self._systems(field, interval, y, memory.extra, cache)

        def solve(block: Block, block_map: BlockMap) -> Root:
            h, start = lax.stop_gradient((interval.h, y))
            guess = self._guess(memory, block, h)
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

        stages = Stages(self.scheme, field, interval, y).run(None, solve)
        if self.adaptive and first is None:
            first, stages.num_evals = field(interval.at(0.0), y), stages.num_evals + 1
        return Trial(stages, memory._replace(extra=anchor), cache, (systems, first))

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

    def error(
        self, trial: Trial, y1: Ranks, tolerance: Tolerance, retry: Bool[Array, ""]
    ) -> Float[Array, ""]:
        stages, (systems, first) = trial.stages, trial.context
        gamma_h = self.splitting.eigenvalues[0].real * stages.interval.h

        def defect(start: Array, *at_stages: Array) -> Array:
            return gamma_h * (start - mix(self.splitting.to_start, list(at_stages))[0])

        start = slopes(stages.y, first)
        raw = lax.stop_gradient(jax.tree.map(defect, start, *map(stages.slopes, stages.plan.computed)))
        once = self._filter(systems, raw, lax.stop_gradient(gamma_h))
        if self.interpolant is not None:
            # The filter hides stiff components, which are accurate at the ends of a step but not within it.
            return jnp.maximum(*(tolerance.mean_square(e, stages.y, y1) for e in (once, raw)))
        twice = if_any(retry, lambda: self._filter(systems, once, lax.stop_gradient(gamma_h)), lambda: once)
        return tolerance.mean_square(select(retry, twice, once), stages.y, y1)

    def _slow(self, trial: Trial) -> Bool[Array, ""]:
        (root,) = trial.stages.roots
        return ~root.converged | ((root.num_evals > 2 * len(root.evaluations)) & (root.rate > 1e-3))

    def adjust(self, trial: Trial, factor: Float[Array, ""]) -> Float[Array, ""]:
        (root,) = trial.stages.roots
        iterations = jnp.minimum(root.num_evals // len(root.evaluations), ITERATIONS).astype(factor.dtype)
        factor = factor * (2 * ITERATIONS + 1) / (2 * ITERATIONS + iterations)
        if trial.cache is not None:
            factor = jnp.where(~self._slow(trial) & (factor >= 0.95) & (factor < 1.3), 1, factor)
        return jnp.where(root.converged, factor, 0.5)

    def remember(self, trial: Trial, accepted: Bool[Array, ""]) -> Memory | None:
        memory: Any = super().remember(trial, accepted)
        (root,), anchor = trial.stages.roots, memory.extra
        fresh = anchor.fresh & ~accepted
        contraction = jnp.where(root.converged, root.rate, 1)
        return memory._replace(
            extra=anchor._replace(stale=self._slow(trial) & ~fresh, fresh=fresh, contraction=contraction)
        )
