"""A mass matrix that is singular by its numbers, in whatever basis: the lag that makes it regular.

With the mass matrix `M` and the Jacobian `K` in the state, `M + K diag(lag)` is the matrix of a very short
implicit Euler step, and is regular at index 1. `Square.solve_both` uses it to move a state along the kernel
of `M`. The lag times a vector of the kernel must lie in the kernel again, so all entries that `M` links get
one lag. Entries that it does not link get their own, so picofarads can stand beside farads.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...problem.structure import IndexAnalysis
from ...tracing.arrays import stack
from ...tracing.control_flow import repeat, while_any
from ...tracing.sharding import vary, varying_axes
from ..implicit.shifted import Vector
from ..implicit.storage import Storage
from .matrices import Matrices, Square, find_singularity, leading_matrix, signs_like, with_lag

SHARES = (0.0, 1.0, 1 / 32, 32.0, 1 / 1024, 1024.0)
"""The lags that are tried in turn, in units of `√eps` times a time constant.

Too short a lag is lost in the rounding of `M`, and too long a one cannot tell fast modes from the kernel.
"""
LONGEST = 0.02
"""No lag exceeds this share of a time constant, as one would in float32."""
SWEEPS = 6
"""Each sweep of `Square.solve_both` shrinks an error by about the lag over the shortest time constant."""

Labels = Int[Array, " d"]


def _blocks(storage: Storage, linked: Array, d: int, asked: Bool[Array, ""]) -> tuple[Labels, Labels]:
    """For each row and each column, the first column that `linked` joins it to. `d` for an empty row."""
    rows, columns = storage.places(d)

    def of_rows(labels: Labels) -> Labels:
        return storage.least(jnp.where(linked, labels[columns], d), axis=1)

    def spread(carry: tuple[Labels, Array]) -> tuple[Labels, Array]:
        reached = storage.least(jnp.where(linked, of_rows(carry[0])[rows], d), axis=0)
        # Each label passes on what its members reached, so a long chain needs few rounds.
        new = jnp.minimum(carry[0], reached).at[carry[0]].min(reached)
        return new[new], asked & (new[new] != carry[0]).any()

    start = vary((jnp.arange(d, dtype=jnp.int32), asked), varying_axes(linked))
    labels = while_any(lambda carry: carry[1], spread, start)[0]
    return of_rows(labels), labels


def _time_constants(storage: Storage, mass: Array, force: Array, longest: Vector, asked: Array) -> Vector:
    """For each entry, the geometric mean of `M / K` over the columns of its block of `M`.

    A block that has no such ratio gets the shortest of the others, and at most the `longest`.
    """
    d, ones = len(longest), jnp.ones_like(longest)
    (rows, columns), (of_row, labels) = storage.places(d), _blocks(storage, mass != 0, d, asked)
    sizes = storage.apply(abs(mass), ones)

    def column_sums(matrix: Array) -> Vector:
        own = jnp.where(of_row[rows] == labels[columns], abs(matrix), 0)
        return jax.linear_transpose(lambda x: storage.apply(own, x), ones)(
            1 / jnp.where(sizes > 0, sizes, 1)
        )[0]

    def block_sums(x: Vector) -> Vector:
        return (0 * ones).at[labels].add(x)[labels]

    inertia, pull = column_sums(mass), column_sums(force)
    known = (inertia > 0) & (pull > 0)
    count = block_sums(jnp.where(known, ones, 0))
    logs = block_sums(jnp.log(jnp.where(known, inertia, 1) / jnp.where(known, pull, 1)))
    found = jnp.where(count > 0, jnp.exp(logs / jnp.maximum(count, 1)), longest)
    return jnp.where(count > 0, found, found.min())


def _tested(storage: Storage, structure: IndexAnalysis, square: Square, lag: Vector) -> tuple[Array, Array]:
    """Whether sweeps find a move along the kernel that meets arbitrary equations, as they do at index 1.

    The second result says whether the move takes an impulse in an algebraic variable, as at index 2.
    """
    mass, force = (leading_matrix(storage, structure, square.matrices, k) for k in (0, 1))
    sizes = storage.apply(abs(mass) + abs(force), jnp.ones_like(lag))
    wanted = signs_like(stack([sizes, sizes])) * stack(
        [sizes, jnp.where(structure.differentiations, sizes, 0)]
    )

    def sweep(u: Array, _: None) -> tuple[Array, Array]:
        tops, moves = jax.vmap(storage.apply, (None, 0))(mass, u)
        left = wanted - stack([tops + storage.apply(force, u[1]), moves])
        return u + square.solve_both(storage, structure, lag, left), left

    u, left = lax.scan(sweep, jnp.zeros_like(wanted), length=SWEEPS - 1)
    response, stray = jax.vmap(storage.solve, (None, 0))(square.factors, stack([wanted[0], left[-1, 1]]))
    small = jnp.finfo(lag.dtype).eps ** (1 / 3)
    bound = small * (sizes + storage.apply(abs(force), abs(u[1])))
    inertia, impulse = (
        storage.apply(abs(mass), jnp.where(mask, abs(response), 0))
        for mask in (structure.leading < structure.orders, structure.leading >= structure.orders)
    )
    converges = (storage.apply(abs(force), abs(stray)) + abs(left[-1, 0]) <= bound).all()
    return converges, ((small * inertia > sizes) & (impulse > 0.1 * inertia)).any()


def choose_lag(
    storage: Storage, structure: IndexAnalysis, matrices: Matrices, length: Float[Array, ""]
) -> Vector:
    """The lag of the first of the `SHARES` that serves. `length` is a typical length of time.

    It is zero for a regular mass matrix. It is also zero if none serves, as when the numbers hide an index
    above 1: the square system then stays singular, and the state is refused.
    """
    mass, force = (leading_matrix(storage, structure, matrices, k) for k in (0, 1))
    moves, longest = structure.leading < structure.orders, lax.broadcast(length, structure.orders.shape)
    shares = np.array(SHARES) * float(jnp.finfo(length.dtype).eps) ** 0.5
    shares = jnp.asarray(shares[shares < LONGEST], length.dtype)
    inertia = jnp.where(moves[storage.places(len(moves))[1]], mass, 0)

    def attempt(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        k = carry[0]
        lag = jnp.where(moves, shares[k] * _time_constants(storage, inertia, force, longest, k > 0), 0)
        matrix = with_lag(storage, structure, matrices, lag)
        singularity = find_singularity(storage, matrix, lag)
        converges, impulsive = _tested(storage, structure, Square(matrices, matrix, singularity.factors), lag)
        serves, hopeless = ~singularity.singular & ((k == 0) | converges), (k > 0) & impulsive
        return jnp.where(serves | hopeless, len(shares), k + 1), jnp.where(serves & ~hopeless, lag, 0)

    start = vary((jnp.int32(0), jnp.zeros_like(longest)), varying_axes(mass))
    return repeat(lambda carry: carry[0] < len(shares), attempt, start)[1]
