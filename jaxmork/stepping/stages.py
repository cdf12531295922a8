"""The stages of one step, computed block by block."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..problem.field import TracedFunction
from ..state.layout import Ranks, Slope
from ..state.vectors import mix, ravel, scatter_like, unravel
from ..tableau.digraph import Block
from ..tracing.arrays import stack, stack_trees
from ..tracing.modes import is_debugging
from ..tracing.reading.jaxprs import is_used
from .formula import Evaluations, StageFormula, as_array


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


class Stages(NamedTuple):
    """What the stages of one step came to."""

    evaluations: Evaluations
    change: Ranks
    error: Ranks | None
    """The last row, if the method has one for its estimate."""
    roots: tuple[Root, ...]
    """One for each implicit block, in the order in which they were solved."""


def reads_time(field: TracedFunction) -> bool:
    """False only if no time need be computed for it. With `jit` disabled, a debugger may show the time."""
    return is_debugging() or is_used(field.jaxpr, len(field.constants))


def _time(formula: StageFormula, field: TracedFunction, stage: int) -> Float[Array, ""]:
    return formula.time(stage) if reads_time(field) else formula.interval.t


def _batched(
    formula: StageFormula, field: TracedFunction, stages: Sequence[int], evaluations: Evaluations
) -> tuple[Float[Array, " stages"], Ranks]:
    """The times and arguments of stages, along a leading axis."""
    arguments = [formula.argument(j, field.ranks_read, evaluations) for j in stages]
    return stack([formula.time(j) for j in stages]), stack_trees(arguments)


def _explicit(
    formula: StageFormula, field: TracedFunction, stages: Sequence[int], evaluations: Evaluations
) -> Evaluations:
    """Stages that do not need each other. Batching pays where it widens a matrix product."""
    if len(stages) > 1 and field.has_large_products:
        batch = jax.vmap(field)(*_batched(formula, field, stages, evaluations))
        return {j: tuple(x[i] for x in batch) for i, j in enumerate(stages)}
    return {
        j: formula.once(field(_time(formula, field, j), formula.argument(j, field.ranks_read, evaluations)))
        for j in stages
    }


def _block_map(
    formula: StageFormula, field: TracedFunction, block: Block, evaluations: Evaluations
) -> BlockMap:
    """The unknowns of an implicit block are its evaluations, whatever the order of the problem."""
    like = tuple(column[0] for column in formula.y)
    t, known = _batched(formula, field, block, evaluations)
    weights = [as_array(w[np.ix_(block, block)], t.dtype) for w in formula.rows.main]

    def block_map(unknowns: Float[Array, "block d"], jitter: Array | None = None) -> Float[Array, "block d"]:
        values = tuple(
            tuple(x + formula.powers[k + 1] * mix(weights[k], F) for k, x in enumerate(column))
            for column, F in zip(known, unravel(unknowns, like), strict=True)
        )
        if jitter is None:
            return ravel(jax.vmap(field)(t, formula.once(values)), leading=1)
        shaken = jax.tree.map(lambda x, direction: x + jitter * direction * x, values, scatter_like(values))
        return ravel(jax.vmap(field)(t, shaken), leading=1)

    return block_map


def _at_result(
    formula: StageFormula, field: TracedFunction, stage: int, evaluations: Evaluations
) -> tuple[Slope, list[dict[int, Array]]]:
    """The stage that evaluates `f` at the result, and the ranks of the result's change that it needed."""
    known = [formula.changes(formula.result_row, g, ns, evaluations) for g, ns in enumerate(field.ranks_read)]
    argument = tuple(
        tuple(formula.once(x + changes[n]) if n in changes else x for n, x in enumerate(column, 1))
        for column, changes in zip(formula.y, known, strict=True)
    )
    return formula.once(field(_time(formula, field, stage), argument)), known


def unrolled_stages(
    formula: StageFormula, field: TracedFunction, f0: Slope | None, solver: BlockSolver | None = None
) -> Stages:
    """Compute the planned stages. `f0` is `f` at the start, if an earlier step has left it."""
    plan, like = formula.plan, tuple(column[0] for column in formula.y)
    if plan.starts and f0 is None:
        f0 = formula.once(field(formula.interval.at(0.0), formula.y))
    evaluations: Evaluations = dict.fromkeys(sorted(plan.starts), f0 or ())
    roots: list[Root] = []
    known: list[dict[int, Array]] = []
    for group in plan.groups:
        explicit = [b[0] for b in group if b not in plan.implicit and b[0] not in plan.starts]
        if plan.last in explicit and not plan.implicit:
            evaluations[plan.last], known = _at_result(formula, field, plan.last, evaluations)
            explicit.remove(plan.last)
        evaluations |= _explicit(formula, field, explicit, evaluations)
        for block in group:
            if solver is not None and block in plan.implicit:
                roots.append(solver(block, _block_map(formula, field, block, evaluations)))
                evaluations |= {j: unravel(roots[-1].evaluations[i], like) for i, j in enumerate(block)}
    error = formula.change(formula.error_row, evaluations) if plan.estimates else None
    return Stages(evaluations, formula.change(formula.result_row, evaluations, known), error, tuple(roots))
