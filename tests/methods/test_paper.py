from math import sqrt

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmork as jm
from jaxmork import methods

R = sqrt(3) / 6
# The classical tableau (stage rows, then the result), and the last stage's consistency at ranks 1 to 4.
PAPER = {
    "Euler": ([[0], [1]], [1, 1, 1, 1]),
    "Midpoint": ([[0, 0], [1 / 2, 0], [0, 1]], [2, 2, 2, 2]),
    "Ralston": ([[0, 0], [2 / 3, 0], [1 / 4, 3 / 4]], [2, 2, 2, 2]),
    "Heun": ([[0, 0, 0], [1 / 3, 0, 0], [0, 2 / 3, 0], [1 / 4, 0, 3 / 4]], [3, 2, 2, 2]),
    "MORK4": (
        [[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 1 / 2, 0, 0], [0, 0, 1, 0], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
        [4, 3, 3, 3],
    ),
    "MORK4b": (
        [[0, 0, 0, 0], [1 / 2, 0, 0, 0], [1 / 4, 1 / 4, 0, 0], [0, -1, 2, 0], [1 / 6, 0, 2 / 3, 1 / 6]],
        [4, 3, 3, 3],
    ),
    "ImplicitEuler": ([[1], [1]], [1, 1, 1, 1]),
    "ImplicitMidpoint": ([[1 / 2], [1]], [2, 1, 1, 1]),
    "CrankNicolson": ([[0, 0], [1 / 2, 1 / 2], [1 / 2, 1 / 2]], [2, 1, 1, 1]),
    "CNb": ([[0, 0], [1 / 3, 1 / 3], [1 / 4, 3 / 4]], [3, 2, 2, 2]),
    "GaussJacobi4": ([[1 / 4, 1 / 4 - R], [1 / 4 + R, 1 / 4], [1 / 2, 1 / 2]], [4, 3, 2, 2]),
}


@pytest.mark.parametrize("name", PAPER)
def test_length_one_is_the_classical_method(name):
    twin, tableau = getattr(methods, name)().truncate(1), np.array(PAPER[name][0])
    np.testing.assert_allclose(twin.weights[0], tableau, rtol=2e-15)
    np.testing.assert_allclose(twin.nodes, tableau[:-1].sum(axis=1), rtol=1e-15)
    np.testing.assert_array_equal(twin.pattern[0], tableau != 0)


@pytest.mark.parametrize("name", PAPER)
def test_consistency_of_the_result(name):
    np.testing.assert_array_equal(jm.analysis.consistency(getattr(methods, name)(), 4)[-1], PAPER[name][1])


@pytest.mark.parametrize("name", PAPER)
def test_every_row_integrates_a_constant_at_every_rank(name):
    method = getattr(methods, name)().truncate(12)
    expected = np.append(method.nodes, 1)[None, :] ** np.arange(1, 13)[:, None]
    np.testing.assert_allclose(method.weights.sum(axis=2), expected, rtol=1e-14)


def test_named_twins():
    np.testing.assert_array_equal(methods.RK4().weights, [PAPER["MORK4"][0]])
    np.testing.assert_array_equal(methods.RK4b().weights, [PAPER["MORK4b"][0]])


@pytest.mark.parametrize(
    ("family", "node", "member"),
    [("TwoStage", 0.5, "Midpoint"), ("TwoStage", "2/3", "Ralston"), ("ThreeStage", 1 / 3, "Heun")],
)
def test_families_contain_the_named_methods(family, node, member):
    found, expected = getattr(methods, family)(node).truncate(6), getattr(methods, member)().truncate(6)
    np.testing.assert_allclose(found.weights, expected.weights, atol=1e-15)
    np.testing.assert_array_equal(found.nodes, expected.nodes)


@pytest.mark.parametrize("family", [methods.TwoStage, methods.ThreeStage])
def test_families_map_and_differentiate_over_the_node(family):
    def weights(node):
        method = family(node).truncate(3)
        assert not np.triu(method.pattern[:, :-1]).any()
        return method.weights

    nodes, step = jnp.array([0.25, 0.5, -0.4]), 1e-6
    values, slopes = jax.jit(jax.vmap(lambda x: jax.jvp(weights, (x,), (1.0,))))(nodes)
    for node, value, slope in zip(nodes.tolist(), values, slopes, strict=True):
        np.testing.assert_allclose(value, weights(node), atol=1e-14)
        np.testing.assert_allclose(
            slope, (weights(node + step) - weights(node - step)) / (2 * step), atol=1e-7
        )
    assert jax.tree.structure(family(0.25)) == jax.tree.structure(jax.vmap(family)(nodes))


@pytest.mark.parametrize(
    ("family", "node", "message"),
    [
        (methods.TwoStage, 0, "singular at node 0"),
        (methods.ThreeStage, 0.0, "singular at node 0"),
        (methods.ThreeStage, "2/3", "singular at node 2/3"),
        (methods.ThreeStage, np.float32(2 / 3), "singular at node 2/3"),
        (methods.TwoStage, np.nan, "must be finite"),
        (methods.TwoStage, [0.1, 0.2], "jax.vmap"),
    ],
)
def test_bad_nodes_are_refused(family, node, message):
    with pytest.raises(ValueError, match=message):
        family(node)
