"""The coefficients of the error of one step, and their norm."""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from math import comb, factorial, perm
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..tableau.arrays import namespace, positive_int
from ..tableau.infinite import AnyMethod, at_length
from ..tableau.method import Method
from ..tracing.tracers import is_traced
from . import accuracy
from .arguments import contract, ranks_read, tableau
from .conditions import elementary_weights
from .trees import Grammar, Tree, forest, tree_levels


def _shape(tree: Tree) -> tuple[int, Any]:
    """What a node-determined method sees of a tree: Taylor terms are only powers of time."""
    branches = sorted((child.rank, _shape(child.tree)) for child in tree.children if child.tree is not None)
    return tree.order, tuple(branches)


@lru_cache(maxsize=16)
def _sizes(grammar: Grammar, order: int) -> list[Float[np.ndarray, " trees"]]:
    """`c / σ` for each tree; for one that stands for several autonomous trees, the 2-norm of theirs."""
    if grammar.taylor:
        return [level.coefficient / level.symmetry for level in tree_levels(grammar, order)]
    squares: defaultdict[Any, float] = defaultdict(float)
    for trees in forest(Grammar(grammar.reads, time=False, taylor=True), order):
        for tree in trees:
            squares[_shape(tree)] += float(tree.coefficient / tree.symmetry) ** 2
    return [np.sqrt([squares[_shape(tree)] for tree in trees]) for trees in forest(grammar, order)]


def error_coefficients(
    method: Method, reads: tuple[int, ...], powers: range, *, compact: bool = False
) -> list[Float[Array, " terms"]]:
    """For each power of `h`, its coefficients at every rank and every tree.

    `compact` merges the trees that a node-determined method cannot tell apart, which keeps the 2-norm. That
    is slow to set up, and repays itself in least squares.
    """
    merged = compact and method.secondary_weights is None and method.length > 1
    grammar, (_, main, secondary) = Grammar(reads, time=merged, taylor=not merged), tableau(method)
    sizes, phi = _sizes(grammar, powers[-1]), elementary_weights(method, grammar, powers[-1])

    def at(power: int, rank: int) -> Array:
        if rank > power:
            return secondary[rank - 1, rank - 1 - power, -1:] - 1 / factorial(power)
        relative = float(comb(power, rank)) * contract("ti,i->t", phi[power - rank], main[rank - 1, -1]) - 1
        return sizes[power - rank] / float(perm(power, rank)) * relative

    xp = namespace(method)
    return [xp.concatenate([at(power, k + 1) for k in range(method.length)]) for power in powers]


def norm(vector: Float[Array, " entries"]) -> Float[Array, ""]:
    """The 2-norm, with a zero gradient at zero."""
    xp = namespace(vector)
    square = xp.sum(vector**2)
    return xp.sqrt(xp.where(square == 0, 1.0, square)) * (square != 0)


def principal_error_norm(
    method: AnyMethod, n: int, reads: Iterable[int] | None = None, *, order: int | None = None
) -> Float[Array, ""]:
    """The 2-norm of the coefficients of `h^(p+1)` in the error of one step, where `p` is the order.

    There is one coefficient for each rank and each elementary differential of an autonomous problem, so at
    `n = 1` this is the usual norm of a Runge-Kutta method. It is differentiable in the method.

    Args:
        method: Any method.
        n: The order of the problem.
        reads: The ranks that `f` reads; by default all.
        order: `p`. By default it is computed, which cannot be done for a traced method.

    Raises:
        ValueError: If the coefficients need more than 200,000 trees.
    """
    fitted, ranks = at_length(method, n), ranks_read(reads, n)
    if order is None and is_traced(fitted):
        raise TypeError("The order of a traced method cannot be computed. Pass it as order=.")
    power = 1 + (accuracy.order(method, n, ranks) if order is None else positive_int(order, "order"))
    return norm(*error_coefficients(fitted, ranks, range(power, power + 1)))
