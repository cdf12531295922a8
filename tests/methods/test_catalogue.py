"""What every entry of the catalogue promises."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxmork as jm
from jaxmork.tableau.infinite import at_length

ARGUMENTS = {
    "TwoStage": 0.3,
    "ThreeStage": 0.4,
    "Gauss": 3,
    "Radau": 3,
    "Lobatto": 3,
    "Collocation": [0.0, 0.3, 0.9],
}
PAIRS = {"Tsit5": 7, "Verner7": 10, "Verner8": 13, "DOP853": 12, "RKN6_4": 6, "RKN8_6": 9, "RKN12_10": 17}
every_entry = pytest.mark.parametrize("name", jm.methods.__all__)


def entry(name):
    function = getattr(jm.methods, name)
    return partial(function, ARGUMENTS[name]) if name in ARGUMENTS else function


@every_entry
def test_the_name_is_the_call(name):
    assert entry(name)().name == (f"{name}(3)" if name in ("Gauss", "Radau", "Lobatto") else name)


@every_entry
def test_the_declared_order_is_the_true_one(name):
    method = entry(name)()
    reads = getattr(method, "reads", None)
    lengths = [method.length] if reads else [1, 2, 3] if method.order <= 6 else [1, 2]
    for n in lengths:
        assert jm.analysis.order(method, n, reads) == method.order


@pytest.mark.parametrize("name", PAIRS)
def test_the_declared_embedded_order_is_the_true_one(name):
    pair = entry(name)()
    assert pair.stages == PAIRS[name]
    assert not np.triu(pair.pattern[:, :-1]).any()
    for n in {pair.length, 2}:
        assert jm.analysis.order(at_length(pair, n).embedded(), n, pair.reads) == pair.embedded_order


@pytest.mark.parametrize("name", ["Tsit5", "RKN6_4", "RKN8_6", "Verlet", "Symplectic4", "Symplectic6"])
def test_the_last_stage_is_the_first_of_the_next_step(name):
    method = entry(name)()
    assert (method.nodes[0], method.nodes[-1]) == (0, 1)
    assert not method.pattern[:, 0].any()
    np.testing.assert_array_equal(method.weights[-1, -2], method.weights[-1, -1])


@every_entry
def test_two_calls_share_a_compilation(name):
    assert jax.tree.structure(entry(name)()) == jax.tree.structure(entry(name)())
    assert hash(jax.tree.structure(entry(name)())) == hash(jax.tree.structure(entry(name)()))


@every_entry
def test_a_call_under_jit_or_without_x64_gives_the_same_known_weights(name):
    seen = []

    def look():
        method = at_length(entry(name)(), 2)
        seen.append((np.asarray(method.nodes), np.asarray(method.weights), method.pattern))

    with jax.enable_x64(False):
        look()
        jax.eval_shape(look)
    jax.eval_shape(look)
    look()
    for arrays in seen:
        jax.tree.map(partial(np.testing.assert_array_equal, strict=True), arrays, seen[-1])


@pytest.mark.parametrize("name", ["Tsit5", "Verlet", "RK4"])
def test_editing_a_method_does_not_change_the_catalogue(name):
    with jax.enable_x64(False):
        entry(name)().weights[:] = 7
        assert (entry(name)().weights != 7).all()
