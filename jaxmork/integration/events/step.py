"""The step that is searched for hits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...state.layout import Ranks
from ...state.vectors import mix
from ...stepping.interpolation.basis import basis
from ...tracing.arrays import along
from ..time_axis import Extent, Span
from .traced import TracedEvent


class SearchedStep(NamedTuple):
    """`theta` is a fraction of the step."""

    span: Span
    extent: Extent
    coefficients: Ranks

    def states_at(self, theta: Float[Array, " points"]) -> Ranks:
        """Counted from the nearer end, so a variable that does not move, such as a mode, is exact."""
        weights, early = basis(theta, max(map(len, jax.tree.leaves(self.coefficients)))), theta < 0.5
        lean = jnp.where(early, theta, theta - 1)

        def values(c: Array) -> Array:
            change = along(lean, c) * (c[1:2] - c[:1])
            change = change + mix(weights[:, 2 : len(c)], c[2:]) if len(c) > 2 else change
            return jnp.where(along(early, change), c[:1], c[1:2]) + change

        return jax.tree.map(values, self.coefficients)

    def state_at(self, theta: Float[Array, ""]) -> Ranks:
        return jax.tree.map(lambda x: x[0], self.states_at(theta[None]))

    def time_at(self, theta: Float[Array, " *points"]) -> Float[Array, " *points"]:
        return self.span.time(self.extent.at(theta).high)

    def margins(self, event: TracedEvent, theta: Float[Array, " points"]) -> Float[Array, "points *margins"]:
        return jax.vmap(event.margins)(self.time_at(theta), self.states_at(theta))
