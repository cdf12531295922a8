"""The factorisation by tables, against NumPy's dense solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmork.linear import markowitz, tables


def system(seed, n, density, is_complex=False):
    rng = np.random.default_rng(seed)
    mask = (rng.random((n, n)) < density) | np.eye(n, dtype=bool)
    values = rng.normal(size=(n + 1, n)) + (1j * rng.normal(size=(n + 1, n)) if is_complex else 0)
    matrix, (rows, columns) = mask * values[:n] + n * np.eye(n), mask.nonzero()
    return markowitz.Search(rows, columns, n).within(np.inf), matrix, matrix[rows, columns], values[n]


@settings(max_examples=8)
@given(st.integers(0, 99), st.integers(1, 30), st.sampled_from([0, 0.05, 0.2, 1]), st.booleans())
def test_both_forms_solve_a_system_and_its_transpose(seed, n, density, is_complex):
    plan, matrix, values, b = system(seed, n, density, is_complex)

    @jax.jit
    def solutions(values, b):
        factors, others = tables.factorise(plan, values), tables._factorise_in_waves(values, tables=plan)
        in_waves = [tables._solve_in_waves(others, b, tables=plan, transposed=flag) for flag in (False, True)]
        transposed = jax.linear_transpose(lambda b: tables.solve(plan, factors, b), b)(b)[0]
        return [tables.solve(plan, factors, b), transposed, *in_waves]

    expected = [np.linalg.solve(matrix, b), np.linalg.solve(matrix.T, b)]
    np.testing.assert_allclose(solutions(values, b), expected * 2, atol=1e-12)


@pytest.mark.parametrize("in_waves", [False, True])
def test_matrices_and_vectors_can_each_be_batched(in_waves):
    plan, matrix, values, _ = system(0, 9, 0.3)
    scales, vectors = np.array([1.0, -2.0, 3.0]), np.random.default_rng(1).normal(size=(2, 9))
    if in_waves:
        factors = tables._factorise_in_waves(jnp.outer(values, scales)[:, None], tables=plan)
        b = jnp.broadcast_to(vectors.T[..., None], (9, 2, 3))
        found = tables._solve_in_waves(factors, b, tables=plan, transposed=False).T
    else:
        inner = jax.vmap(lambda v, b: tables.solve(plan, tables.factorise(plan, v), b), (None, 0))
        found = jax.vmap(inner, (0, None))(np.outer(scales, values), vectors)
    np.testing.assert_allclose(
        found, np.linalg.solve(matrix, vectors.T).T / scales[:, None, None], atol=1e-13
    )


def test_a_hub_goes_last_and_makes_no_fill():
    n, spokes = 50, np.arange(1, 50)
    rows, columns = np.r_[:n, 0 * spokes, spokes], np.r_[:n, spokes, 0 * spokes]
    search = markowitz.Search(rows, columns, n)
    assert search.within(n - 2) is None
    assert search.within(n - 1).size == len(rows)


def test_a_pivot_of_zero_still_gives_an_approximate_inverse():
    matrix, b = np.array([[0.0, 2.0], [3.0, 0.0]]), np.array([1.0, 2.0])
    plan = markowitz.Search(*np.ones((2, 2)).nonzero(), 2).within(np.inf)
    found = tables.solve(plan, tables.factorise(plan, jnp.ravel(matrix)), jnp.asarray(b))
    np.testing.assert_allclose(matrix @ found, b, rtol=1e-6)
