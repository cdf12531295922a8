"""The error estimate of Radau IIA, which is sound on stiff components."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...state.layout import Ranks, Slope
from ...state.vectors import mix, slopes, unravel
from ...tracing.control_flow import select, while_any
from ..formula import Evaluations, StageFormula
from .shifted import Shifted, Vector, by_rank
from .splitting import Splitting


def filtered(systems: Shifted, gamma_h: Float[Array, ""], error: Ranks) -> Ranks:
    """`(I − γhJ)⁻¹ error` for the first-order form, with one `d×d` solve."""
    order = max(map(len, error))
    vectors = {rank: by_rank(error, rank, 0) for rank in range(1, order + 1)}
    carried = {1: jnp.zeros_like(vectors[1])}
    for rank in range(2, order + 1):
        carried[rank] = vectors[rank] + gamma_h * carried[rank - 1]
    coupled = systems.product({rank: x for rank, x in carried.items() if rank > 1}) if order > 1 else 0
    top = systems.solves[0](vectors[1] + gamma_h * coupled)
    like = tuple(column[0] for column in error)
    ranks = [unravel(x + gamma_h ** (rank - 1) * top, like) for rank, x in carried.items()]
    return tuple(tuple(ranks[k][v] for k in range(len(column))) for v, column in enumerate(error))


class Estimator(NamedTuple):
    splitting: Splitting
    systems: Shifted
    formula: StageFormula
    interpolates: bool

    @property
    def gamma_h(self) -> Float[Array, ""]:
        return self.splitting.eigenvalues[0].real * lax.stop_gradient(self.formula.interval.h)

    def _defect(self, evaluations: Evaluations, f0: Slope) -> Ranks:
        """By how much the step's polynomial misses `f` at the start."""

        def missed(start: Array, *at_stages: Array) -> Array:
            return self.gamma_h * (start - mix(self.splitting.to_start, list(at_stages))[0])

        at_stages = [self.formula.slopes(j, evaluations) for j in self.formula.plan.computed]
        return jax.tree.map(missed, slopes(self.formula.y, f0), *at_stages)

    def _surprise(self, missed: Vector) -> Ranks:
        """By how much the last step's polynomial `missed` `f` at the end of this one.

        The defect is zero for a kink at a few places in the step, and this is not. On a smooth problem the
        factor makes it a quarter of the defect.
        """
        nodes, y = self.splitting.nodes, self.formula.y
        factor = float(np.prod(nodes) / np.prod(2 - nodes) / 4)
        tops = unravel(factor * self.gamma_h * lax.stop_gradient(missed), tuple(column[0] for column in y))
        return tuple((top, *map(jnp.zeros_like, column[1:])) for top, column in zip(tops, y, strict=True))

    def _unless_newborn(self, error: Ranks) -> Ranks:
        """An entry that leaves zero like a high power of `t` has the same relative error in any first step.

        With `atol=0` the step would shrink until it underflows. It may stop once it is lost in the span.
        """
        _, h, low, high = self.formula.interval
        if low is None or high is None:
            return error
        lost = jnp.isfinite(high - low) & (abs(h) <= jnp.finfo(h.dtype).eps * (high - low))
        return jax.tree.map(lambda x, start: jnp.where(lost & (start == 0), 0, x), error, self.formula.y)

    def errors(
        self, evaluations: Evaluations, f0: Slope, missed: Vector, retry: Bool[Array, ""]
    ) -> tuple[Ranks, ...]:
        """The defect and the surprise, with their stiff components damped."""
        defect = self._defect(evaluations, f0)
        # Without a second pass, a start off the slow manifold would have every shorter step rejected too.
        passes = 2 if self.interpolates else jnp.where(retry, 4, 2)

        def damp(current: tuple[Array, tuple[Ranks, Ranks]]) -> tuple[Array, tuple[Ranks, Ranks]]:
            k, pair = current
            return k + 1, select(k < passes, (pair[1], filtered(self.systems, self.gamma_h, pair[0])), pair)

        # Taking turns in a loop, they share one copy of the solve, which is slow to compile.
        start = jnp.int32(0), (defect, self._surprise(missed))
        errors = list(while_any(lambda c: c[0] < passes, damp, start)[1])
        # Stiff components are accurate at the ends of a step, but not within it.
        return tuple(map(self._unless_newborn, errors + [defect] * self.interpolates))
