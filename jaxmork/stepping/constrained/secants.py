"""Check the derivatives of constraints against their values.

Above index 1 those derivatives decide the algebraic variables. A constraint that reads the time or the state
only through comparisons, as a bisection does, has a derivative of zero, and nothing else would notice.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...state.vectors import ravel
from ..implicit.shifted import Vector, magnitudes
from .levels import Levels, Table, columns_of, rates
from .matrices import Square


def drifting(
    levels: Levels, square: Square, t: Float[Array, ""], h: Float[Array, ""], table: Table, allowed: Table
) -> Bool[Array, " d"]:
    """The differentiated equations that a consistent table leaves at a steady rate, by two short secants.

    `h` is a signed, typical length of time. Curvature, rounding and jumps give two secants that differ.
    """
    eps = float(jnp.finfo(t.dtype).eps)
    steps = (t + h * np.array([0, eps ** (2 / 3), eps**0.5], t.dtype)) - t

    def residual(step: Float[Array, ""]) -> Vector:
        moved = jax.tree.map(lambda x, rate: x + step * rate, table, rates(table))
        return ravel(levels.field(t + step, columns_of(moved, levels.like)))

    values = lax.map(residual, steps)
    near, far = (values[1:] - values[:1]) / steps[1:, None]
    errors = jax.tree.map(
        lambda x, rate, slack: 16 * eps * abs(x / steps[1]) + 1e-3 * abs(rate) + slack,
        table,
        rates(table),
        rates(allowed),
    )
    noise = magnitudes(levels.storage, square.matrices, errors)
    steady = (abs(near - far) < 0.1 * abs(far)) & (abs(far) > noise)
    return steady & (levels.structure.differentiations > 0)
