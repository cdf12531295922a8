"""Mass matrices, and equations that are nonlinear in their highest derivatives."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxmork as jm
from examples.benchmarks.constrained_problems import bar
from tests.support import TSIT5, close, slow


def mass(q):
    return jnp.array([[2.0, 0], [0, 1]]) + jnp.cos(q[0] - q[1]) * jnp.array([[0.0, 1], [1, 0]])


def torque(q, v, g):
    return jnp.sin(q[0] - q[1]) * jnp.stack([-(v[1] ** 2), v[0] ** 2]) - g * jnp.array([2, 1]) * jnp.sin(q)


DOUBLE_PENDULUM = jm.Implicit(lambda t, y, top, g: mass(y[0]) @ top - torque(*y, g))
RAISED = jm.Jet(jnp.array([0.5, -0.3]), jnp.zeros(2))


def inverted(t, y, g):
    return jnp.linalg.solve(mass(y[0]), torque(*y, g))


@pytest.mark.parametrize("method", [TSIT5, slow("auto"), slow("stiff"), slow(jm.methods.Gauss(2))])
def test_a_mass_matrix_equals_its_inverse_in_values_and_gradients(method):
    def final(f, method):
        return jax.value_and_grad(lambda g: jm.solve(f, (0, 2), RAISED, g, method=method).y[0][1])(9.81)

    close(final(DOUBLE_PENDULUM, method), final(inverted, TSIT5), 1e-6)


def test_auto_sees_which_ranks_a_residual_reads():
    sol = jm.solve(jm.Implicit(lambda t, y, top, m: m * top + y[0]), (0, 4), jm.Jet(1.0, 0.0), 4.0)
    assert "RKN" in sol.method
    close(sol.y[0], np.cos(2), 1e-7)


def test_one_step():
    found, exact = (jm.step(f, 0, RAISED, 0.1, 9.81, method=TSIT5) for f in (DOUBLE_PENDULUM, inverted))
    close(found.y, exact.y, 1e-14)


@pytest.mark.parametrize("method", ["auto", slow(TSIT5)])
def test_an_equation_that_is_nonlinear_and_flat_at_zero(method):
    sol = jm.solve(jm.Implicit(lambda t, y, top, _: top**3 - y), (0, 3), 1.0, method=method)
    close(sol.y, 3**1.5, 1e-7)


@pytest.mark.slow
def test_a_step_in_the_top_derivative_is_not_taken_for_affine():
    sol = jm.solve(jm.Implicit(lambda t, y, top, _: top + jnp.sign(top) - 3), (0, 1), 0.0, method=TSIT5)
    close(sol.y, 2, 1e-12)


@pytest.mark.slow
def test_a_complex_equation():
    sol = jm.solve(jm.Implicit(lambda t, y, top, _: 1j * top - 2 * y), (0, 1), 1.0)
    close(sol.y, np.exp(-2j), 1e-7)


@pytest.mark.slow
def test_the_gradient_with_a_singular_mass_matrix_in_args():
    """A capacitor between two resistors, as a discharge of time constant `2 c`."""

    def voltage(c):
        matrix = c * jnp.array([[1.0, -1], [-1, 1]])
        circuit = jm.Implicit(lambda t, u, rate, matrix: matrix @ rate + u)
        return jm.solve(circuit, (0, 1), jnp.array([1.0, -1]), matrix, method="stiff", ts=[0.01, 1]).ys[:, 0]

    close(jax.jacrev(voltage)(0.3), jax.jacfwd(lambda c: jnp.exp(-jnp.array([0.01, 1]) / (2 * c)))(0.3), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["stiff", "auto"])
def test_a_bar_with_a_consistent_mass_matrix_is_factorised_by_its_band(method, caplog):
    equation, y0, exact = bar(300)
    with caplog.at_level(logging.INFO, "jaxmork"):
        sol = jm.solve(equation, (0, 1), y0, method=method, rtol=1e-6)
    assert "Sparse factorisation of 300 unknowns: 898 entries" in caplog.text
    close(sol.y[0], exact, 1e-6)


@pytest.mark.slow
def test_a_long_chain_of_rods_is_sparse_and_swings_as_its_modes_do(caplog):
    """It hangs straight down, so each constraint's entry for the horizontal coordinate is about zero."""
    count, size = 60, 1e-5

    def chain(t, y, _):
        rods = jnp.diff(jnp.pad(y["q"][0], ((1, 0), (0, 0))), axis=0)
        pulls = jnp.pad(y["tension"].value[:, None] * rods, ((0, 1), (0, 0)))
        return {"q": jnp.diff(pulls, axis=0) - jnp.array([[0, 1.0]]), "tension": (rods**2).sum(axis=1) - 1}

    push, weights = np.sin(np.arange(1, count + 1) / 9), np.arange(count, 0, -1.0)
    q, v = np.outer(np.arange(1, count + 1), [0, -1.0]), np.outer(size * push, [1, 0])
    y0 = {"q": jm.Jet(q, v), "tension": jm.Algebraic(np.zeros(count))}
    with caplog.at_level(logging.INFO, "jaxmork"):
        sol = jm.solve(chain, (0, 3), y0, rtol=1e-8, atol=1e-11)
    assert "Sparse factorisation of 180" in caplog.text
    difference = np.eye(count) - np.eye(count, k=-1)
    stiffness = difference.T @ np.diag(weights) @ difference
    flow = expm(3 * np.block([[0 * stiffness, np.eye(count)], [-stiffness, 0 * stiffness]]))
    close(sol.y["q"][0][:, 0] / size, flow[:count, count:] @ push, 1e-5)
    close(sol.y["tension"].value, weights, 1e-7)


@pytest.mark.slow
def test_a_sparse_system_whose_equations_are_not_in_their_own_places(caplog):
    def f(t, y, _):
        a, b = y["a"].value, y["b"].value
        return {"u": -a, "a": b - 2 * y["u"], "b": a - 3 * y["u"]}

    u, guess = np.linspace(1, 2, 100), jm.Algebraic(np.zeros(100))
    with caplog.at_level(logging.INFO, "jaxmork"):
        sol = jm.solve(f, (0, 1), {"u": u, "a": guess, "b": guess}, jumps=[0.5, 0.5])
    assert "Sparse" in caplog.text
    close(sol.y, np.outer([3, 2, 1], u) * np.exp(-3), 1e-8)
