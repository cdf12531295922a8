import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmork as jm
from jaxmork.problem.field import trace_field
from jaxmork.problem.user_functions import trace_problem
from tests.support import TIGHT, close


@jax.custom_jvp
def hides_velocity(x, v):
    return x


hides_velocity.defjvp(lambda p, t: (p[0], t[0] + t[1]))


@jax.custom_vjp
def negate(x):
    return -x


negate.defvjp(lambda x: (-x, None), lambda _, g: (-g,))


def scan_carrying(y, update):
    return lax.scan(lambda c, _: (update(*c), None), tuple(y), length=3)[0][0]


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda t, y: jnp.sin(t), set()),
        (lambda t, y: jax.jit(lambda y: -y[0])(y), {2}),
        (lambda t, y: lax.cond(t > 0, lambda y: y[0], lambda y: -y[0], y), {2}),
        (lambda t, y: lax.cond(t > 0, lambda y: y[0], lambda y: y[1], y), {1, 2}),
        (lambda t, y: lax.cond(y[1] > 0, lambda: y[0], lambda: -y[0]), {1, 2}),
        (lambda t, y: scan_carrying(y, lambda x, v: (2 * x, v + x)), {2}),
        (lambda t, y: scan_carrying(y, lambda x, v: (v, x)), {1, 2}),
        (lambda t, y: jax.nn.relu(y[0]) + negate(y[0]), {2}),
        (lambda t, y: hides_velocity(*y), {1, 2}),
        (lambda t, y: y[0] + lax.stop_gradient(y[1]), {1, 2}),
        (lambda t, y: jax.grad(lambda x: jnp.cos(x))(y[0]), {2}),
    ],
)
def test_the_ranks_that_f_reads(f, expected):
    state = jm.Jet(1.0, 0.0)
    closure, tracer = trace_problem(lambda t, y, _: f(t, y), state, None, frozenset())
    field = trace_field(closure, tracer.layout, jnp.zeros(()), tracer.layout.to_ranks(state))
    assert field.reads == expected


def test_a_nystrom_pair_refuses_damping_and_auto_solves_it():
    def damped(t, y, _):
        return -y[0] - 0.4 * y[1]

    with pytest.raises(ValueError, match=r"y' \(derivative 1\).*Tsit5"):
        jm.solve(damped, (0, 1), jm.Jet(1.0, 0.0), method=jm.methods.RKN8_6())
    omega = np.sqrt(0.96)
    expected = np.exp(-0.2) * (np.cos(omega) + 0.2 / omega * np.sin(omega))
    close(jm.solve(damped, (0, 1), jm.Jet(1.0, 0.0), **TIGHT).y[0], expected, 1e-10)


def test_a_nystrom_pair_refuses_a_third_order_problem_and_auto_solves_it():
    def f(t, y, _):
        return -y[1]

    with pytest.raises(ValueError, match="up to order 2"):
        jm.solve(f, (0, 1), jm.Jet(0.0, 1.0, 0.0), method=jm.methods.RKN8_6())
    close(jm.solve(f, (0, 1), jm.Jet(0.0, 1.0, 0.0), **TIGHT).y[0], np.sin(1), 1e-10)


def test_a_custom_vjp_in_f_is_differentiated():
    def end(x):
        return jm.solve(lambda t, y, _: negate(y[0]), (0, 1), jm.Jet(x, 0.0), **TIGHT).y[0]

    close(jax.grad(end)(2.0), np.cos(1), 1e-9)
