"""The stage formula of one step.

Y[j,N] = Σ_K w̃[N,K,j] h^(N−K) y[K]  +  h^N/N! Σ_i w[N,j,i] F_i,      F_i = f(t + τ_i h, Y[i])
"""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..state.layout import SMALL, Ranks, Slope
from ..state.vectors import slopes
from ..tracing.arrays import stack, total
from ..tracing.fusion import once
from .coefficients import Coefficients
from .protocol import Interval

Evaluations = dict[int, Slope]
"""`F_i` for the stages computed so far, in the order of their computation."""


def _is_zero(weight: Any) -> bool:
    return isinstance(weight, float) and weight == 0


def as_array(weights: np.ndarray, dtype: Any) -> Array | np.ndarray:
    """Entries of `Rows` as an array of numbers."""
    if all(isinstance(weight, float) for weight in weights.flat):
        return weights.astype(dtype)
    return stack([jnp.asarray(weight, dtype) for weight in weights.flat]).reshape(weights.shape)


class StageFormula:
    """Any row of the method, for a step from `y`. Several ranks of a group are computed as one array."""

    def __init__(self, coefficients: Coefficients, interval: Interval, y: Ranks) -> None:
        self.plan, self.rows, self.interval, self.y = coefficients.plan, coefficients.rows(), interval, y
        self.result_row, self.error_row = len(self.rows.nodes), len(self.rows.nodes) + 1
        self.powers = {k: interval.h**k for k in range(len(self.rows.main) + 1)}
        # Rows share these two, which leaves reverse mode one sum over ranks where it would have many.
        self._powers: dict[Hashable, Array] = {}
        self._broadcasts: dict[tuple[int, int], Array] = {}

    def once(self, tree: Any) -> Any:
        # Recomputation grows with the square of the number of stages. Up to four, it is the lesser cost.
        return once(tree) if len(self.plan.computed) > 4 or self.plan.implicit else tree

    def power(self, ranks: tuple[int, ...], k: int, ndim: int) -> Array:
        """`h^(N − k)` for these ranks, to multiply arrays of `ndim` axes for each."""
        powers = [self.powers[max(rank - k, 0)] for rank in ranks]
        if len(ranks) > 1 and (ranks, k, ndim) not in self._powers:
            self._powers[ranks, k, ndim] = stack(powers).reshape((-1,) + (1,) * ndim)
        return self._powers[ranks, k, ndim] if len(ranks) > 1 else powers[0]

    def _for_each_rank(self, x: Array, count: int) -> Array:
        if count > 1 and (id(x), count) not in self._broadcasts:
            self._broadcasts[id(x), count] = lax.broadcast(x, (count,))
        return self._broadcasts[id(x), count] if count > 1 else x

    def _by_rank(self, weights: Any, group: int) -> Any:
        like = self.y[group][0]
        if len(weights) == 1:
            return weights[0]
        weights = as_array(weights, like.dtype) if weights.dtype == object else weights
        return weights.reshape((-1,) + (1,) * like.ndim)

    def taylor_terms(self, group: int, ranks: tuple[int, ...], secondary: Any, used: Any) -> list[Array]:
        """The first sum less `y[N]`, from one row's secondary weights for these ranks, in `used` columns."""
        return [
            (self.power(ranks, k, x.ndim) * self._by_rank(secondary[:, k - 1], group))
            * self._for_each_rank(x, len(ranks))
            for k, x in enumerate(self.y[group], 1)
            if used[k - 1]
        ]

    def _terms(
        self, row: int, group: int, ranks: tuple[int, ...], evaluations: Evaluations, eager: bool
    ) -> list[Array]:
        """The terms of `Y[row, N] − y[N]` that the evaluations so far give. Zero weights cost nothing.

        With `eager` the newest evaluation is a term of its own, so that the rest need not wait for it.
        """
        index = [rank - 1 for rank in ranks]
        main, secondary = self.rows.main[index, row], self.rows.secondary[index, :, row]
        terms = self.taylor_terms(group, ranks, secondary, [not all(map(_is_zero, w)) for w in secondary.T])
        used = [
            (self._by_rank(main[:, i], group), self._for_each_rank(F[group], len(ranks)))
            for i, F in evaluations.items()
            if not all(map(_is_zero, main[:, i]))
        ]
        power = self.power(ranks, 0, self.y[group][0].ndim)
        newest = [used.pop()] if eager and used else []
        older = [power * total([weights * F for weights, F in used])] if used else []
        return terms + older + [(power * weights) * F for weights, F in newest]

    def _bundles(self, group: int, ranks: Sequence[int]) -> list[tuple[int, ...]]:
        """The ranks of a small group are summed as one array: fewer operations compile and run faster."""
        small = self.y[group][0].size * len(ranks) <= SMALL
        return [tuple(ranks)] if small and ranks else [(rank,) for rank in ranks]

    def changes(
        self, row: int, group: int, ranks: Sequence[int], evaluations: Evaluations
    ) -> dict[int, Array]:
        """`Y[row, N] − y[N]` for each of these ranks."""
        found: dict[int, Array] = {}
        for bundle in self._bundles(group, ranks):
            terms = self._terms(row, group, bundle, evaluations, eager=False)
            parts = [jnp.zeros_like(self.y[group][0])] * len(bundle)
            if terms:
                parts = [total(terms)] if len(bundle) == 1 else list(jnp.unstack(self.once(total(terms))))
            found |= dict(zip(bundle, parts, strict=True))
        return found

    def change(self, row: int, evaluations: Evaluations, known: Sequence[dict[int, Array]] = ()) -> Ranks:
        """The change of state at a stage or the result, or the error. Some ranks may be `known` already."""

        def column(group: int, found: dict[int, Array]) -> tuple[Array, ...]:
            ranks = range(1, len(self.y[group]) + 1)
            found = found | self.changes(row, group, [n for n in ranks if n not in found], evaluations)
            return tuple(found[n] for n in ranks)

        return tuple(column(g, known[g] if known else {}) for g in range(len(self.y)))

    def value(self, stage: int, evaluations: Evaluations) -> Ranks:
        """The state at a stage."""
        return jax.tree.map(jnp.add, self.y, self.change(stage, evaluations))

    def slopes(self, stage: int, evaluations: Evaluations) -> Ranks:
        """The derivative of each rank at a stage."""
        return slopes(self.value(stage, evaluations), evaluations[stage])

    def argument(self, stage: int, read: Sequence[Sequence[int]], evaluations: Evaluations) -> Ranks:
        """What `f` sees of a stage. Only the ranks that it reads of each group are computed."""
        inputs = [list(column) for column in self.y]
        for g, column in enumerate(self.y):
            for ranks in self._bundles(g, read[g]):
                start = column[ranks[0] - 1] if len(ranks) == 1 else stack([column[k - 1] for k in ranks])
                value = self.once(total([start, *self._terms(stage, g, ranks, evaluations, eager=True)]))
                for rank, x in zip(ranks, [value] if len(ranks) == 1 else jnp.unstack(value), strict=True):
                    inputs[g][rank - 1] = x
        return tuple(map(tuple, inputs))

    def time(self, stage: int) -> Float[Array, ""]:
        return self.interval.at(self.rows.nodes[stage])
