"""Problems and comparisons that several test files use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxmork as jm

TIGHT = {"rtol": 1e-10, "atol": 1e-10}
TSIT5, EULER = jm.methods.Tsit5(), jm.methods.Euler()
CHEAP = {"method": TSIT5, **TIGHT}
"""For tests of derivatives, which compile in half the time with six stages."""
PAPER = [
    "Euler", "Midpoint", "Ralston", "Heun", "MORK4", "MORK4b",
    "ImplicitEuler", "ImplicitMidpoint", "CrankNicolson", "CNb", "GaussJacobi4",
]  # fmt: skip


def spring(t, y, omega):
    return -(omega**2) * y[0]


def decay(t, y, rate):
    return -rate * y


def pendulum(t, y, damping):
    return -jnp.sin(y[0]) - damping * y[1] + 0.3 * jnp.cos(t)


def close(found, expected, tolerance):
    """Every entry of two trees agrees, absolutely or relatively. NaN never does."""
    found, expected = (np.concatenate([np.ravel(x) for x in jax.tree.leaves(t)]) for t in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def central_difference(function, point, step=1e-6):
    """The Jacobian of a function of a tree, with inputs and outputs flattened."""
    x, unravel = ravel_pytree(point)
    compiled = jax.jit(lambda x: ravel_pytree(function(unravel(x)))[0])
    return np.stack([(compiled(x + d) - compiled(x - d)) / (2 * step) for d in step * np.eye(len(x))], axis=1)


def jacobian(function, point, mode):
    """The same matrix by `jax.jacfwd` or `jax.jacrev`."""
    x, unravel = ravel_pytree(point)
    return jax.jit(mode(lambda x: ravel_pytree(function(unravel(x)))[0]))(x)


def method(name):
    return getattr(jm.methods, name)()


def slow(*values):
    """A case of a wide sweep, which runs only with `-m slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def mostly_slow(cases, quick):
    """All but the cases at the indices `quick`. A tuple is several arguments."""
    marked = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [case if i in quick else slow(*marked[i]) for i, case in enumerate(cases)]
