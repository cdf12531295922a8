"""Entries of an array that a gradient does not move cost no steps, and no derivative is lost for it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmork as jm
from jaxmork.tracing.reading.moving_entries import holding_fixed_entries
from tests.support import TSIT5, close, slow

FIXED, PLACES, FITTED = np.array([1.0, 0, 2, 3]), np.array([0, 2]), np.array([0.5, -0.7])


def placed(x):
    return jnp.asarray(FIXED).at[PLACES].set(x)


WAYS = {
    "set": placed,
    "one by one": lambda x: jnp.asarray(FIXED).at[0].set(x[0]).at[2].add(x[1]),
    "twice at one place": lambda x: jnp.zeros(4).at[np.array([1, 1])].add(x * np.array([1, -1])),
    "a slice": lambda x: lax.dynamic_update_slice(FIXED, x, (1,)),
    "a list": lambda x: jnp.array([x[0], 0, -x[1], x[0] - x[1]]),
    "joined": lambda x: jnp.concatenate([x, FIXED[2:]])[::-1],
    "stacked": lambda x: jnp.stack([x, FIXED[:2]]).T,
    "chosen": lambda x: jnp.where(FIXED > 1, jnp.tile(x, 2), FIXED),
    "logarithms": lambda x: (1 + FIXED) * jnp.exp(jnp.zeros(4).at[PLACES].set(x)),
    "a function of all": jax.jit(lambda x: jax.nn.softplus(10 ** placed(x)) / -3),
    "integer factors": lambda x: placed(x) * np.array([-1, -1, 1, 1]),
    "complex": lambda x: placed(x).astype(complex),
}
UNKNOWN = {
    "a running sum": lambda x: jnp.cumsum(placed(x)),
    "a product": lambda x: np.ones((4, 4)) @ placed(x),
    "a shift": lambda x: placed(x) + x.sum(),
}


def passed_through(make, x):
    """The array as a function would read it, and the entries that it takes to move."""
    array = make(x)
    jaxpr, added = holding_fixed_entries(jax.make_jaxpr(lambda p: 1 * p)(array).jaxpr, [array])
    return jax.core.eval_jaxpr(jaxpr, [], array, *added)[0].real, added[0] > 0 if added else True


@pytest.mark.parametrize("transform", [slow(lambda f: f), jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("make", (WAYS | UNKNOWN).values(), ids=WAYS | UNKNOWN)
def test_just_the_entries_that_move_are_found(make, transform):
    slopes, moving = transform(jax.jacrev(partial(passed_through, make), has_aux=True))(FITTED)
    expected = np.asarray(jax.jit(jax.jacfwd(lambda x: make(x).real))(FITTED))
    close(slopes, expected, 1e-14)
    assert (moving == (expected != 0).any(axis=-1)).all()


def shaken(p, size=1):
    """Decay at the rate `p[0]`, with a fast force of the size `p[1]`."""
    sol = jm.solve(
        lambda t, y, p: p[1] * jnp.cos(200 * t) - p[0] * y, (0, 2), jnp.ones(size), p, method=TSIT5
    )
    return sol.y[0], sol.stats["num_steps"]


def exact(rate, force):
    wave = rate * (jnp.cos(400.0) - jnp.exp(-2 * rate)) + 200 * jnp.sin(400.0)
    return jnp.exp(-2 * rate) + force * wave / (rate**2 + 200**2)


@pytest.mark.parametrize("size", [1, slow(30)])
def test_a_fixed_entry_that_would_drive_something_fast_costs_no_steps(size):
    slope, steps = jax.grad(lambda rate: shaken(jnp.zeros(2).at[0].set(rate), size), has_aux=True)(0.7)
    close(slope, jax.grad(exact)(0.7, 0), 1e-7)
    assert steps < 30


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, lambda f: jax.jacrev(jax.jit(f))], ids=["forward", "later"])
def test_an_outer_derivative_may_move_what_the_gradient_holds_fixed(outer):
    def both(end, force):
        return jax.value_and_grad(end)(0.7, force)

    found = outer(partial(both, lambda rate, force: shaken(jnp.stack([rate, force]))[0]))(0.0)
    close(found, jax.jacfwd(partial(both, exact))(0.0), 1e-7)


@pytest.mark.slow
def test_entries_that_move_at_some_values_only_need_no_new_program(builds):
    slopes = jax.grad(lambda p: shaken(jnp.where(p >= 0, p, 0))[0])
    close(slopes(jnp.array([0.7, 0])), jax.grad(exact, (0, 1))(0.7, 0.0), 1e-7)
    built = len(builds)
    close(slopes(jnp.array([0.7, -1])), [jax.grad(exact)(0.7, 0), 0], 1e-7)
    assert len(builds) == built
