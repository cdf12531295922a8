"""A number that changes between otherwise equal calls becomes an argument, and that changes no result."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy.linalg import expm

import jaxmork as jm
from jaxmork.integration.call import compiled, equation
from jaxmork.problem.sparsity import traced_pattern
from jaxmork.stepping import step
from jaxmork.tracing.caching import reuse
from tests.support import EULER, TSIT5, close, mostly_slow


@pytest.fixture(autouse=True)
def cold():
    """Forget which numbers have changed."""
    reuse._family.cache_clear()


def value(g):
    """One Euler step of size 1 from `y = 2` adds `g(2)`."""
    return jm.solve(lambda t, y, _: g(y), (0, 1), 2.0, method=EULER, steps=1).y - 2


def in_a_ref(k, y):
    total = jax.new_ref(y)
    total[...] *= k
    return total[...]


PLACES = {
    "factor": lambda k, y: -k * y,
    "NumPy scalar": lambda k, y: np.float64(k) * y + 1.0,
    "result": lambda k, y: float(k),
    "where": lambda k, y: jnp.where(y > 0, k, 1.0),
    "jit": lambda k, y: jax.jit(lambda x: k * x + 3.0)(y),
    "array in jit": lambda k, y: jax.jit(lambda x, c=jax.device_put(np.float64(k)): c * x)(y),  # noqa: B008
    "cond": lambda k, y: lax.cond(y > 1.0, lambda: k * y, lambda: 7.0 * y) + 0.5,
    "scan": lambda k, y: lax.scan(lambda c, x: (c * k + x, 2.0 * c), y, jnp.arange(3.0), reverse=True)[1][0],
    "while": lambda k, y: lax.while_loop(lambda c: c < 5.0 + k, lambda c: c + 0.25 * (k + 1.0), y),
    "checkpoint": lambda k, y: jax.checkpoint(lambda x: jnp.sin(k * x))(y),
    "beside a rule": lambda k, y: jax.nn.relu(k - y) + jax.nn.softplus(k * y),
    "Ref": in_a_ref,
}


@pytest.mark.parametrize("place", mostly_slow(PLACES, (0, 7, 9)))
def test_a_sweep_compiles_at_most_twice(place, builds):
    ks, g = (0, 1, 3, 4, 0), PLACES[place]
    close([value(lambda y, k=k: g(k, y)) for k in ks], [g(k, jnp.array(2.0)) for k in ks], 1e-14)
    assert len(builds) <= 2


def test_numbers_that_change_at_different_moments(builds):
    grid = list(product((0.0, 2.0), (1.0, 0.0), (1.0, -3.0)))
    found = [value(lambda y, a=a, b=b, c=c: a * y**2 + b * y + c) for a, b, c in grid]
    assert found == [4 * a + 2 * b + c for a, b, c in grid] and len(builds) <= 2


@pytest.mark.slow
def test_of_many_numbers_at_first_only_those_that_change_are_passed(builds, monkeypatch):
    monkeypatch.setattr(reuse, "FEW", 2)
    grid = list(product((0.5, 2.0), repeat=3))
    found = [value(lambda y, a=a, b=b, c=c: (a - y) * b - c) for a, b, c in grid]
    assert found == [(a - 2) * b - c for a, b, c in grid] and len(builds) == 3


def test_the_sign_of_zero_and_infinity_are_numbers_too():
    found = [value(lambda y, k=k: jnp.arctan2(k, -y)) for k in (0.0, -0.0, np.inf)]
    close(found, [np.pi, -np.pi, np.pi / 2], 1e-15)


@pytest.mark.slow
def test_numbers_in_events_resets_and_save(builds):
    for level, drop, unit in ((1.0, 0.5, 1.0), (1.25, 0.5, 1.0), (1.25, 1.0, 1.0), (0.75, 0.375, 4.0)):
        event = jm.Event(lambda t, y, _, a=level: y - a, reset=lambda t, y, _, a=drop: y - a)
        options = {"events": event, "ts": [1.4], "save": lambda t, y, _, a=unit: a * y}
        sol = jm.solve(lambda t, y, _: 1.0, (0, 1.4), 0.0, method=jm.methods.Heun(), **options)
        close(sol.ys, unit * (1.4 - drop * np.ceil((1.4 - level) / drop)), 1e-9)
    assert len(builds) <= 2


def test_a_step_takes_part_in_sweeps(monkeypatch):
    built, original = [], step.as_scheme
    monkeypatch.setattr(step, "as_scheme", lambda *a: built.append(1) or original(*a))
    assert [jm.step(lambda t, y, _, k=k: k - y, 0, 1, 1, method=EULER).y for k in range(4)] == [0, 1, 2, 3]
    assert len(built) <= 2


@pytest.mark.slow
def test_an_exponent_stays_in_the_program(builds):
    """It tells whether a slope can be infinite, which decides how derivatives are taken."""
    assert [value(lambda y, k=k: 3.0 * (y + y) ** k) for k in (0.5, 1.0, 1.5)] == [6, 12, 24]
    assert len(builds) == 3


FACTORS = [lambda k: k, lambda k: jnp.subtract(k + 1.0, 1.0), lambda k: jax.jit(lambda a: a - 1.0)(k + 1.0)]


class Found(Exception):
    """It ends the building of a program, once its structure is known."""


@pytest.mark.parametrize("factor", FACTORS)
def test_a_number_that_changes_the_index(factor, monkeypatch):
    """`x' = z` and `0 = x + k z − t` has index 1, but index 2 where `k` is zero."""

    def treat(residual, *_):
        raise Found(residual.structure.depth + 1)

    monkeypatch.setattr(equation, "treat", treat)
    for k in (0.5, 1.0, 0.0, 2.0):
        with pytest.raises(Found, match="^1" if k else "^2"):
            constrained(lambda k=k: factor(k))


def constrained(factor):
    def f(t, y, _):
        return y[1].value, y[0] + factor() * y[1].value - t

    return jm.solve(f, (0, 1), (0.0, jm.Algebraic(0.0))).y


@pytest.mark.slow
def test_a_sweep_of_a_constraint(builds):
    for k in (0.5, 1.0, 2.0):
        z = 1 - np.exp(-1 / k)
        close(constrained(lambda k=k: k), (1 - k * z, z), 1e-6)
    assert len(builds) <= 2


@pytest.mark.parametrize(
    "build",
    [
        lambda k: k * jnp.eye(4),
        lambda k: jnp.where(jnp.eye(4, dtype=bool), k, 0.0),
        lambda k: k * (jnp.abs(jnp.arange(4.0)[:, None] - jnp.arange(4.0)[None]) < 0.5),
    ],
)
def test_a_sweep_keeps_a_jacobian_sparse(build, monkeypatch):
    def task(field, layout, y, *_):
        raise Found(traced_pattern(field, y).nnz)

    monkeypatch.setattr(compiled, "Task", task)
    for k in (1.0, 2.0, 3.0):
        with pytest.raises(Found, match="^4"):
            jm.solve(lambda t, y, _, k=k: -build(k) @ y, (0, 1), np.ones(4), method="stiff")


def swing(stiffness, damping, scale):
    """The end of a damped spring, and its gradient in the start. A rule multiplies the force's slope."""
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda x, v: (x[0], scale * v[0]))

    def end(x):
        def f(t, y, _):
            return jnp.stack([y[1], -stiffness * same(y[0]) - damping * y[1]])

        return jm.solve(f, (0, 1), x * np.array([1.0, 0.0]), method=jm.methods.MORK4(), steps=200).y[0]

    return jax.value_and_grad(end)(1.0)


NUMBERS = st.sampled_from([0.0, 1.0, 0.5, 2.0])


@settings(max_examples=4)
@given(st.lists(st.tuples(NUMBERS, NUMBERS, st.sampled_from([1.0, 3.0])), min_size=2, max_size=4))
def test_earlier_calls_do_not_matter(calls):
    for stiffness, damping, scale in calls:
        exact = [expm(np.array([[0, 1], [-s * stiffness, -damping]]))[0, 0] for s in (1, scale)]
        close(swing(stiffness, damping, scale), exact, 1e-8)


@pytest.mark.slow
def test_a_warm_cache_takes_the_steps_of_a_cold_one():
    def run(k):
        def end(y0):
            sol = jm.solve(lambda t, y, _: jnp.sin(3.0 * t) - k * y**3, (0, 2), y0, method=TSIT5)
            return sol.y, sol.stats["num_steps"]

        return jax.value_and_grad(end, has_aux=True)(1.0)

    first = run(2.0)
    reuse._family.cache_clear()
    run(1.0)
    close(run(2.0), first, 1e-12)
