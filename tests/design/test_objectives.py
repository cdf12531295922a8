import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmork as jm
from jaxmork.design import (
    ConsistencyResiduals,
    GlobalError,
    Objective,
    PrincipalError,
    SpectralRadius,
    StabilityLimit,
    WeightSize,
)
from jaxmork.design.radius import guarded_limit, log_radius


def test_objectives_are_weighted_and_added():
    method = jm.methods.RK4()
    size = np.linalg.norm(method.weights)
    total = 2 * WeightSize() + Objective(lambda m: m.nodes[1]) * 4.0 + (lambda m: m.nodes[3])
    assert total(method) == pytest.approx(2 * size + 2 + 1)
    assert sum([total, np.float64(0.5) * total])(method) == pytest.approx(1.5 * (2 * size + 3))
    with pytest.raises(TypeError, match="finite real number"):
        total * np.nan


@pytest.mark.parametrize(
    "method",
    [jm.methods.MORK4b().truncate(3), jm.methods.RK4().extend(6), jm.methods.RKN6_4(), jm.methods.Tsit5()],
)
def test_principal_error_is_the_norm_of_the_analysis(method):
    expected = jm.analysis.principal_error_norm(method, method.length, method.reads)
    assert PrincipalError()(method) == pytest.approx(expected, rel=1e-9)


def test_later_terms_of_eulers_error():
    # y''/2, and then f''(f, f)/6 and f'f'f/6.
    expected = np.linalg.norm([1 / 2, 0.1 / 6, 0.1 / 6])
    assert PrincipalError(terms=2, step=0.1)(jm.methods.Euler().truncate(1)) == pytest.approx(expected)


def test_consistency_residuals():
    euler, rk4 = jm.methods.Euler().truncate(1), jm.methods.RK4()
    assert ConsistencyResiduals(order=2)(euler) == pytest.approx(2**0.5)
    assert (
        ConsistencyResiduals(order=4)(rk4) < 1e-14 < 0.1 < ConsistencyResiduals(consistency=2, stage=1)(rk4)
    )
    assert not jax.grad(ConsistencyResiduals(order=1))(euler).weights.any()


@pytest.mark.parametrize(
    ("z", "limit"), [([1, 1], 1.4250), pytest.param([0.5 - 1j] * 6, 0.3604, marks=pytest.mark.slow)]
)
def test_stability_limit_and_its_gradient_at_repeated_roots(z, limit):
    method = jm.methods.MORK4b().truncate(len(z))
    objective = jax.jit(jax.value_and_grad(StabilityLimit(z)))
    value, gradient = objective(method)
    assert -value == pytest.approx(limit, rel=5e-3)
    assert np.isfinite(gradient.weights).all()
    bump = np.zeros(method.weights.shape)
    bump[1, 2, 1] = 1
    ends = [
        eqx.tree_at(lambda m: m.weights, method, np.asarray(method.weights) + d * bump) for d in (1e-4, -1e-4)
    ]
    ahead, behind = (jm.analysis.stability_limit(end, z) for end in ends)
    assert -gradient.weights[1, 2, 1] == pytest.approx((ahead - behind) / 2e-4, rel=0.05)


def test_the_worst_direction_counts_and_undamped_ones_work():
    limits = StabilityLimit([[1, 1], [2j, -2j]])
    assert -jax.jit(limits)(jm.methods.RK4()) == pytest.approx(8**0.5 / 2, rel=5e-3)


def test_a_hump_lowers_the_limit_before_it_breaks_through():
    def limit(peak):
        return guarded_limit(lambda h: jnp.maximum(h - 3, peak - (h - 1) ** 2), 0.1)

    far, near, broken = jax.jit(jax.vmap(limit))(jnp.array([-1.5, -0.02, 0.04]))
    assert far == pytest.approx(3, abs=1e-3) and 2.5 < near < 2.9 and broken == pytest.approx(0.8, abs=0.01)


def test_radius_and_its_gradient_at_a_jordan_block():
    block = 0.5 * jnp.eye(3) + jnp.eye(3, k=1)
    value, gradient = jax.jit(jax.value_and_grad(lambda a: log_radius(a[None])[0]))(block)
    assert value == pytest.approx(np.log(0.5), abs=1e-4)
    assert np.isfinite(gradient).all() and jnp.trace(gradient) == pytest.approx(2, rel=1e-3)


def test_spectral_radius_over_a_region():
    z = np.array([[0.3 + 1j, 0.3 - 1j], [2.0, 0.5], [0.1, 0.1]])
    method = jm.methods.MORK4b().truncate(2)
    largest = np.abs(np.linalg.eigvals(jm.analysis.stability_matrix(method, z))).max()
    assert jax.jit(SpectralRadius(z))(method) == pytest.approx(largest, rel=1e-3)


def test_global_error_of_euler_in_closed_form():
    rates = np.array([0.5, 1.0, 2.0], dtype=np.float32)
    with jax.enable_x64(False):
        error = GlobalError(lambda t, y, k: -k * y, (0, 1), 1.0, rates, steps=4, in_axes=(None, 0))
    exact = rates.astype(float)
    expected = np.sqrt(np.mean(((1 - exact / 4) ** 4 - np.exp(-exact)) ** 2))
    assert error(jm.methods.Euler().truncate(1)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: StabilityLimit([0, 0]), "must not be zero"),
        (lambda: StabilityLimit([1, np.nan]), "finite"),
        (lambda: SpectralRadius([1], softness=0), "softness"),
        (lambda: SpectralRadius(np.zeros((0, 2))), "no points"),
        (lambda: PrincipalError(step=-1), "step must be positive"),
        (ConsistencyResiduals, "needs order= or consistency="),
        (lambda: GlobalError(None, (0, 1), np.ones(1), steps=1, reference=[np.nan]), "not finite"),
    ],
)
def test_bad_objectives_name_their_fault(build, message):
    with pytest.raises(ValueError, match=message):
        build()
