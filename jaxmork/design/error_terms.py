"""The coefficients of the error of one step, as vectors that least squares can work on."""

from collections import defaultdict
from functools import lru_cache
from math import comb, factorial, perm
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.arguments import tableau
from ..analysis.conditions import elementary_weights
from ..analysis.trees import Grammar, Tree, forest
from ..tableau.method import Method


def _shape(tree: Tree) -> tuple[int, Any]:
    """What a node-determined method sees of a tree: Taylor terms are only powers of time."""
    branches = sorted((child.rank, _shape(child.tree)) for child in tree.children if child.tree is not None)
    return tree.order, tuple(branches)


@lru_cache(maxsize=16)
def _sizes(grammar: Grammar, order: int) -> list[Float[np.ndarray, " trees"]]:
    """`c / σ` for each tree; for one that stands for several autonomous trees, the 2-norm of theirs."""
    autonomous = forest(Grammar(grammar.reads, time=False, taylor=True), order)
    if grammar.taylor:
        return [np.array([float(tree.coefficient / tree.symmetry) for tree in trees]) for trees in autonomous]
    squares: defaultdict[Any, float] = defaultdict(float)
    for tree in (tree for trees in autonomous for tree in trees):
        squares[_shape(tree)] += float(tree.coefficient / tree.symmetry) ** 2
    return [np.sqrt([squares[_shape(tree)] for tree in trees]) for trees in forest(grammar, order)]


def error_coefficients(method: Method, reads: tuple[int, ...], powers: range) -> list[Float[Array, " terms"]]:
    """For each power of `h`, a vector with the 2-norm of its coefficients at every rank and every tree."""
    general = method.secondary_weights is not None or method.length == 1
    grammar, (_, main, secondary) = Grammar(reads, time=not general, taylor=general), tableau(method)
    sizes, phi = _sizes(grammar, powers[-1]), elementary_weights(method, grammar, powers[-1])

    def at(power: int, rank: int) -> Array:
        if rank > power:
            return secondary[rank - 1, rank - 1 - power, -1:] - 1 / factorial(power)
        relative = float(comb(power, rank)) * phi[power - rank] @ main[rank - 1, -1] - 1
        return sizes[power - rank] / float(perm(power, rank)) * relative

    return [jnp.concatenate([at(power, k + 1) for k in range(method.length)]) for power in powers]
