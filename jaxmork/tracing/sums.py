"""The product of a vector with a sparse matrix that is known while tracing.

It is one primitive, whose transpose is another such product. JAX would transpose a gather into a scatter,
which stops a loop from becoming one kernel.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int, Shaped

from .arrays import total
from .fusion import once
from .sharding import is_on_mesh

WIDTHS = 1, 2, 3, 4, 6, 8, 12, 16
"""How many terms of each sum a pass may add up."""
SMALL_BATCH = 10
"""Up to this size a batch is part of the indices. XLA would transpose it to the last axis, and back."""
PASS_COST, TERM_COST = 200, 20
"""What one more pass, and one more term in its code, are worth in gathered entries."""


class _Pass(NamedTuple):
    """Sums of equally many terms. Padding has the weight zero."""

    columns: Int[np.ndarray, "terms sums"]
    weights: Float[np.ndarray, "terms sums"]


def _cost(lengths: np.ndarray, last: int, early: int) -> int:
    """Of cutting sums into pieces of `early` terms, until none has more than `last`."""
    cost = last * (len(lengths) + TERM_COST)
    while len(lengths := -(-lengths[lengths > last] // early)):
        cost += PASS_COST + early * (int(lengths.sum()) + TERM_COST)
    return cost


def _padded(sums: np.ndarray, places: np.ndarray, terms: _Pass, count: int) -> _Pass:
    shape = int(places.max(initial=0)) + 1, count
    columns, weights = np.zeros(shape, np.uint32), np.zeros(shape)
    columns[places, sums], weights[places, sums] = terms
    return _Pass(columns, weights)


@dataclass(frozen=True, eq=False)
class Sums:
    """A matrix by its entries. The terms of a row are added in the order in which they are listed."""

    rows: Int[np.ndarray, " terms"]
    columns: Int[np.ndarray, " terms"]
    weights: Float[np.ndarray, " terms"]
    shape: tuple[int, int]

    @classmethod
    def picking(cls, columns: Any, size: int) -> "Sums":
        """The matrix that takes these entries of a vector."""
        count = len(columns)
        return cls(np.arange(count), np.asarray(columns), np.ones(count), (count, size))

    def __repr__(self) -> str:
        return f"Sums({len(self.rows)} terms, shape={self.shape})"

    def __call__(self, x: Shaped[Array, " columns"]) -> Shaped[Array, " rows"]:
        return _sums_p.bind(x, sums=self, axis=0)

    @cached_property
    def transposed(self) -> "Sums":
        return Sums(self.columns, self.rows, self.weights, self.shape[::-1])

    @cached_property
    def passes(self) -> list[_Pass]:
        """The last gives the result. Each earlier one appends pieces of the long sums to the vector."""
        (count, size), kept = self.shape, self.weights != 0
        rows, terms = self.rows[kept], _Pass(self.columns[kept], self.weights[kept])
        found: list[_Pass] = []
        cost = partial(_cost, np.bincount(rows, minlength=count))
        last, early = min(product(WIDTHS, WIDTHS[1:]), key=lambda widths: cost(*widths))
        while True:
            order = np.argsort(rows, kind="stable")
            rows, terms = rows[order], _Pass(*(x[order] for x in terms))
            places = np.arange(len(rows)) - np.searchsorted(rows, rows)
            if not (long := np.bincount(rows, minlength=count)[rows] > last).any():
                return [*found, _padded(rows, places, terms, count)]
            begins = places[long] % early == 0
            pieces, cut = int(begins.sum()), _Pass(*(x[long] for x in terms))
            found.append(_padded(np.cumsum(begins) - 1, places[long] % early, cut, pieces))
            rows = np.r_[rows[~long], rows[long][begins]]
            columns = np.r_[terms.columns[~long], size + np.arange(pieces)]
            terms, size = _Pass(columns, np.r_[terms.weights[~long], np.ones(pieces)]), size + pieces


def _gathered(x: Array, columns: np.ndarray, axis: int) -> Array:
    if 1 < x.size // x.shape[axis] <= SMALL_BATCH and not is_on_mesh(x):
        places = np.take(np.arange(x.size, dtype=np.uint32).reshape(x.shape), columns, axis)
        return _gathered(x.ravel(), places.ravel(), 0).reshape(places.shape)
    others = tuple(i for i in range(x.ndim) if i != axis)
    numbers = lax.GatherDimensionNumbers(others, (axis,), (axis,))
    sizes = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
    return lax.gather(x, columns[:, None], numbers, sizes, mode="promise_in_bounds")


def _added(x: Array, terms: _Pass, axis: int) -> Array:
    def term(columns: np.ndarray, weights: np.ndarray) -> Array:
        found = _gathered(x, columns, axis)
        if (weights == 1).all():
            return found
        factors = lax.broadcast_in_dim(weights.astype(x.dtype), found.shape, (axis,))
        # Padding must not pass on a NaN, nor change the sign of a zero.
        return factors * found if weights.all() else jnp.where(factors != 0, factors * found, -0.0)

    return total(list(map(term, *terms)))


def _product(x: Array, *, sums: Sums, axis: int) -> Array:
    *early, last = sums.passes
    for terms in early:
        x = once(jnp.concatenate([x, once(_added(x, terms, axis))], axis))
    return _added(x, last, axis)


def _result(x: Any, *, sums: Sums, axis: int) -> Any:
    return x.update(shape=(*x.shape[:axis], sums.shape[0], *x.shape[axis + 1 :]), weak_type=False)


def _batched(xs: list[Array], dims: list[int], *, sums: Sums, axis: int) -> tuple[Array, int]:
    return _sums_p.bind(*xs, sums=sums, axis=axis + (dims[0] <= axis)), dims[0]


_sums_p = Primitive("sparse_sums")
_sums_p.def_impl(_product)
_sums_p.def_abstract_eval(_result)
mlir.register_lowering(_sums_p, mlir.lower_fun(_product, multiple_results=False))
ad.deflinear2(_sums_p, lambda bar, _, *, sums, axis: [_sums_p.bind(bar, sums=sums.transposed, axis=axis)])
batching.primitive_batchers[_sums_p] = _batched
