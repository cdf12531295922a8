"""Designs that must have a property, judged by closed forms and by the analysis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmork as jm
from jaxmork import analysis, methods
from jaxmork.design import (
    AStability,
    PrincipalError,
    Space,
    StifflyAccurate,
    Symplectic,
    WeightSize,
    optimize,
    restarts,
    search,
)
from jaxmork.design.chart import chart_around
from jaxmork.design.restarts import _blank_chart, _with_smallest_estimate
from jaxmork.design.result import conclude


@pytest.mark.parametrize(
    ("constraint", "holds", "fails"),
    [
        (Symplectic(), methods.Symplectic4(), methods.RKN8_6()),
        (Symplectic(), methods.Gauss(2).truncate(1), methods.Radau(2).truncate(1)),
        (StifflyAccurate(), methods.Radau(2).truncate(1).extend(2), methods.Gauss(2).truncate(1)),
        (StifflyAccurate(), methods.Radau(2).truncate(2), jm.Method([1], [[[1], [1]]], [[[0.5, 1]]])),
        (StifflyAccurate(), methods.Newmark(), jm.Method([1], [[[1], [1]], [[1], [2]]])),
    ],
)
def test_constraints_vanish_where_the_property_holds(constraint, holds, fails):
    assert np.abs(constraint(holds)).max() < 1e-15 and np.abs(constraint(fails)).max() > 1e-3


@pytest.mark.slow
def test_finds_a_symplectic_method_of_order_four():
    found = search(n=2, reads={2}, stages=4, order=4, constraints=[Symplectic()])
    assert found.success and analysis.is_symplectic(found.method, tol=1e-13)
    assert np.linalg.det(analysis.stability_matrix(found.method, [1j, -1j])) == pytest.approx(1, abs=1e-13)


@pytest.mark.slow
def test_finds_alexanders_method():
    def one_diagonal(method):
        return jnp.diff(jnp.diagonal(method.weights[0]))

    space = Space(n=1, stages=3, order=3, structure="diagonally implicit")
    found = search(space, constraints=[StifflyAccurate(), one_diagonal], objective=AStability(), restarts=8)
    gamma = np.sort(np.roots([1, -3, 3 / 2, -1 / 6]))[1]
    assert found.success and analysis.l_stability(found.method, 1)
    np.testing.assert_allclose(found.method.nodes, [gamma, (1 + gamma) / 2, 1], atol=1e-7)


def test_the_measure_of_a_stability():
    implicit_euler, objective = methods.ImplicitEuler(), jax.jit(AStability())
    assert objective(implicit_euler.truncate(1)) == 0 < 1e-2 < objective(implicit_euler.truncate(2))
    newmark = methods.Newmark(0.4, 0.6)
    assert AStability(real=True, margin=0)(newmark) == 0 < AStability(margin=0)(newmark)


@pytest.mark.parametrize(
    ("fields", "goal", "message"),
    [
        ({}, AStability() + WeightSize(), "asked for A-stability the analysis says no, at z"),
        ({"constraints": [lambda m: m.nodes[1] - 0.5, Symplectic()]}, None, "constraints[1] is off by"),
    ],
)
def test_the_analysis_decides_on_success(fields, goal, message):
    chart = chart_around(Space(**fields), methods.RK4())
    result = conclude(chart, goal, chart.coordinates(chart.values), 0.0, 0.0, {})
    assert not result.success and message in result.message


def test_the_next_best_solution_is_taken_if_the_analysis_rejects_the_best(monkeypatch):
    # Theta methods: 0.3 is not A-stable, and 0.8 is.
    ends = np.array([[0.3, 0.3, 1.0], [0.8, 0.8, 1.0]]), np.zeros(2), np.array([1.0, 2.0])
    monkeypatch.setattr(restarts, "runner", lambda *_: lambda *_: ends)
    found = search(n=1, stages=1, order=1, structure="implicit", objective=AStability(), restarts=2)
    assert found.success and found.method.nodes[0] == 0.8


@pytest.mark.slow
def test_optimize_holds_a_constraint():
    found = optimize(
        methods.Newmark(0.3), WeightSize(), steps=20, constraints=[lambda m: m.weights[1, 2, 1] - 0.7]
    )
    assert found.success and found.method.weights[1, 2, 1] == pytest.approx(0.7, abs=1e-14)


def test_an_estimate_gets_nodes_at_both_ends_unless_that_is_waived():
    space = {"n": 1, "stages": 3, "order": 3, "embedded_order": 2, "structure": "implicit"}
    chart = _blank_chart(Space(**space))
    assert chart.values["nodes"][[0, 2]].tolist() == [0, 1] and len(chart.node_places) == 1
    assert len(_blank_chart(Space(**space, max_blindness=np.inf)).node_places) == 3


def test_a_blind_estimate_breaks_the_requirements():
    def verdict(**fields):
        chart = chart_around(Space(**fields), methods.Tsit5())
        x = chart.coordinates(chart.values)
        return np.abs(chart.required.residuals(chart.method(x))).max(), conclude(
            chart, None, x, 0.0, None, {}
        )

    (held, passed), (broken, failed) = verdict(), verdict(max_blindness=50)
    assert held < 1e-12 and passed.success
    assert broken > 1e-3 and not failed.success and "blindness of 84.9" in failed.message


def test_the_embedded_row_comes_as_near_the_result_as_it_may():
    chart = chart_around(Space(embedded_order=1, max_blindness=np.inf), methods.RK4())
    x = chart.coordinates(chart.values | {"embedded_weights": np.array([[3.0, -5.0, 1.0, 2.0]])})
    method = chart.method(_with_smallest_estimate(chart, None, x)[0])
    # The shortest row with sum 0 and first moment 0.15 is a multiple of the nodes less their mean.
    np.testing.assert_allclose(
        method.embedded_weights - method.weights[:, -1], [[-0.15, 0, 0, 0.15]], atol=1e-14
    )


@pytest.mark.slow
def test_an_objective_beats_dormand_and_prince():
    space = Space(n=1, stages=7, order=5, embedded_order=4, reuse_last_stage=True, row_sums=True)
    plain, steered = search(space, restarts=32), search(space, objective=PrincipalError(), restarts=32)
    assert plain.success and steered.success and analysis.blindness(steered.method) < 100
    assert (
        analysis.principal_error_norm(steered.method, 1)
        < 3.99e-4
        < analysis.principal_error_norm(plain.method, 1)
    )
    solved = plain.history["residual"] <= 1e-12
    assert (steered.history["residual"][: len(solved)][solved] <= 1e-12).all()


@pytest.mark.slow
def test_finds_a_pair_on_the_nodes_of_dormand_and_prince():
    space = Space(n=1, stages=7, order=5, embedded_order=4, reuse_last_stage=True, row_sums=True)
    found = search(
        space, nodes=[0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1], objective=PrincipalError(), restarts=20
    )
    assert found.success and found.objective < 4e-4


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: Space(constraints=Symplectic()), "must be a list"),
        (lambda: Space(constraints=[Symplectic]), "must be a list"),
        (lambda: Space(max_blindness=0), "must be positive"),
        (lambda: search(n=1, stages=1, order=1, constraints=[lambda m: m.nodes == 0]), "real residuals"),
        (lambda: AStability(alpha=90), "radians"),
        (lambda: AStability(margin=-1), "margin"),
    ],
)
def test_bad_requests_name_their_fault(ask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ask()
