"""The spectral radius in long decimals, to recheck what float64 suggests.

A complex matrix `A + iB` is held as the real one `[[A, -B], [B, A]]`, which has the same spectral radius.
"""

import decimal
from decimal import Decimal
from math import factorial
from typing import Any

import numpy as np
from jaxtyping import Complex

from .linear import LinearStep

SQUARINGS = 80
DIGITS_PER_RANK = 30
"""An `n`-fold eigenvalue keeps only an `n`-th of the digits."""

_decimals: Any = np.frompyfunc(Decimal, 1, 1)


def _identity(size: int) -> np.ndarray:
    return _decimals(np.eye(size))


def _coefficients(z: Complex[np.ndarray, " n"]) -> list[np.ndarray]:
    """As `linear.coefficients_of`, whose rounding would already split a repeated root."""
    symmetric = [_identity(2)]
    for root in z:
        factor, zero = (
            _decimals(np.array([[root.real, -root.imag], [root.imag, root.real]])),
            0 * symmetric[0],
        )
        symmetric = [a + factor @ b for a, b in zip([*symmetric, zero], [zero, *symmetric], strict=True)]
    return [-term for term in symmetric[1:]]


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination with partial pivoting."""
    both = np.concatenate([matrix, right], axis=1)
    for k in range(len(both)):
        pivot = k + int(np.argmax(abs(both[k:, k])))
        both[[k, pivot]] = both[[pivot, k]]
        row = both[k] / both[k, k]
        both -= np.outer(both[:, k], row)
        both[k] = row
    return both[:, len(both) :]


def _stability_matrix(step: LinearStep, z: Complex[np.ndarray, " n"]) -> np.ndarray:
    main = np.stack([_decimals(rank) / factorial(k + 1) for k, rank in enumerate(step.main)])
    secondary, alphas, one = _decimals(step.secondary), list(enumerate(_coefficients(z))), _identity(2)
    resolvent = _identity(2 * main.shape[2]) - sum(np.kron(alpha, main[k, :-1]) for k, alpha in alphas)
    right = np.sum([np.kron(alpha, secondary[k, :, :-1].T) for k, alpha in alphas], axis=0)
    return np.kron(one, secondary[:, :, -1]) + np.kron(one, main[:, -1]) @ _solve(resolvent, right)


def _log_radius(matrix: np.ndarray) -> Decimal:
    """`log ‖R^k‖ / k` for `k = 2^SQUARINGS`, which exceeds `log ρ` by about 1e-22 at most."""
    exponent = 0
    for _ in range(SQUARINGS):
        # The second half of the columns repeats the first.
        real, imaginary = np.split(matrix @ matrix[:, : len(matrix) // 2], 2)
        shift = max(abs(real).max(), abs(imaginary).max()).adjusted()
        matrix = np.block([[real, -imaginary], [imaginary, real]]) * Decimal(1).scaleb(-shift)
        exponent = 2 * exponent + shift
    return (abs(matrix).max().ln() + exponent * Decimal(10).ln()) / 2**SQUARINGS


def extended_excess(step: LinearStep, z: Complex[np.ndarray, " n"]) -> float:
    """`ρ(R(z)) − 1` for exactly these weights and this `z`; `inf` at a pole."""
    if len(step.main) < len(z):
        return max(extended_excess(step, np.array([root])) for root in np.unique(z))
    with decimal.localcontext(decimal.Context(prec=DIGITS_PER_RANK * (len(z) + 1))):
        try:
            return float(_log_radius(_stability_matrix(step, z)).exp() - 1)
        except (decimal.DivisionByZero, decimal.InvalidOperation):
            return np.inf
