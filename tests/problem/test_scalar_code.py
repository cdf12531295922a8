"""Regrouped scalar code and its Jacobian, against JAX running and differentiating the code as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmork.problem import scalar_code
from jaxmork.problem.field import trace
from jaxmork.tracing.sums import Sums

OPERATIONS = [
    lambda a, b, c: a + b - c,
    lambda a, b, c: c - (a - 2.5 * b),
    lambda a, b, c: -a * b * 1.0 * c,
    lambda a, b, c: a * a - a**2 + b,
    lambda a, b, c: a / (2 + b * b),
    lambda a, b, c: jnp.power(1 + a * a, jnp.sin(b)),
    lambda a, b, c: jnp.where(a > b, jnp.sqrt(abs(a - b) + (a <= b)), c),
    lambda a, b, c: jnp.maximum(a, 0.3) * jax.lax.stop_gradient(b),
    lambda a, b, c: jnp.tanh(jnp.array([a, b, 1.0, c])[np.array([3, 0, -1])]).sum(),
    lambda a, b, c: jnp.array([a, b]) @ jnp.array([c, 0.0]) + jnp.array([a, b, c]).prod(),
    lambda a, b, c: jnp.zeros(3).at[np.array([1, 1, 7])].add(jnp.array([a, b, c])).at[0].set(c)[1] + 0 - c,
]


def traced(function, p, y):
    """`function(t, y, p)` as a field, with `p` as its only real constant."""
    return trace(lambda t, y: (function(t, y[0][0], p),), jnp.zeros(()), ((y,),))


@pytest.fixture(autouse=True, scope="module")
def always_regrouped():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scalar_code, "LONG", 0)
        patch.setattr(scalar_code, "PER_GROUP", 0)
        yield


def regrouped(function, held=False):
    def run(t, y, p):
        field = scalar_code.with_groups(traced(function, p, y), ((y,),), False)
        assert field.regrouped
        return field.holding(False, [held] * len(field.constants))(t, ((y,),))[0]

    return run


def jacobian(function, t, y, p):
    field, d = traced(function, p, y), len(y)
    found = scalar_code.slopes(field, ((y,),), 4096)
    rows, columns = found.pattern
    return jnp.zeros((d, d)).at[rows, columns].set(found.at(field, rows, columns)(field, t, ((y,),))[1])


@settings(max_examples=3)
@given(st.integers(0, 999))
def test_random_code_keeps_its_values_and_derivatives(seed):
    def function(t, y, p):
        rng, values = np.random.default_rng(seed), [t, *y, *p]
        for k in rng.permutation(len(OPERATIONS)):
            values.append(OPERATIONS[k](*(values[i] for i in rng.integers(len(values), size=3))))
        return jnp.array([sum(values), values[-1], values[-2], y[0], 0.0])

    inputs = 0.7, *np.random.default_rng(seed).uniform(-1, 1, (2, 5))
    expected = jax.jit(lambda *x: (function(*x), jax.jacfwd(function, (0, 1, 2))(*x)))(*inputs)
    found = jax.jit(lambda *x: (regrouped(function)(*x), jax.jacrev(regrouped(function), (0, 1, 2))(*x)))(
        *inputs
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-11, 1e-13), found, expected)
    np.testing.assert_allclose(
        jax.jit(jacobian, static_argnums=0)(function, *inputs), expected[1][1], 1e-11, 1e-13
    )


def test_an_unknown_operation_is_run_whole_and_only_the_state_must_not_enter_it():
    def forced(t, y, p):
        return jnp.array([y[0] * jnp.sort(p * t)[0], y[1] + jnp.interp(t, jnp.arange(3.0), p) * y[0]])

    def sorting(t, y, p):
        return jnp.sort(jnp.array([y[0] * p[0], y[1]])) * y[0]

    inputs = jnp.array(0.4), jnp.array([2.0, 3.0]), jnp.array([5.0, -1.0, 2.0])
    for function in (forced, sorting):
        np.testing.assert_allclose(jax.jit(regrouped(function))(*inputs), function(*inputs), 1e-14)
    np.testing.assert_allclose(jacobian(forced, *inputs), [[-0.4, 0], [2.6, 1]], 1e-14)
    assert scalar_code.slopes(traced(sorting, inputs[2], inputs[1]), ((inputs[1],),), 4096) is None


def test_brackets_the_sign_of_zero_and_nan_stay_where_they_were():
    def function(t, y, p):
        return jnp.array([y[1] + (y[0] - p[0]) + y[1], 1 / -y[2], 1 / (0 - y[2]), y[3] + y[1] + t + t + t])

    found = jax.jit(regrouped(function))(0.0, jnp.array([1e20, 1, 0, np.nan]), jnp.array([1e20]))
    np.testing.assert_array_equal(found, [2, -np.inf, np.inf, np.nan])


def test_an_infinite_slope_in_what_is_held_stays_out_of_the_derivatives():
    def function(t, y, p):
        return jnp.array([jnp.sqrt(y[0]) + jnp.sqrt(p[0]) + jnp.sqrt(t), y[1] ** p[1] + y[0] ** y[0]])

    y, p = jnp.array([1.0, -3.0]), jnp.array([0.0, 2.0])
    found = jax.jit(jax.jacfwd(regrouped(function, held=True), 1))(0.0, y, p)
    np.testing.assert_allclose(found, [[0.5, 0], [1, -6]])


def test_an_infinite_limit_has_a_finite_derivative():
    def function(t, y, p):
        return jnp.array([jnp.minimum(y[0], 2 * p[0]) * p[1], y[1] + p[1] * p[1] * p[1]])

    found = jax.jit(jax.jacfwd(regrouped(function), 2))(0.0, jnp.array([3.0, 1.0]), jnp.array([np.inf, 2.0]))
    np.testing.assert_allclose(found, [[0, 3], [0, 12]])


def test_a_dense_row_and_column_cost_only_their_entries():
    def function(t, y, p):
        return jnp.concatenate([(p * y * y).sum()[None], -y[0] * y[1:]])

    y = jnp.linspace(1, 2, 300)
    assert scalar_code.slopes(traced(function, y, y), ((y,),), 4096).work < 12 * len(y)
    np.testing.assert_allclose(jacobian(function, 0.0, y, y), jax.jacfwd(function, 1)(0.0, y, y), 1e-14)


@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([2, 30]))
def test_sums_are_a_product_with_a_matrix(seed, batch):
    rng = np.random.default_rng(seed)
    rows = np.minimum(rng.geometric(0.1, 600), 39)
    sums = Sums(rows, rng.integers(25, size=600), rng.choice([1, -1, 0.3], 600), (40, 25))
    matrix, x, bar = np.zeros((40, 25)), rng.normal(size=(batch, 25)), rng.normal(size=(batch, 40))
    np.add.at(matrix, (sums.rows, sums.columns), sums.weights)
    found, pulled = jax.jit(lambda x: (jax.vmap(sums)(x), jax.vjp(jax.vmap(sums), x)[1](bar)[0]))(x)
    assert len(sums.passes) > 1
    np.testing.assert_allclose(found, x @ matrix.T, atol=1e-12)
    np.testing.assert_allclose(pulled, bar @ matrix, atol=1e-12)
