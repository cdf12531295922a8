"""Weights that follow from other weights: Taylor coefficients, and the extension to higher ranks."""

from math import factorial
from typing import Any

from jaxtyping import ArrayLike, Float

from .arrays import namespace


def taylor_weights(times: Float[ArrayLike, " rows"], length: int) -> Any:
    """The secondary weights `τ^(N−K) / (N−K)!` of a node-determined method, shaped `(n, n, rows)`."""
    xp = namespace(times)
    times = xp.asarray(times)
    powers = [xp.ones_like(times)] + [times**k / factorial(k) for k in range(1, length)]
    zero = xp.zeros_like(times)
    return xp.stack(
        [xp.stack([powers[n - k] if k <= n else zero for k in range(length)]) for n in range(length)]
    )


def extension(
    weights: Float[ArrayLike, "m rows stages"], secondary: Float[ArrayLike, "m m rows"], length: int
) -> tuple[Any, Any]:
    """Main and secondary weights up to rank `length` (III.2.33), for the stages and any rows after them.

    Rank `N > m` is the method's own rank `m`, applied with rank `N − m` in the place of `f`.
    """
    xp = namespace(weights, secondary)
    weights, secondary = xp.asarray(weights), xp.asarray(secondary)
    m, rows, stages = weights.shape
    zero = xp.zeros(rows, dtype=secondary.dtype)
    main = list(weights)
    taylor = [list(row) + [zero] * (length - m) for row in secondary]
    top = weights[-1] / factorial(m)
    for rank in range(m + 1, length + 1):
        below = rank - m
        # Plain sums, not matmul: accelerators would round a product's inputs to fewer bits.
        product = (top[:, :, None] * main[below - 1][None, :stages]).sum(axis=1)
        main.append(product * (factorial(rank) / factorial(below)))
        carried = [(top * taylor[below - 1][k][None, :stages]).sum(axis=1) for k in range(below)]
        taylor.append(carried + list(secondary[-1]) + [zero] * (length - rank))
    return xp.stack(main), xp.stack([xp.stack(row) for row in taylor])
