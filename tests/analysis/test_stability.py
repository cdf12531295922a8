import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmork as jm
from jaxmork import analysis, methods
from tests.analysis.reference import precise_radius, random_method, seeds

PAPER = 0.5 - 1j


def theta(value):
    return jm.Method.from_butcher([[value]], [1])


@settings(max_examples=3)
@given(seeds, st.integers(1, 4), st.sampled_from([0.2, 0.9]))
def test_one_step_of_the_stepper_is_the_stability_matrix(seed, n, density):
    method, random, h = random_method(seed, min(n, 3), density=density), np.random.default_rng(seed), 0.1
    roots, y = random.normal(size=(2, n)) + 1j * random.normal(size=(2, n))
    alpha, powers = -np.poly(roots)[1:], h ** np.arange(n)

    def f(t, jet, _):
        return jnp.dot(alpha, jnp.stack(jet[::-1]))

    stepped = jax.jit(lambda jet: jm.step(f, 0.0, jet, h, method=method).y)(jm.Jet(*y[::-1]))
    for matrix in (
        analysis.stability_matrix(method, -h * roots),
        analysis.stability_matrix(method, h * powers * alpha, form="coefficients"),
    ):
        np.testing.assert_allclose(stepped[::-1], powers * (matrix @ (y / powers)), rtol=1e-9)


@pytest.mark.parametrize(
    ("method", "errors"), [(methods.Euler, [4.31e-11, 6.15e-3]), (methods.MORK4b, [3.16e-12, 1.44e-7])]
)
def test_the_error_of_one_step_on_the_papers_problem(method, errors):
    z = 0.1 * PAPER
    start = (-z) ** np.arange(5, -1, -1)  # The jet of exp(λt), in units of h.
    twins = method(), method().truncate(1)
    found = [abs((analysis.stability_matrix(m, [z] * 6) @ start)[-1] - np.exp(-z)) for m in twins]
    assert [float(f"{error:.2e}") for error in found] == errors


def test_closed_forms():
    z = np.array([0.3 + 1j, 2.0])
    np.testing.assert_allclose(
        analysis.stability_matrix(methods.GaussJacobi4(), z[:, None])[:, 0, 0],
        (12 - 6 * z + z**2) / (12 + 6 * z + z**2),
    )
    np.testing.assert_allclose(analysis.resolvent(methods.ImplicitEuler(), z), [[1 + z.sum() + z.prod() / 2]])
    np.testing.assert_allclose(
        analysis.resolvent(methods.ImplicitEuler(), [3, 4], form="coefficients"), [[-4]]
    )
    assert np.linalg.det(analysis.resolvent(methods.MORK4(), z)) == pytest.approx(1)


def test_batches_agree_in_numpy_and_under_vmap():
    method, z = methods.Radau(2).truncate(3), np.random.default_rng(0).uniform(size=(2, 4, 3)) * (1 + 1j)
    for function in (analysis.resolvent, analysis.stability_matrix, analysis.spectral_radius):
        batched = function(method, z)
        np.testing.assert_allclose(batched[1, 2], function(method, z[1, 2]))
        np.testing.assert_allclose(jax.jit(jax.vmap(function, (None, 0)))(method, z), batched, atol=1e-12)


def test_a_zero_root_adds_the_eigenvalue_one():
    for z in ([0.5, 0.7], [3, 3]):
        shorter = analysis.spectral_radius(methods.MORK4(), z)
        assert analysis.spectral_radius(methods.MORK4(), [0, *z, 0]) == pytest.approx(max(1, shorter))
    assert analysis.spectral_radius(methods.MORK4(), [0] * 6) == 1


def test_a_pole_has_infinite_radius_and_spares_its_batch():
    coupled = jm.Method.from_butcher([[0.5, 0.5], [0.5, 0.5]], [0.5, 0.5])
    for method in (theta(1), coupled):
        np.testing.assert_allclose(analysis.spectral_radius(method, [[-1], [1]]), [np.inf, 0.5])
    assert np.isnan(analysis.spectral_radius(jax.tree.map(lambda x: x * np.nan, coupled), [1]))


@pytest.mark.parametrize(
    ("method", "z", "radius", "digits"),
    [
        (methods.ImplicitEuler, [3j, 3j], 1.1805, 4),
        (methods.ImplicitMidpoint, [4, 4], 1.5224, 4),
        (methods.GaussJacobi4, [10, 10], 2.3712, 4),
        (methods.CrankNicolson, [10, 10, 10], 1.5512, 4),
        (methods.MORK4b, [0.001 * PAPER] * 6, 0.999507, 6),
    ],
)
def test_known_radii(method, z, radius, digits):
    assert round(analysis.spectral_radius(method(), z), digits) == radius


@pytest.mark.parametrize("n", [2, 4, 6])
@pytest.mark.parametrize("h", [1e-6, 1e-3, 0.3, 30])
def test_repeated_roots(n, h):
    z = [h * PAPER] * n
    assert analysis.spectral_radius(methods.MORK4b(), z) == pytest.approx(
        precise_radius(methods.MORK4b(), z), rel=1e-6
    )
    classical = abs(np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], -z[0]))
    for rk4 in (methods.RK4(), methods.RK4().extend(6)):
        assert analysis.spectral_radius(rk4, z) == pytest.approx(classical, rel=1e-13)


@pytest.mark.parametrize(
    ("z", "limits"),
    [
        ([1, 1], [1.3035, 1.2709, 1.4250, 2.7853]),
        ([1, 1, 1], [0.8873, 0.8269, 0.9862, 2.7853]),
        ([PAPER] * 6, [0.1884, 0.2534, 0.3604, 2.3730]),
    ],
)
def test_known_limits(z, limits):
    tableaus = methods.Heun(), methods.MORK4(), methods.MORK4b(), methods.RK4().extend(len(z))
    assert [round(analysis.stability_limit(method, z), 4) for method in tableaus] == limits


@pytest.mark.parametrize(
    ("method", "z", "limit"),
    [
        (methods.Euler, [1], 2),
        (methods.Euler, [1e-9], 2e9),
        (methods.Euler, [1j], 0),
        (methods.Midpoint, [1j], 0),
        (methods.Euler, [-1], 0),
        (methods.Heun, [1j], 3**0.5),
        (methods.RK4, [1j, -1j, 1j], 8**0.5),
        (methods.RK4, [0, 0], np.inf),
        (methods.Verlet, [1j, -1j], 2),
        (methods.GaussJacobi4, [1j, -1j], 3),
        (methods.GaussJacobi4, [1j], np.inf),
        (methods.CrankNicolson, [1, 1e4], np.inf),
    ],
)
def test_limits_with_closed_forms(method, z, limit):
    assert analysis.stability_limit(method(), z) == pytest.approx(limit, rel=1e-9)


@pytest.mark.parametrize("method", [methods.RKN8_6, methods.RKN12_10, methods.Heun, lambda: methods.Gauss(4)])
def test_the_limit_is_found_when_growth_comes_in_a_narrow_window(method):
    z = np.array([1j, -1j])
    limit = analysis.stability_limit(method(), z)
    assert precise_radius(method(), limit * (1 + 1e-8) * z) > 1 + 1e-11
    assert (
        analysis.spectral_radius(method(), np.linspace(0, limit, 20000, endpoint=False)[:, None] * z).max()
        < 1 + 1e-12
    )


def test_a_long_chebyshev_method_touches_the_circle_many_times():
    s, rows = 20, [np.zeros(20), np.eye(20)[0] / 400]
    for j in range(2, s + 1):
        rows.append(2 * rows[-1] - rows[-2] + 2 * np.eye(s)[j - 1] / s**2)
    assert analysis.stability_limit(jm.Method.from_butcher(rows[:s], rows[s]), [1]) == pytest.approx(2 * s**2)


def test_growth_that_starts_below_rounding_gives_limit_zero():
    z = np.array([1j, -1j])
    assert 1 < precise_radius(methods.MORK4b(), 0.02 * z) < 1 + 1e-11
    assert analysis.stability_limit(methods.MORK4b(), z) == 0


def test_touching_the_circle_is_stable_but_not_absolutely():
    # R = 1 - z + z²/8 is Chebyshev's polynomial: it touches -1 at z = 4.
    assert analysis.stability_limit(jm.Method.from_butcher([["1/4"]], ["1/2", "1/2"]), [1]) == pytest.approx(
        8
    )
    # R = 1 - 8z / (1 + z)² touches -1 at z = 1.
    touching = jm.Method.from_butcher([[1, 0], [1, 1]], [0, 8])
    assert analysis.half_line_stability(touching, [1])
    assert analysis.half_line_stability(touching, [1], absolute=True).witness == pytest.approx([1], abs=1e-4)


@pytest.mark.parametrize("n", [1, 2, 6])
@pytest.mark.parametrize(
    ("family", "damps"), [(methods.Gauss, False), (methods.Radau, True), (methods.Lobatto, False)]
)
def test_extensions_inherit_proved_verdicts(family, damps, n):
    method = family(3).truncate(1).extend(n)
    for absolute in (False, True):
        verdict = analysis.a_stability(method, n, absolute=absolute)
        assert verdict and verdict.proved and verdict.witness is None and str(verdict) == "yes (proved)"
    verdict = analysis.l_stability(method, n, absolute=True)
    assert bool(verdict) == damps and verdict.proved
    assert damps or analysis.spectral_radius(method, verdict.witness) == pytest.approx(1, abs=1e-3)


UNSTABLE = [
    (methods.RK4, 1),
    (methods.CNb, 1),
    (lambda: theta(0.499999), 1),
    (lambda: jm.Method.from_butcher([[-1]], [-2]), 1),  # |R| = 1 on the axis, with a pole to its right.
    (methods.ImplicitEuler, 2),
    (methods.ImplicitMidpoint, 2),
    (methods.GaussJacobi4, 2),
    (methods.CrankNicolson, 3),
    (lambda: methods.Gauss(3), 2),
    (lambda: methods.Radau(3), 2),
    (methods.ImplicitEuler, 6),
]


@pytest.mark.parametrize(("method", "n"), UNSTABLE)
def test_a_no_has_a_true_witness(method, n):
    for absolute in (False, True):
        verdict = analysis.l_stability(method(), n, absolute=absolute)
        assert not verdict and verdict.proved and verdict.witness.shape == (n,) and "no, at z" in str(verdict)
        assert (verdict.witness.real > 0 if absolute else verdict.witness.real >= 0).all()
        assert precise_radius(method(), verdict.witness) > 1 + 1e-7


def test_crank_nicolson_at_length_two_is_the_extended_trapezoidal_rule():
    verdict = analysis.a_stability(methods.CrankNicolson(), 2)
    assert verdict and verdict.proved


def test_a_yes_for_other_methods_says_that_it_is_sampled():
    # A useless stage with arbitrary weights hides that this is an extension.
    def disguised(value):
        plain = jm.Method.from_butcher([[value, 0], [1, 0]], [1, 0]).extend(3)
        return eqx.tree_at(lambda m: m.weights, plain, plain.weights.at[1, 1, 0].add(0.1))

    for verdict in (
        analysis.l_stability(disguised(1), 3),
        analysis.a_stability(disguised(0.5), 3, absolute=True),
    ):
        assert verdict and not verdict.proved and "sampled" in str(verdict)
    witness = analysis.l_stability(disguised(0.8), 3).witness
    assert witness.real.min() > 100 and precise_radius(disguised(0.8), witness) == pytest.approx(
        0.25, abs=0.01
    )


def test_the_angle_of_a_alpha_stability():
    method = jm.Method.from_butcher([[0, -1], [1, 1]], ["2/3", "1/3"])
    z = np.logspace(-2, 1, 300)[:, None] * np.exp(1j * np.linspace(0, np.pi / 2, 1001))
    radius = 1 / np.abs(1 + z + z**2)
    angle = np.pi / 2 * np.argmax(radius.max(axis=0) > 1) / 1000
    assert 0.5 < angle < 1.5
    for n in (1, 3):
        assert analysis.a_stability(method, n, alpha=angle - 0.005, absolute=True).proved
        assert analysis.a_stability(method, n, alpha=angle - 0.005)
        witness = analysis.a_stability(method, n, alpha=angle + 0.005).witness
        assert np.angle(witness).max() <= angle + 0.0051 and precise_radius(method, witness[:1]) > 1


def test_a_method_that_does_nothing_is_stable_but_not_absolutely():
    idle = jm.Method.from_butcher([[0]], [0])
    assert analysis.a_stability(idle, 1) and not analysis.a_stability(idle, 1, absolute=True)


def test_half_line_verdicts():
    verdict = analysis.half_line_stability(methods.ImplicitEuler(), [1, 2], absolute=True)
    assert verdict and not verdict.proved
    assert analysis.half_line_stability(methods.Gauss(2).truncate(1), [1j, 2]).proved
    witness = analysis.half_line_stability(methods.GaussJacobi4(), [1, 1]).witness
    assert witness[0] == witness[1] and precise_radius(methods.GaussJacobi4(), witness) > 1


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda m: analysis.spectral_radius(m, 1.0), ValueError, r"pass \[z\]"),
        (lambda m: analysis.spectral_radius(m, [np.nan]), ValueError, "finite"),
        (lambda m: analysis.spectral_radius(m, ["1"]), TypeError, "numbers"),
        (lambda m: analysis.stability_matrix(m, [1], form="root"), ValueError, "form must be"),
        (lambda m: analysis.stability_limit(m, [[1, 1]]), ValueError, "one direction"),
        (lambda m: analysis.half_line_stability(m, [-1]), ValueError, "decay is Re z > 0"),
        (lambda m: analysis.half_line_stability(m, [1j], absolute=True), ValueError, "positive real part"),
        (lambda m: analysis.a_stability(m, 1, alpha=45), ValueError, "radians"),
        (jax.jit(lambda m: analysis.stability_limit(m, [1])), TypeError, "traced"),
    ],
)
def test_bad_input(ask, error, message):
    with pytest.raises(error, match=message):
        ask(methods.RK4())
