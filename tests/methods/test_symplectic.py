import numpy as np
import pytest

import jaxmork as jm

NAMES = ["SemiImplicitEuler", "Verlet", "Symplectic4", "Symplectic6", "Symplectic8"]


def pendulum_step_jacobian(method, h):
    """By complex steps through the defining formulas, so the determinant is right to rounding."""
    nodes, weights = np.asarray(method.nodes), np.asarray(method.weights)
    y, v = np.array([[1.0], [0.3]]) + 1e-30j * np.eye(2)
    forces = np.zeros((method.stages, 2), dtype=complex)
    for j, node in enumerate(nodes):
        forces[j] = -np.sin(y + node * h * v + h**2 / 2 * weights[1, j] @ forces)
    return np.imag([y + h * v + h**2 / 2 * weights[1, -1] @ forces, v + h * weights[0, -1] @ forces]) / 1e-30


@pytest.mark.parametrize("name", [*NAMES, "RKN6_4"])
def test_only_symplectic_methods_keep_area_over_a_long_step(name):
    method = getattr(jm.methods, name)()
    drift = abs(np.linalg.det(pendulum_step_jacobian(method, 1.3)) - 1)
    assert drift < 1e-14 if name in NAMES else drift > 1e-7
    assert jm.analysis.is_symplectic(method) == (name in NAMES)


@pytest.mark.parametrize("name", NAMES[1:])
def test_splittings_are_explicit_and_stay_inside_the_step(name):
    method = getattr(jm.methods, name)()
    assert (method.length, method.reads) == (2, {2})
    assert not np.triu(method.pattern[:, :-1]).any()
    assert 0 <= method.nodes.min() <= method.nodes.max() <= 1
