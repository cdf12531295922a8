import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

import jaxmork as jm
from jaxmork import analysis
from tests.analysis.reference import generic_problem, random_method, stage_values


def test_scipy_solves_the_first_order_form_of_a_mixed_problem():
    def f(t, y, rate):
        return {"x": {"a": -y["x"][0]["a"]}, "cubic": 6.0, "heat": rate * y["cubic"][2], "one": y["one"][0]}

    y0 = {
        "x": jm.Jet({"a": 1.0}, {"a": 0.0}),
        "cubic": jm.Jet(0.0, 0.0, 0.0),
        "heat": 0.0,
        "one": jm.Jet(1.0),
    }
    problem = analysis.reduce_order(f, y0)
    assert "Jet" not in repr(problem.y0)
    flat, unravel = ravel_pytree(problem.y0)
    flat_f = jax.jit(lambda t, y: ravel_pytree(problem.f(t, unravel(y), 2.0))[0])
    end = problem.restore(unravel(solve_ivp(flat_f, (0, 1), flat, rtol=1e-10, atol=1e-10).y[:, -1]))
    expected = {
        "x": jm.Jet({"a": np.cos(1)}, {"a": -np.sin(1)}),
        "cubic": jm.Jet(1, 3, 6),
        "heat": 6,
        "one": jm.Jet(np.e),
    }
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8), end, expected)


@pytest.mark.parametrize(("m", "n"), [(1, 3), (2, 3), (2, 5), (3, 4), (3, 7), (2, 2)])
def test_a_method_on_the_reduction_is_its_extension(m, n):
    """Proposition III.2.29."""
    method, (f, y) = random_method(n, m), generic_problem(m, n)
    problem = analysis.reduce_order(lambda t, jet, _: f(t, np.stack(jet[::-1])), jm.Jet(*y[::-1]), m)
    layout = jax.tree.structure(problem.y0)

    def to_state(ranks):
        return jax.tree.unflatten(layout, ranks[::-1].reshape(m, -1, 3).swapaxes(0, 1).reshape(-1, 3))

    def reduced(t, ranks):
        return np.concatenate(jax.tree.leaves(problem.f(t, to_state(ranks), None)))

    start = np.reshape(jax.tree.leaves(problem.y0), (-1, m, 3)).swapaxes(0, 1).reshape(m, -1)[::-1]
    rows = [
        jnp.stack(problem.restore(to_state(row))[::-1])
        for row in stage_values(method, reduced, 0.1, start, 0.2)
    ]
    np.testing.assert_allclose(rows, stage_values(method.extend(n), f, 0.1, y, 0.2), atol=1e-13)
