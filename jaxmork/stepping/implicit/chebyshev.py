"""Chebyshev's iteration, which stands in for the factorisation of a grid's systems while it is cheaper.

Diffusion puts the eigenvalues of `J` on `[−ρ, 0]`, and so those of `I − zJ` on the segment from 1 to
`1 + zρ`. The iteration applies one polynomial in `J`, which is near the inverse all along that segment.
Other Krylov methods fit theirs to each right-hand side in some norm, and so can neglect a small variable.
This one is linear, needs no inner products, and keeps linear invariants. If some eigenvalues lie too far from
the segment, a test vector grows, and the systems are factorised after all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ...linear.krylov import norm
from ...linear.products import Pattern, Product
from ...state.vectors import scatter_like
from ...tracing.arrays import total
from ...tracing.control_flow import select, where_any, while_any
from ...tracing.fusion import once
from ...tracing.sharding import vary, varying_axes

ACCURACY = 0.02
"""The relative error of a solve, in each eigenvector. It adds to the rate of Newton's iteration."""
UNSTABLE = 0.8
"""The segment reaches on to this positive eigenvalue of `hJ`. An accurate step has none much larger."""
POWERS = 8
"""Steps of the power method. They make the bound on `ρ` nearly independent of the variables' units."""
GROWTH = 4
"""The most by which the error of a solve may exceed `ACCURACY`, in the eigenvectors that a test finds."""

Matrices = dict[int, Float[Array, " entries"]]
Solve = Callable[[Array], Array]
Parts = tuple[Float[Array, "..."], ...]
"""A real number or vector; or the real and the imaginary part, whose arithmetic XLA can vectorise."""


class Fit(NamedTuple):
    radii: dict[int, Float[Array, ""]]
    """For each rank, a bound on the size of its Jacobian's eigenvalues."""
    degree: Int[Array, ""]
    serves: Bool[Array, ""]
    """Whether the polynomial is short enough, and has passed the test."""


def _parts(x: Inexact[Array, "..."]) -> Parts:
    return (x.real, x.imag) if jnp.iscomplexobj(x) else (x,)


def _times(c: Inexact[Array, ""], x: Parts) -> Parts:
    if not jnp.iscomplexobj(c):
        return tuple(c * part for part in x)
    return c.real * x[0] - c.imag * x[1], c.real * x[1] + c.imag * x[0]


def _radius(absolute: Product, ones: Float[Array, " d"]) -> Float[Array, ""]:
    """Collatz's bound on the eigenvalues of `|J|`, which holds for any positive vector."""
    least = jnp.finfo(ones.dtype).tiny ** 0.5

    def power(c: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        image = once(absolute(c[1]))
        return (jnp.max(image / c[1]), jnp.fmax(image / jnp.max(image), least)), None

    return lax.scan(power, (ones[0], ones), length=POWERS)[0][0]


class _Segment(NamedTuple):
    """One system as `(σ − M) span / 2`, so that the eigenvalues of `M` are meant to be in `[−1, 1]`."""

    eigenvalue: complex
    h: Float[Array, ""]
    radii: dict[int, Float[Array, ""]]

    def _power(self, rank: int) -> complex:
        """A float, for the real system."""
        return (self.eigenvalue if self.eigenvalue.imag else self.eigenvalue.real) ** rank

    def _reach(self, rank: int) -> Float[Array, ""]:
        return abs(self.h) ** rank * self.radii[rank] + UNSTABLE

    @property
    def _lead(self) -> complex:
        """How far the segment starts before 1."""
        return UNSTABLE * sum(map(self._power, self.radii))

    @property
    def span(self) -> Inexact[Array, ""]:
        return total([self._power(rank) * self._reach(rank) for rank in self.radii])

    @property
    def sigma(self) -> Inexact[Array, ""]:
        return 1 + 2 * (1 - self._lead) / self.span

    def doubled(self, products: dict[int, Product]) -> Callable[[Parts], Parts]:
        """`2M`. With one rank it is real, so the parts do not mix."""
        if len(products) == 1:
            ((rank, product),) = products.items()
            own, factor = 2 - 4 * UNSTABLE / self._reach(rank), 4 * self.h**rank / self._reach(rank)
            return lambda x: tuple(own * part + factor * product(part) for part in x)
        own = 2 - 4 * self._lead / self.span
        factors = {rank: 4 * self._power(rank) * self.h**rank / self.span for rank in products}

        def doubled(x: Parts) -> Parts:
            terms = [_times(factors[rank], once(tuple(map(J, x)))) for rank, J in products.items()]
            return tuple(map(total, zip(_times(own, x), *terms, strict=True)))

        return doubled


def _recur(following: Callable[[Any, Any], Any], pair: tuple[Any, Any], count: Int[Array, ""]) -> Any:
    """The term `count` places after the first of `pair`, for an even `count`. Pairs need no swapping."""

    def body(c: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        first = once(following(*c[1:]))
        return c[0] + 2, select(c[0] < count, first, c[1]), following(c[2], first)

    return while_any(lambda c: c[0] < count, body, vary((jnp.int32(0), *pair), varying_axes(count)))[1]


def _inverse(segment: _Segment, degree: Array, products: dict[int, Product], vector: Array) -> Array:
    """`(T(σ) − T(M)) / (σ − M)` follows the recurrence of Chebyshev's `T`, with `2T(σ)` as a source."""
    doubled, sigma, b = segment.doubled(products), segment.sigma, once(_parts(vector))

    def following(old: tuple[Array, Parts], new: tuple[Array, Parts]) -> tuple[Array, Parts]:
        terms = zip(doubled(new[1]), old[1], _times(2 * new[0], b), strict=True)
        return 2 * sigma * new[0] - old[0], tuple(m - u + source for m, u, source in terms)

    top, u = _recur(following, ((jnp.ones_like(sigma), jax.tree.map(jnp.zeros_like, b)), (sigma, b)), degree)
    x = _times(2 / (segment.span * top), u)
    return lax.complex(*x) if x[1:] else x[0]


def _growth(doubled: Callable[[Parts], Parts], degree: Array, start: Parts) -> Float[Array, ""]:
    """By how much `T(M)` lengthens a scattered vector, once it has brought out the eigenvectors that grow."""

    def following(old: Parts, new: Parts) -> Parts:
        return jax.tree.map(jnp.subtract, doubled(new), old)

    def apply(x: Parts, _: None) -> tuple[Parts, Array]:
        image = _recur(following, (x, tuple(part / 2 for part in doubled(x))), degree)
        return image, norm(image[0])

    first, second = lax.scan(apply, vary(start, varying_axes(degree)), length=2)[1]
    return second / first


@dataclass(frozen=True, eq=False)
class Chebyshev:
    pattern: Pattern
    most: int
    """The highest degree that is cheaper than a factorisation."""

    def _products(self, matrices: Matrices, transposed: bool = False) -> dict[int, Product]:
        pattern = self.pattern.transposed if transposed else self.pattern
        return {rank: pattern.product(matrix) for rank, matrix in matrices.items()}

    def fit(self, matrices: Matrices, eigenvalues: tuple[complex, ...], h: Float[Array, ""]) -> Fit:
        """One degree for all systems."""
        ones = vary(jnp.ones(self.pattern.n, h.dtype), varying_axes((matrices, h)))
        radii = {rank: _radius(self.pattern.product(abs(matrix)), ones) for rank, matrix in matrices.items()}
        segments = [_Segment(eigenvalue, h, radii) for eigenvalue in eigenvalues]
        rate = reduce(jnp.minimum, [jnp.arccosh(segment.sigma).real for segment in segments])
        needed = np.arccosh(1 / ACCURACY).item() / rate
        degree = 2 * jnp.ceil(jnp.fmin(jnp.maximum(needed, 2), self.most) / 2).astype(jnp.int32)
        is_short = needed <= self.most
        doubled, count = segments[-1].doubled(self._products(matrices)), jnp.where(is_short, degree, 0)
        growth = _growth(doubled, count, (scatter_like(ones),) * min(len(matrices), 2))
        return Fit(radii, degree, is_short & (growth <= GROWTH))

    def solves(
        self, matrices: Matrices, fit: Fit, eigenvalues: tuple[complex, ...], h: Array, direct: list[Solve]
    ) -> list[Solve]:
        """The polynomial of each system if the `fit` serves, and else its `direct` solve."""
        products, degree = self._products(matrices), jnp.where(fit.serves, fit.degree, 0)

        def solve(eigenvalue: complex, otherwise: Solve, vector: Array) -> Array:
            inverse = partial(_inverse, _Segment(eigenvalue, h, fit.radii), degree)
            # This tells JAX the transpose of a loop of unknown length. The matrix is constant, and so unused.
            found = lax.custom_linear_solve(
                lambda x: x,
                vector,
                lambda _, b: inverse(products, b),
                lambda _, b: inverse(self._products(matrices, transposed=True), b),
            )
            return where_any(~fit.serves, lambda: otherwise(vector), found)

        return [partial(solve, *pair) for pair in zip(eigenvalues, direct, strict=True)]
