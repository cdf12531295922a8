"""The norm in which errors are measured."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..state.layout import Ranks


class Tolerance(NamedTuple):
    """`atol + rtol * |y|`, for each entry of the state. Every `atol` is positive."""

    rtol: Ranks
    atol: Ranks

    @property
    def tightest(self) -> Float[Array, ""]:
        """The smallest `rtol` of any entry."""
        each = [x.min(initial=jnp.inf) if x.ndim else x for x in jax.tree.leaves(self.rtol)]
        return reduce(jnp.minimum, each)

    def positive(self) -> "Tolerance":
        """The same tolerance, with the smallest normal number in place of an `atol` of zero."""
        return self._replace(atol=jax.tree.map(lambda x: x + jnp.finfo(x.dtype).tiny, self.atol))

    def scale(self, y0: Ranks, y1: Ranks) -> Ranks:
        return jax.tree.map(lambda rtol, atol, a, b: atol + rtol * jnp.maximum(abs(a), abs(b)), *self, y0, y1)

    def mean_square(self, error: Ranks, y0: Ranks, y1: Ranks) -> Float[Array, ""]:
        """The mean of `(error / scale)²` over all derivatives of all variables. NaN if `y1` is not finite."""

        def term(error: Array, scale: Array) -> Array:
            ratio = error / scale
            return jnp.where(scale < jnp.inf, ratio * ratio, jnp.nan)

        terms = jax.tree.map(term, error, self.scale(y0, y1))
        totals = [sum(column[1:], column[0]).sum() for column in terms]
        return sum(totals[1:], totals[0]) * (1 / sum(x.size for x in jax.tree.leaves(error)))

    def worst(self, errors: Sequence[Ranks], y0: Ranks, y1: Ranks) -> Float[Array, ""]:
        """The largest mean square of several estimates."""
        return reduce(jnp.maximum, [self.mean_square(error, y0, y1) for error in errors])
