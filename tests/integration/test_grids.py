"""Grids, where Chebyshev's iteration stands in for the factorisation, against closed forms."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmork as jm
from jaxmork.linear import fronts
from jaxmork.stepping.implicit import planning

SIDE = 18
START = 1 + np.random.default_rng(0).random((SIDE, SIDE))
WAVES = 2 * np.pi * np.mgrid[:SIDE, :SIDE] / SIDE
DECAY = 2 * (np.cos(WAVES) - 1).sum(0)
SOLVE = {"method": "stiff", "rtol": 1e-6, "atol": 1e-8, "max_steps": 400}


def laplacian(u):
    return sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1)) - 4 * u


def transport(t, u, p):
    return p[0] * laplacian(u) + p[1] * (jnp.roll(u, 1, 0) - jnp.roll(u, -1, 0))


def by_modes(factors):
    return jnp.fft.ifft2(factors * np.fft.fft2(START)).real


def exact(p):
    return by_modes(jnp.exp(p[0] * DECAY - 2j * p[1] * np.sin(WAVES[0])))


def solved(p):
    return jm.solve(transport, (0.0, 1.0), START, p, **SOLVE).y


@pytest.fixture
def no_factors(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(fronts, "MOST_ENTRIES", 1000)
    monkeypatch.setattr(planning, "LARGEST_TABLES", 0)
    yield
    jax.clear_caches()


def test_one_program_iterates_or_factorises_as_the_problem_asks(caplog):
    with caplog.at_level(logging.INFO, "jaxmork"):
        program = jax.jit(lambda p: jm.solve(transport, (0.0, 1.0), START, p, **SOLVE))
        cases = np.array([[20.0, 0], [1e9, 0], [30, 30]])
        solutions = list(map(program, cases))
    assert "Chebyshev's iteration stands in" in caplog.text
    for p, sol in zip(cases, solutions, strict=True):
        np.testing.assert_allclose(sol.y, exact(p), 1e-5)
        assert sol.stats["num_steps"] < 250 and sol.stats["num_rejected_steps"] < 10
    np.testing.assert_allclose(solutions[0].y.sum(), START.sum(), 1e-13)


@pytest.mark.slow
def test_a_batch_of_gradients_whose_members_go_different_ways():
    cases, weights = np.array([[5.0, 0.3], [3, 8]]), np.sin(WAVES[0] + 1)
    found, expected = (
        jax.jit(jax.vmap(jax.grad(lambda p, y=y: (weights * y(p)).sum())))(cases) for y in (solved, exact)
    )
    np.testing.assert_allclose(found, expected, 1e-4)


@pytest.mark.slow
def test_a_grid_too_large_to_factorise_is_iterated_on(no_factors, caplog):
    def wave(t, y, c):
        return c * laplacian(y[0] + 0.1 * y[1])

    def loss(c):
        return (jm.solve(wave, (0.0, 1.0), jm.Jet(START, 0 * START), c, **SOLVE).y[0] ** 2).sum()

    def expected(c):
        mean, rate = 0.05 * c * DECAY, c * np.where(DECAY < 0, DECAY, -1e-30)
        gap = jnp.sqrt(mean**2 + rate + 0j)
        return (by_modes(jnp.exp(mean) * (jnp.cosh(gap) - mean * jnp.sinh(gap) / gap)) ** 2).sum()

    with caplog.at_level(logging.INFO, "jaxmork"):
        found = jax.value_and_grad(loss)(90.0)
    assert "The factors would be too large" in caplog.text
    np.testing.assert_allclose(found, jax.value_and_grad(expected)(90.0), 1e-4)


@pytest.mark.slow
def test_without_factors_a_step_fails_where_the_iteration_does(no_factors):
    def solve(p):
        return jm.solve(transport, (0.0, 1.0), START, p, throw=False, **SOLVE)

    np.testing.assert_allclose(solve(np.array([30.0, 30])).y, exact([30, 30]), 1e-5)
    assert solve(np.array([1e12, 0])).status == jm.Status.MAX_STEPS


@pytest.mark.slow
def test_a_grid_in_no_order_is_gathered(no_factors):
    order, p = np.random.default_rng(1).permutation(SIDE**2), np.array([20.0, 0.5])

    def shuffled(t, u, p):
        return transport(t, u[np.argsort(order)].reshape(START.shape), p).ravel()[order]

    def entry(p):
        return jm.solve(shuffled, (0.0, 1.0), START.ravel()[order], p, **SOLVE).y[0]

    value, slope = jax.value_and_grad(lambda p: exact(p).ravel()[order[0]])(p)
    np.testing.assert_allclose(np.hstack(jax.value_and_grad(entry)(p)), np.r_[value, slope], 0, 1e-6)


def test_fixed_steps_cannot_do_without_factors(no_factors):
    with pytest.raises(ValueError, match="A factorisation of these 324 unknowns"):
        jm.solve(transport, (0.0, 1.0), START, np.ones(2), method="stiff", steps=4)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_grid_exports(platform):
    exported = jax.export.export(
        jax.jit(lambda p: jm.solve(transport, (0.0, 1.0), START, p, throw=False, **SOLVE).y),
        platforms=[platform],
    )(np.ones(2))
    assert exported.platforms == (platform,) and "lapack" not in exported.mlir_module()
