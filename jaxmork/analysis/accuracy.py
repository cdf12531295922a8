"""The consistency matrix and the order of a method whose weights are known.

Every condition is linear in the vector of a tree's elementary weights, and a new tree's vector is bilinear
in those of its parts. So at each order `s + 1` trees whose vectors span the rest stand for all of them, and
the work grows with a power of the order, where the number of trees grows exponentially.
"""

from collections.abc import Iterable, Iterator
from itertools import count
from math import comb, factorial
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..tableau.arrays import namespace
from ..tableau.infinite import AnyMethod, at_length
from ..tableau.method import Method
from .arguments import TOLERANCE, known, precision, ranks_read, tableau, tolerance
from .trees import Grammar

# Copy 0 of each array is the method's. The others are jittered in their last bits, and so show how much of a
# residual is rounding: large weights of both signs can amplify it beyond any fixed tolerance.
COPIES = 4
NOISE_MARGIN = 8


def approximation_times(method: AnyMethod, n: int) -> Float[Array, "s+1 n"]:
    """`ξ` of III.1.2: row `j` at rank `N` approximates its derivative at `t + ξ[j, N - 1] h`."""
    fitted = at_length(method, n)
    _, main, secondary = tableau(fitted)
    higher = [secondary[rank, rank - 1] for rank in range(1, n)]
    return namespace(fitted).stack([main[0].sum(axis=1), *higher], axis=1)


def _spanning(vectors: Float[np.ndarray, "copies trees columns"]) -> np.ndarray:
    """At most one tree for each column, chosen by partial pivoting to span all the trees."""
    if vectors.shape[1] <= vectors.shape[2]:
        return vectors
    work, chosen = vectors[0].T.copy(), []
    for column in range(len(work)):
        pivot = np.argmax(np.abs(work[column]))
        if work[column, pivot] != 0:
            chosen.append(pivot)
            work[column + 1 :] -= np.outer(work[column + 1 :, pivot], work[column] / work[column, pivot])
    return vectors[:, chosen]


def _roots(secondary: np.ndarray, reads: tuple[int, ...], tol: float) -> np.ndarray:
    """The trees of order 1. Stages that do not start from the initial values evaluate `f` at other points,
    whose derivatives the exact solution does not contain."""
    starts = np.ones((secondary.shape[2], len(reads)))
    for column, k in enumerate(reads):
        starts[1:, column] = secondary[k - 1, k - 1, :-1]
    same_point = (np.abs(starts[:, None] - starts[None]) <= tol).all(axis=2)
    return np.unique(same_point, axis=0).astype(float)


def _spanning_trees(
    arrays: list[np.ndarray], reads: tuple[int, ...], tol: float
) -> Iterator[Float[np.ndarray, "copies trees 1+s"]]:
    """For orders 1, 2, …, the vectors `φ` of the spanning trees. Column 0 is the exact solution's."""
    nodes, main, secondary = arrays
    grammar, s = Grammar(reads, time=True, taylor=True), nodes.shape[1]
    trees, children = [np.tile(_roots(secondary[0], reads, tol), (COPIES, 1, 1))], []
    for cost in count(1):
        yield trees[-1]
        new = [np.zeros((COPIES, 0, s + 1))]
        for k, _, _ in grammar.leaves(cost):
            leaf = float(factorial(cost)) * secondary[:, k - 1, k - 1 - cost, :s] if k else nodes
            new.append(np.insert(leaf, 0, 1.0, axis=1)[:, None])
        for k, rho in grammar.branches(cost):
            exact, phi = np.split(trees[rho - 1], [1], axis=2)
            new.append(np.concatenate([exact, float(comb(cost, k)) * phi @ main[:, k - 1, :s].mT], axis=2))
        children.append(_spanning(np.concatenate(new, axis=1)))
        products = [
            (base[:, :, None] * child[:, None]).reshape(COPIES, -1, s + 1)
            for base, child in zip(reversed(trees), children, strict=True)
        ]
        trees.append(_spanning(np.concatenate(products, axis=1)))


def _jittered(method: Method, eps: float, floor: float = 0.0) -> list[np.ndarray]:
    """Entries under `floor` move as much as one of that size, as when they are typed to so many decimals."""
    random = np.random.default_rng(0)

    def moved(part: np.ndarray) -> np.ndarray:
        return part + eps * random.normal(size=part.shape) * np.maximum(abs(part), floor) * np.sign(part)

    return [np.stack([part] + [moved(part) for _ in range(COPIES - 1)]) for part in tableau(method)]


def stage_vectors(method: Method, reads: tuple[int, ...]) -> Iterator[Float[np.ndarray, "trees s"]]:
    """For orders 1, 2, …, vectors that span the elementary weights of the stages."""
    return (vectors[0, :, 1:] for vectors in _spanning_trees(_jittered(method, 0.0), reads, TOLERANCE))


def taylor_consistency(
    secondary: Float[np.ndarray, "n n rows"], times: Float[np.ndarray, "rows n"], tol: float
) -> Int[np.ndarray, "rows n"]:
    """The consistency where it is negative (III.1.8), and 0 elsewhere."""
    found = np.zeros(times.shape, dtype=int)
    for rank, time in enumerate(times.T, start=1):
        unit = np.where(np.abs(time) > tol, np.abs(time), 1.0)
        for term in reversed(range(rank)):
            error = float(factorial(term)) * secondary[rank - 1, rank - 1 - term] - time**term
            found[np.abs(error) > tol * unit**term, rank - 1] = term - rank
    return found


def _satisfied(
    vectors: np.ndarray, weights: np.ndarray, time: float, rank: int, rho: int, tol: float
) -> bool:
    """Whether one row of weights, of shape `(copies, s)`, meets the conditions of these trees."""
    terms = float(comb(rho - 1 + rank, rank)) * vectors[:, :, 1:] * weights[:, None]
    target = time ** (rho - 1 + rank)
    errors = terms.sum(axis=2) - target * vectors[:, :, 0]
    noise = NOISE_MARGIN * np.abs(errors - errors[0]).max(axis=0)
    # Near time 0 both sides are tiny, so there the residual is compared with its own terms.
    size = np.maximum(abs(target), np.minimum(1, np.abs(terms[0]).sum(axis=1))) if abs(time) > tol else 1.0
    return bool((np.abs(errors[0]) <= tol * size + noise).all())


def _check_decidable(rho: int, stages: int, tol: float) -> None:
    """Refuse to believe that order `rho` holds if it cannot (III.1.21), or if a failure could go unseen."""
    # Gauss methods miss their first unmet conditions by only about 2^-ρ.
    if rho > 2 * stages or (rho > 8 and 2.0**-rho < 8 * tol):
        raise ValueError(
            f"The conditions seem to hold through order {rho}, but there an error can be smaller than the "
            f"tolerance {tol:.1g}. Pass a smaller tol, with weights that are accurate to it."
        )


def consistency(
    method: AnyMethod, n: int, reads: Iterable[int] | None = None, *, tol: float | None = None
) -> Float[np.ndarray, "s+1 n"]:
    """The consistency matrix `v` of III.1.6: row `j` at rank `N` has error `O(h^(N + v[j, N - 1]))`.

    Each entry is judged at its own approximation time. It is negative if the secondary weights are not
    Taylor's, and `inf` if the stage is exact.

    Args:
        method: A method whose weights are not traced. It is truncated or extended to length `n`.
        n: The order of the problem.
        reads: The ranks that `f` reads; by default all, whatever `method.reads` declares.
        tol: The relative residual up to which a condition holds, on top of the rounding error of the
            weights. By default 1e-10, or 4e-6 for float32 weights. Raise it for weights with few digits.
    """
    ranks, tol = ranks_read(reads, n), tolerance(method, tol)
    arrays = _jittered(known(method, n, "consistency"), precision(method))
    _, main, secondary = arrays
    times, s = np.asarray(approximation_times(method, n)), main.shape[-1]
    found = taylor_consistency(secondary[0], times, tol).astype(float)
    found[(found == 0) & (np.abs(times) <= tol) & ~main[0].any(axis=2).T] = np.inf
    undecided = [(j, k) for j, k in np.argwhere(found == 0)]
    # Only a row at time 0 can pass order 2s (III.1.21). Its stages may first differ s subtrees deep.
    for rho, vectors in zip(range(1, s * (2 + n) + 2), _spanning_trees(arrays, ranks, tol), strict=False):
        undecided = [
            (j, k) for j, k in undecided if _satisfied(vectors, main[:, k, j], times[j, k], k + 1, rho, tol)
        ]
        if not undecided:
            break
        for j, k in undecided:
            if abs(times[j, k]) > tol:
                _check_decidable(rho, s, tol)
            found[j, k] = rho
    for j, k in undecided:
        found[j, k] = np.inf
    return found


def order(method: AnyMethod, n: int, reads: Iterable[int] | None = None, *, tol: float | None = None) -> int:
    """The order over a fixed interval: `min_N (v[s, N] + N − 1)`, or 0 if the result is not at `t + h`.

    It is computed from the weights; the label `method.order` is not consulted. The arguments are those of
    `consistency`. For the embedded result pass `method.embedded()`.
    """
    ranks, tol = ranks_read(reads, n), tolerance(method, tol)
    return order_up_to(None, known(method, n, "order"), ranks, tol, precision(method))


def order_up_to(
    highest: int | None, method: Method, ranks: tuple[int, ...], tol: float, eps: float, floor: float = 0.0
) -> int:
    """The order, or `highest` if that is less, of weights that are off by `eps * max(|weight|, floor)`."""
    n, arrays = method.length, _jittered(method, eps, floor)
    _, main, secondary = arrays
    taylor = taylor_consistency(secondary[0, :, :, -1:], np.ones((1, n)), tol)[0]
    bound: Any = min((v + k for k, v in enumerate(taylor.tolist()) if v < 0), default=np.inf)
    bound = min(bound, highest or np.inf)
    for rho, vectors in enumerate(_spanning_trees(arrays, ranks, tol), start=1):
        failed = (k for k in range(n) if not _satisfied(vectors, main[:, k, -1], 1.0, k + 1, rho, tol))
        bound = min(bound, rho - 1 + next(failed, np.inf))
        if bound >= rho and highest is None:
            _check_decidable(rho, main.shape[-1], tol)
        if bound <= rho:
            break
    return max(0, int(bound))
