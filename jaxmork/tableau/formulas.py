"""Weights that follow from other weights: Taylor coefficients, and the extension to higher ranks."""

from math import factorial
from typing import Any

from jaxtyping import ArrayLike, Float

from .arrays import namespace


def taylor_weights(times: Float[ArrayLike, " rows"], length: int) -> Any:
    """The secondary weights `τ^(N−K) / (N−K)!` of a node-determined method, shaped `(n, n, rows)`."""
    xp = namespace(times)
    times = xp.asarray(times)
    powers = [xp.ones_like(times)] + [times**k / float(factorial(k)) for k in range(1, length)]
    zero = xp.zeros_like(times)
    return xp.stack(
        [xp.stack([powers[n - k] if k <= n else zero for k in range(length)]) for n in range(length)]
    )


def overwriting(weights: Any, secondary: Any, rank: int, with_rank: int) -> tuple[Any, Any]:
    """Main weights `(rows, s)` and secondary weights `(rank, rows)` for `rank` (III.2.3).

    They apply rank `with_rank`, with the stage values of rank `rank - with_rank` in the place of `f`.
    """
    xp, below, stages = namespace(weights, secondary), rank - with_rank, weights[0].shape[1]
    top = weights[with_rank - 1] / float(factorial(with_rank))
    # Plain sums, not matmul: accelerators would round a product's inputs to fewer bits.
    main = (top[:, :, None] * weights[below - 1][None, :stages]).sum(axis=1)
    carried = (top[None] * secondary[below - 1][:below, None, :stages]).sum(axis=2)
    taylor = xp.concatenate([carried, secondary[with_rank - 1][:with_rank]])
    return main * (factorial(rank) / factorial(below)), taylor


def extension(
    weights: Float[ArrayLike, "m rows stages"], secondary: Float[ArrayLike, "m m rows"], length: int
) -> tuple[Any, Any]:
    """Main and secondary weights up to rank `length` (III.2.33), for the stages and any rows after them.

    Rank `N > m` is the method's own rank `m`, applied with rank `N − m` in the place of `f`.
    """
    xp = namespace(weights, secondary)
    weights, secondary = xp.asarray(weights), xp.asarray(secondary)
    main, taylor = list(weights), list(secondary)
    for rank in range(len(weights) + 1, length + 1):
        new_main, new_taylor = overwriting(main, taylor, rank, len(weights))
        main.append(new_main)
        taylor.append(new_taylor)
    return xp.stack(main), xp.stack([xp.pad(part, ((0, length - len(part)), (0, 0))) for part in taylor])
