from itertools import combinations, permutations

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import jaxmork as jm
from jaxmork import analysis, methods
from tests.analysis.reference import random_method, seeds


def example():
    """Stage 0 feeds the system {1, 2} and stage 3, which feeds 4. Stage 5 is useless; 6 only estimates."""
    w = np.zeros((2, 8, 7))
    w[0, 1, 0] = w[0, 3, 0] = w[0, 4, 3] = w[0, 7, [2, 4]] = 1
    w[0, 1, 2], w[1, 2, 1], w[1, 4, 4] = 0.5, 0.5, 4
    return jm.Method(np.zeros(7), w, embedded_weights=np.eye(7)[[6, 6]])


def test_every_attribute_on_an_example():
    found = analysis.structure(example())
    assert found.kind == "implicit" and not (
        found.is_explicit or found.is_diagonally_implicit or found.is_sorted
    )
    assert found.blocks == ((0,), (1, 2), (3,), (4,), (5,), (6,))
    assert found.parallel_blocks == (((0,), (5,), (6,)), ((1, 2), (3,)), ((4,),))
    assert found.independent_sets == ((0, 1, 2, 3, 4), (5,), (6,))
    assert (found.implicit_stages, found.useless_stages, found.estimate_stages) == ((1, 2, 4), (5,), (6,))
    assert found.implicit_ranks == (set(), {1}, {2}, set(), {2}, set(), set())
    assert [found.predecessors(j) for j in (0, 2, 3, 7)] == [(), (0, 1, 2), (0,), (0, 1, 2, 3, 4)]
    assert found.digraph.sum() == 8 and found.digraph[4, 3] and found.closure({3, 5}) == (0, 3, 5)
    assert found.are_parallel({1, 2}, {3, 4}) and not found.are_parallel({1}, {3})
    assert not found.are_parallel({0}, {4}) and not found.are_parallel({5}, {5})
    assert found.are_independent({0, 3}, {5}) and not found.are_independent({1, 2}, {3})
    assert found.priorities(3) == {(0,): 7, (1, 2): 6, (3,): 4, (4,): 3, (5,): 1, (6,): 1}
    assert found.priorities()[(0,)] == 3 and "implicit" in repr(found)


def test_kinds():
    shuffled = analysis.structure(methods.RK4().permute([3, 2, 0, 1]))
    assert shuffled.is_explicit and not shuffled.is_sorted and shuffled.blocks == ((2,), (3,), (1,), (0,))
    assert analysis.structure(methods.MORK4()).is_sorted
    assert analysis.structure(methods.CrankNicolson()).kind == "diagonally implicit"
    assert analysis.structure(methods.GaussJacobi4()).blocks == ((0, 1),)
    assert analysis.structure(example(), 1).is_explicit
    assert jax.jit(lambda m: analysis.structure(m).is_explicit)(methods.RK4())


@given(seeds, st.sampled_from([0.15, 0.3]))
def test_against_brute_force(seed, density):
    method = random_method(seed, 1, 5, density)
    found, arcs = analysis.structure(method), np.asarray(method.weights)[0, :5] != 0
    for connection, parts in (("strong", found.blocks), ("weak", found.independent_sets)):
        labels = connected_components(arcs, connection=connection)[1]
        assert set(parts) == {tuple(np.flatnonzero(labels == label)) for label in labels}
    assert found.is_explicit == (not np.linalg.matrix_power(arcs, 5).any())

    def is_order(parts):
        return not any(arcs[np.ix_(early, late)].any() for early, late in combinations(parts, 2))

    orders = [parts for parts in permutations(found.blocks) if is_order(parts)]
    assert list(found.orders_of_computation()) == orders and found.is_order_of_computation(orders[-1])
    subsets = [set(c) for size in range(6) for c in combinations(range(5), size)]
    closed = [j for j in subsets if not arcs[np.ix_([*j], [*subsets[-1] - j])].any()]
    for stages in subsets[1:-1]:
        assert found.is_closed(stages) == (stages in closed)
        assert found.is_block(stages) == any(stages <= j and j - stages in closed for j in closed)  # II.2.31
        halves = [sorted(stages), sorted(subsets[-1] - stages)]
        assert found.is_order_of_computation(halves) == is_order(halves)
        assert found.is_explicit_partition(halves) == (is_order(halves) or is_order(halves[::-1]))
        assert len(list(found.orders_of_computation(halves))) == is_order(halves) + is_order(halves[::-1])

    def longest(block):
        cost = 4 * len(block) if arcs[np.ix_(block, block)].any() else 1
        users = [other for other in found.blocks if other != block and arcs[np.ix_(other, block)].any()]
        return cost + max(map(longest, users), default=0)

    assert found.priorities(4) == {block: longest(block) for block in found.blocks}


def test_step_bounds_from_their_formulas():
    def bounds(method, lipschitz):
        return [analysis.step_bound(method, 2, lipschitz, using=u) for u in ("weights", "blocks", "ranks")]

    # C is 2 for all the weights, 1/2 for block {1, 2} at ranks 1 and 2, and 2 for block {4} at rank 2.
    assert bounds(example(), 3) == pytest.approx([1 / 6, 1 / 6, 6**-0.5])
    assert bounds(example(), 1 / 8) == pytest.approx([2, 2, 2])
    assert bounds(methods.MORK4(), 4) == pytest.approx([1 / 4, np.inf, np.inf])
    assert bounds(example(), 0) == [np.inf] * 3


@given(seeds, st.integers(1, 3), st.sampled_from([0.1, 1, 30]))
def test_picard_iteration_contracts_below_the_bounds(seed, n, lipschitz):
    method, random = random_method(seed, n), np.random.default_rng(seed)
    bounds = [analysis.step_bound(method, n, lipschitz, using=u) for u in ("weights", "blocks", "ranks")]
    assert bounds == sorted(bounds)
    alpha = random.normal(size=n)
    alpha *= lipschitz / np.abs(alpha).sum() * min(bounds[-1], 10) ** np.arange(1, n + 1)
    iteration = np.eye(3) - analysis.resolvent(method, alpha, form="coefficients")
    assert np.abs(np.linalg.eigvals(iteration)).max() <= 1 + 1e-12


@given(seeds, st.permutations(range(5)))
def test_permutations_are_found(seed, p):
    method = random_method(seed, 2, 5)
    assert analysis.find_permutation(method, method.permute(p)) == tuple(p)
    assert analysis.find_permutation(method, method.permute(p).scale(1 + 1e-6)) is None


def test_permutations_between_stages_that_look_alike():
    def cycles(p):
        return jm.Method.from_butcher(np.eye(6)[p], np.ones(6))

    ring, other = cycles([1, 2, 3, 4, 5, 0]), cycles([2, 3, 5, 4, 0, 1])
    np.testing.assert_array_equal(ring.permute(analysis.find_permutation(ring, other)).weights, other.weights)
    assert analysis.find_permutation(ring, cycles([1, 2, 0, 4, 5, 3])) is None


def test_equivalence_depends_on_the_length():
    assert analysis.find_permutation(methods.MORK4(), methods.RK4(), 1) == (0, 1, 2, 3)
    assert analysis.find_permutation(methods.MORK4(), methods.RK4()) is None
    assert analysis.find_permutation(methods.MORK4(), methods.Heun()) is None


def test_bad_input():
    found = analysis.structure(methods.RK4())
    with pytest.raises(ValueError, match="each stage from 0 to 3 once"):
        found.is_explicit_partition([[0, 1], [3]])
    with pytest.raises(ValueError, match="distinct stages from 0 to 4"):
        found.is_block([-1])
    with pytest.raises(ValueError, match="using must be"):
        analysis.step_bound(methods.RK4(), 1, 1.0, using="stages")
    with pytest.raises(ValueError, match="lipschitz"):
        analysis.step_bound(methods.RK4(), 1, -1.0)
