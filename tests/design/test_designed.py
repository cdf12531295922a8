import jax.numpy as jnp
import numpy as np
import pytest

import jaxmork as jm
from jaxmork.analysis import consistency, order, residuals, spectral_radius, stability_limit
from jaxmork.methods.designed import (
    Jerk8_6,
    Snap9_6,
    TunedMORK6_5,
    TunedRKN6_4,
    TunedRKN8_6,
    Wide2,
    Wide3,
    Wide6,
)

from .measuring import measured_order

PAIRS = [
    (Jerk8_6, 8, 6, set(range(3, 9)), 8),
    (Snap9_6, 9, 6, set(range(4, 9)), 8),
    (TunedRKN6_4, 6, 4, {2}, 7),
    (TunedRKN8_6, 8, 6, {2}, 10),
    (TunedMORK6_5, 6, 5, None, 10),
]


@pytest.mark.parametrize(("build", "p", "q", "reads", "stages"), PAIRS)
def test_pairs_have_their_orders_at_every_length(build, p, q, reads, stages):
    method = build()
    assert (method.name, method.order, method.embedded_order) == (build.__name__, p, q)
    assert (method.reads, method.stages) == (reads, stages)
    for n in range(min(reads or {1}), 12):
        read = reads and {rank for rank in reads if rank <= n}
        assert (order(method, n, read), order(method.embedded(), n, read)) == (p, q)
    assert np.abs(residuals(method, method.length, p, reads)).max() < 1e-13


@pytest.mark.parametrize(("build", "p", "q", "reads", "stages"), PAIRS)
def test_pairs_suit_an_adaptive_solve(build, p, q, reads, stages):
    method = build()
    nodes, weights = np.asarray(method.nodes), np.asarray(method.weights)
    assert nodes[0] == 0 and nodes[-1] == 1 and (np.diff(nodes) >= 0).all()
    assert np.abs(weights).max() < 3 and not np.triu(method.pattern.any(axis=0)).any()
    for rank in reads or {1, 2}:
        assert np.array_equal(weights[rank - 1, -2], weights[rank - 1, -1])
    for k, gap in enumerate(method.embedded_weights - weights[:, -1]):
        assert abs(gap @ nodes ** max(q - k, 0)) > 1e-6, "The estimate must see pure quadrature."


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "n", "reads", "steps"),
    [
        (Jerk8_6, 4, {3, 4}, (6, 12)),
        (Snap9_6, 5, {4, 5}, (5, 10)),
        (TunedRKN6_4, 2, {2}, (12, 24)),
        (TunedRKN8_6, 2, {2}, (8, 16)),
        (TunedMORK6_5, 2, {1, 2}, (16, 32)),
    ],
)
def test_pairs_converge_at_their_order_or_faster(build, n, reads, steps):
    assert measured_order(build(), n, reads, steps) > build().order - 0.3


@pytest.mark.parametrize(("build", "n"), [(Jerk8_6, 3), (Snap9_6, 4)])
def test_high_order_pairs_meet_the_tolerance_with_seven_evaluations_a_step(build, n):
    y0 = jm.Jet(*np.sin(np.arange(n) * np.pi / 2))

    def f(t, y, args):
        return jnp.sin(t + n * np.pi / 2) + 0.1 * (y[0] ** 2 - jnp.sin(t) ** 2)

    sol = jm.solve(f, (0.0, 6.0), y0, method=build(), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(list(sol.y), np.sin(6 + np.arange(n) * np.pi / 2), atol=1e-8)
    assert sol.stats["num_evals"] <= 7 * sol.stats["num_steps"] + 2


@pytest.mark.parametrize(("build", "n"), [(Jerk8_6, 3), (Snap9_6, 4)])
@pytest.mark.parametrize("sign", [1, -1])
def test_high_order_pairs_add_no_growth_of_their_own(build, n, sign):
    # These problems always have a growing mode, so they have no stability limit: ρ should follow that mode.
    z = np.linspace(0.1, 4, 40)[:, None] * np.roots([1, *[0] * (n - 1), sign])
    np.testing.assert_allclose(spectral_radius(build(), z), np.exp(-z.real.min(axis=1)), rtol=0.01)


def test_second_order_pairs_are_stable():
    oscillation = np.linspace(0.1, 3, 30)[:, None] * np.array([1j, -1j])
    np.testing.assert_allclose(spectral_radius(TunedRKN8_6(), oscillation), 1, atol=2e-4)
    assert stability_limit(TunedMORK6_5(), [1]) > 3.5 and stability_limit(TunedMORK6_5(), [1, 1]) > 1.85


@pytest.mark.parametrize(
    ("build", "z", "limit"), [(Wide2, [1, 1], 3.9), (Wide3, [1, 1, 1], 3.9), (Wide6, [0.5 - 1j] * 6, 2.5)]
)
def test_wide_methods_pass_rk4_with_the_consistency_of_mork4b(build, z, limit):
    method, n = build(), len(z)
    assert (method.name, method.order, method.stages, method.length) == (build.__name__, 4, 4, n)
    assert not np.triu(method.pattern.any(axis=0)).any()
    assert np.array_equal(consistency(method, n, tol=1e-13)[-1], consistency(jm.methods.MORK4b(), n)[-1])
    assert stability_limit(method, z) > limit > stability_limit(jm.methods.RK4(), z)


def test_the_stepper_decays_at_a_step_where_rk4_grows():
    def end(method):
        critical = lambda t, y, args: -y[0] - 2 * y[1]  # noqa: E731
        return jm.solve(critical, (0.0, 3.8 * 200), jm.Jet(1.0, 0.0), method=method, steps=200).y[0]

    assert abs(end(Wide2())) < 1e-3 < 1e3 < abs(end(jm.methods.RK4()))
