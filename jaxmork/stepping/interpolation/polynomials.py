"""Polynomials on a step that are fixed by Legendre moments and by values. All of it runs while tracing."""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Chebyshev, chebyshev, legendre


def _conditions(points: Any, moments: int, modes: int) -> Float[np.ndarray, "conditions modes"]:
    """Each moment and each value, of each of the first Legendre polynomials on [0, 1]."""
    orthogonal = np.eye(moments, modes) / (2 * np.arange(modes) + 1)
    return np.concatenate(
        [orthogonal, legendre.legvander(2 * np.asarray(points, dtype=float) - 1, modes - 1)]
    )


def cardinal(points: Any, moments: int = 0) -> list[Chebyshev]:
    """The polynomials that are dual to the first moments, then to the values at `points`."""
    size = moments + len(points)
    x = chebyshev.chebpts1(size)
    values = legendre.legvander(x, size - 1) @ np.linalg.inv(_conditions(points, moments, size))
    return [Chebyshev(c, domain=[0, 1]) for c in np.linalg.solve(chebyshev.chebvander(x, size - 1), values).T]


def gauss_nodes(count: int) -> Float[np.ndarray, " count"]:
    return (legendre.leggauss(count)[0] + 1) / 2


@cache
def sweep_nodes(moments: int, count: int) -> Float[np.ndarray, " count"]:
    """Where to evaluate `f`, given its moments and its values at both ends.

    The classical choices can be singular here, since Gauss and Lobatto nodes reproduce moments. So this
    picks, among stretched and shifted Chebyshev nodes, those whose integrated polynomial has the smallest
    error on the next degree and amplifies errors in its data least.
    """
    size = moments + 2 + count
    integrals = (
        legendre.legvander(np.linspace(-1, 1, 41), size + 1) @ legendre.legint(np.eye(size + 1), lbnd=-1) / 2
    )

    def badness(nodes: np.ndarray) -> float:
        conditions = _conditions([0, 1, *nodes], moments, size + 1)
        if np.linalg.cond(conditions[:, :size]) > 1e8 or not np.all((nodes > 0) & (nodes < 1)):
            return np.inf
        response = integrals[:, :size] @ np.linalg.inv(conditions[:, :size])
        missed = integrals[:, size] - response @ conditions[:, size]
        return (2 * size + 1) * abs(missed).max() + abs(response).sum(axis=1).max()

    base = np.cos(np.pi * np.arange(count, 0, -1) / (count + 1))
    candidates = product(np.linspace(0.6, 1.1, 11), (0, 0.05, 0.15, 0.3))
    return min(((1 + spread * base + shift) / 2 for spread, shift in candidates), key=badness)
