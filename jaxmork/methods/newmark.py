"""Newmark's family, for structural dynamics."""

from fractions import Fraction

import numpy as np
from jax.typing import ArrayLike

from ..tableau.arrays import as_numbers
from ..tableau.method import Method
from ..tracing.tracers import is_traced


def Newmark(beta: ArrayLike | Fraction | str = 0.25, gamma: ArrayLike | Fraction | str = 0.5) -> Method:
    """Newmark's method for `y'' = f(t, y, y')`: length 2, an explicit stage and an implicit one.

    Its order is 2 if `gamma` is 1/2, and otherwise 1. It is stable on every real damped oscillator if
    `1/2 ≤ gamma ≤ 2 beta`. The defaults give the trapezoidal rule. N. M. Newmark, Journal of the Engineering
    Mechanics Division, ASCE 85 (1959) 67-94.

    Args:
        beta: The new position is `y + h y' + h² ((1/2 − beta) f_0 + beta f_1)`. It may be traced.
        gamma: The new velocity is `y' + h ((1 − gamma) f_0 + gamma f_1)`. It may be traced, and the declared
            order is then 1.
    """
    b, g = as_numbers(beta, "beta"), as_numbers(gamma, "gamma")
    if b.ndim or g.ndim:
        raise ValueError(
            f"Newmark takes one beta and one gamma, but their shapes are {b.shape} and {g.shape}. "
            "For many, use jax.vmap(Newmark)."
        )
    weights = [[[0.0, 0.0], row, row] for row in ([1 - g, g], [1 - 2 * b, 2 * b])]
    order = 2 if not is_traced(g) and g == 0.5 else 1
    return Method([0, 1], weights, pattern=np.array([[0], [1], [1]]), order=order, name="Newmark")
