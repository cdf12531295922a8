import equinox as eqx
import numpy as np
import pytest

import jaxmork as jm
from jaxmork import analysis, methods
from tests.analysis.reference import random_method, stage_values


def test_multi_order_and_node_determined():
    staggered = jm.Method([0.0], [[[0], [1]], [[0], [1]]], [[[1, 1], [0, 0]], [[0.5, 1], [1, 1]]])
    for method, n, multi_order, node_determined in [
        (methods.MORK4(), 5, True, True),
        (methods.MORK4().scale(0.3), 5, True, True),
        (methods.RK4(), 2, True, True),
        (methods.RK4(), 3, False, False),
        (staggered, 2, True, False),
        (random_method(0, 1), 1, False, False),
    ]:
        assert (
            analysis.is_multi_order(method, n) == multi_order == (analysis.consistency(method, n).min() >= 0)
        )
        assert analysis.is_node_determined(method, n) == node_determined


def test_convergence_needs_the_result_at_the_end_of_the_step():
    assert analysis.is_convergent(methods.Euler().truncate(1), 5)
    assert not analysis.is_convergent(methods.MORK4().scale(0.5), 2)
    late = jm.Method([0.0], [[[0], [1]], [[0], [1]]], [[[1, 1], [0, 0]], [[0, 1.1], [1, 1]]])
    assert analysis.is_convergent(late, 1) and not analysis.is_convergent(late, 2)


def test_overwriting_repairs_a_method_that_is_not_rewrite_compliant():
    good = methods.Gauss(3).truncate(2)
    bad = eqx.tree_at(lambda m: m.weights, good, good.weights.at[1, 3].set(1 / 3))
    assert analysis.is_rewrite_compliant(good, 2) and analysis.is_rewrite_compliant(methods.RK4(), 4)
    assert not analysis.is_rewrite_compliant(bad, 2)
    assert analysis.is_rewrite_compliant(bad.overwrite(2, 1), 2)


def test_polynomial_type_weights():
    for method in (methods.MORK4b(), methods.Heun(), methods.Gauss(3)):
        assert all(analysis.has_polynomial_weights(method, 8, j) for j in range(method.stages + 1))
    # MORK4's third stage meets one solved system condition, but its weights need a polynomial of degree 1.
    assert [analysis.has_polynomial_weights(methods.MORK4(), 8, j) for j in (1, 2, 3)] == [True, False, True]
    # Another member of MORK4's family: the same solved system conditions, with w[N,4,3] = 1/N².
    mork4 = methods.MORK4().truncate(6)
    change = np.outer(1 - 1 / np.arange(1, 7) ** 2, [0, 1, -1, 0])
    other = jm.Method(mork4.nodes, mork4.weights.at[:, 3].add(change))
    assert analysis.has_polynomial_weights(other, 6) and not analysis.has_polynomial_weights(other, 6, 3)
    assert not analysis.has_polynomial_weights(methods.RK4(), 4)


def split_verlet():
    """Verlet with its last stage written twice, which breaks the conditions stage by stage."""
    return jm.Method.from_nystrom([[], [0.5], [0.5, 0]], [0.5, 0.2, -0.2], [0.5, 0.1, 0.4], [0, 1, 1])


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (methods.Verlet(), True),
        (methods.Verlet().scale(0.4), True),
        (split_verlet(), True),
        (methods.SemiImplicitEuler(), True),
        (methods.Symplectic4(), True),
        (methods.Gauss(2).truncate(1), True),
        (methods.ImplicitMidpoint(), True),
        (methods.Gauss(3), True),
        (methods.Radau(2), False),
        (methods.CrankNicolson(), False),
        (methods.RK4(), False),
        (methods.RKN6_4(), False),
    ],
)
def test_symplectic_means_that_the_jacobian_preserves_the_form(method, expected):
    def force(t, y):
        return -np.sin(y[1].sum() + t) - y[1] ** 3

    def step(state):
        return stage_values(method.extend(2), force, 0.0, state.reshape(2, 2), 0.5)[-1].ravel()

    start, form = np.array([0.3, -0.5, 0.9, 0.2]), np.kron([[0, 1], [-1, 0]], np.eye(2))
    jacobian = np.array([step(start + 1e-30j * e).imag / 1e-30 for e in np.eye(4)])
    assert (np.abs(jacobian @ form @ jacobian.T - form).max() < 1e-12) == expected
    assert analysis.is_symplectic(method) == expected
