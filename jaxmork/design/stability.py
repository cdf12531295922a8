"""Objectives on linear stability."""

from math import pi

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .. import analysis
from ..analysis.linear import as_points
from ..analysis.sectors import Sector
from ..tableau.method import Method
from .objectives import Norm, Objective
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


def _log_radii(
    method: Method, z: Inexact[Array, "points n"], count: int | None = None
) -> Float[Array, " points"]:
    n = z.shape[-1]
    # In units of the largest root. Otherwise R is almost a Jordan block near z = 0, and rounding wins.
    unit = jnp.abs(z).max(axis=-1)[:, None]
    powers = jnp.where(unit > 0, unit, 1.0) ** np.arange(n)[None]
    return log_radius(analysis.stability_matrix(method, z) * powers[:, :, None] / powers[:, None], count)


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


class AStability(Norm):
    """How far a method is from A-stable at its own length: the norm of its growth at points of the region.

    A design with this objective succeeds only if `analysis.a_stability` says yes.

    Args:
        alpha: As for `analysis.a_stability`.
        real: Likewise.
        margin: The damping to aim for at large `z`. With none, growth would remain between the points. A
            method that damps less, as Gauss's do, has a small value that is not 0.
    """

    _floor = 1e-4

    def __init__(self, *, alpha: float = pi / 2, real: bool = False, margin: float = 1e-3) -> None:
        self._sector = Sector.of(alpha, real)
        if not 0 <= margin < 1:
            raise ValueError(f"margin must be at least 0 and below 1, but it is {margin!r}.")

        def vector(method: Method) -> Array:
            z = _sector_points(self._sector, method.length)
            smallest, largest = np.abs(z).min(axis=1), np.abs(z).max(axis=1)
            # Near z = 0 a method of order p cannot damp by more than about z^(p + 2).
            damping = margin * (smallest / (1 + smallest)) ** ((method.order or 1) + 2)
            count = squarings(jnp.result_type(float)) * 3 // 2
            growth = _log_radii(method, jnp.asarray(z), count) - 64 * 0.5**count
            return jax.nn.relu(growth + damping) * ((1 + largest) / largest) ** 2 / len(z) ** 0.5

        super().__init__(vector)

    def _fault(self, method: Method) -> str | None:
        verdict = analysis.a_stability(method, method.length, **self._sector._asdict())
        return (
            None
            if verdict
            else f"The order conditions hold, but asked for A-stability the analysis says {verdict}."
        )


def _sector_points(sector: Sector, n: int) -> Inexact[np.ndarray, "points n"]:
    directions = sector.edges(n)
    if n == 1:
        directions = directions[np.abs(directions[:, 0]) == np.abs(directions).max()][:1]
    sizes = np.append(np.geomspace(0.03, 30, 40 if n == 1 else 19), [1e2, 1e3, 1e5])
    return np.concatenate(
        [(sizes[:, None, None] * directions).reshape(-1, n), sector.samples(n, 60 * n, (-1, 2))]
    )
