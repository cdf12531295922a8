"""The trees that index the order conditions: counted, tabulated and listed.

A tree is one evaluation of `f` with a multiset of children. A child is time, a Taylor term of a rank that
`f` reads, or a subtree seen through such a rank. The order of a tree is 1 plus the costs of its children.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from math import factorial, perm, prod
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..tableau.method import positive_int
from .arguments import ranks_read

TREE_LIMIT = 200_000


class Child(NamedTuple):
    """Time is `Child(0, 1)`, Taylor term `l` of rank `k` is `Child(k, l)`, and a subtree has a `tree`."""

    rank: int
    cost: int
    tree: "Tree | None" = None

    @property
    def coefficient(self) -> Fraction:
        if self.tree is None:
            return Fraction(1, factorial(self.cost))
        return self.tree.coefficient / perm(self.cost, self.rank)

    def __str__(self) -> str:
        if self.tree is None:
            return f"y{self.rank}:{self.cost}" if self.rank else "t"
        return f"{self.rank}:{self.tree}"


@dataclass(frozen=True)
class Tree:
    """One term of the Taylor series of an evaluation of `f`.

    It prints as `f[...]` around its children: `t` is time, `yk:l` is Taylor term `l` of rank `k`, and `k:f`
    is a subtree seen through rank `k`.

    Attributes:
        children: Each has a `rank` (0 for time), a `cost`, and a `tree` if it is a subtree.
    """

    children: tuple[Child, ...] = ()

    @cached_property
    def order(self) -> int:
        """`ρ`: the lowest consistency that needs this tree's condition."""
        return 1 + sum(child.cost for child in self.children)

    @cached_property
    def coefficient(self) -> Fraction:
        """`c`: along the exact solution, the tree's elementary weight at time `θ` is `c θ^(ρ−1)`."""
        return prod((child.coefficient for child in self.children), start=Fraction(1))

    @cached_property
    def symmetry(self) -> int:
        """`σ`: the number of ways to swap equal children, at any depth."""
        return prod(
            factorial(times) * (1 if child.tree is None else child.tree.symmetry) ** times
            for child, times in Counter(self.children).items()
        )

    def __repr__(self) -> str:
        return f"f[{', '.join(map(str, self.children))}]" if self.children else "f"


class Grammar(NamedTuple):
    """Which children a tree may have."""

    reads: tuple[int, ...]
    time: bool
    taylor: bool

    def leaves(self, cost: int) -> list[Child]:
        """The children of this cost that are not subtrees."""
        time = [Child(0, 1)] if self.time and cost == 1 else []
        return time + [Child(k, cost) for k in self.reads if self.taylor and cost < k]

    def branches(self, cost: int) -> list[tuple[int, int]]:
        """The rank and the order of each kind of subtree that has this cost."""
        return [(k, cost - k + 1) for k in self.reads if k <= cost]


def grammar_for(n: int, reads: Iterable[int] | None, node_determined: bool, row_sums: bool) -> Grammar:
    """The fewest kinds of children that still give every condition."""
    ranks = ranks_read(reads, n)
    if row_sums and 1 not in ranks:
        raise ValueError("row_sums=True replaces time by a subtree through rank 1, so reads must hold 1.")
    return Grammar(ranks, time=not row_sums, taylor=not node_determined)


def counts(grammar: Grammar, order: int) -> list[int]:
    """The number of trees of orders 1 to `order`, by the Euler transform of the number of children."""
    trees, divisor_sums = [1], [0] * order
    for total in range(1, order):
        children = len(grammar.leaves(total)) + sum(trees[rho - 1] for _, rho in grammar.branches(total))
        for multiple in range(total, order, total):
            divisor_sums[multiple] += total * children
        trees.append(sum(divisor_sums[m] * trees[total - m] for m in range(1, total + 1)) // total)
    return trees[:order]


def check_size(grammar: Grammar, order: int) -> None:
    """Refuse a request for too many trees, before any is built."""
    counted = min(order, 200)  # Counting is quadratic in the order, and the message needs no more.
    total = sum(counts(grammar, counted))
    if total > TREE_LIMIT:
        raise ValueError(
            f"The conditions through order {order} need {'' if counted == order else 'more than '}{total:,} "
            f"trees, and the limit is {TREE_LIMIT:,}. Ask for a lower order, or pass only the ranks that f "
            "reads. order() and consistency() do not list trees, and have no such limit."
        )


class Level(NamedTuple):
    """The trees of one order. Each is an earlier tree, its `base`, with one more `child`.

    Trees are numbered by order and children by cost: first the leaves, then the branches.
    """

    base: Int[np.ndarray, " trees"]
    child: Int[np.ndarray, " trees"]
    repeats: Int[np.ndarray, " trees"]
    coefficient: Float[np.ndarray, " trees"]
    symmetry: Float[np.ndarray, " trees"]


def _child_constants(grammar: Grammar, levels: list[Level], cost: int) -> Float[np.ndarray, "2 children"]:
    leaves = np.tile([[1 / factorial(cost)], [1.0]], len(grammar.leaves(cost)))
    branches = [
        np.stack([levels[rho - 1].coefficient / perm(cost, k), levels[rho - 1].symmetry])
        for k, rho in grammar.branches(cost)
    ]
    return np.concatenate([leaves, *branches], axis=1)


@lru_cache(maxsize=32)
def tree_levels(grammar: Grammar, order: int) -> tuple[Level, ...]:
    """The trees of orders 1 to `order`, as arrays."""
    check_size(grammar, order)
    levels = [Level(np.array([-1]), np.array([-1]), np.array([0]), np.ones(1), np.ones(1))]
    children: list[np.ndarray] = []
    for rho in range(2, order + 1):
        children.append(_child_constants(grammar, levels, rho - 1))
        first_tree = np.cumsum([0] + [len(level.base) for level in levels])
        first_child = np.cumsum([0] + [group.shape[1] for group in children])
        parts = []
        for cost, (coefficient, symmetry) in enumerate(children, start=1):
            bases, numbers = levels[rho - cost - 1], np.arange(first_child[cost - 1], first_child[cost])
            # Children are added in increasing number, so each multiset is built once.
            b, c = np.nonzero(bases.child[:, None] <= numbers)
            repeats = np.where(bases.child[b] == numbers[c], bases.repeats[b] + 1, 1)
            constants = bases.coefficient[b] * coefficient[c], bases.symmetry[b] * symmetry[c] * repeats
            parts.append((first_tree[rho - cost - 1] + b, numbers[c], repeats, *constants))
        levels.append(Level(*map(np.concatenate, zip(*parts, strict=True))))
    return tuple(levels[:order])


def forest(grammar: Grammar, order: int) -> list[list[Tree]]:
    """The trees of `tree_levels`, as objects, grouped by order."""
    grouped, trees, children = [[Tree()]], [Tree()], []
    for cost, level in enumerate(tree_levels(grammar, order)[1:], start=1):
        children += grammar.leaves(cost)
        children += [Child(k, cost, tree) for k, rho in grammar.branches(cost) for tree in grouped[rho - 1]]
        pairs = zip(level.base.tolist(), level.child.tolist(), strict=True)
        grouped.append([Tree((*trees[base].children, children[child])) for base, child in pairs])
        trees += grouped[-1]
    return grouped[:order]


def count_trees(
    n: int,
    order: int,
    reads: Iterable[int] | None = None,
    *,
    node_determined: bool = True,
    row_sums: bool = False,
) -> list[int]:
    """The number of trees of each order from 1 to `order`. No tree is built, so there is no limit.

    Args:
        n: The order of the problem.
        order: The highest order of a tree.
        reads: The ranks that `f` reads; by default all.
        node_determined: If false, include the trees that general secondary weights need.
        row_sums: Assume that the rows of the rank 1 weights sum to the nodes. At `n = 1` this leaves
            Butcher's trees.
    """
    return counts(grammar_for(n, reads, node_determined, row_sums), positive_int(order, "order"))


def list_trees(
    n: int,
    order: int,
    reads: Iterable[int] | None = None,
    *,
    node_determined: bool = True,
    row_sums: bool = False,
) -> list[Tree]:
    """The trees of orders 1 to `order`, lowest first. The arguments are those of `count_trees`.

    Raises:
        ValueError: If there are more than 200,000.
    """
    grammar = grammar_for(n, reads, node_determined, row_sums)
    return [tree for group in forest(grammar, positive_int(order, "order")) for tree in group]
