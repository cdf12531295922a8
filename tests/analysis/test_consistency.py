import subprocess
import sys
from fractions import Fraction

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import DOP853, RK45, solve_ivp

import jaxmork as jm
from jaxmork import analysis, methods
from tests.analysis.reference import generic_problem, random_consistent_method, seeds, stage_values

LAST_STAGE = {
    "Euler ImplicitEuler": [1, 1, 1, 1, 1, 1],
    "Midpoint Ralston": [2, 2, 2, 2, 2, 2],
    "Heun CNb": [3, 2, 2, 2, 2, 2],
    "MORK4 MORK4b": [4, 3, 3, 3, 3, 3],
    "ImplicitMidpoint CrankNicolson": [2, 1, 1, 1, 1, 1],
    "GaussJacobi4": [4, 3, 2, 2, 2, 2],
}


@pytest.mark.parametrize(
    ("name", "row"), [(k, row) for names, row in LAST_STAGE.items() for k in names.split()]
)
def test_the_papers_methods_and_their_twins(name, row):
    method = getattr(methods, name)()
    assert analysis.consistency(method, 6)[-1].tolist() == row
    assert analysis.consistency(method.truncate(1), 6)[-1].tolist() == [row[0] - k for k in range(6)]
    assert analysis.order(method, 6) == analysis.order(method.truncate(1), 6) == row[0]


@pytest.mark.parametrize(
    ("pair", "p", "q"), [(methods.RKN6_4, 6, 4), (methods.RKN8_6, 8, 6), (methods.RKN12_10, 12, 10)]
)
def test_nystrom_pairs(pair, p, q):
    for method, expected in ((pair(), p), (pair().embedded(), q)):
        assert analysis.order(method, 2, reads={2}) == expected
        assert np.abs(analysis.residuals(method, 2, expected, {2})).max() < 1e-12
        assert np.abs(analysis.residuals(method, 2, expected + 1, {2})).max() > 1e-5
    assert analysis.order(pair(), 2) == 1


@pytest.mark.parametrize("n", [1, 2, 6, 25])
def test_dop853_as_scipy_has_it(n):
    assert analysis.order(jm.Method.from_butcher(DOP853.A, DOP853.B, DOP853.C, order=3), n) == 8


@pytest.mark.parametrize(
    ("pair", "n", "p"), [(methods.RKN8_6, 2, 8), (methods.RKN12_10, 2, 12), (methods.DOP853, 1, 8)]
)
def test_a_changed_sixth_digit_is_caught_anywhere(pair, n, p):
    method = pair().submethod(range(pair().stages))
    weights = np.asarray(method.weights)
    needed = [*analysis.structure(method).predecessors(method.stages), method.stages]
    for index in np.argwhere(weights != 0):
        if index[1] in needed:
            changed = weights.copy()
            changed[tuple(index)] += 10 ** (np.floor(np.log10(abs(weights[tuple(index)]))) - 5)
            assert analysis.order(jm.Method(method.nodes, changed), n, {n}) < p, index


def test_a_changed_digit_in_a_fraction_is_caught():
    def fehlberg(entry):
        a = [
            ["1/4"],
            ["3/32", "9/32"],
            ["1932/2197", entry, "7296/2197"],
            ["439/216", -8, "3680/513", "-845/4104"],
        ]
        return jm.Method.from_butcher(a, ["25/216", 0, "1408/2565", "2197/4104", "-1/5"])

    assert analysis.order(fehlberg(Fraction(-7200, 2197)), 1) == 4
    assert analysis.order(fehlberg(Fraction(-7201, 2197)), 1) == 1


def test_few_digits_need_a_tolerance():
    rounded = jm.Method.from_butcher(RK45.A.round(7), RK45.B.round(7), RK45.C.round(7))
    assert analysis.order(rounded, 1) < 5
    assert analysis.order(rounded, 1, tol=1e-5) == 5


def test_float32_leaves_are_judged_at_their_precision():
    assert analysis.order(jax.tree.map(np.float32, methods.Tsit5()), 2) == 5


@pytest.mark.parametrize("s", [1, 3, 8, 15])
def test_collocation_to_high_order(s):
    assert analysis.order(methods.Gauss(s), 3) == 2 * s
    assert analysis.order(methods.Radau(s), 3) == 2 * s - 1
    assert analysis.consistency(methods.Radau(s), 5)[0].tolist() == [s] * 5


def test_an_order_that_rounding_hides_is_refused():
    with pytest.raises(ValueError, match="smaller than the tolerance"):
        analysis.order(methods.Radau(16), 1)


@settings(max_examples=40)
@given(seeds, st.integers(1, 3), st.sets(st.integers(1, 3)))
def test_the_spanning_trees_decide_as_all_trees_do(seed, n, reads):
    method, reads = random_consistent_method(seed, n, s=4), {k for k in reads if k <= n}
    for (j, k), v in np.ndenumerate(analysis.consistency(method, n, reads)):
        for wanted in [4] if v == np.inf else [int(v), int(v) + 1]:
            row = [wanted if rank == k + 1 else -rank for rank in range(1, n + 1)]
            worst = np.abs(analysis.consistency_residuals(method, row, reads, stage=j)).max(initial=0)
            assert (worst < 1e-10) == (wanted <= v)


def exact(f, y, time):
    def first_order(t, flat):
        state = flat.reshape(y.shape)
        return np.append(f(t, state), state[:-1])

    end = solve_ivp(first_order, (0, time), y.ravel(), "DOP853", rtol=3e-14, atol=1e-15, max_step=0.02)
    return end.y[:, -1].reshape(y.shape)


def slope(error):
    """For each rank, the slope between the two smallest steps whose errors are well above rounding."""
    # Steps of both signs together cancel the next power of h.
    errors = np.array([np.hypot(error(h), error(-h)) for h in 0.24 / 2.0 ** np.arange(8)]).T
    slopes = np.array([-np.diff(np.log2(row[row > 1e-13][-3:])) for row in errors])
    # A leading coefficient that is small by chance keeps the slope from settling above rounding.
    assume(np.ptp(slopes, axis=1).max() < 0.1)
    return slopes[:, -1]


@settings(max_examples=6)
@given(seeds, st.sampled_from([(1, None), (2, None), (2, {2}), (3, None), (3, {2, 3})]))
def test_the_predicted_consistency_is_the_slope_of_the_steppers_error(seed, case):
    (n, reads), method = case, random_consistent_method(seed, case[0])
    (f, y), (jax_f, _) = generic_problem(seed, n, reads), generic_problem(seed, n, reads, jnp)

    @jax.jit
    def step(h):
        taken = jm.step(
            lambda t, jet, _: jax_f(t, jnp.stack(jet[::-1])), 0.0, jm.Jet(*y[::-1]), h, method=method
        )
        return jnp.stack(taken.y[::-1])

    measured = slope(lambda h: np.linalg.norm(step(h) - exact(f, y, h), axis=1))
    np.testing.assert_allclose(
        measured, analysis.consistency(method, n, reads)[-1] + np.arange(1, n + 1), atol=0.1
    )


@settings(max_examples=8)
@given(seeds, st.integers(1, 3), st.integers(1, 2))
def test_the_predicted_consistency_is_the_slope_at_a_stage(seed, n, j):
    method, (f, y) = random_consistent_method(seed, n), generic_problem(seed, n)
    time = analysis.approximation_times(method, n)[j]
    np.testing.assert_allclose(time, method.nodes[j])
    measured = slope(
        lambda h: np.linalg.norm(stage_values(method, f, 0, y, h)[j] - exact(f, y, time[0] * h), axis=1)
    )
    np.testing.assert_allclose(measured, analysis.consistency(method, n)[j] + np.arange(1, n + 1), atol=0.1)


def test_exact_stages_read_infinity():
    assert (analysis.consistency(methods.MORK4(), 3)[0] == np.inf).all()
    # Stages 1 and 2 are equal, so their difference in stage 3 is exactly zero.
    a = np.array([[0, 0, 0, 0], [0.5, 0, 0, 0], [0.5, 0, 0, 0], [0, 1, -1, 0]])
    assert analysis.consistency(jm.Method.from_butcher(a, [0, 1, 0, 0]), 1)[3, 0] == np.inf
    a[2, :2] = 0.25
    assert analysis.consistency(jm.Method.from_butcher(a, [0, 1, 0, 0]), 1)[3, 0] == 2


def test_a_stage_that_does_not_start_from_the_initial_values():
    def method(b):
        return jm.Method([0, 0, 0], [[[0, 0, 0]] * 3 + [b]], [[[1, 2, 2, 1]]])

    assert analysis.consistency(method([0, 1, 0]), 1)[:, 0].tolist() == [np.inf, -1, -1, 0]
    assert analysis.consistency(method([0, 1, 0]), 1, reads=())[-1, 0] == 1
    assert not analysis.is_convergent(method([0, 1, 0]), 1)
    assert analysis.is_convergent(method([1, 3, -3]), 1)
    assert np.abs(analysis.residuals(method([0, 1, 0]), 1, 1)).max() == 1


def test_residuals_follow_the_listed_conditions():
    method = random_consistent_method(3, 3)
    conditions = analysis.order_conditions(3, 5, {1, 3}, node_determined=method.secondary_weights is None)
    expected = [condition.residual(method) for condition in conditions]
    np.testing.assert_allclose(
        analysis.residuals(method, 3, 5, {1, 3})[: len(expected)], expected, atol=1e-11
    )


def test_row_sums_replace_the_time_trees():
    assert analysis.residuals(methods.RK4(), 1, 4, row_sums=True).shape == (8 + 4,)
    moved = eqx.tree_at(lambda m: m.nodes, methods.RK4(), methods.RK4().nodes + 0.1)
    np.testing.assert_allclose(
        analysis.residuals(moved, 1, 4, row_sums=True), [0] * 8 + [-0.1] * 4, atol=1e-14
    )


def test_solved_system_conditions():
    residuals = np.abs(analysis.solved_system_residuals(methods.MORK4b(), 4, 4)) < 1e-13
    assert np.cumprod(residuals[-1], axis=1).sum(axis=1).tolist() == [4, 3, 3, 3]
    assert np.cumprod(residuals[1], axis=1).sum(axis=1).tolist() == [1, 1, 1, 1]
    np.testing.assert_allclose(
        analysis.solved_system_residuals(methods.Euler(), 2, 2)[-1], [[0, -1], [0, -1]]
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda m: analysis.residuals(m, 3, 4),
        lambda m: analysis.consistency_residuals(m, [3, 2], stage=0),
        lambda m: analysis.consistency_residuals(m, [3, 2], stage=2),
        lambda m: analysis.solved_system_residuals(m, 2, 3),
        lambda m: analysis.principal_error_norm(m, 2, order=4),
        lambda m: analysis.spectral_radius(m, np.array([[1 + 1j, 0.5], [0.3, 2]])),
        lambda m: analysis.stability_matrix(m, np.array([0.3, 2, 1]), form="coefficients"),
    ],
)
def test_derivatives_match_differences_and_vanish_on_structural_zeros(function):
    method, random = methods.MORK4b().truncate(2), np.random.default_rng(0)
    direction = jax.tree.map(lambda x: random.normal(size=x.shape), method)
    plus, minus = (
        function(jax.tree.map(lambda x, d, e=e: x + e * d, method, direction)) for e in (1e-6, -1e-6)
    )
    value, derivative = jax.jit(lambda m: jax.jvp(function, (m,), (direction,)))(method)
    np.testing.assert_allclose(value, function(method), atol=1e-13)
    np.testing.assert_allclose(derivative, (plus - minus) / 2e-6, atol=1e-6, rtol=1e-6)
    gradient = jax.jit(jax.grad(lambda m: function(m).sum()))(method)
    assert np.isfinite(gradient.weights).all() and not gradient.weights[~method.pattern].any()


def test_principal_error_norms():
    # RK4's nine coefficients of order 5, from its elementary weights.
    coefficients = [1 / 2880, 1 / 480, 1 / 160, 1 / 480, 1 / 120, 1 / 720, 1 / 240, 1 / 480, 1 / 120]
    assert analysis.principal_error_norm(methods.RK4(), 1) == pytest.approx(np.linalg.norm(coefficients))
    # Verlet's errors: h³ f'y'/6 in y, and h³ (f''(y', y') + f'f)/12 in y'.
    expected = np.linalg.norm([1 / 6, 1 / 12, 1 / 12])
    assert analysis.principal_error_norm(methods.Verlet(), 2, {2}) == pytest.approx(expected)
    # Extended Euler at n = 3, with f = f(y): h² f'y'/2, h² f/2 and h² y''/2.
    assert analysis.principal_error_norm(methods.Euler().truncate(1), 3, {3}) == pytest.approx(0.75**0.5)


def test_order_works_while_tracing_but_not_on_traced_weights():
    assert jax.jit(lambda x: x * analysis.order(methods.RK4(), 3))(1) == 4
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda m: analysis.order(m, 1))(methods.RK4())
    with pytest.raises(TypeError, match="order="):
        jax.jit(lambda m: analysis.principal_error_norm(m, 1))(methods.RK4())


def test_bad_input():
    with pytest.raises(ValueError, match="NaN"):
        analysis.order(jax.tree.map(lambda x: x * np.nan, methods.RK4()), 1)
    with pytest.raises(TypeError, match=r"Call it: RK4\(\)"):
        analysis.order(methods.RK4, 1)
    with pytest.raises(ValueError, match="one integer for each rank"):
        analysis.consistency_residuals(methods.RK4(), [2.5])
    with pytest.raises(ValueError, match="from 0 to 4"):
        analysis.consistency_residuals(methods.RK4(), [2], stage=5)
    with pytest.raises(ValueError, match="tol"):
        analysis.consistency(methods.RK4(), 1, tol=0)


def test_float64_accuracy_without_x64():
    script = """
import sys, jax, jaxmork as jm
an, M = jm.analysis, jm.methods
assert not jax.config.jax_enable_x64 and "scipy" not in sys.modules
assert an.order(M.RKN12_10(), 2, {2}) == 12
assert abs(an.residuals(M.DOP853().permute(range(11, -1, -1)), 1, 8)).max() < 1e-12
assert abs(an.spectral_radius(M.MORK4b(), [0.001 * (0.5 - 1j)] * 6) - 0.999507) < 1e-6
assert abs(an.stability_limit(M.MORK4b().scale("1/3"), [1, 1]) - 3 * 1.4250) < 2e-4
assert an.order(jax.jit(lambda m: m)(M.MORK4b().truncate(2)), 2) == 4
"""
    subprocess.run([sys.executable, "-c", script], check=True)
