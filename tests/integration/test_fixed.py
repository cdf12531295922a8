import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmork as jm
from examples.benchmarks import problems
from tests.support import EULER, central_difference, close, decay, jacobian, method, pendulum, slow, spring

MORK4B = jm.methods.MORK4b()


def test_fixed_steps_are_single_steps_on_a_scan():
    mesh = np.array([0.0, 0.1, 0.35, 0.4, 1.0])
    states = [jm.Jet(1.0, 0.5)]
    for t, h in zip(mesh, np.diff(mesh), strict=False):
        states.append(jm.step(pendulum, t, states[-1], h, 0.1, method=MORK4B).y)
    sol = jm.solve(pendulum, (0, 1), states[0], 0.1, method=MORK4B, steps=mesh, ts="steps")
    close(sol.ys, jax.tree.map(lambda *x: np.array(x), *states), 1e-15)
    np.testing.assert_array_equal(sol.ts, mesh)
    assert sol.stats == {"num_steps": 4, "num_accepted_steps": 4, "num_rejected_steps": 0, "num_evals": 16}
    assert (sol.method, sol.status, sol.success) == ("MORK4b", jm.Status.SUCCESS, True)
    traced = str(
        jax.make_jaxpr(lambda: jm.solve(pendulum, (0, 1), states[0], 0.1, method=MORK4B, steps=7).y)()
    )
    assert "scan" in traced and "while" not in traced


@pytest.mark.parametrize(
    ("chosen", "solver"),
    [
        ("MORK4b", None),
        slow("GaussJacobi4", jm.Picard()),
        slow("GaussJacobi4", jm.Newton()),
        slow("CNb", jm.Newton()),
    ],
)
def test_all_first_derivatives_agree_with_finite_differences(chosen, solver):
    def end(inputs):
        y0, damping, scale, (t0, t1), varied = inputs

        def f(t, y, damping):
            return scale * pendulum(t, y, damping)

        return jm.solve(f, (t0, t1), y0, damping, method=varied, steps=5, stage_solver=solver).y

    point = (jm.Jet(1.0, 0.5), 0.2, 1.1, (0.1, 1.0), method(chosen).truncate(2))
    expected = central_difference(end, point)
    close(jacobian(end, point, jax.jacfwd), expected, 2e-8)
    close(jacobian(end, point, jax.jacrev), expected, 2e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("chosen", "solver"), [("Heun", None), ("CNb", jm.Picard()), ("CNb", jm.Newton())])
def test_hessians_agree_with_finite_differences(chosen, solver):
    base = method(chosen).truncate(2)

    def end(x):
        varied = eqx.tree_at(lambda m: m.weights, base, base.weights * x[2])
        return jm.solve(
            pendulum, (0, x[0]), jm.Jet(1.0, 0.5), x[1], method=varied, steps=4, stage_solver=solver
        ).y[0]

    point = jnp.array([1.0, 0.2, 1.0])
    close(jax.jit(jax.hessian(end))(point), central_difference(jax.grad(end), point), 1e-8)


def test_a_structural_zero_is_ignored_and_has_no_gradient():
    base = MORK4B.truncate(2)

    def end(varied):
        return jm.solve(pendulum, (0, 1), jm.Jet(1.0, 0.5), 0.1, method=varied, steps=3).y[0]

    poisoned = eqx.tree_at(lambda m: m.weights, base, jnp.where(base.pattern, base.weights, jnp.nan))
    value, gradient = jax.jit(jax.value_and_grad(end))(poisoned)
    close(value, end(base), 1e-15)
    np.testing.assert_array_equal(np.asarray(gradient.weights) != 0, base.pattern)


@pytest.mark.slow
def test_vmap_over_methods():
    def end(node):
        return jm.solve(pendulum, (0, 1), jm.Jet(1.0, 0.5), 0.1, method=jm.methods.TwoStage(node), steps=5).y[
            0
        ]

    named = [
        jm.solve(pendulum, (0, 1), jm.Jet(1.0, 0.5), 0.1, method=method(m), steps=5).y[0]
        for m in ("Midpoint", "Ralston")
    ]
    values, slopes = jax.vmap(jax.value_and_grad(end))(jnp.array([1 / 2, 2 / 3]))
    close(values, named, 1e-14)
    close(slopes[1], central_difference(end, 2 / 3), 1e-8)


def test_gradients_of_a_mesh_and_of_every_step():
    def states(mesh):
        return jm.solve(
            pendulum, (mesh[0], mesh[-1]), jm.Jet(1.0, 0.5), 0.1, method=MORK4B, steps=mesh, ts="steps"
        )

    mesh = jnp.array([2.0, 1.7, 1.1, 1.0])
    expected = central_difference(lambda m: (states(m).ts, states(m).ys), mesh)
    close(jacobian(lambda m: (states(m).ts, states(m).ys), mesh, jax.jacrev), expected, 1e-8)


def test_float32_times_do_not_drift():
    sol = jm.solve(
        lambda t, y, _: 1.0, (1e7, 1e7 + 1e5), jnp.float32(0), method=MORK4B, steps=1000, ts="steps"
    )
    np.testing.assert_allclose(sol.y, 1e5, rtol=1e-5)
    np.testing.assert_array_equal(sol.ts, np.float32(1e7 + 100 * np.arange(1001)))


def test_long_runs_compensate_for_rounding():
    # Each increment is below the spacing of the state, so a plain sum would stay at 1.
    y = jm.solve(lambda t, y, _: 1e-2, (0, 1), jnp.float32(1), method=jm.methods.Euler(), steps=10**6).y
    np.testing.assert_allclose(y, 1.01, rtol=3e-7)


@pytest.mark.parametrize(
    ("name", "steps"),
    [slow("Verlet", 400), slow("Symplectic4", 60), ("Symplectic6", 40), slow("Symplectic8", 30)],
)
def test_symplectic_methods_do_not_drift_in_energy(name, steps):
    p = problems.kepler()
    x, v = jm.solve(
        p.f, (0, 2000 * np.pi), p.y0, p.args, method=method(name), steps=1000 * steps, ts="steps"
    ).ys
    drift = abs(0.5 * (np.asarray(v) ** 2).sum(axis=1) - 1 / np.linalg.norm(x, axis=1) + 0.5)
    assert drift[-10 * steps :].max() <= 2 * drift[: 10 * steps].max() < 1e-2


def test_verlet_reuses_its_last_evaluation():
    assert (
        jm.solve(spring, (0, 1), jm.Jet(1.0, 0.0), 1.0, method=jm.methods.Verlet(), steps=10).stats[
            "num_evals"
        ]
        == 11
    )


def test_collocation_starts_from_the_last_polynomial():
    options = {"method": jm.methods.Gauss(4), "stage_solver": jm.Picard()}
    cold = jm.step(pendulum, 0.0, jm.Jet(1.0, 0.5), 0.05, 0.5, **options).num_evals
    warm = jm.solve(pendulum, (0, 5), jm.Jet(1.0, 0.5), 0.5, steps=100, **options).stats["num_evals"] / 100
    assert warm < 0.7 * cold


def test_a_non_finite_state_is_a_failure_with_its_time():
    def f(t, y, _):
        return jnp.where(t > 0.52, jnp.nan, 1.0)

    with pytest.raises(jm.SolveError, match=r"t = 0\.5\..*non-finite"):
        jm.solve(f, (0, 1), 0.0, method=MORK4B, steps=10)
    sol = jm.solve(f, (0, 1), 0.0, method=MORK4B, steps=10, ts="steps", throw=False)
    assert sol.status == jm.Status.NON_FINITE and np.isnan(sol.y) and np.isnan(sol.ys[6:]).all()
    close(sol.ys[:6], np.arange(6) / 10, 1e-15)


def test_a_stage_solve_that_diverges_is_a_failure_with_its_time():
    def f(t, y, _):
        return -jnp.where(t > 0.35, 1e3, 1.0) * y

    with pytest.raises(jm.SolveError, match=r"t = 0\.3\..*did not converge"):
        jm.solve(f, (0, 1), 1.0, method=jm.methods.ImplicitEuler(), steps=10, stage_solver=jm.Picard())


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (0, "positive integer"),
        (2.5, "positive integer"),
        (True, "positive integer"),
        ([0.0], "at least two"),
        (np.zeros((2, 2)), "1-D"),
        ([0.0, 0.6, 0.4, 1.0], "turn back"),
        ([0.0, 0.5, 0.9], "end at t1"),
        ([0.0, np.nan, 1.0], "finite"),
    ],
)
def test_bad_steps_are_named(steps, message):
    with pytest.raises(ValueError, match=message):
        jm.solve(decay, (0, 1), 1.0, 1.0, method=MORK4B, steps=steps)


@pytest.mark.parametrize(
    ("t_span", "jumps", "expected"),
    [
        ((0, 1), [], [0, 0.3, 0.6, 0.9, 1]),
        ((0, 0.9), [], [0, 0.3, 0.6, 0.9]),
        ((1, 0.1), [], [1, 0.7, 0.4, 0.1]),
        ((0, 1), [0.4, 0.9], [0, 0.3, 0.4, 0.6, 0.9, 1]),
    ],
)
def test_steps_of_a_given_size(t_span, jumps, expected):
    sol = jm.solve(decay, t_span, 1.0, 1.0, method=EULER, step_size=0.3, jumps=jumps, ts="steps")
    close((sol.ts, sol.y, sol.next_step), (expected, np.prod(1 - np.diff(expected)), 0.3), 1e-15)


def test_a_traced_step_size_and_its_gradient():
    def end(h, t1):
        return jm.solve(decay, (0, t1), 1.0, 1.0, method=EULER, step_size=h).y

    exact = jax.value_and_grad(lambda h, t1: (1 - h) ** 3 * (1 - t1 + 3 * h), (0, 1))(0.3, 1.0)
    close(jax.jit(jax.value_and_grad(end, (0, 1)))(0.3, 1.0), exact, 1e-14)
