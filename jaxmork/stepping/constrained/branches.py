"""Keep the unknowns of a nonlinear equation on their branch when the state or the equation jumps.

A `Trail` confines Newton's iteration to the path on which the residual shrinks in proportion (Deuflhard,
Newton Methods for Nonlinear Problems, chapter 3), so that it leaps over no fold and no pole. The jump itself
may carry a fold or a pole past the unknown, which `has_strayed` looks for.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...tracing.arrays import some
from ...tracing.control_flow import repeat, select
from ...tracing.reading.poles import sides
from ...tracing.sharding import vary, varying_axes
from ..implicit.shifted import Vector
from ..implicit.storage import Storage
from .levels import Corrections, Levels, Table, columns_of
from .matrices import Square, signs_like

BEND = 0.4
"""By what share of a move its linear model may miss. A parabola's fold takes 1/2, and an exponential 1/e."""
SHORT = 1 / 64
"""A move of this share of an unknown's size needs no model, so that it can pass a kink."""
SHIFTS = (1.3e-4, 0.011, 0.93, 87.0, 7.9e3)
"""A reversal is seen if the slope's size changes by a factor within about 10 of one of these."""
REACHES = (1.0, -1.0, 10.0, -10.0, 300.0, -300.0, 1e5, -1e5)
"""How far from a root a fold is looked for, in units of the root's size and its jump."""

Sides = list[Bool[Array, "..."]]


def followed(levels: Levels) -> Bool[np.ndarray, "levels d"]:
    """The corrections with several roots: of algebraic variables, and of tops that are not affine."""
    structure, ranks = levels.structure, np.stack([levels.ranks(k) for k in range(levels.number)])
    return np.where(structure.algebraic, ranks == 1, (ranks == 0) & (not structure.affine))


def sides_at(levels: Levels, t: Float[Array, ""], table: Table) -> Sides:
    """The side of each pole in the followed unknowns."""
    field = levels.field
    chosen = [False] * (len(field.constants) + 1) + list(levels.structure.solved_for)
    return sides(field.jaxpr, field.inputs(t, columns_of(table, levels.like)), chosen)


def _differ(old: Sides, new: Sides) -> Bool[Array, ""]:
    return jnp.asarray(some((a != b).any() for a, b in zip(old, new, strict=True)))


class Trail(NamedTuple):
    """The last point that Newton's iteration accepted."""

    square: Square
    sides: Sides
    newton: Corrections
    """The whole correction that was found there, of which a share is tried."""

    def allows(self, move: Corrections, left: Corrections, new: Sides, sizes: "Sizes") -> Bool[Array, ""]:
        """Whether a `move` stayed on the path. `left` is the correction after it, by the old matrix."""
        defect, short = abs(left + move - self.newton), sizes.share(SHORT, move)
        modelled = (defect <= BEND * abs(move) + short).all() | (abs(move) <= short).all()
        # A quotient such as sin(z) / z has no pole, and is smooth over a tiny move across its zero.
        tiny = float(jnp.finfo(move.dtype).eps) ** (1 / 3) * (abs(sizes.start) + abs(sizes.now))
        smooth = ((jnp.maximum(abs(move), defect) <= tiny) | jnp.isinf(sizes.tolerance)).all()
        return jnp.where(_differ(self.sides, new), smooth, modelled)


class Sizes(NamedTuple):
    """The scales of the unknowns at one iteration."""

    start: Corrections
    now: Corrections
    tolerance: Corrections
    """Infinite for the unknowns that are not `followed`."""

    def share(self, share: float, move: Corrections) -> Corrections:
        """A share of each one's size. One that starts at zero has none, and borrows the largest move's."""
        largest = jnp.where(self.tolerance < jnp.inf, abs(move), 0).max()
        start = jnp.where(abs(self.start) > 100 * self.tolerance, abs(self.start), largest)
        return share * (start + abs(self.now)) + self.tolerance

    def shortened(self, newton: Corrections) -> Corrections:
        """The share of a correction to try. It nears zero in halves, since features are finest there."""
        short = self.share(SHORT, newton)
        room = jnp.where(newton * self.now < 0, abs(self.now) / 2 + 2 * short, jnp.inf)
        return newton / jnp.maximum(1, (abs(newton) / room).max())


def _reversal(storage: Storage, one: Array, other: Array, like: Vector) -> tuple[Array, Int[Array, ""]]:
    """Whether `one⁻¹ other` has an eigenvalue left of zero, and the entry that this concerns most.

    Only then do the powers of its Cayley transform grow. A determinant would miss two reversals at once.
    """

    def growth(shift: Float[Array, ""]) -> tuple[Array, Array]:
        factors, difference = storage.factorise(shift * one + other), shift * one - other

        def power(x: Vector, _: None) -> tuple[Vector, Array]:
            new = storage.solve(factors, storage.apply(difference, x))
            size = abs(new).max()
            return new / jnp.where(size > 0, size, 1), size

        x, sizes = lax.scan(power, vary(signs_like(like), varying_axes(one)), length=20)
        return ~(sizes[-12:].prod() < 6), jnp.argmax(abs(x)).astype(jnp.int32)

    grows, entries = lax.map(growth, np.array(SHIFTS, like.dtype))
    return grows.any(), entries[jnp.argmax(grows)]


def has_folded(
    levels: Levels, before: tuple[Array, Table], guess: tuple[Array, Table], u: Corrections, square: Square
) -> tuple[Bool[Array, ""], Int[Array, ""]]:
    """Whether a fold parts the root `u` from the one `before`; and if so, an entry at fault.

    `u` corrects the `guess`, which is a time and a table like `before`. Beyond a fold the Jacobian is
    reversed. A switch may reverse it too, so that counts only if the new equation is seen to fold.
    """
    storage, (t, table), ones = levels.storage, guess, jnp.ones_like(u[0])
    reach = jnp.where(followed(levels), abs(u) + abs(levels.unknowns(levels.corrected(table, u))), 0)
    rows, reaches = storage.apply(abs(square.matrix), ones), jnp.asarray((0, *REACHES), u.dtype)

    def compare(c: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k = c[0]
        point = select(k == 0, before, (t, levels.corrected(table, u + reaches[k] * reach)))
        matrix = levels.matrix_at(*point)
        reverses, entry = _reversal(storage, square.matrix, matrix, ones)
        # Far up an exponential, rounding is all that is left of the smaller terms.
        reverses &= (storage.apply(abs(matrix), ones) * jnp.finfo(u.dtype).eps ** 0.5 <= rows).all()
        following = jnp.where((k > 0) | reverses, k + 1, len(reaches))
        return following, reverses & (k > 0), entry

    start = vary((jnp.int32(0), jnp.array(False), jnp.int32(0)), varying_axes(u))
    return repeat(lambda c: ~c[1] & (c[0] < len(reaches)), compare, start)[1:]


def has_strayed(
    levels: Levels, before: tuple[Array, Table], guess: tuple[Array, Table], u: Corrections, square: Square
) -> tuple[Bool[Array, ""], Int[Array, ""]]:
    """Like `has_folded`, for the two sides of a jump, which may also carry a pole past the root."""
    folds, entry = has_folded(levels, before, guess, u, square)
    moved_most = jnp.argmax(jnp.where(followed(levels), abs(u), -1).max(axis=0)).astype(jnp.int32)
    passes_pole = _differ(sides_at(levels, *before), sides_at(levels, *guess))
    return folds | passes_pole, jnp.where(folds, entry, moved_most)
