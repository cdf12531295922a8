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

from ..state.layout import Ranks, Slope
from ..state.vectors import mix, ravel, times, unravel
from ..tableau.digraph import Block
from .control_flow import with_gradient_of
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
    rate: Float[Array, ""] | None = None


BlockMap = Callable[[Float[Array, "block d"]], Float[Array, "block d"]]
BlockSolver = Callable[[Block, BlockMap], Root]
"""Finds the fixed point of the map from a block's evaluations to the values of `f` at its stages."""


def _is_zero(weight: Any) -> bool:
    return isinstance(weight, float) and weight == 0


def _total(terms: Sequence[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def as_array(weights: np.ndarray, dtype: Any) -> Array | np.ndarray:
    """Entries of a `Table` as an array of numbers."""
    if all(isinstance(weight, float) for weight in weights.flat):
        return weights.astype(dtype)
    return jnp.stack([jnp.asarray(weight, dtype) for weight in weights.flat]).reshape(weights.shape)


class Stages:
    """One step from `y`. It collects the evaluations of `f`, and gives any row of the method from them."""

    def __init__(self, scheme: Scheme, field: Traced, interval: Interval, y: Ranks) -> None:
        self.plan, self.table, self.known = scheme.plan, scheme.table(), scheme.traced is None
        self.field, self.interval, self.y = field, interval, y
        self.powers = {k: interval.h**k for k in range(1, len(self.table.main) + 1)}
        self.evaluations: dict[int, Slope] = {}
        self.roots: list[Root] = []
        self.num_evals: Any = 0

    def _change(self, row: int, variable: int, rank: int) -> Array | None:
        """`Y[row, rank] − y[rank]` from the evaluations so far. Zero weights cost nothing."""
        main, secondary = self.table.main[rank - 1, row], self.table.secondary[rank - 1, :rank, row]
        forced = [times(main[i], F[variable]) for i, F in self.evaluations.items() if not _is_zero(main[i])]
        terms = [times(self.powers[rank], _total(forced))] if forced else []
        for k, weight in enumerate(secondary, 1):
            if not _is_zero(weight):
                factor = weight if k == rank else weight * self.powers[rank - k]
                terms.append(times(factor, self.y[variable][k - 1]))
        return _total(terms) if terms else None

    def change(self, row: int) -> Ranks:
        """A row of the table, applied: the change of state at a stage or the result, or the error."""
        return tuple(
            tuple(
                jnp.zeros_like(x) if (change := self._change(row, v, rank)) is None else change
                for rank, x in enumerate(column, 1)
            )
            for v, column in enumerate(self.y)
        )

    def value(self, row: int) -> Ranks:
        """The state at a stage, or the result."""
        return jax.tree.map(jnp.add, self.y, self.change(row))

    def slopes(self, stage: int) -> Ranks:
        """The derivative of each rank at a stage: `f` for rank 1, else the rank below."""
        return tuple(
            (F, *column[:-1]) for F, column in zip(self.evaluations[stage], self.value(stage), strict=True)
        )

    def _input(self, stage: int) -> Ranks:
        """What `f` sees of a stage."""

        def entry(variable: int, rank: int, x: Array) -> Array:
            change = self._change(stage, variable, rank) if self.field.read[variable][rank - 1] else None
            # Without the barrier XLA copies this sum into every operation of f that reads it.
            return x if change is None else lax.optimization_barrier(x + change)

        return tuple(
            tuple(entry(v, rank, x) for rank, x in enumerate(column, 1)) for v, column in enumerate(self.y)
        )

    def _times(self, stages: Sequence[int]) -> Float[Array, " stages"]:
        return jnp.stack([self.interval.at(self.table.nodes[j]) for j in stages])

    def _evaluate(self, stages: Sequence[int]) -> None:
        """Explicit stages that do not need each other. Batching pays where it widens a matrix product."""
        self.num_evals += len(stages)
        if len(stages) > 1 and self.field.has_products:
            batch = jax.vmap(self.field)(self._times(stages), _stack([self._input(j) for j in stages]))
            self.evaluations |= {j: tuple(x[i] for x in batch) for i, j in enumerate(stages)}
        else:
            for j in stages:
                self.evaluations[j] = self.field(self.interval.at(self.table.nodes[j]), self._input(j))

    def _solve(self, block: Block, solver: BlockSolver) -> None:
        """An implicit block. Its unknowns are its evaluations, whatever the order of the problem."""
        like = tuple(column[0] for column in self.y)
        t, known = self._times(block), _stack([self._input(j) for j in block])
        weights = [as_array(w[np.ix_(block, block)], t.dtype) for w in self.table.main]

        def block_map(unknowns: Float[Array, "block d"]) -> Float[Array, "block d"]:
            values = tuple(
                tuple(x + times(self.powers[k + 1], mix(weights[k], F)) for k, x in enumerate(column))
                for column, F in zip(known, unravel(unknowns, like), strict=True)
            )
            return ravel(jax.vmap(self.field)(t, lax.optimization_barrier(values)), leading=1)

        root = solver(block, block_map)
        self.roots.append(root)
        self.num_evals += root.num_evals
        self.evaluations |= {j: unravel(root.evaluations[i], like) for i, j in enumerate(block)}

    def run(self, first: Slope | None, solver: BlockSolver) -> "Stages":
        """Compute the planned stages. `first` is `f` at the start, if an earlier step has left it."""
        plan = self.plan
        if plan.starts and first is None:
            first, self.num_evals = self.field(self.interval.at(0.0), self.y), 1
        self.evaluations |= dict.fromkeys(sorted(plan.starts), first)  # type: ignore[arg-type]
        for group in plan.groups:
            self._evaluate([b[0] for b in group if b not in plan.implicit and b[0] not in plan.starts])
            for block in group:
                if block in plan.implicit:
                    self._solve(block, solver)
        return self

    @property
    def converged(self) -> Any:
        """Whether every implicit block was solved; the Python `True` if there is none."""
        return jnp.stack([root.converged for root in self.roots]).all() if self.roots else True


def all_finite(y: Ranks) -> Bool[Array, ""]:
    """Whether no entry is NaN or infinite."""
    flags = [jnp.isfinite(_total(column)).all() for column in y]
    return flags[0] if len(flags) == 1 else jnp.stack(flags).all()
