"""The iteration for the derivatives of implicit stages."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmork.stepping.implicit.tangents import refined_tangent


def test_a_small_entry_is_as_accurate_as_a_large_one_whatever_the_sizes_of_the_state():
    random = np.random.default_rng(0)
    matrix = np.eye(20) + np.tril(random.normal(size=(20, 20))) / 20
    inverse = np.linalg.inv(matrix + random.normal(size=(20, 20)) / 100)
    exact = np.linspace(1, 2, 20) * np.repeat([1, 1e6], 10)
    solve = jax.jit(
        lambda b: refined_tangent(lambda r: r @ inverse.T, jnp.ones(20), 1e-8, lambda x: x @ matrix.T, b)
    )
    np.testing.assert_allclose(solve((matrix @ exact)[None])[0], exact, rtol=1e-7)
