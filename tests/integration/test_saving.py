import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmork as jm
from tests.support import (
    PAPER,
    TIGHT,
    TSIT5,
    central_difference,
    close,
    decay,
    jacobian,
    method,
    mostly_slow,
    pendulum,
    slow,
    spring,
)


def sine_problem(order, reads_all):
    """An equation of any order whose solution is sin t."""

    def exact(t):
        return jm.Jet(*(np.sin(t + k * np.pi / 2) for k in range(order)))

    def f(t, y, _):
        misfit = [x - jnp.sin(t + k * np.pi / 2) for k, x in enumerate(y)]
        return jnp.sin(t + order * np.pi / 2) - jnp.sin(sum(misfit) if reads_all else misfit[0])

    return f, exact


def errors(found, expected):
    return np.array([abs(a - b).max() for a, b in zip(found, expected, strict=True)])


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
@pytest.mark.parametrize(("order", "reads_all"), [(1, True), (2, True), (2, False), (3, False), (4, False)])
def test_each_default_pair_interpolates_as_well_as_it_steps(order, reads_all, dtype):
    f, exact = sine_problem(order, reads_all)
    ts, tolerance = np.linspace(0, 7, 1000), 1e-10 if dtype == np.float64 else 1e-4
    sol = jm.solve(
        f, (0, 7), jax.tree.map(dtype, exact(0.0)), ts="steps", dense=True, rtol=tolerance, atol=tolerance
    )
    assert (errors(sol(ts), exact(ts)) <= 10 * errors(sol.ys, exact(np.asarray(sol.ts)))).all()


@pytest.mark.parametrize(
    "name", [slow("RKN6_4"), slow("RKN8_6"), slow("RKN12_10"), "Tsit5", slow("DOP853"), slow("Verner8")]
)
def test_an_oscillator_saved_at_many_times(name):
    def solve(t1, **options):
        return jm.solve(spring, (0, t1), jm.Jet(1.0, 0.0), 1.0, method=method(name), **TIGHT, **options)

    for t1 in (3.0, 20.0):
        steps, saved = solve(t1, ts="steps"), solve(t1, ts=np.linspace(0, t1, 1000))
        at_steps, between = (errors(s.ys, (np.cos(s.ts), -np.sin(s.ts))) for s in (steps, saved))
        assert (between <= 10 * at_steps).all()
        assert saved.stats["num_evals"] < 1.8 * steps.stats["num_evals"]


@pytest.mark.parametrize(
    "chosen",
    mostly_slow(
        [
            *map(method, PAPER),
            jm.methods.RK4(),
            jm.methods.Gauss(4),
            jm.methods.Lobatto(3).truncate(1),
            "stiff",
        ],
        quick=[5, 10, 14],
    ),
    ids=lambda m: getattr(m, "name", m),
)
def test_every_method_has_dense_output_with_fixed_steps(chosen):
    f, exact = sine_problem(3, True)
    ts = np.linspace(0, -2, 101)
    sol = jm.solve(f, (0, -2), exact(0.0), method=chosen, steps=8, ts="steps", dense=True)
    assert (errors(sol(ts), exact(ts)) <= 10 * errors(sol.ys, exact(np.asarray(sol.ts)))).all()
    close(sol(sol.ts), sol.ys, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("options", [TIGHT, {"steps": 10}])
def test_repeated_save_times_and_their_gradients(options):
    def saved(x):
        return jm.solve(spring, (0, 1), jm.Jet(1.0, 0.0), x[0], ts=x[1], **options).ys[0]

    ts = jnp.array([0, 0, 0.5, 0.5, 1, 1])
    close(saved((1.0, ts)), np.cos(ts), 1e-10)
    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(saved)((1.0, ts)), (-ts * np.sin(ts), np.diag(-np.sin(ts))), 1e-8)


@pytest.mark.slow
def test_each_member_saves_at_its_own_times():
    def saved(omega, t1):
        ts = t1 * jnp.linspace(0, 1, 23) ** 2
        return (
            jm.solve(spring, (0, t1), jm.Jet(jnp.ones(70), jnp.zeros(70)), omega, ts=ts, **TIGHT)
            .ys[0][:, 0]
            .sum()
        )

    omega, t1 = np.array([1.0, 5.0, 2.0]), np.array([3.0, -2.0, 0.0])
    ts = t1[:, None] * np.linspace(0, 1, 23) ** 2
    expected = np.cos(omega[:, None] * ts).sum(axis=1), -(ts * np.sin(omega[:, None] * ts)).sum(axis=1)
    close(jax.vmap(jax.value_and_grad(saved))(omega, t1), expected, 1e-8)


@pytest.mark.parametrize("mode", [jax.jacfwd, slow(jax.jacrev)])
def test_dense_output_is_differentiable(mode):
    def values(x):
        sol = jm.solve(
            pendulum, (x[0], 3), jm.Jet(1.0, 0.5), x[1], method=jm.methods.Tsit5(), dense=True, rtol=1e-12
        )
        return sol(x[2] * jnp.array([[1.0], [2.0]]))

    point = (0.1, 0.2, 1.2)
    close(jacobian(values, point, mode), central_difference(values, point, 1e-4), 1e-6)


def test_stored_steps_grow_outside_jit_and_are_padded_inside():
    def solve(t1):
        return jm.solve(spring, (0, t1), jm.Jet(1.0, 0.0), 1.0, ts="steps", throw=False, **TIGHT)

    long, padded = solve(5000.0), jax.jit(solve)(1.0)
    assert (
        long.success and len(long.ts) == long.stats["num_accepted_steps"] + 1 > 4097 and long.ts[-1] == 5000
    )
    used = int(padded.stats["num_accepted_steps"]) + 1
    assert (
        padded.ts[used - 1] == 1 and np.isinf(padded.ts[used:]).all() and np.isnan(padded.ys[0][used:]).all()
    )
    assert jax.jit(solve)(5000.0).status == jm.Status.MAX_STEPS


def test_dense_output_never_extrapolates():
    sol = jm.solve(decay, (0, 1), 1.0, 1.0, dense=True)
    with pytest.raises(ValueError, match="outside"):
        sol(1.1)
    assert np.isnan(jax.jit(lambda sol, t: sol(t))(sol, -0.1))
    with pytest.raises(ValueError, match="dense=True"):
        jm.solve(decay, (0, 1), 1.0, 1.0)(0.5)


def test_dense_output_of_an_empty_span_has_the_right_derivatives():
    def value(x):
        return jm.solve(decay, (x[0], x[1]), 3.0, 2.0, method=jm.methods.Midpoint(), dense=True)(x[2])

    close(jax.value_and_grad(value)(jnp.ones(3)), (3, [6, 0, -6]), 1e-14)


@pytest.mark.parametrize("ts", [np.linspace(0, 1, 12), slow("steps")])
def test_save_keeps_any_tree_in_place_of_the_state(ts):
    def saved(k, scale):
        def save(t, y, k):
            return {"sum": scale * k * y.sum(), "flag": t > 0.5, "count": (t * 0).astype(int) - 2**40 - 1}

        sol = jm.solve(decay, (0, 1), jnp.ones(3), k, ts=ts, save=save, steps=20, method=TSIT5)
        return sol.ys["sum"], sol

    (by_k, by_scale), sol = jax.jacrev(saved, (0, 1), has_aux=True)(1.0, 2.0)
    e = np.exp(-sol.ts)
    close((sol.ys["sum"], by_k, by_scale), (6 * e, 6 * e * (1 - sol.ts), 3 * e), 1e-7)
    np.testing.assert_array_equal(sol.ys["flag"], sol.ts > 0.5, strict=True)
    assert (sol.ys["count"] == -(2**40) - 1).all()


@pytest.mark.slow
def test_save_needs_memory_only_for_what_it_keeps():
    def total(y0):
        ts = np.linspace(0, 1, 5000)
        return jm.solve(decay, (0, 1), y0, 1.0, ts=ts, save=lambda t, y, _: y[0], method=TSIT5).ys.sum()

    sizes = jax.jit(jax.value_and_grad(total)).lower(jnp.ones(20_000)).compile().memory_analysis()
    assert sizes.temp_size_in_bytes < 0.05 * 8 * 5000 * 20_000
