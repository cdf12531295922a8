from fractions import Fraction
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmork as jm
from jaxmork import analysis, methods
from tests.analysis.reference import generic_problem, random_method, stage_values

KUTTA = np.array([[0, 0, 0], [1 / 2, 0, 0], [-1, 2, 0], [1 / 6, 2 / 3, 1 / 6]])


@pytest.mark.parametrize(
    "a",
    [
        KUTTA[:3],
        jnp.asarray(KUTTA[:3]),
        [[], ["1/2"], [-1, 2]],
        [[Fraction(1, 2)], ["-1", 2.0]],
        [[0], [0.5, 0], [-1, 2, 0]],
    ],
)
def test_every_spelling_of_a_butcher_tableau(a):
    method = jm.Method.from_butcher(
        a, ["1/6", Fraction(2, 3), 1 / 6], embedded_b=[0, 1, 0], order=3, name="Kutta"
    )
    np.testing.assert_array_equal(method.weights, KUTTA[None])
    np.testing.assert_array_equal(method.pattern, KUTTA[None] != 0)
    np.testing.assert_array_equal(method.nodes, [0, 0.5, 1])
    assert (method.order, method.name, method.reads) == (3, "Kutta", None)
    assert analysis.order(method.embedded(), 1) == 2


def test_a_nystrom_tableau_steps_as_nystrom_wrote_it():
    a, velocity, b = (
        np.array([[0, 0], [0.3, 0]]),
        np.array([[0, 0], [0.7, 0]]),
        np.array([[0.1, 0.4], [0.2, 0.8]]),
    )
    c, h, (f, (v, y)) = [0.1, 0.6], 0.3, generic_problem(0, 2)
    k = np.zeros((2, 3))
    for j in range(2):
        k[j] = f(c[j] * h, np.array([v + h * velocity[j] @ k, y + c[j] * h * v + h**2 * a[j] @ k]))
    method = jm.Method.from_nystrom(
        a, *b, c, a_velocity=velocity, embedded_b_position=b[1], embedded_b_velocity=b[0]
    )
    for row, (position, speed) in ((method, b), (method.embedded(), b[::-1])):
        expected = [v + h * speed @ k, y + h * v + h**2 * position @ k]
        np.testing.assert_allclose(stage_values(row, f, 0, np.array([v, y]), h)[-1], expected)
    assert method.reads is None and jm.Method.from_nystrom(a, *b, c).reads == {2}


def test_traced_entries_keep_an_explicit_pattern():
    def third_order_error(c):
        method = jm.Method.from_butcher([[], [c]], [1 - 1 / (2 * c), 1 / (2 * c)], ["0", c])
        nystrom = jm.Method.from_nystrom([[c]], ["1/2", 0], jnp.stack([c, c]), [0, 1])
        assert analysis.structure(method).is_explicit and analysis.structure(nystrom).is_explicit
        return analysis.residuals(method, 1, 3)[3]

    assert jax.jit(jax.grad(third_order_error))(0.4) == pytest.approx(3 / 2)  # The residual is 3c/2 - 1.


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.Method.from_butcher([[1, 2, 3], [1]], [1, 0]), r"lengths \[3, 1\]"),
        (lambda: jm.Method.from_butcher([0.5], [1]), "Row 0 of a"),
        (lambda: jm.Method.from_butcher(0.5, [1]), "list of rows"),
        (lambda: jm.Method.from_butcher([], []), "empty"),
        (lambda: jm.Method.from_butcher([["1/0"]], [1]), "fractions"),
        (lambda: jm.Method.from_butcher([[1j]], [1]), "complex"),
        (lambda: jm.Method.from_butcher([[1]], [0, 1], [0]), "c must have one entry"),
        (lambda: jm.Method.from_butcher([], [1], embedded_order=1), "need embedded_weights"),
        (lambda: jm.Method.from_nystrom([], [1], [1], [0], embedded_b_position=[1]), "both"),
        (lambda: jm.Method([0], [[0], [1]]), "from_butcher"),
        (lambda: jm.Method([0], [[[1], [1]]], pattern=[[False], [True]]), "structural zero"),
        (lambda: jm.Method([0], np.ones((2, 2, 1)), np.ones((2, 2, 2))), "K <= N"),
        (lambda: methods.RK4().truncate(2), r"extend\(2\)"),
        (lambda: methods.Verlet().extend(1), r"truncate\(1\)"),
        (lambda: methods.RK4().embedded(), "no embedded result"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_extension_of_a_classical_method_is_its_powers():
    """III.2.34."""
    extended = jm.Method.from_butcher(KUTTA[:3], KUTTA[3]).extend(5)
    for k in range(5):
        power = KUTTA @ np.linalg.matrix_power(KUTTA[:3], k)
        np.testing.assert_allclose(extended.weights[k], factorial(k + 1) * power)
        assert (extended.pattern[k] == (power != 0)).all()
        if k < 4:
            np.testing.assert_allclose(extended.secondary_weights[4, 3 - k], power.sum(axis=1))


def test_truncation_is_the_method_on_the_prolonged_problem():
    """III.2.11."""
    method, (f, y) = random_method(0, 4), generic_problem(0, 2)
    prolonged = stage_values(method, lambda t, y: f(t, y[:2]), 0, np.pad(y, ((0, 2), (0, 0))), 0.2)
    np.testing.assert_allclose(stage_values(method.truncate(2), f, 0, y, 0.2), prolonged[:, :2])


def test_an_extension_keeps_its_order_label_only_if_it_keeps_the_order():
    assert methods.Tsit5().extend(3).order == analysis.order(methods.Tsit5(), 3)
    assert analysis.order(methods.RKN6_4(), 3, {2}) < 6 and methods.RKN6_4().extend(3).order is None


def test_a_rule_written_in_jax_stays_known_while_tracing():
    euler = jm.InfiniteMethod([0], lambda rank: jnp.arange(2.0)[:, None] ** rank)
    assert jax.jit(lambda: analysis.order(euler, 3) * analysis.structure(euler, 3).is_explicit)() == 1

    def closed_over(x):
        return jm.InfiniteMethod([0], lambda rank: jnp.array([[0], [x**rank]])).truncate(2).weights.sum()

    assert jax.jit(jax.grad(closed_over))(3.0) == 7


def test_printing():
    method = jm.Method.from_butcher(KUTTA[:3], KUTTA[3], embedded_b=[0, 1, 2**-0.5], order=3, name="Kutta")
    assert str(method).splitlines() == [
        "Kutta: 3 stages, length 1, declared order 3",
        "",
        "rank 1",
        "       0 |",
        "     1/2 | 1/2",
        "       1 |  -1    2",
        "---------+-------------------",
        "         | 1/6  2/3       1/6",
        "embedded |   0    1  0.707107",
    ]
    assert "reads ranks {2}" in str(methods.Verlet())
    assert "secondary" in str(methods.RK4().extend(3)) and "secondary" not in str(methods.MORK4())
    assert str(methods.Euler()).startswith("Euler: 1 stage, infinite length") and "rank 3" in str(
        methods.Euler()
    )


def test_traced_and_stacked_methods_print_their_shapes():
    texts = []
    jax.jit(lambda m: texts.append(str(m)))(methods.RK4())
    texts.append(str(jax.tree.map(lambda x: jnp.stack([x, x]), methods.RK4())))
    assert "[1,5,4]" in texts[0] and "[2,1,5,4]" in texts[1]
