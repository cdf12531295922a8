import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmork as jm
from jaxmork.analysis import consistency, stability_limit
from jaxmork.design import PrincipalError, Space, SpectralRadius, StabilityLimit, WeightSize, optimize
from jaxmork.design.chart import chart_around
from jaxmork.design.descent import begin, default_optimizer, make_step
from jaxmork.design.space import pattern_of


def midpoint():
    return jm.Method([0, 0.5], [[[0, 0], [0.5, 0], [0, 1]]], pattern=np.tri(3, 2, -1), name="Midpoint")


@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_widens_mork4b_without_x64(n):
    with jax.enable_x64(False):
        start = jm.methods.MORK4b().truncate(n)
        wider = optimize(start, StabilityLimit([1] * n), steps=150)
        assert not jax.config.jax_enable_x64
    method = wider.method
    assert wider.success and wider.residual < 1e-13
    assert stability_limit(method, [1] * n) > 1.35 * stability_limit(start, [1] * n)
    assert (consistency(method, n, tol=1e-13)[-1] >= [4, 3, 3][:n]).all()
    assert np.array_equal(method.pattern, start.pattern) and method.secondary_weights is None
    assert (method.name, method.order, method.reads) == (None, 4, None)
    assert wider.history["objective"].shape == wider.history["residual"].shape == (150,)
    assert wider.history["residual"].max() < 1e-10


def test_a_line_search_finds_ralstons_method(capsys):
    found = optimize(midpoint(), PrincipalError(), optimizer=optax.lbfgs(), steps=12, progress=True)
    assert found.success
    np.testing.assert_allclose(found.method.weights[0, 1:], [[2 / 3, 0], [1 / 4, 3 / 4]], atol=1e-6)
    assert "12/12" in capsys.readouterr().err


def test_nodes_stay_in_their_range():
    found = optimize(
        midpoint(), lambda m: -m.nodes[1], optimizer=optax.sgd(0.1), steps=30, node_range=(0, 0.8)
    )
    assert found.success and 0.8 - 1e-9 < found.method.nodes[1] <= 0.8


def test_steps_back_from_where_the_objective_is_undefined():
    found = optimize(midpoint(), lambda m: jnp.sqrt(0.7 - m.nodes[1]), optimizer=optax.sgd(1.0), steps=60)
    assert np.isnan(found.history["objective"]).any()
    assert found.success and 0.69 < found.method.nodes[1] <= 0.7


def test_a_gradient_that_is_never_finite_is_a_failure():
    found = optimize(midpoint(), lambda m: jnp.sqrt(m.nodes[1] - m.nodes[1]), steps=2)
    assert not found.success and "gradient is not finite" in found.message


def test_an_order_out_of_reach_is_a_failure_with_true_labels():
    found = optimize(midpoint(), WeightSize(), order=3)
    assert not found.success and found.residual > 0.1
    assert (found.method.order or 0) < 3 and found.method.name is None


def test_a_pair_keeps_its_estimate_and_its_reused_stage():
    a = [[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 3 / 4, 0, 0], [2 / 9, 1 / 3, 4 / 9, 0]]
    start = jm.Method([0, 1 / 2, 3 / 4, 1], [[*a, a[-1]]], embedded_weights=[[7 / 24, 1 / 4, 1 / 3, 1 / 8]])
    found = optimize(start, WeightSize(), steps=40, structure="explicit")
    method = found.method
    assert found.success and found.objective < WeightSize()(start) - 0.03
    assert (method.order, method.embedded_order) == (3, 2)
    assert method.nodes[-1] == 1 and np.array_equal(method.weights[0, -2], method.weights[0, -1])
    before, after = ((m.embedded_weights[0] - m.weights[0, -1]) @ m.nodes**2 for m in (start, method))
    assert after == pytest.approx(float(before), rel=1e-11)


def test_only_the_free_entries_move():
    start = jm.methods.Midpoint().truncate(2)
    second_rank = np.array([False, True])[:, None, None]
    free = {"weights": second_rank, "secondary_weights": True}
    found = optimize(start, SpectralRadius([1.2, 1.2]), steps=20, free=free, consistency=[2, 1])
    method = found.method
    assert found.success and found.objective < found.history["objective"][0]
    assert np.array_equal(method.nodes, start.nodes) and np.array_equal(method.weights[0], start.weights[0])
    assert not np.allclose(method.weights[1], start.weights[1])
    assert np.array_equal(method.secondary_weights[:, :, -1], [[1, 0], [1, 1]])


def test_secondary_weights_move_where_no_condition_holds_them():
    chart = chart_around(Space(free={"secondary_weights"}), jm.methods.Midpoint().truncate(3))
    moved = chart.method(chart.coordinates(chart.values) + 1).secondary_weights
    changed = np.argwhere(moved != chart.values["secondary_weights"]).tolist()
    assert changed == [[1, 0, 1], [2, 0, 1], [2, 1, 1]]


def test_structures_give_their_patterns():
    assert pattern_of("diagonally implicit", 1, 2)[0].tolist() == [[1, 0], [1, 1], [1, 1]]
    assert pattern_of([(2,), (0, 1)], 1, 3)[0].tolist() == [[1, 1, 1], [1, 1, 1], [0, 0, 0], [1, 1, 1]]
    assert pattern_of([[False], [True]], 2, 1).tolist() == [[[0], [1]]] * 2


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (jm.methods.MORK4b(), {}, r"method.truncate\(n\)"),
        (jm.methods.MORK4b, {}, "Call it"),
        (midpoint(), {"stages": 3}, "the method has 2"),
        (midpoint(), {"steps": 0}, "steps must be a positive integer"),
        (midpoint(), {"optimizer": optax.adam}, "must be an Optax optimiser"),
        (midpoint(), {"objective": WeightSize}, "An objective is a function"),
        (midpoint(), {"objective": lambda m: m.nodes}, "one real number"),
        (midpoint(), {"space": {"n": 1}}, "must be a jm.design.Space"),
    ],
)
def test_bad_requests_name_their_fault(method, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        optimize(method, **{"objective": WeightSize(), **options})


def test_the_step_runs_and_exports_for_accelerators_in_float32():
    with jax.enable_x64(False):
        chart = chart_around(Space(), jm.methods.Midpoint().truncate(2))
        objective = (
            StabilityLimit([1 + 1j, 1 - 1j]) + SpectralRadius([1, 1]) + PrincipalError() + WeightSize()
        )
        optimizer = default_optimizer(10)
        state = begin(jnp.asarray(chart.coordinates(chart.values)), jnp.zeros(()), optimizer)
        leaves, tree = jax.tree.flatten(state)
        step = make_step(chart, objective, optimizer)
        flat = jax.jit(lambda *leaves: jax.tree.leaves(step(tree.unflatten(leaves))))
        modules = [
            jax.export.export(flat, platforms=[name])(*leaves).mlir_module() for name in ("cuda", "tpu")
        ]
        first = flat(*leaves)
        second = flat(*first[:-1])
    assert second[-1].dtype == np.float32 and second[-1][0] < first[-1][0]
    for module in modules:
        assert "xf32>" in module and not re.search(r"[<x]f64>", module)
        assert not re.search(r"custom_call @\w*(callback|eig|geev|syev)", module, re.IGNORECASE)
        assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)
