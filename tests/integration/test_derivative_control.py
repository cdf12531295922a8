"""Derivatives are within tolerance also where the solution alone would allow far longer steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxmork as jm
from tests.support import TSIT5, close, decay, mostly_slow, slow

MODES = [jax.jacfwd, jax.jacrev]


def driven(t, y, u):
    return -y[0] - 0.1 * y[1] + u * jnp.sin(3 * t)


def response(t1):
    """The position of `driven` at `u = 1`, from the linear system that also generates the forcing."""
    matrix = np.array([[0, 1, 0, 0], [-1, -0.1, 1, 0], [0, 0, 0, 3], [0, 0, -3, 0]])
    return expm(t1 * matrix)[0, 3]


@pytest.mark.parametrize(
    ("method", "mode"),
    [
        slow("auto", jax.jacrev),
        (TSIT5, jax.jacfwd),
        slow("stiff", jax.jacrev),
        slow("stiff", jax.jacfwd),
    ],
)
def test_at_rest_and_near_it(method, mode):
    def end(u, t1):
        return jm.solve(driven, (0, t1), jm.Jet(0.0, 0.0), u, method=method).y[0]

    u, t1 = np.array([0.0, 1e-14, 0.0, 1.0]), np.array([50.0, 50.0, -7.0, 50.0])
    close(jax.vmap(mode(end))(u, t1), list(map(response, t1)), 1e-7)
    close(response(50.0), 0.076403, 1e-6)


@pytest.mark.slow
def test_at_rest_in_float32_and_at_a_tiny_scale():
    def end(u, scale):
        y0 = jm.Jet(0 * u, 0 * u)
        return jm.solve(lambda t, y, u: driven(t, y, scale * u), (0, 50), y0, u, atol=1e-6 * scale).y[0]

    scale = np.array([1.0, 1e-9], np.float32)
    close(jax.vmap(jax.jacfwd(end), (None, 0))(np.float32(0), scale) / scale, [response(50.0)] * 2, 1e-4)


@pytest.mark.parametrize("method", [TSIT5, slow("auto"), slow("stiff")])
@pytest.mark.usefixtures("with_checkpoints")
def test_after_a_baseline(method):
    def end(k):
        def f(t, y, k):
            return jnp.where(t < 168, 7.0, 1.0) - k * y

        return jm.solve(f, (0, 172), 7 / k, k, jumps=[168], method=method).y

    close(jax.grad(end)(2.0), jax.grad(lambda k: (1 + 6 * jnp.exp(-4 * k)) / k)(2.0), 1e-7)


@pytest.mark.parametrize("mode", mostly_slow(MODES, quick=[1]))
def test_where_stability_limits_the_step(mode):
    def end(k):
        return jm.solve(lambda t, y, k: -k * (y - jnp.cos(t)), (0, 10), 0.0, k, method=TSIT5, rtol=1e-5).y

    exact = jax.grad(lambda k: (k**2 * np.cos(10) + k * np.sin(10)) / (k**2 + 1))(2000.0)
    assert abs(mode(end)(2000.0) - exact) < 1e-8


@pytest.mark.slow
def test_a_second_derivative_whose_first_is_at_rest_too():
    def end(u):
        return jm.solve(lambda t, y, u: u**2 * jnp.cos(3 * t) - y, (0, 50), 0.0, u, method=TSIT5).y

    close(jax.jacfwd(jax.jacfwd(end))(0.0), (np.cos(150) + 3 * np.sin(150)) / 5, 1e-7)


def test_a_dose_of_zero():
    def end(amount):
        kick = jm.Schedule([1.0], lambda t, y, amount, i: jm.Jet(y[0], y[1] + amount))
        return jm.solve(
            lambda t, y, _: -y[0], (0, 60), jm.Jet(0.0, 0.0), amount, events=kick, method=TSIT5
        ).y[0]

    close(jax.jacfwd(end)(0.0), np.sin(59), 1e-6)


@jax.custom_vjp
def forced(u, t):
    return u * jnp.cos(3 * t)


forced.defvjp(lambda u, t: (forced(u, t), t), lambda t, bar: (bar * jnp.cos(3 * t), None))


def test_through_a_custom_vjp():
    def end(u):
        return jm.solve(lambda t, y, u: forced(u, t) - y, (0, 50), 0.0, u, method=TSIT5).y

    close(jax.grad(end)(0.0), (np.cos(150) + 3 * np.sin(150)) / 10, 1e-7)


def test_a_pullback_that_cannot_be_transposed_draws_a_warning():
    @jax.custom_vjp
    def negate(x):
        return -x

    negate.defvjp(
        lambda x: (-x, None), lambda _, bar: (jax.pure_callback(np.negative, jax.typeof(bar), bar),)
    )
    with pytest.warns(UserWarning, match="control_derivatives=False"):
        jax.eval_shape(
            jax.grad(lambda x: jm.solve(lambda t, y, _: negate(y), (0, 1), x, method=TSIT5).y), 1.0
        )


@pytest.mark.slow
def test_a_derivative_that_does_not_exist_does_not_stop_the_solve():
    def ends(k):
        def f(t, y, k):
            return {"kinked": jnp.sqrt(k * (t > 1)), "smooth": k * jnp.cos(3 * t)}

        sol = jm.solve(f, (0, 30), {"kinked": 0.0, "smooth": 0.0}, k, method=TSIT5)
        return sol.y, sol.success

    with pytest.warns(RuntimeWarning, match="not finite"):
        slopes, success = jax.block_until_ready(jax.jacfwd(ends, has_aux=True)(0.0))
    assert success and not np.isfinite(slopes["kinked"])
    close(slopes["smooth"], np.sin(90) / 3, 1e-7)


def test_a_solve_that_is_not_differentiated_compiles_to_the_same_program():
    def text(control):
        solve = jax.jit(
            lambda k: (
                jm.solve(decay, (0, 1), 1.0, k, method=TSIT5, throw=False, control_derivatives=control).y
            )
        )
        return solve.lower(1.0).as_text()

    assert text(True) == text(False)


def test_the_derivative_of_a_save_time_that_a_failure_prevented():
    def saved(p):
        return jm.solve(lambda t, y, p: p * y**2, (0, 2), 1.0, p, ts=[0.5, 1.5], method=TSIT5, throw=False).ys

    reached, missed, both = jax.vmap(jax.vjp(saved, 1.0)[1])(np.array([[1.0, 0], [0, 1], [1, 1]]))[0]
    close(reached, 2, 1e-7)
    assert np.isnan(missed) and np.isnan(both)


@pytest.mark.parametrize("checkpoints", [False, True])
def test_control_goes_on_after_a_slope_that_is_undefined_at_the_start(checkpoints, request):
    """The drag has no derivative at rest. A fast gauge follows the speed, so stability limits the steps."""
    if checkpoints:
        request.getfixturevalue("with_checkpoints")

    def f(t, y, p):
        speed, gauge = y
        return p["g"] - jnp.sqrt(speed**2) * speed, p["k"] * (speed + jnp.cos(t) - gauge)

    def reading(p):
        # Another option makes another program.
        options = {"method": TSIT5, "rtol": 1e-5, "max_steps": 10**6 if checkpoints else None}
        return jm.solve(f, (0, 10), (0.0, p["start"]), p, **options).y[1]

    close(jax.grad(reading)({"g": 9.0, "k": 2000.0, "start": 0.0}), {"g": 1 / 6, "k": 0, "start": 0}, 1e-4)


def test_a_rule_that_cannot_be_transposed_still_serves_forward_mode():
    root = jax.custom_jvp(jnp.sqrt)
    root.defjvp(lambda x, v: (jnp.sqrt(x[0]), jnp.nan_to_num(v[0] / (2 * jnp.sqrt(x[0])))))
    slope = jax.jacfwd(lambda k: jm.solve(lambda t, y, k: -k * root(y), (0, 1), 1.0, k, method=TSIT5).y)(1.0)
    close(slope, -0.5, 1e-7)
