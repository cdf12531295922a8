"""Simplifying assumptions, which guide a restart but are not required of its result.

Most good methods of high order satisfy some of Butcher's conditions on the rows and columns of the weights.
There many order conditions coincide, so least squares approaches such a method very slowly, or is drawn to a
limit in which nodes merge. With the assumptions as extra residuals it converges fast.
"""

from math import comb

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..tableau.method import Method, rows
from .chart import Chart

HIGHEST = 3
"""The highest stage order that the third stage of an explicit method can have."""
WEIGHT, COLUMN, RESULT = range(HIGHEST, HIGHEST + 3)

# What successive restarts assume: a stage order, and whether the conditions on the columns hold.
CYCLE = ((0, False), (1, True), (2, True), (3, True), (0, False), (1, False), (2, False), (3, False))


def guide_residuals(method: Method) -> Float[Array, "kinds n s"]:
    """The error of each stage on `f = t^k` for each `k`, and then the kinds WEIGHT, COLUMN and RESULT."""
    main, nodes, s = rows(method)[0], jnp.asarray(method.nodes), method.stages
    b = main[0, s]

    def at(n: int) -> Array:
        stages, result = main[n - 1, :s], main[n - 1, s]
        errors = [comb(n + k, k) * stages @ nodes**k - nodes ** (n + k) for k in range(HIGHEST)]
        column = b @ stages - b * (1 - nodes) ** n
        return jnp.stack([*errors, result, column, result - n * b * (1 - nodes) ** (n - 1)])

    return jnp.stack([at(n) for n in range(1, method.length + 1)], axis=1)


def guide(chart: Chart, restart: int) -> Bool[np.ndarray, "kinds n s"]:
    """Which of `guide_residuals` a restart holds at zero."""
    n, _, s = chart.patterns["weights"].shape
    (stage_order, columns), reads = CYCLE[restart % len(CYCLE)], chart.required.reads
    held = np.zeros((RESULT + 1, n, s), dtype=bool)
    held[RESULT] = columns
    for rank in reads:
        held[: max(0, stage_order - rank + min(reads)), rank - 1] = True
        held[COLUMN, rank - 1] = columns
    if stage_order > 1 and s > 2 and not chart.patterns["weights"][:, 1, 1:].any():
        # Stage 1 is only Euler's step, so the result must do without it.
        held[1:HIGHEST, :, 1], held[WEIGHT, :, 1] = False, True
    return held
