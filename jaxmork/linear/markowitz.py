"""The plan of a sparse LU factorisation, as tables of single operations.

The pivots are on the diagonal, in the order of Markowitz (Management Science 3, 1957): next comes the one
whose elimination updates the fewest entries. That suits irregular patterns, which have no separators.
"""

import heapq
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
from jaxtyping import Int

from .tables import Tables

Pivot = tuple[int, Sequence[int], Sequence[int]]
"""An unknown, and the later ones in its column and in its row."""


def _pivots(rows: np.ndarray, columns: np.ndarray, n: int) -> Iterator[Pivot]:
    below: list[set[int]] = [set() for _ in range(n)]
    right: list[set[int]] = [set() for _ in range(n)]
    for i, j in zip(*(index[rows != columns].tolist() for index in (rows, columns)), strict=True):
        below[j].add(i)
        right[i].add(j)

    # Among equals the one goes first that has waited longest, so that a processor can overlap their work.
    changed = [0] * n

    def cost(k: int) -> tuple[int, int, int]:
        return len(below[k]) * len(right[k]), changed[k], k

    found: set[int] = set()
    queue = sorted(map(cost, range(n)))
    while queue:
        *_, k = entry = heapq.heappop(queue)
        if k in found or entry != cost(k):
            continue
        found.add(k)
        yield k, sorted(below[k]), sorted(right[k])
        for lines, own, others in ((right, below[k], right[k]), (below, right[k], below[k])):
            for i in own:
                lines[i] |= others
                lines[i] -= {i, k}
        for i in below[k] | right[k]:
            changed[i] = len(found)
            heapq.heappush(queue, cost(i))


def _listed(lines: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
    """The number of the line that each entry is in, and the entry."""
    return np.repeat(np.arange(len(lines)), list(map(len, lines))), np.fromiter(chain(*lines), int)


def _pairs(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All `(i, j)` with `a[i] == b[j]`, for sorted arrays."""
    firsts = np.searchsorted(b, a)
    counts = np.searchsorted(b, a, "right") - firsts
    i = np.repeat(np.arange(len(a)), counts)
    return i, np.arange(len(i)) + (firsts + counts - np.cumsum(counts))[i]


def _tables(rows: np.ndarray, columns: np.ndarray, pivots: list[Pivot]) -> Tables:
    n = len(pivots)
    unknowns, below, right = zip(*pivots, strict=True)
    order, (lower_step, lower), (upper_step, upper) = np.array(unknowns), _listed(below), _listed(right)
    # A solve reads the multipliers, and then goes back through the columns of U, each after its pivot.
    back_rows, back_columns = np.r_[order, order[upper_step]], np.r_[order, upper]
    back = np.argsort(-np.argsort(order)[back_columns], kind="stable")
    targets = np.r_[lower, np.r_[n + order, order[upper_step]][back]]
    sources = np.r_[order[lower_step], np.r_[order, n + upper][back]]
    inverses, uppers = np.split(len(lower) + np.argsort(back), [n])
    # After the factors, the store holds the pivots and the columns below them.
    keys = np.r_[back_rows * n + back_columns, lower * n + order[lower_step]]
    places = np.r_[len(targets) + np.arange(n), uppers, len(targets) + n + np.arange(len(lower))]
    sorter = np.argsort(keys)

    def place(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return places[sorter[np.searchsorted(keys, i.astype(int) * n + j, sorter=sorter)]]

    # Each pivot first scales its column into multipliers, and then updates with each pair of its entries.
    left, top = _pairs(lower_step, upper_step)
    scalings = np.c_[np.arange(len(lower)), places[n + len(upper) :], inverses[lower_step]]
    updates = np.r_[scalings, np.c_[place(lower[left], upper[top]), left, uppers[top]]]
    steps = np.r_[lower_step, lower_step[left]]
    updates, ends = updates[np.argsort(steps, kind="stable")], np.cumsum(np.bincount(steps, minlength=n))
    entries = np.full(len(targets) + n + len(lower), len(rows))
    entries[place(rows, columns)] = np.arange(len(rows))
    tables = entries, np.c_[inverses, places[:n], ends], updates, np.c_[targets, sources]
    return Tables(*(table.astype(np.uint32) for table in tables))


class Search:
    """The plan for `n×n` matrices with these entries, which include the diagonal."""

    def __init__(
        self, rows: Int[np.ndarray, " entries"], columns: Int[np.ndarray, " entries"], n: int
    ) -> None:
        self._entries, self._coming, self._updates = (rows, columns), _pivots(rows, columns, n), 0
        self._found: list[Pivot] = []

    def within(self, most: float) -> Tables | None:
        """`None` beyond `most` updates. A later call goes on from there."""
        while self._updates <= most:
            if (pivot := next(self._coming, None)) is None:
                return _tables(*self._entries, self._found)
            self._found.append(pivot)
            self._updates += len(pivot[1]) * len(pivot[2])
        return None
