"""Products with a sparse matrix whose pattern is known while tracing, and whose entries serve many times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..tracing.arrays import total
from ..tracing.fusion import once
from ..tracing.sums import Sums
from .sparse import take

Product = Callable[[Float[Array, " n"]], Float[Array, " n"]]

MOST_DIAGONALS = 64
"""Each is one more term in the code."""
STAGGER = 72
"""Diagonals that are a power of two apart in memory would compete for the same lines of a cache."""
GATHERED = 6
"""What an entry costs whose operand is gathered, in entries on a diagonal."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of a grid lie on a few diagonals, if these wrap round. Others are gathered."""

    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    n: int

    @cached_property
    def transposed(self) -> "Pattern":
        return Pattern(self.columns, self.rows, self.n)

    @cached_property
    def _diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each diagonal is to the right of the main one, and the diagonal that each entry is on."""
        half = self.n // 2
        return np.unique((self.columns - self.rows + half) % self.n - half, return_inverse=True)

    @property
    def is_banded(self) -> bool:
        count = len(self._diagonals[0])
        return count <= MOST_DIAGONALS and count * self.n < GATHERED * len(self.rows)

    @property
    def work(self) -> int:
        """Of one product, in entries on a diagonal."""
        return len(self._diagonals[0]) * self.n if self.is_banded else GATHERED * len(self.rows)

    @cached_property
    def _by_row(self) -> Sums:
        count = len(self.rows)
        return Sums(self.rows, np.arange(count), np.ones(count), (self.n, count))

    def gathered(self, entries: Float[Array, " entries"], x: Float[Array, " n"]) -> Float[Array, " n"]:
        """One product. It has no scatter, which would stop a loop from becoming one kernel."""
        return self._by_row(entries * take(x, self.columns))

    def product(self, entries: Float[Array, " entries"]) -> Product:
        """The matrix as a function, laid out for many products."""
        if not self.is_banded:
            return lambda x: self.gathered(entries, x)
        (offsets, on), n = self._diagonals, self.n
        places = np.full((len(offsets), n + STAGGER), len(on), np.int32)
        places[on, self.rows] = np.arange(len(on))
        diagonals = once(take(once(jnp.concatenate([entries, jnp.zeros_like(entries[:1])])), places))
        left, right = max(-offsets[0], 0), max(offsets[-1], 0)

        def product(x: Float[Array, " n"]) -> Float[Array, " n"]:
            ring = once(jnp.concatenate([x[n - left :], x, x[:right]]))
            return total([diagonals[k, :n] * ring[at : at + n] for k, at in enumerate(left + offsets)])

        return product
