"""The order conditions as the paper prints them in Appendix B, against the generated ones."""

from itertools import product
from math import factorial

import numpy as np
import pytest

import jaxmork as jm
from jaxmork import analysis


def printed(t, w, xi, with_times):
    """For each order v, the pairs (u, m) of its conditions Σ w[N,j] u = ξ^(N+v-1) m N! / (v-1+N)!."""
    one, n = np.ones_like(t), len(w)
    a, c = w[0], w[0] @ one
    second = [(t, 1), (c, 1)]
    third = [(t**2, 2), (t * c, 2), (a @ t, 1), (a @ c, 1), (c**2, 2)]
    fourth = [(t**3, 6), (a @ t**2, 2), (t * (a @ t), 3), (t**2 * c, 6), (a @ a @ t, 1), (a @ (t * c), 2)]
    fourth += [(t * (a @ c), 3), (c * (a @ t), 3), (t * c**2, 6), (a @ a @ c, 1), (a @ c**2, 2), (c**3, 6)]
    fourth += [(c * (a @ c), 3)]
    if n > 1:
        b, d = w[1], w[1] @ one
        third += [(d, 2)]
        fourth += [(b @ t, 2), (c * d, 6), (b @ c, 2), (a @ d, 2), (t * d, 6)]
    if n > 2:
        fourth += [(w[2] @ one, 6)]
    for x, y, z in product(xi[1:] if with_times else [], repeat=3):
        second += [(x, 1)]
        third += [(t * x, 2), (x * y, 2), (x * c, 2), (a @ x, 1)]
        fourth += [
            (t**2 * x, 6),
            (t * x * y, 6),
            (t * x * c, 6),
            (x * y * z, 6),
            (x * y * c, 6),
            (x * c**2, 6),
        ]
        fourth += [(x * d, 6), (t * (a @ x), 3), (x * (a @ t), 3), (x * (a @ y), 3), (x * (a @ c), 3)]
        fourth += [(c * (a @ x), 3), (b @ x, 2), (a @ (x * c), 2), (a @ (t * x), 2), (a @ (x * y), 2)]
        fourth += [(a @ a @ x, 1)]
    return [[(one, 1)], second, third, fourth]


def assert_same_set(first, second):
    distances = np.abs(np.subtract.outer(first, second))
    assert distances.min(axis=0).max() < 1e-11 and distances.min(axis=1).max() < 1e-11


@pytest.mark.parametrize("node_determined", [True, False])
@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_the_same_conditions_at_every_stage_and_rank(n, node_determined):
    random, s = np.random.default_rng(n), 4
    nodes, w = random.uniform(size=s), random.uniform(-1, 1, size=(n, s + 1, s))
    xi = np.tile(np.append(nodes, 1), (n, 1)) if node_determined else random.uniform(size=(n, s + 1))
    xi[0] = w[0].sum(axis=1)
    secondary = [[(K <= N) * xi[N] ** abs(N - K) / factorial(abs(N - K)) for K in range(n)] for N in range(n)]
    method = jm.Method(nodes, w, None if node_determined else secondary)
    typed = printed(nodes, w[:, :s], xi[:, :s], with_times=not node_determined)
    if node_determined:
        assert [len(level) for level in typed] == analysis.count_trees(n, 4)
    trees = analysis.list_trees(n, 4, node_determined=node_determined)
    for j, N in product(range(s + 1), range(1, n + 1)):
        expected = [
            w[N - 1, j] @ u / (m * factorial(N) / factorial(k + N)) - xi[N - 1, j] ** (N + k)
            for k, level in enumerate(typed)
            for u, m in level
        ]
        wanted = [4 if rank == N else -rank for rank in range(1, n + 1)]
        generated = analysis.consistency_residuals(method, wanted, stage=j)
        assert_same_set(generated[: len(trees)], expected)
        np.testing.assert_allclose(generated[len(trees) :], 0, atol=1e-14)
        if j == 1:
            one_by_one = [analysis.Condition(tree, N).residual(method, j) for tree in trees]
            np.testing.assert_allclose(one_by_one, generated[: len(trees)], atol=1e-11)
