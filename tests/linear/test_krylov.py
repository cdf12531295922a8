import jax
import jax.numpy as jnp
import numpy as np

from jaxmork.linear.krylov import conjugate_residual
from tests.support import close


def test_each_member_of_a_batch_is_solved_or_nan():
    def solve(matrix, b):
        return conjugate_residual(
            lambda x: matrix @ x,
            lambda r: r / 3,
            b,
            lambda b, _, r: jnp.max(abs(r)) < 1e-13 * jnp.max(abs(b)),
        )

    rng, eye = np.random.default_rng(0), np.eye(40)
    # Plain refinement diverges on the second, which also needs more directions than are kept.
    matrices = np.stack(
        [2 * eye, np.diag(np.linspace(1, 30, 40)) + 0.2 * rng.normal(size=(40, 40)), eye, 0 * eye]
    )
    b = rng.normal(size=(4, 40)) * np.array([1, 1, 0, 1])[:, None]
    x = jax.jit(jax.vmap(solve))(matrices, b)
    close(x[:3], np.linalg.solve(matrices[:3], b[:3, :, None]), 1e-11)
    assert np.isnan(x[3]).all()
