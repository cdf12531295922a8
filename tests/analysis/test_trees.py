from collections import Counter
from fractions import Fraction
from math import factorial

import pytest

import jaxmork as jm
from jaxmork import analysis

COUNTS = [
    ({1}, {}, [1, 2, 5, 13, 37, 108]),
    ({1}, {"node_determined": False}, [1, 2, 5, 13, 37, 108]),
    ({1}, {"row_sums": True}, [1, 1, 2, 4, 9, 20, 48, 115, 286, 719]),
    ({1, 2}, {}, [1, 2, 6, 18, 60, 204]),
    ({1, 2}, {"node_determined": False}, [1, 3, 10, 35, 133]),
    ({1, 2, 3}, {}, [1, 2, 6, 19, 65, 228]),
    ({1, 2, 3}, {"node_determined": False}, [1, 4, 16, 65, 285]),
    ({2}, {}, [1, 1, 2, 3, 6, 10, 20, 36]),
    ({3}, {}, [1, 1, 1, 2, 3, 4, 7, 11]),
    ({4}, {}, [1, 1, 1, 1, 2, 3, 4, 5]),
]


@pytest.mark.parametrize(("reads", "options", "expected"), COUNTS)
def test_counted_and_listed_trees_have_the_known_numbers(reads, options, expected):
    assert analysis.count_trees(max(reads), len(expected), reads, **options) == expected
    trees = analysis.list_trees(max(reads), len(expected), reads, **options)
    assert list(Counter(tree.order for tree in trees).values()) == expected
    assert len(set(trees)) == len(trees)


def test_symmetries_and_coefficients_count_labelled_trees():
    trees = analysis.list_trees(1, 8, row_sums=True)
    for order in range(1, 9):
        level = [tree for tree in trees if tree.order == order]
        assert sum(Fraction(factorial(order), tree.symmetry) for tree in level) == order ** (
            order - 1
        )  # Cayley
        assert sum(tree.coefficient / tree.symmetry for tree in level) == 1  # (ρ - 1)! increasing labellings


def test_trees_and_conditions_print():
    assert str(analysis.list_trees(2, 3, {2}, node_determined=False)) == (
        "[f, f[t], f[y2:1], f[t, t], f[t, y2:1], f[y2:1, y2:1], f[2:f]]"
    )
    conditions = analysis.order_conditions(2, 3, {2})
    assert [str(condition) for condition in conditions] == [
        "Σ_i w[1,s,i] = 1",
        "Σ_i w[1,s,i] τ[i] = 1/2",
        "Σ_i w[1,s,i] τ[i]^2 = 1/3",
        "Σ_i w[1,s,i] (Σ_k w[2,i,k]) = 1/3",
        "Σ_i w[2,s,i] = 1",
        "Σ_i w[2,s,i] τ[i] = 1/3",
    ]
    assert conditions[-1].formula("j") == "Σ_i w[2,j,i] τ[i] = 1/3 ξ[j,2]^3"


@pytest.mark.parametrize(
    "ask",
    [
        lambda: analysis.list_trees(3, 30),
        lambda: analysis.order_conditions(3, 30),
        lambda: analysis.residuals(jm.methods.MORK4(), 3, 30),
    ],
)
def test_too_many_trees_are_refused_with_their_count(ask):
    # More than 10^16 trees: building even a part of them would never return.
    with pytest.raises(ValueError, match=f"{sum(analysis.count_trees(3, 30)):,} trees.*200,000"):
        ask()


def test_an_absurd_order_is_refused_too():
    with pytest.raises(ValueError, match="more than"):
        analysis.list_trees(2, 10**9)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((2, 3, {3}), {}, ValueError, "ranks 1 to 2"),
        ((2, 3, {0}), {}, ValueError, "positive integer"),
        ((2, 3, 2), {}, TypeError, "set of ranks"),
        ((2, 0), {}, ValueError, "order must be"),
        ((2, 3, {2}), {"row_sums": True}, ValueError, "must hold 1"),
    ],
)
def test_bad_arguments(arguments, options, error, message):
    with pytest.raises(error, match=message):
        analysis.list_trees(*arguments, **options)
