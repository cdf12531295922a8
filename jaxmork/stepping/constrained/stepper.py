"""Radau IIA for an implicit or constrained equation.

An algebraic variable is stepped as one of order 1 whose derivative nothing reads. Above index 1 the stages
lose order in the directions that the constraints' derivatives fix, so each result is made consistent, which
restores it. See Hairer and Wanner, Solving Ordinary Differential Equations II, chapters VI and VII.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...problem.field import TracedFunction
from ...problem.implicit import extended, zero_top
from ...state.layout import Ranks, Slope
from ...state.vectors import mix, ravel, slopes, unravel
from ...tracing.arrays import every, total
from ...tracing.control_flow import if_any, select
from ..implicit import shifted
from ..implicit.iteration import Unknowns
from ..implicit.radau import RadauMemory, RadauStepper, RadauWork
from ..implicit.shifted import Shifted, Vector, by_rank
from ..implicit.simplified import Start, solve_to_tolerance
from ..implicit.solvers import frozen
from ..implicit.storage import Factors
from ..protocol import Attempt, Interval
from ..stages import Root, Stages
from ..tolerance import Tolerance
from .collocation import Nodes, Polynomials
from .initialiser import ConstraintSettler, Lead
from .levels import columns_of, table_of
from .matrices import Matrices, jacobians
from .newton import ResidualSystem, across_kink, differentiable
from .projection import Projection, consistent_change, corrections


class _Course(NamedTuple):
    """The changes of the state and the top derivatives at some points of a step, the last being its end."""

    changes: Ranks
    tops: Slope
    projection: Projection | None


def _last(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[-1], tree)


def _joined(*trees: Any) -> Any:
    return jax.tree.map(lambda *xs: jnp.concatenate(xs), *trees)


def _reading_tops(systems: Shifted, y: Ranks) -> Bool[Array, " d"]:
    """Which equations read a top derivative."""
    zeros = jax.tree.map(jnp.zeros_like, table_of(y, zero_top(y), 0))
    return systems.bound(zeros | {0: zeros[0] + 1}) > 0


class ConstrainedStepper(RadauStepper):
    """Its field is a residual on extended ranks, and its `first` is a `Lead`."""

    constraints: ConstraintSettler = eqx.field(kw_only=True)
    nodes: Nodes = eqx.field(static=True, kw_only=True)

    @property
    def settler(self) -> ConstraintSettler:
        return self.constraints

    @property
    def evals_per_attempt(self) -> int:
        return 2 * self.adaptive

    @property
    def evals_per_polynomial(self) -> int:
        return 0

    def polynomial_size(self, rank: int) -> int:
        return len(self.nodes.nodes) + 1

    def init(self, field: TracedFunction, t: Float[Array, ""], y: Ranks) -> RadauMemory:
        return super().init(field, t, extended(y, zero_top(y)))

    def blank_cache(self, field: TracedFunction, t: Array, y: Ranks) -> Any:
        return super().blank_cache(field, t, extended(y, zero_top(y)))

    def _jacobians(self, field: TracedFunction, t: Array, y: Ranks) -> Matrices:
        return jacobians(self.storage, self.settler.structure, field, t, y)

    def _factorisations(self, matrices: Matrices, h: Array) -> list[Factors]:
        def system(eigenvalue: complex) -> Array:
            coupling = total([shifted.shift(eigenvalue, h, rank, x) for rank, x in matrices.items()])
            return jnp.where(h == 0, self.storage.pivots(coupling), -coupling)

        return [self.storage.factorise(system(eigenvalue)) for eigenvalue in self.splitting.eigenvalues]

    def _is_idle(self, interval: Interval, y: Ranks, first: Lead) -> Bool[Array, ""]:
        """Whether a step is a sliver before a knot. It has no room for its stages, and needs none."""
        (t, h, low, high), y, top = lax.stop_gradient((interval, y, first.top))
        room = jnp.where(h > 0, high - t, t - low)  # type: ignore[operator]
        moves = jax.tree.map(
            lambda v, s: abs(h * v) <= 0.01 * s, slopes(y, top), self.settler.tolerance.scale(y, y)
        )
        sliver = jnp.maximum(abs(h), room) <= 16 * jnp.finfo(h.dtype).eps * abs(t)
        return (h == 0) | (sliver & (abs(h) >= room) & every(x.all() for x in jax.tree.leaves(moves)))

    def _middle(self, interval: Interval, y: Ranks, top: Slope) -> tuple[Interval, Ranks]:
        """Where to take the Jacobians. A constraint turns with the motion, so halfway errs the least."""
        if not self.settler.structure.depth:
            return interval, extended(y, top)
        half, steady = interval.h / 2, unravel(self._steady(top), top)
        moved = jax.tree.map(lambda x, v: x + half * v, y, slopes(y, steady))
        return interval._replace(t=interval.t + half), extended(moved, top)

    def _steady(self, top: Slope) -> Vector:
        """The top derivatives, without those that may be mostly rounding."""
        return jnp.where(self.settler.structure.rough, 0, ravel(top))

    def _residual(
        self, field: TracedFunction, interval: Interval, y: Ranks, first: Lead, idle: Array
    ) -> Callable[[Unknowns], Unknowns]:
        def residual(unknowns: Unknowns) -> Unknowns:
            found = ravel(Polynomials.of(self.nodes, interval, y, unknowns).residuals(field), leading=1)
            return jnp.where(idle, self.storage.to_pivots(ravel(first.top)[None] - unknowns), found)

        return residual

    @property
    def _estimates_for_tangents(self) -> bool:
        """Whether errors are estimated from consistent stages.

        The stages' own errors are far larger across the constraints than along them. The estimate drops that
        part, but in a fixed direction, so its tangent would keep some and lose an order, or end in noise.
        """
        return self.wary and self.settler.structure.depth > 0

    def _consistent(self, field: TracedFunction, step: Polynomials, first: Lead, checked: bool) -> _Course:
        """The end, or all stages if they are needed; and to interpolate, an inner point if `checked`."""
        theta, changes, tops, settler = self.nodes.nodes, step.changes, step.tops, self.settler
        if self.interpolant is None and not (checked and self._estimates_for_tangents):
            theta, (changes, tops) = theta[-1:], jax.tree.map(lambda x: x[-1:], (changes, tops))
        if not (depth := settler.structure.depth):
            return _Course(changes, tops, None)
        if checked and self.interpolant is not None:
            inner, rates = jax.tree.map(lambda x: x[1:], step.at(self.nodes.checks))
            theta = np.append(self.nodes.checks.theta[1], theta)
            changes, tops = _joined((inner, tuple(column[0] for column in rates)), (changes, tops))
        levels = settler.levels(field, step.y, lax.stop_gradient(first.lag))

        def one(t: Array, change: Ranks, top: Slope) -> _Course:
            table = table_of(jax.tree.map(jnp.add, step.y, change), top, depth)
            found = settler.project(levels, t, step.interval.h, table, from_guess=False)
            new = levels.corrected(table_of(change, top, depth), corrections(levels, found, t, table))
            return _Course(columns_of(new, step.y, 1), unravel(new[0], top), found)

        return jax.vmap(one)(step.times(theta), changes, tops)

    def _last_top(self, course: _Course, first: Lead, h: Array) -> Slope:
        """A multiplier's rate is better in the consistent points than in the stages, if they are at hand."""
        top, rough = _last(course.tops), self.settler.structure.rough
        if self.interpolant is None or not rough.any():
            return top
        changes = ravel(tuple(column[0] for column in course.changes), leading=1)[-len(self.nodes.nodes) :]
        rate = jnp.where(
            h == 0, ravel(first.top), mix(self.nodes.to_end_slope, changes)[0] / jnp.where(h == 0, 1, h)
        )
        return unravel(jnp.where(rough, rate, ravel(top)), top)

    def _finish(
        self, step: Polynomials, course: _Course, root: Root, first: Lead, h: Array, memory: RadauMemory
    ) -> Attempt[RadauWork, Any]:
        changes = jax.tree.map(
            lambda x, shift: x[-len(self.nodes.nodes) :] + shift[None], course.changes, first.shift
        )
        if course.projection is not None:
            root = root._replace(converged=root.converged & course.projection.converged.all())
        origin = first.origin and (
            step.interval.at(1.0),
            jax.tree.map(jnp.add, step.y, _last(course.changes)),
        )
        shift = jax.tree.map(jnp.zeros_like, first.shift)
        last = Lead(self._last_top(course, first, h), shift, *lax.stop_gradient((first.lag, origin)))
        work = RadauWork(Stages({}, changes, None, (root,)), h, memory)
        return Attempt(_last(changes), last, (), root.converged, root.num_evals, work, None)

    def _errors(
        self,
        field: TracedFunction,
        step: Polynomials,
        course: _Course,
        lag: Vector | None,
        systems: Shifted,
        retry: Array,
    ) -> Ranks:
        """The estimates, along a leading axis. Above index 1, only what a consistent state keeps of them."""
        gamma_h = self.splitting.eigenvalues[0].real * lax.stop_gradient(step.interval.h)
        structure, rows = self.settler.structure, None
        if self._estimates_for_tangents:
            step, rows = (
                step.through(course.changes),
                (structure.differentiations == 0) | _reading_tops(systems, step.y),
            )
        errors = step.errors(field, systems, gamma_h, retry, rows)
        if course.projection is None:
            return errors
        like, found = lax.stop_gradient(step.y), _last(course.projection)

        def kept(error: Ranks) -> Ranks:
            table = table_of(error, zero_top(like), structure.depth)
            new = consistent_change(
                self.settler.levels(field, like, lax.stop_gradient(lag)), found, None, table
            )
            return columns_of(
                new | {1: jnp.where(structure.algebraic & ~structure.rough, table[1], new[1])}, like, 1
            )

        errors = jax.vmap(kept)(errors)
        if self.interpolant is None:
            return errors
        # A force that a constraint absorbs shows in its multiplier and nowhere else.
        return _joined(
            errors, jax.tree.map(lambda x: x[:1] - mix(self.nodes.to_inner, x[1:]), course.changes)
        )

    def _iteration_tolerance(self, y: Ranks) -> Tolerance:
        given = self.solver.rtol, self.solver.atol
        if all(x is None for x in given):
            return self.settler.tolerance
        tiny = jnp.finfo(y[0][0].dtype).tiny
        rtol, atol = (lax.stop_gradient(jnp.asarray(0.0 if x is None else x, tiny.dtype)) for x in given)
        return Tolerance(jax.tree.map(lambda _: rtol, y), jax.tree.map(lambda _: atol + tiny, y))

    def _solved(
        self,
        residual: Callable[[Unknowns], Unknowns],
        start: Start,
        top: Slope,
        memory: RadauMemory,
        systems: Shifted,
        kinked: Bool[Array, ""] | None,
    ) -> tuple[Root, Bool[Array, ""]]:
        """The stages; and whether they cross a kink, which is tried if the step may be `kinked`."""
        plan, h, structure = self.coefficients.plan, start.interval.h, self.settler.structure
        steady = self._steady(top)[None]
        guess = jnp.where(memory.last.reaches(h), memory.last.guess(plan, plan.implicit_blocks[0], h), steady)
        scale = self.settler.tolerance.scale(start.y, start.y)
        sizes = table_of(start.y, top, 0), table_of(scale, zero_top(scale), 0)
        system = ResidualSystem(frozen(residual, guess), self.splitting, systems, structure, *sizes)
        tolerance, limit = self._iteration_tolerance(start.y), self.solver.max_iterations
        root = solve_to_tolerance(
            system, guess, start, tolerance, memory.failures, limit, insist=not self.adaptive
        )
        if kinked is None:
            return root, jnp.array(False)

        def cross() -> Root:
            allowed = jnp.maximum(sizes[1][1] / abs(h), system.least(jnp.full_like(h, 0.01)))
            return across_kink(system, jnp.broadcast_to(steady, guess.shape), 1 / allowed, asked)

        asked = kinked & ~root.converged
        other = if_any(asked, cross, lambda: root)
        crossed = asked & other.converged
        return select(crossed, other._replace(num_evals=root.num_evals + other.num_evals), root), crossed

    def _differentiable(
        self, residual: Callable[[Unknowns], Unknowns], root: Unknowns, systems: Shifted, y: Ranks
    ) -> Unknowns:
        eps, sizes = jnp.finfo(root.dtype).eps, abs(by_rank(lax.stop_gradient(y), 1, 0))
        accuracy = jnp.clip(0.1 * self.settler.tolerance.tightest, eps, 1e-4 if self.adaptive else eps)
        return differentiable(residual, root, partial(self.splitting.solve, systems), sizes, accuracy)

    def attempt(
        self,
        field: TracedFunction,
        interval: Interval,
        y: Ranks,
        first: Any,
        memory: RadauMemory,
        cache: Any,
        tolerance: Tolerance | None,
        retry: Bool[Array, ""] | None,
    ) -> Attempt[RadauWork, Any]:
        idle, y = self._is_idle(interval, y, first), jax.tree.map(jnp.add, y, first.shift)
        held, top = Start(self.coefficients, *lax.stop_gradient((interval, y))), lax.stop_gradient(first.top)
        sized = interval._replace(h=jnp.where(idle, 0, interval.h))
        systems, anchor, cache = self._systems(field, *self._middle(sized, y, top), memory.anchor, cache)
        residual = self._residual(field, interval, y, first, idle)
        root, crossed = self._solved(residual, held, top, memory, systems, retry if field.has_kinks else None)
        unknowns = self._differentiable(residual, root.evaluations, systems, y)
        step = Polynomials.of(self.nodes, interval, y, unknowns)
        course = self._consistent(field, step, first, checked=self.adaptive)
        attempt = self._finish(
            step, course, root, first, lax.stop_gradient(sized.h), memory._replace(anchor=anchor)
        )
        if retry is None:
            return attempt
        errors = self._errors(field, step, course, first.lag, systems, retry)
        errors = select(idle | crossed, jax.tree.map(jnp.zeros_like, errors), errors)
        count = len(errors[0][0])
        return attempt._replace(
            errors=tuple(jax.tree.map(lambda x, k=k: x[k], errors) for k in range(count)), cache=cache
        )

    def redo(
        self, field: TracedFunction, interval: Interval, y: Ranks, first: Any, after: RadauMemory
    ) -> Attempt[RadauWork, None]:
        idle, y, root = after.last.h == 0, jax.tree.map(jnp.add, y, first.shift), after.last.roots[0]
        held, middle = Polynomials.of(self.nodes, *lax.stop_gradient((interval, y, root))), len(root) // 2
        point = jax.tree.map(lambda x: x[middle], extended(held.states(held.changes), held.tops))
        t, h = held.interval.at(float(self.nodes.nodes[middle])), jnp.where(idle, 0, held.interval.h)
        systems = self._new_systems(lax.stop_gradient(field), t, point, h)
        unknowns = self._differentiable(self._residual(field, interval, y, first, idle), root, systems, y)
        step = Polynomials.of(self.nodes, interval, y, unknowns)
        course = self._consistent(field, step, first, checked=False)
        return self._finish(step, course, Root(root, jnp.array(True), jnp.int32(0)), first, h, after)

    def interpolate(
        self, field: TracedFunction, interval: Interval, y: Ranks, attempt: Attempt[RadauWork, Any]
    ) -> Ranks:
        def coefficients(x: Array, changes: Array) -> Array:
            return jnp.concatenate(
                [x[None], x[None] + changes[-1:], mix(self.nodes.to_coefficients, changes)]
            )

        return jax.tree.map(coefficients, y, attempt.work.stages.change)
