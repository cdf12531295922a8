"""How the `d×d` matrices of Newton's iteration are found, held and factorised."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ...linear import dense
from ...problem.field import TracedFunction
from ...state.layout import Layout, Ranks
from .solvers import Newton

Vector = Inexact[Array, " d"]
Factors = Any
"""A tree of arrays, which only the storage that made it can read."""


@dataclass(frozen=True)
class Dense:
    """A matrix is a `d×d` array."""

    def jacobian(self, function: Callable[[Vector], Vector], x: Vector) -> Float[Array, "d d"]:
        return jax.jacfwd(function)(x)

    def identity(self, like: Inexact[Array, "d d"]) -> Inexact[Array, "d d"]:
        return jnp.eye(len(like), dtype=like.dtype)

    apply = staticmethod(dense.apply)
    factorise = staticmethod(dense.factorise)
    solve = staticmethod(dense.solve_factorised)


Storage = Dense


def choose_storage(solver: Newton, field: TracedFunction, layout: Layout, y: Ranks) -> Storage:
    return Dense()
