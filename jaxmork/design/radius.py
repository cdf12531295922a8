"""Spectral radii and stability limits without eigenvalues, whose derivatives are infinite where they meet."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

RateOfGrowth = Callable[[Float[Array, " points"]], Float[Array, " points"]]

HORIZON = 100.0


def squarings(dtype: jnp.dtype) -> int:
    """How often `log_radius` squares: more would only amplify the rounding of this type."""
    return 20 if jnp.finfo(dtype).bits > 32 else 12


def log_radius(matrices: Inexact[Array, "points n n"], count: int | None = None) -> Float[Array, " points"]:
    """`log ‖R^k‖ / k` for a large `k = 2^count`: a smooth upper bound on `log ρ(R)` that tends to it."""
    # The points go last so that each product is a few long elementwise operations.
    matrices = jnp.moveaxis(matrices, 0, -1)
    tiny = jnp.finfo(matrices.dtype).tiny ** 0.5

    def log_norm(power: Array) -> Array:
        return jnp.log((power * power.conj()).real.sum(axis=(0, 1)) + tiny) / 2

    def square(power: Array, share: Array) -> tuple[Array, Array]:
        # The scale cancels from the result, so it needs no derivative.
        scale = jax.lax.stop_gradient(log_norm(power))
        power = power * jnp.exp(-scale)[None, None]
        return reduce(jnp.add, (power[:, k, None] * power[None, k] for k in range(len(power)))), share * scale

    count = count or squarings(matrices.dtype)
    power, scales = jax.lax.scan(square, matrices, 0.5 ** jnp.arange(count, dtype=matrices.real.dtype))
    return scales.sum(axis=0) + log_norm(power) * 0.5**count


def first_crossing(steps: Float[Array, " points"], excess: Float[Array, " points"]) -> Float[Array, ""]:
    """Where the broken line through `excess` first turns positive; the last step if it never does."""
    crossed = excess > 0
    k = jnp.maximum(jnp.argmax(crossed), 1)
    inside = crossed.any() & ~crossed[0]
    fraction = -excess[k - 1] / jnp.where(inside, excess[k] - excess[k - 1], 1.0)
    # With no stable step at all, the gradient still points towards less growth.
    outside = jnp.where(crossed[0], steps[0] / (1 + jnp.abs(excess[0])), steps[-1])
    return jnp.where(inside, steps[k - 1] + fraction * (steps[k] - steps[k - 1]), outside)


def guarded_limit(growth: RateOfGrowth, softness: float) -> Float[Array, ""]:
    """The first step at which `growth` turns positive, reduced if it almost does so earlier.

    The true limit jumps when a hump inside the stable interval reaches zero, and its gradient gives no
    warning. Here each hump lowers the level that counts as unstable, like the barrier of an interior-point
    method. Humps more than a few times `softness` below zero change nothing.
    """
    coarse = jnp.geomspace(0.05, HORIZON, 36)
    reach = jax.lax.stop_gradient(first_crossing(coarse, jnp.nan_to_num(growth(coarse), nan=1e6)))
    # The factor exceeds the coarse grid's ratio, so the fine grid reaches past the crossing.
    steps = jnp.minimum(1.3 * reach, HORIZON) * jnp.linspace(0.02, 1.0, 96)
    rates = growth(steps)
    nearness = jnp.exp(jnp.minimum(rates, 0.0) / softness)
    falls = jnp.cumsum(jax.nn.relu(-jnp.diff(nearness, prepend=nearness[0])))
    humps = falls - (nearness[0] - jax.lax.cummin(nearness))
    return first_crossing(steps, rates - softness * jnp.log1p(-jnp.minimum(humps, 1 - 1e-6)))
