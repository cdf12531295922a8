import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmork as jm
from jaxmork.design import PrincipalError, Space, WeightSize, phases, search

from .measuring import measured_order


@pytest.mark.parametrize(
    ("n", "order", "steps"), [(2, 6, (24, 48)), pytest.param(4, 8, (24, 48), marks=pytest.mark.slow)]
)
def test_finds_high_orders_in_five_stages_without_x64(n, order, steps):
    with jax.enable_x64(False):
        found = search(n=n, reads={n}, stages=5, order=order, seed=0)
        assert not jax.config.jax_enable_x64
    method = found.method
    assert found.success and found.residual < 1e-13
    assert (method.stages, method.order, method.reads, method.name) == (5, order, {n}, None)
    assert method.weights.dtype == np.float64
    assert not np.triu(method.pattern.any(axis=0)).any()
    assert method.nodes[0] == 0 and method.nodes.min() >= 0 and method.nodes.max() <= 1
    assert measured_order(method, n, {n}, steps) == pytest.approx(order, abs=0.35)


def test_an_impossible_request_fails_within_its_budget(capsys):
    found = search(n=1, stages=4, order=5, restarts=6, progress=True)
    assert not found.success and "where 5 is required" in found.message
    assert found.history["residual"].shape == (6,)
    assert found.residual == found.history["residual"].min() > 1e-3
    assert (found.method.order or 0) < 5
    assert "6/6" in capsys.readouterr().err


def test_two_implicit_stages_of_order_four_are_gauss():
    found = search(Space(n=1, stages=2, order=4, structure=[(0, 1)]))
    assert found.success
    np.testing.assert_allclose(np.sort(found.method.nodes), 0.5 + np.array([-1, 1]) / 12**0.5, atol=1e-13)


@pytest.mark.slow
def test_the_seed_decides_the_result_and_the_batch_does_not():
    space = Space(n=1, stages=2, order=2)
    nodes = [
        search(space, seed=seed, restarts=2, batch=batch, objective=lambda m: m.nodes[1]).history["objective"]
        for seed, batch in [(0, 1), (0, 2), (1, 2)]
    ]
    np.testing.assert_allclose(nodes[0], nodes[1], rtol=1e-9)
    assert abs(nodes[0][0] - nodes[2][0]) > 1e-3


def test_an_objective_steers_to_ralstons_method():
    found = search(n=1, stages=2, order=2, row_sums=True, objective=PrincipalError(), restarts=2)
    assert found.success
    assert found.method.nodes[1] == pytest.approx(2 / 3, abs=1e-4)
    assert found.objective == pytest.approx(1 / 6)
    assert found.history["objective"].shape == found.history["residual"].shape == (2,)


def test_an_objective_never_loses_a_solution(monkeypatch):
    def descend(chart, goal, phases, x, held):
        return x + (goal is not None), jnp.asarray(0.0 if goal is None else 1.0)

    monkeypatch.setattr(phases, "_descend", descend)
    found = search(n=1, stages=2, order=2, objective=WeightSize(), restarts=2)
    assert not found.history["residual"].any()


def test_finds_a_pair_that_reuses_its_last_stage():
    found = search(n=2, reads={2}, stages=4, order=4, embedded_order=2, reuse_last_stage=True)
    method = found.method
    assert found.success and (method.order, method.embedded_order) == (4, 2)
    assert method.nodes[-1] == 1 and np.array_equal(method.weights[1, -2], method.weights[1, -1])
    gap = np.asarray(method.embedded_weights - method.weights[:, -1])
    assert abs(gap[0] @ method.nodes**2) > 1e-3 and abs(gap[1] @ method.nodes) > 1e-3
    # Of the rows that meet the conditions, the one nearest to the result lies in their span.
    for row, degrees in zip(gap, (3, 2), strict=True):
        powers = np.vander(method.nodes, degrees)
        np.testing.assert_allclose(powers @ np.linalg.lstsq(powers, row)[0], row, atol=1e-12)
    sol = jm.solve(lambda t, y, args: -y[0], (0, 5), jm.Jet(1.0, 0.0), method=method, rtol=1e-6, atol=1e-6)
    assert sol.y[0] == pytest.approx(np.cos(5), abs=1e-5)
    assert sol.stats["num_evals"] <= 3 * sol.stats["num_steps"] + 2


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"stages": None}, "needs n="),
        ({"order": None}, "pass order= or consistency="),
        ({"consistency": 2}, "not both"),
        ({"order": None, "consistency": [3, 2, 1]}, "one int, or 2 of them"),
        ({"stages": 0}, "stages must be a positive integer"),
        ({"reads": {3}}, "has ranks 1 to 2"),
        ({"reads": 2}, "must be a set of ranks"),
        ({"embedded_order": 3}, "must be below order=3"),
        ({"structure": "lower"}, "Use one of"),
        ({"structure": [(0,), (0, 1)]}, "each of the stages 0 to 2 once"),
        ({"structure": np.ones((2, 2), bool)}, r"broadcasts to \(2, 4, 3\)"),
        ({"structure": "implicit", "reuse_last_stage": True}, "first stage that is explicit"),
        ({"nodes": [0, None]}, "each of the 3 stages"),
        ({"nodes": [0, None, np.nan]}, "finite"),
        ({"node_range": (1, 0)}, "low < high"),
        ({"free": "weights"}, "collection of names"),
        ({"free": set()}, "Nothing in this design space is free"),
        ({"free": {"embedded_weights"}}, "Pass embedded_order="),
        ({"restarts": 0}, "restarts must be a positive integer"),
        ({"seed": -1}, "seed must be"),
        ({"stage": 3}, "Unknown keyword 'stage'"),
    ],
)
def test_bad_requests_name_their_fault(fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        search(**{"n": 2, "stages": 3, "order": 3, **fields})
