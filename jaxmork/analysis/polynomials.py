"""The stability matrix of an explicit method, as polynomials (IV.2.19)."""

from itertools import combinations
from math import factorial

import numpy as np
from jaxtyping import Float

from ..tableau.digraph import ancestors
from ..tableau.infinite import AnyMethod
from .arguments import known
from .linear import Form, LinearStep, checked_form

MOST_COEFFICIENTS = 5_000_000


def _times_alpha(polynomial: np.ndarray, rank: int, n: int, form: Form) -> np.ndarray:
    """The product with `h^N α_N`. The highest powers are still zero, so a roll multiplies by a variable."""
    if form == "coefficients":
        return np.roll(polynomial, 1, axis=rank - 1)
    return -np.sum([np.roll(polynomial, 1, axis=axes) for axes in combinations(range(n), rank)], axis=0)


def stability_polynomials(
    method: AnyMethod, n: int, *, form: Form = "roots"
) -> Float[np.ndarray, "*powers n n"]:
    """The coefficients of the entries of `stability_matrix`, which are polynomials for an explicit method.

    Entry `[k_1, …, k_n]` of the result is the matrix that multiplies `z_1^k_1 ⋯ z_n^k_n`, and each power runs
    from 0 to the number of stages. That is the layout of NumPy's `polynomial.polyval` and `polyval2d`.

    Args:
        method: An explicit method whose weights are not traced.
        n: The order of the problem.
        form: The variables, as for `stability_matrix`.
    """
    step, form = LinearStep.of(known(method, n, "stability_polynomials")), checked_form(form)
    s = step.main.shape[2]
    needs = ancestors(np.asarray(step.main[:, :s].any(axis=0)))
    if needs.diagonal().any():
        raise ValueError(
            "An implicit method has a rational stability matrix. Evaluate it with stability_matrix."
        )
    if (s + 1) ** n * n * (n + s) > MOST_COEFFICIENTS:
        raise ValueError(
            f"With {s} stages at length {n}, each polynomial has {(s + 1) ** n:,} coefficients, which is too "
            "many. Evaluate them with stability_matrix."
        )
    evaluations = np.zeros((*[s + 1] * n, n, s))

    def value(row: int, rank: int) -> np.ndarray:
        polynomial = evaluations @ step.main[rank - 1, row] / factorial(rank)
        polynomial[(0,) * n] += step.secondary[rank - 1, :, row]
        return polynomial

    ranks = range(1, n + 1)
    for stage in np.argsort(needs.sum(axis=1)):
        evaluations[..., stage] = sum(_times_alpha(value(stage, rank), rank, n, form) for rank in ranks)
    return np.stack([value(s, rank) for rank in ranks], axis=-2)
