"""Objectives on linear stability."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .. import analysis
from ..analysis.linear import as_points
from ..tableau.method import Method
from .objectives import Objective
from .radius import guarded_limit, log_radius, squarings


def _points(z: ArrayLike) -> Inexact[np.ndarray, "points n"]:
    points = as_points(z)
    if not points.size:
        raise ValueError("z holds no points.")
    points = points.reshape(-1, points.shape[-1])
    return points if points.imag.any() else points.real


def _check_softness(softness: float) -> None:
    if not 0 < softness < 1:
        raise ValueError(f"softness must lie strictly between 0 and 1, but it is {softness!r}.")


def _log_radii(method: Method, z: Inexact[Array, "points n"]) -> Float[Array, " points"]:
    n = z.shape[-1]
    # In units of the largest root. Otherwise R is almost a Jordan block near z = 0, and rounding wins.
    unit = jnp.abs(z).max(axis=-1)[:, None]
    powers = jnp.where(unit > 0, unit, 1.0) ** np.arange(n)[None]
    return log_radius(analysis.stability_matrix(method, z) * powers[:, :, None] / powers[:, None])


class StabilityLimit(Objective):
    """Minus the stability limit along a direction, or along the worst of several.

    It follows `analysis.stability_limit`, but it is continuous and needs no eigenvalues. It also falls as
    `ρ` nears 1 anywhere inside the stable interval, where the true limit would collapse without warning.
    It looks no further than `max |h z| = 100`.

    Args:
        z: A direction of shape `(n,)`, or several, `(directions, n)`. Doubling one halves its limit, so
            their sizes say how far each has to reach.
        softness: Roughly the margin kept between `ρ` and 1, and the relative distance at which one of several
            directions starts to count.
    """

    def __init__(self, z: ArrayLike, *, softness: float = 0.01) -> None:
        _check_softness(softness)
        points = _points(z)
        sizes = np.abs(points).max(axis=1)
        if not sizes.all():
            raise ValueError("A direction must not be zero at every rank.")

        def limit(method: Method, direction: Array) -> Array:
            def growth(steps: Array) -> Array:
                # The bound on ρ is this far above it, which would make ρ = 1 look unstable.
                slack = 8 * 0.5 ** squarings(steps.dtype)
                return (_log_radii(method, steps[:, None] * direction[None]) - slack) / steps

            return guarded_limit(growth, softness)

        def value(method: Method) -> Array:
            limits = jax.vmap(lambda direction: limit(method, direction))(points / sizes[:, None]) / sizes
            return -jnp.exp(-softness * jax.nn.logsumexp(-jnp.log(limits) / softness))

        super().__init__(value)


class SpectralRadius(Objective):
    """The largest spectral radius over points that sample a region.

    Each radius is `‖R^k‖^(1/k)` for a large `k`, whose gradient stays finite where eigenvalues meet.

    Args:
        z: The points, shape `(..., n)`.
        softness: The relative distance from the largest radius at which another starts to count. The value
            exceeds the largest by a factor of at most `points ** softness`.
    """

    def __init__(self, z: ArrayLike, *, softness: float = 0.001) -> None:
        _check_softness(softness)
        points = _points(z)

        def value(method: Method) -> Array:
            return jnp.exp(softness * jax.nn.logsumexp(_log_radii(method, jnp.asarray(points)) / softness))

        super().__init__(value)
