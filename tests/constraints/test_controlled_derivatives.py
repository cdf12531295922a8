"""At index 3, derivatives are controlled down to tolerances at which the stages are mostly noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmork as jm
from tests.constraints.pendulum import POINT, by_angle, cartesian, from_angle, start
from tests.support import close

pytestmark = pytest.mark.slow


def swing(length, t1, **options):
    p = jax.tree.map(length.dtype.type, POINT) | {"length": length}
    y0 = jax.tree.map(lambda x: jnp.asarray(x, length.dtype), start(p))
    return jm.solve(cartesian(3), (0, t1), y0, p, **options).y["q"][0][0]


def swing_by_angle(length, t1):
    p = POINT | {"length": length}
    return from_angle(by_angle(p, t1).y, p)["q"][0][0]


def test_a_gradient_in_float32_at_the_default_tolerance():
    close(jax.grad(swing)(np.float32(1.5), 10), jax.jacfwd(swing_by_angle)(1.5, 10), 2e-4)


def test_a_hessian_at_a_tight_tolerance():
    found = jax.jacfwd(jax.jacfwd(swing))(np.float64(1.5), 10, rtol=1e-8)
    close(found, jax.jacfwd(jax.jacfwd(swing_by_angle))(1.5, 10), 1e-7)
