"""The stepper: the stage formula, evaluated block by block.

Y[j,N] = Σ_K w̃[N,K,j] h^(N−K) y[K]  +  h^N/N! Σ_i w[N,j,i] F_i,      F_i = f(t + τ_i h, Y[i])
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..state.layout import SMALL, Ranks, Slope
from ..state.vectors import along, every, mix, ravel, scatter_like, slopes, stack, total, unravel
from ..tableau.digraph import Block
from .control_flow import once, with_gradient_of
from .field import Traced
from .scheme import Scheme


class Interval(NamedTuple):
    """A step of signed size `h` from `t`. Within it, `f` may only be called between `low` and `high`."""

    t: Float[Array, ""]
    h: Float[Array, ""]
    low: Float[Array, ""] | None = None
    high: Float[Array, ""] | None = None

    def at(self, node: Any) -> Array:
        """The time of a node. Rounding must not push it past the end of the span, or across a jump."""
        t = self.t + node * self.h
        if self.low is None:
            return t
        inside = (node >= 0) & (node <= 1)
        return with_gradient_of(jnp.where(inside, jnp.clip(t, self.low, self.high), t), t)


class Root(NamedTuple):
    """The outcome of solving an implicit block for its evaluations."""

    evaluations: Float[Array, "block d"]
    converged: Bool[Array, ""]
    num_evals: Int[Array, ""]
    rate: Any = None
    """By how much each iteration shrank the change, if the solver measures it."""


BlockMap = Callable[..., Float[Array, "block d"]]
"""From a block's evaluations to the values of `f` at its stages. A second argument shakes the stages."""

BlockSolver = Callable[[Block, BlockMap], Root]
"""Finds the fixed point of a block's map."""


def _is_zero(weight: Any) -> bool:
    return isinstance(weight, float) and weight == 0


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: stack(leaves), *trees)


def as_array(weights: np.ndarray, dtype: Any) -> Array | np.ndarray:
    """Entries of a `Table` as an array of numbers."""
    if all(isinstance(weight, float) for weight in weights.flat):
        return weights.astype(dtype)
    return stack([jnp.asarray(weight, dtype) for weight in weights.flat]).reshape(weights.shape)


class Stages:
    """One step from `y`. It collects the evaluations of `f`, and gives any row of the method from them."""

    def __init__(self, scheme: Scheme, field: Traced, interval: Interval, y: Ranks) -> None:
        self.plan, self.table, self.known = scheme.plan, scheme.table(), scheme.traced is None
        self.field, self.interval, self.y = field, interval, y
        self.powers = {k: interval.h**k for k in range(len(self.table.main) + 1)}
        self._powers_by_rank: dict[Any, Array] = {}
        self._known_changes: dict[Any, Array] = {}
        self._repeats: dict[Any, Array] = {}
        self.evaluations: dict[int, Slope] = {}
        self.roots: list[Root] = []
        self.num_evals: Any = 0

    def _once(self, tree: Any) -> Any:
        # Recomputation grows with the square of the number of stages. Up to four, it is the lesser cost.
        return once(tree) if len(self.plan.computed) > 4 or self.plan.implicit else tree

    def _repeated(self, x: Array, count: int) -> Array:
        """`x` for each of `count` ranks. Sharing it leaves reverse mode one sum over ranks, not many."""
        if count == 1:
            return x
        if (id(x), count) not in self._repeats:
            self._repeats[id(x), count] = lax.broadcast(x, (count,))
        return self._repeats[id(x), count]

    def _terms(self, row: int, group: int, ranks: tuple[int, ...], eager: bool) -> list[Array]:
        """The terms of `Y[row, N] − y[N]` that the evaluations so far give. Zero weights cost nothing.

        With `eager` the newest evaluation is a term of its own, so that the rest need not wait for it.
        """
        index, column, count = [rank - 1 for rank in ranks], self.y[group], len(ranks)
        main, secondary = self.table.main[index, row], self.table.secondary[index, :, row]

        def by_rank(values: Any) -> Any:
            return values[0] if count == 1 else along(as_array(values, column[0].dtype), column[0][None])

        def power(k: int) -> Any:
            """`h^(N − k)`"""
            if (ranks, k) not in self._powers_by_rank:
                powers = [self.powers[max(rank - k, 0)] for rank in ranks]
                self._powers_by_rank[ranks, k] = powers[0] if count == 1 else stack(powers)
            found = self._powers_by_rank[ranks, k]
            return found if count == 1 else along(found, column[0][None])

        terms = [
            (power(k) * by_rank(secondary[:, k - 1])) * self._repeated(x, count)
            for k, x in enumerate(column, 1)
            if not all(map(_is_zero, secondary[:, k - 1]))
        ]
        used = [
            (by_rank(main[:, i]), self._repeated(F[group], count))
            for i, F in self.evaluations.items()
            if not all(map(_is_zero, main[:, i]))
        ]
        newest = [used.pop()] if eager and used else []
        older = [power(0) * total([weights * F for weights, F in used])] if used else []
        return terms + older + [(power(0) * weights) * F for weights, F in newest]

    def _bundles(self, group: int, ranks: Sequence[int]) -> list[tuple[int, ...]]:
        """The ranks of a small group are summed as one array: fewer operations compile and run faster."""
        small = self.y[group][0].size * len(ranks) <= SMALL
        return [tuple(ranks)] if small and ranks else [(rank,) for rank in ranks]

    def _changes(self, row: int, group: int, ranks: Sequence[int]) -> list[Array]:
        """`Y[row, N] − y[N]` for each of these ranks. None is computed twice."""
        for bundle in self._bundles(group, [n for n in ranks if (row, group, n) not in self._known_changes]):
            terms = self._terms(row, group, bundle, eager=False)
            parts = [jnp.zeros_like(self.y[group][0])] * len(bundle)
            if terms:
                parts = [total(terms)] if len(bundle) == 1 else list(jnp.unstack(self._once(total(terms))))
            self._known_changes |= {(row, group, n): x for n, x in zip(bundle, parts, strict=True)}
        return [self._known_changes[row, group, n] for n in ranks]

    def change(self, row: int) -> Ranks:
        """A row of the table, applied: the change of state at a stage or the result, or the error."""
        return tuple(tuple(self._changes(row, g, range(1, len(c) + 1))) for g, c in enumerate(self.y))

    def value(self, row: int) -> Ranks:
        """The state at a stage, or the result."""
        return jax.tree.map(jnp.add, self.y, self.change(row))

    def slopes(self, stage: int) -> Ranks:
        """The derivative of each rank at a stage."""
        return slopes(self.value(stage), self.evaluations[stage])

    def _input(self, stage: int) -> Ranks:
        """What `f` sees of a stage. The ranks that it ignores are not computed."""
        inputs = [list(column) for column in self.y]
        for g, (column, read) in enumerate(zip(self.y, self.field.read, strict=True)):
            wanted = [rank for rank, flag in enumerate(read, 1) if flag]
            if stage == self.plan.last and not self.plan.implicit:
                for rank, change in zip(wanted, self._changes(len(self.table.nodes), g, wanted), strict=True):
                    inputs[g][rank - 1] = self._once(column[rank - 1] + change)
                continue
            for ranks in self._bundles(g, wanted):
                start = column[ranks[0] - 1] if len(ranks) == 1 else stack([column[k - 1] for k in ranks])
                value = self._once(total([start, *self._terms(stage, g, ranks, eager=True)]))
                for rank, x in zip(ranks, [value] if len(ranks) == 1 else jnp.unstack(value), strict=True):
                    inputs[g][rank - 1] = x
        return tuple(map(tuple, inputs))

    def _times(self, stages: Sequence[int]) -> Float[Array, " stages"]:
        return stack([self.interval.at(self.table.nodes[j]) for j in stages])

    def _evaluate(self, stages: Sequence[int]) -> None:
        """Explicit stages that do not need each other. Batching pays where it widens a matrix product."""
        self.num_evals += len(stages)
        if len(stages) > 1 and self.field.has_large_products:
            batch = jax.vmap(self.field)(self._times(stages), _stack([self._input(j) for j in stages]))
            self.evaluations |= {j: tuple(x[i] for x in batch) for i, j in enumerate(stages)}
        else:
            for j in stages:
                slope = self.field(self.interval.at(self.table.nodes[j]), self._input(j))
                self.evaluations[j] = self._once(slope)

    def _solve(self, block: Block, solver: BlockSolver) -> None:
        """An implicit block. Its unknowns are its evaluations, whatever the order of the problem."""
        like = tuple(column[0] for column in self.y)
        t, known = self._times(block), _stack([self._input(j) for j in block])
        weights = [as_array(w[np.ix_(block, block)], t.dtype) for w in self.table.main]

        def block_map(
            unknowns: Float[Array, "block d"], jitter: Array | None = None
        ) -> Float[Array, "block d"]:
            values = tuple(
                tuple(x + self.powers[k + 1] * mix(weights[k], F) for k, x in enumerate(column))
                for column, F in zip(known, unravel(unknowns, like), strict=True)
            )
            if jitter is None:
                return ravel(jax.vmap(self.field)(t, self._once(values)), leading=1)
            shaken = jax.tree.map(
                lambda x, direction: x + jitter * direction * x, values, scatter_like(values)
            )
            return ravel(jax.vmap(self.field)(t, shaken), leading=1)

        root = solver(block, block_map)
        self.roots.append(root)
        self.num_evals += root.num_evals
        self.evaluations |= {j: unravel(root.evaluations[i], like) for i, j in enumerate(block)}

    def run(self, first: Slope | None, solver: BlockSolver) -> "Stages":
        """Compute the planned stages. `first` is `f` at the start, if an earlier step has left it."""
        plan = self.plan
        if plan.starts and first is None:
            first, self.num_evals = self._once(self.field(self.interval.at(0.0), self.y)), 1
        self.evaluations |= dict.fromkeys(sorted(plan.starts), first or ())
        for group in plan.groups:
            self._evaluate([b[0] for b in group if b not in plan.implicit and b[0] not in plan.starts])
            for block in group:
                if block in plan.implicit:
                    self._solve(block, solver)
        return self

    @property
    def last(self) -> Slope | None:
        """`f` at the result, if a stage evaluates it there."""
        return None if self.plan.last is None else self.evaluations[self.plan.last]

    @property
    def converged(self) -> Any:
        """Whether every implicit block was solved."""
        return every(root.converged for root in self.roots)


def all_finite(y: Ranks) -> Bool[Array, ""]:
    """Whether no entry is NaN or infinite."""
    return every(jnp.isfinite(total(column)).all() for column in y)
