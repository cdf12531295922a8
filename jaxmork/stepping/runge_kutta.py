"""What every Runge-Kutta stepper shares, and the explicit one."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..problem.field import TracedFunction
from ..state.layout import Ranks, Slope
from ..tracing.arrays import every, total
from .coefficients import Coefficients
from .formula import Evaluations, StageFormula
from .interpolation.interpolants import Interpolant
from .looped import LONG, LONG_IN_REVERSE, loop_pays, looped_stages
from .protocol import Attempt, Interval, Work
from .stages import Stages, unrolled_stages
from .tolerance import Tolerance


class RungeKutta(eqx.Module):
    """The parts of `Stepper` that do not depend on how the stages are solved."""

    coefficients: Coefficients
    interpolant: Interpolant | None = eqx.field(static=True)
    reuses_last: bool = eqx.field(static=True)

    @property
    def is_implicit(self) -> bool:
        return bool(self.coefficients.plan.implicit)

    @property
    def settler(self) -> Any:
        return None

    @property
    def evals_per_attempt(self) -> int:
        plan = self.coefficients.plan
        explicit = len(plan.computed) - sum(map(len, plan.implicit)) - len(plan.starts)
        return explicit + (bool(plan.starts) and not self.reuses_last)

    @property
    def evals_per_polynomial(self) -> int:
        return self._interpolant.cost(self.coefficients.plan)

    @property
    def safety(self) -> float:
        # High orders get rejected easily.
        return 0.75

    @property
    def _interpolant(self) -> Interpolant:
        assert self.interpolant is not None, "The stepper was assembled without an interpolant."
        return self.interpolant

    def for_tangents(self) -> Any:
        return self

    def polynomial_size(self, rank: int) -> int:
        return self._interpolant.size(rank)

    def evaluations(self, attempt: Attempt[Any, Any]) -> Evaluations:
        """The value of `f` at each stage that was computed."""
        raise NotImplementedError

    def interpolate(
        self, field: TracedFunction, interval: Interval, y: Ranks, attempt: Attempt[Any, Any]
    ) -> Ranks:
        formula, y1 = StageFormula(self.coefficients, interval, y), jax.tree.map(jnp.add, y, attempt.change)
        return self._interpolant(formula, field, self.evaluations(attempt), y1)

    def _outcome(self, stages: Stages, work: Work) -> Attempt[Work, Any]:
        last = self.coefficients.plan.last
        return Attempt(
            stages.change,
            stages.evaluations[last] if self.reuses_last and last is not None else None,
            () if stages.error is None else (stages.error,),
            every(root.converged for root in stages.roots),
            total([root.num_evals for root in stages.roots]) if stages.roots else None,
            work,
            None,
        )


class ExplicitStepper(RungeKutta):
    """It has no memory and no cache. Its work is its evaluations."""

    def init(self, field: TracedFunction, t: Float[Array, ""], y: Ranks) -> None:
        return None

    def blank_cache(self, field: TracedFunction, t: Float[Array, ""], y: Ranks) -> None:
        return None

    def restart(self, memory: None) -> None:
        return None

    def _step(
        self, field: TracedFunction, interval: Interval, y: Ranks, first: Slope | None, long: int
    ) -> Attempt[Evaluations, None]:
        if loop_pays(self.coefficients.plan, field, y, long):
            stages = looped_stages(self.coefficients, field, interval, y, first)
        else:
            stages = unrolled_stages(StageFormula(self.coefficients, interval, y), field, first)
        return self._outcome(stages, stages.evaluations)

    def attempt(
        self,
        field: TracedFunction,
        interval: Interval,
        y: Ranks,
        first: Slope | None,
        memory: None,
        cache: None,
        tolerance: Tolerance | None,
        retry: Bool[Array, ""] | None,
    ) -> Attempt[Evaluations, None]:
        return self._step(field, interval, y, first, LONG)

    def redo(
        self, field: TracedFunction, interval: Interval, y: Ranks, first: Slope | None, after: None
    ) -> Attempt[Evaluations, None]:
        return self._step(field, interval, y, first, LONG_IN_REVERSE)

    def adjust(self, attempt: Attempt[Evaluations, None], factor: Float[Array, ""]) -> Float[Array, ""]:
        return factor

    def remember(self, attempt: Attempt[Evaluations, None], accepted: Bool[Array, ""]) -> None:
        return None

    def evaluations(self, attempt: Attempt[Evaluations, None]) -> Evaluations:
        return attempt.work
