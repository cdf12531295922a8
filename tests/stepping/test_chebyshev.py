"""Chebyshev's iteration and its products, against dense algebra in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmork.linear.products import Pattern
from jaxmork.stepping.implicit.chebyshev import ACCURACY, Chebyshev

N = 60
EIGENVALUES = 0.275 + 0j, 0.163 + 0.185j
RIGHT = np.roll(np.eye(N), 1, 1)
LAPLACIAN, DIFFERENCE = RIGHT + RIGHT.T - 2 * np.eye(N), RIGHT - RIGHT.T
RNG = np.random.default_rng(0)


def prepared(matrices, h, most=500):
    places = sum(map(abs, matrices.values()), np.eye(N)).nonzero()
    iteration = Chebyshev(Pattern(*places, N), most)
    entries, h = {rank: jnp.asarray(J[places]) for rank, J in matrices.items()}, jnp.array(h)
    fit = jax.jit(iteration.fit, static_argnums=1)(entries, EIGENVALUES, h)
    return fit, iteration.solves(entries, fit, EIGENVALUES, h, [jnp.negative] * 2)


def system(matrices, z):
    return np.eye(N) - sum((z if z.imag else z.real) ** rank * J for rank, J in matrices.items())


@settings(max_examples=8)
@given(st.integers(1, 40), st.integers(0, 10**6), st.booleans())
def test_a_product_and_its_transpose_match_the_dense_ones(n, seed, banded):
    rng = np.random.default_rng(seed)
    offsets = (np.arange(n) - np.arange(n)[:, None]) % n
    kept = np.isin(offsets, rng.integers(n, size=3)) if banded else rng.random((n, n)) < 1.5 / n
    matrix, x = rng.normal(size=(n, n)) * (kept | (offsets == 0)), jnp.asarray(rng.normal(size=n))
    pattern, entries = Pattern(*matrix.nonzero(), n), jnp.asarray(matrix[matrix.nonzero()])
    found = jax.jit(lambda: [p.product(entries)(x) for p in (pattern, pattern.transposed)])()
    assert pattern.is_banded or not banded
    np.testing.assert_allclose(found, [matrix @ x, matrix.T @ x], atol=1e-13)


@pytest.mark.parametrize(
    ("matrices", "h"),
    [
        ({1: 300 * LAPLACIAN}, 0.5),
        ({1: -300 * LAPLACIAN}, -0.5),
        ({1: 300 * LAPLACIAN + np.eye(N)}, 0.5),
        ({1: 300 * LAPLACIAN - np.diag(1e5 * (np.arange(N) == 7))}, 0.5),
        ({1: 0 * LAPLACIAN}, 1e-300),
        ({2: 300 * LAPLACIAN}, -0.5),
        ({1: 30 * LAPLACIAN, 2: 300 * LAPLACIAN}, 0.5),
    ],
    ids=["heat", "backwards", "growth", "one stiff cell", "nothing", "wave", "damped wave"],
)
def test_every_eigenvector_is_solved_for_to_the_accuracy(matrices, h):
    fit, solves = prepared(matrices, h)
    assert fit.serves
    for solve, eigenvalue in zip(solves, EIGENVALUES, strict=True):
        error = jax.jit(jax.vmap(solve, 1, 1))(system(matrices, h * eigenvalue)) - np.eye(N)
        assert np.linalg.norm(error, 2) < 1.1 * ACCURACY


def test_the_units_of_the_variables_hardly_raise_the_degree():
    units = 10.0 ** RNG.integers(-6, 6, N)
    plain, scaled = (prepared({1: 300 * LAPLACIAN * u / u[:, None]}, 0.5)[0] for u in (units**0, units))
    assert scaled.serves and plain.degree <= scaled.degree <= 2 * plain.degree


def test_the_transpose_is_that_of_the_polynomial():
    solve = prepared({1: 300 * LAPLACIAN + 5 * DIFFERENCE}, 0.5)[1][1]
    x, y = RNG.normal(size=(2, N)) + 1j * RNG.normal(size=(2, N))
    np.testing.assert_allclose(y @ solve(x), jax.linear_transpose(solve, x)(y)[0] @ x, 1e-11)


@pytest.mark.parametrize(
    ("matrix", "most"),
    [
        (300 * LAPLACIAN, 20),
        (300 * LAPLACIAN + 100 * DIFFERENCE, 500),
        (300 * LAPLACIAN + np.diag(400.0 * (np.arange(N) == 7)), 500),
        (1e307 * LAPLACIAN, 500),
    ],
    ids=["too stiff", "advection", "one unstable cell", "overflow"],
)
def test_the_direct_solve_takes_over(matrix, most):
    fit, solves = prepared({1: matrix}, 0.5, most)
    assert not fit.serves
    np.testing.assert_array_equal(solves[0](jnp.ones(N)), -1)
