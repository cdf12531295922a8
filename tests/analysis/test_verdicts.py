"""Verdicts on methods that sit on the edge of stability, against closed forms and 60 digits."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyval2d
from scipy.special import roots_jacobi

import jaxmork as jm
from jaxmork import analysis, methods
from jaxmork.analysis.extended import extended_excess
from jaxmork.analysis.growth import Growth
from jaxmork.analysis.linear import LinearStep
from jaxmork.analysis.sectors import Sector
from tests.analysis.reference import precise_radius, random_method, seeds


def is_of_a_real_problem(z):
    return np.abs(np.poly(z).imag).max() <= 1e-12 * np.abs(np.poly(z)).max()


@given(seeds, st.integers(1, 3), st.booleans())
def test_long_decimals_give_the_radius_of_mpmath(seed, n, repeated):
    method, (x, y) = random_method(seed, n), np.random.default_rng(seed).normal(size=(2, n))
    z = np.full(n, x[0] + 1j * y[0]) if repeated else x + 1j * y
    assert 1 + extended_excess(LinearStep.of(method), z) == pytest.approx(
        precise_radius(method, z), rel=1e-14
    )


def test_growth_that_only_float64_sees_is_dismissed():
    growth, z = Growth(methods.Newmark(0.3), 2, "a test"), np.array([[1e-3j, 1e-3j], [-1e-3, 1.0]])
    assert growth.first_growth(z, np.ones(2), np.full(2, 1e-13)) == 1


def test_newmarks_method_is_a_stable_beyond_the_trapezoidal_rule():
    # With ζ = (2 + u) / (2 - u) its roots solve (1/u + 1/z₁)(1/u + 1/z₂) = 1/4 - β, so none has Re u > 0.
    method = methods.Newmark(beta=0.3, gamma=0.5)
    assert analysis.a_stability(method, 2)
    assert analysis.stability_limit(method, [1j, 1j]) == np.inf


@pytest.mark.parametrize(("beta", "gamma"), [(0.3025, 0.6), (0.29, 0.6), (1 / 6, 0.5), (0, 0.5), (0.3, 0.45)])
def test_newmarks_family_on_real_problems(beta, gamma):
    method = methods.Newmark(beta, gamma)
    verdict = analysis.a_stability(method, 2, real=True)
    assert bool(verdict) == (0.5 <= gamma <= 2 * beta)
    assert verdict or (is_of_a_real_problem(verdict.witness) and precise_radius(method, verdict.witness) > 1)
    assert precise_radius(method, analysis.a_stability(method, 2).witness) > 1
    limit = 0 if gamma < 0.5 else np.inf if gamma <= 2 * beta else (gamma / 2 - beta) ** -0.5
    assert analysis.stability_limit(method, [1j, -1j]) == pytest.approx(limit, rel=1e-7)
    assert method.order == analysis.order(method, 2) == (2 if gamma == 0.5 else 1)


def test_newmarks_parameters_may_be_traced_and_must_be_scalars():
    assert jax.grad(lambda beta: methods.Newmark(beta, "1/2").weights[1, 2, 1])(0.3) == 2
    with pytest.raises(ValueError, match="jax.vmap"):
        methods.Newmark([0.25, 0.3])


def test_a_classical_method_on_real_problems():
    method = jm.Method.from_butcher([[0, -1], [1, 1]], ["2/3", "1/3"])  # R = 1 / (1 + z + z²)
    assert analysis.l_stability(method, 1, real=True) and not analysis.a_stability(method, 1)
    for n in (2, 3):
        witness = analysis.a_stability(method, n, real=True).witness
        assert len(witness) == n and is_of_a_real_problem(witness) and precise_radius(method, witness) > 1


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_the_real_sector_holds_only_real_problems(n):
    sector = Sector(1.2, real=True)
    points = np.concatenate([sector.samples(n, 60, (-1, 1)), sector.edges(n)])
    assert all(map(is_of_a_real_problem, points)) and np.abs(np.angle(points)).max() == pytest.approx(
        1.2 * (n > 1)
    )


def test_growth_near_zero_alone_is_found():
    method = jm.Method([1.6], [[[1.6], [1]], [[5.5], [3.16]]])
    witness = analysis.a_stability(method, 2).witness
    assert np.abs(witness).max() < 0.05 and precise_radius(method, witness) > 1 + 1e-6


def test_the_samples_find_a_thin_shell_of_growth(monkeypatch):
    # Beside Newmark's method, a faint stage with poles where 1 + (z₁ + z₂) / 10 = z₁ z₂ / 50.
    weights = np.pad(methods.Newmark(0.6, 0.7).weights, ((0, 0), (0, 1), (0, 1)))
    weights[:, 3], weights[:, 2] = weights[:, 2] + [[0, 0, 0], [0, 0, 3e-3]], 0
    weights[:, 2, 2] = 0.1, -2 / 50
    method = jm.Method([0, 1, 0], weights)
    monkeypatch.setattr(Sector, "edges", lambda self, n: np.zeros((0, n)))
    assert precise_radius(method, analysis.a_stability(method, 2, alpha=0.3).witness) > 1
    monkeypatch.setattr(analysis.stability, "SAMPLES", 200)
    assert analysis.a_stability(method, 2, alpha=0.3)


def test_tol_allows_for_typed_weights():
    def gauss(digits):
        return jax.tree.map(lambda x: np.round(x, digits), methods.Gauss(3).truncate(1))

    assert analysis.a_stability(gauss(12), 1) and not analysis.a_stability(gauss(8), 1)
    assert analysis.a_stability(gauss(8), 2, tol=1e-7) and analysis.report(gauss(8), tol=1e-6).a_stability
    assert analysis.half_line_stability(gauss(8), [1j], tol=1e-7)
    assert (
        analysis.stability_limit(gauss(8), [1j])
        < analysis.stability_limit(gauss(8), [1j], tol=1e-7)
        == np.inf
    )
    assert not analysis.l_stability(gauss(4), 1, tol=1e-3)
    typed_extension = jax.tree.map(lambda x: np.round(x, 9), methods.Radau(2).truncate(1).extend(2))
    verdict = analysis.l_stability(typed_extension, 2, tol=1e-7)
    assert verdict and verdict.proved
    with pytest.raises(ValueError, match="tol must lie"):
        analysis.a_stability(gauss(8), 1, tol=2)


def test_stability_polynomials():
    np.testing.assert_allclose(
        analysis.stability_polynomials(methods.RK4(), 1)[:, 0, 0], [1, -1, 1 / 2, -1 / 6, 1 / 24]
    )
    method, z = methods.MORK4b().permute([2, 0, 3, 1]), [0.3 + 1j, 0.7]
    for form in ("roots", "coefficients"):
        found = polyval2d(*z, analysis.stability_polynomials(method, 2, form=form))
        np.testing.assert_allclose(found, analysis.stability_matrix(method, z, form=form), rtol=1e-13)
    for bad, n, message in [(methods.CNb(), 2, "rational"), (methods.Verner8(), 6, "too many")]:
        with pytest.raises(ValueError, match=message):
            analysis.stability_polynomials(bad, n)


@pytest.mark.parametrize("s", [1, 2, 3, 4])
def test_the_highest_consistency_at_rank_two_rules_out_a_stability(s):
    # Consistency 2s at rank 2 takes the nodes of the quadrature with weight 1 - x. It fixes the poles of R.
    method = methods.Collocation((1 + roots_jacobi(s, 1, 0)[0]) / 2)
    assert analysis.consistency(method, 2, reads={1})[-1, 1] == 2 * s
    assert np.trace(method.truncate(1).weights[0, :s]) == pytest.approx(s / (2 * s + 1))
    assert not analysis.a_stability(method, 1)
