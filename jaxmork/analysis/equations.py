"""Order conditions one by one, to read and to print, in the notation of the paper's Appendix B."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from math import comb, factorial, prod
from typing import Any

from jaxtyping import Array, Float

from ..tableau.arrays import namespace, positive_int
from ..tableau.infinite import AnyMethod, at_length
from .accuracy import approximation_times
from .arguments import contract, row_index, tableau
from .trees import Child, Tree, list_trees

INDICES = "iklmpqruvxz"


def _index(depth: int) -> str:
    return INDICES[depth] if depth < len(INDICES) else f"i{depth}"


def _factor(child: Child, times: int, depth: int) -> str:
    index = _index(depth)
    if child.tree is not None:
        text = f"({_sum(child.tree, child.rank, index, depth + 1)})"
    else:
        text = f"w̃[{child.rank},{child.rank - child.cost},{index}]" if child.rank else f"τ[{index}]"
    return text if times == 1 else f"{text}^{times}"


def _sum(tree: Tree, rank: int, row: str, depth: int) -> str:
    factors = [_factor(child, times, depth) for child, times in Counter(tree.children).items()]
    return " ".join([f"Σ_{_index(depth)} w[{rank},{row},{_index(depth)}]", *factors])


def _factorials(tree: Tree) -> int:
    return prod(factorial(rank) * _factorials(below) for rank, _, below in tree.children if below is not None)


def _highest_rank(tree: Tree) -> int:
    ranks = [max(rank, 1 if below is None else _highest_rank(below)) for rank, _, below in tree.children]
    return max(ranks, default=1)


def _summand(tree: Tree, nodes: Any, main: Any, secondary: Any) -> Any:
    product = namespace(nodes).ones_like(nodes)
    for rank, cost, below in tree.children:
        if below is not None:
            product = product * contract(
                "ji,i->j", main[rank - 1, :-1], _summand(below, nodes, main, secondary)
            )
        else:
            product = product * (secondary[rank - 1, rank - 1 - cost, :-1] if rank else nodes)
    return product


@dataclass(frozen=True)
class Condition:
    """The condition that a tree puts on the weights of one rank. `str` gives its formula for the result.

    A row has consistency `v` at that rank if its secondary weights are Taylor's, and it meets the conditions
    of all the trees in `list_trees(n, v)`.

    Attributes:
        tree: The tree.
        rank: `N`.
    """

    tree: Tree
    rank: int

    def __post_init__(self) -> None:
        positive_int(self.rank, "rank")

    @property
    def power(self) -> int:
        """The power of `h` in this term of the error, and of `ξ` on the right-hand side."""
        return self.tree.order - 1 + self.rank

    @property
    def value(self) -> Fraction:
        """The right-hand side at `ξ = 1`."""
        return self.tree.coefficient * _factorials(self.tree) / comb(self.power, self.rank)

    def formula(self, stage: int | str | None = None) -> str:
        """The equation for a stage, given by its number or a letter. By default for the result, row `s`."""
        if stage is None:
            return f"{_sum(self.tree, self.rank, 's', 0)} = {self.value}"
        time = f"ξ[{stage},{self.rank}]" + ("" if self.power == 1 else f"^{self.power}")
        right = time if self.value == 1 else f"{self.value} {time}"
        return f"{_sum(self.tree, self.rank, str(stage), 0)} = {right}"

    def residual(self, method: AnyMethod, stage: int | None = None) -> Float[Array, ""]:
        """The left-hand side of `formula(stage)` minus its right-hand side, divided by `value`."""
        n = max(self.rank, _highest_rank(self.tree))
        nodes, main, secondary = tableau(at_length(method, n))
        row = row_index(stage, len(nodes))
        time = 1.0 if stage is None else approximation_times(method, n)[row, self.rank - 1]
        left = (main[self.rank - 1, row] * _summand(self.tree, nodes, main, secondary)).sum()
        return left / float(self.value) - time**self.power

    def __str__(self) -> str:
        return self.formula()


def order_conditions(
    n: int,
    order: int,
    reads: Iterable[int] | None = None,
    *,
    node_determined: bool = True,
    row_sums: bool = False,
) -> list[Condition]:
    """The conditions on the main weights for an order over a fixed interval, rank 1 first.

    The arguments and the limit are those of `list_trees`.
    """
    trees = list_trees(n, order, reads, node_determined=node_determined, row_sums=row_sums)
    return [
        Condition(tree, rank) for rank in range(1, n + 1) for tree in trees if tree.order - 1 + rank <= order
    ]
