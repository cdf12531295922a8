"""The plan of a sparse factorisation: which dense fronts there are, and where each entry goes.

A front is a set of unknowns that are eliminated together, and the later ones that they touch. The fronts of
one level are independent, and are padded to one size. Importing this file imports SciPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array

from .dissection import Labels, depths, parts
from .sparse import Elimination, Level, TooLarge

SOLVES = 5
"""About how many solves a factorisation serves."""
LEVEL_COST = 20_000
"""What launching one more level is worth, in multiplications."""
SHARE = 0.03
MOST_ENTRIES = 2**28
"""Beyond this the tables of indices alone take gigabytes."""


class _Forest(NamedTuple):
    """The parts that are left after some rounds of cutting."""

    nodes: Int[np.ndarray, " left"]
    part: Int[np.ndarray, " left"]
    boundary: csr_array
    """For each part, the nodes of earlier rounds that it touches."""


class _Fronts(NamedTuple):
    """Nodes, padded with `n`."""

    interior: Int[np.ndarray, "fronts p"]
    boundary: Int[np.ndarray, "fronts q"]


def _incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), shape)


def _forest(graph: csr_array, left: np.ndarray) -> _Forest:
    nodes, part = np.flatnonzero(left), parts(graph, left)[1]
    edges = graph[left].tocoo()
    leaving = ~left[edges.col]
    boundary = _incidence(part[edges.row[leaving]], edges.col[leaving], (part.max() + 1, len(left)))
    return _Forest(nodes, part, boundary)


def _cost(fronts: int, p: int, q: int) -> float:
    """Of one level, in multiplications. Those in large products are cheaper, and scattered sums dearer."""
    products = p**3 + p * q * (2 * p + q) if q else p**3 / 2
    return fronts * (products * min(1, (4 / p) ** 0.5) + 5 * q * q + SOLVES * (p + 4) * (p + 2 * q))


def _merged(forests: list[_Forest], depth: Labels, work: float) -> tuple[float, list[tuple[int, int]]]:
    """The cheapest way to merge rounds into levels, and its cost. A level is a range of rounds."""
    # Each level takes long to compile, so it must save a fair share of the work.
    overhead = LEVEL_COST + SHARE * work
    best: dict[int, tuple[float, list[tuple[int, int]]]] = {len(forests): (0.0, [])}
    for first, (nodes, part, boundary) in reversed(list(enumerate(forests))):
        sizes, touched, options = np.zeros(boundary.shape[0], int), np.diff(boundary.indptr), []
        for end in range(first + 1, len(forests) + 1):
            sizes += np.bincount(part[depth[nodes] == end - 1], minlength=len(sizes))
            level = overhead + _cost(int((sizes > 0).sum()), int(sizes.max()), int(touched[sizes > 0].max()))
            options.append((best[end][0] + level, [*best[end][1], (first, end)]))
        best[first] = min(options)
    return best[0]


def _padded(lists: csr_array) -> Int[np.ndarray, "rows longest"]:
    lengths = np.diff(lists.indptr)
    table = np.full((len(lengths), lengths.max()), lists.shape[1])
    table[np.arange(lengths.max()) < lengths[:, None]] = lists.indices
    return table


def _fronts(forest: _Forest, chosen: np.ndarray, late: Bool[np.ndarray, " n"]) -> _Fronts:
    interior = _incidence(forest.part[chosen], forest.nodes[chosen], forest.boundary.shape)
    used = np.diff(interior.indptr) > 0
    nodes = _padded(interior[used])
    order = np.argsort(np.append(late, True)[nodes], axis=1, kind="stable")
    return _Fronts(np.take_along_axis(nodes, order, axis=1), _padded(forest.boundary[used]))


def _delayed(graph: csr_array, depth: Labels, late: Bool[np.ndarray, " n"]) -> Labels:
    """The depths, with no late node eliminated before a neighbour."""
    edges, delayed = graph[late].tocoo(), depth.copy()
    others = ~late[edges.col]
    np.minimum.at(delayed, np.flatnonzero(late)[edges.row[others]], depth[edges.col[others]])
    return np.unique(delayed, return_inverse=True)[1]


class _Addresses:
    """Where unknowns sit in the work vector, and entries in the store.

    The store holds, level by level, each front's `p` rows and then the `q×p` block below them.
    """

    def __init__(self, levels: list[Level], fronts: list[_Fronts], n: int) -> None:
        self.n, self.levels = n, levels
        self.starts = np.cumsum([0, *(level.entries for level in levels)])
        self.level, self.front, self.slot = (np.full(n + 1, len(levels)) for _ in range(3))
        self.members, self.places, offset = [], [], 0
        for k, (level, (interior, boundary)) in enumerate(zip(levels, fronts, strict=True)):
            front, row = np.ogrid[: level.fronts, : level.p]
            self.level[interior], self.front[interior] = k, front
            self.slot[interior] = offset + level.position(front, row, level.p)
            keys = np.concatenate([interior, boundary], axis=1) + (n + 1) * front
            order = np.argsort(keys.ravel())
            self.members.append(keys.ravel()[order])
            self.places.append(order % keys.shape[1])
            offset += interior.size
        self.level[n], self.slot[n] = len(levels), offset

    def _place(self, k: int, front: np.ndarray, node: np.ndarray) -> np.ndarray:
        return self.places[k][np.searchsorted(self.members[k], node + (self.n + 1) * front)]

    def of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """An entry belongs to the front of whichever of its two unknowns goes first. Padding has a spare."""
        rows, columns = np.broadcast_arrays(rows, columns)
        owner = np.where(self.level[rows] <= self.level[columns], rows, columns)
        at = np.where(np.maximum(rows, columns) < self.n, self.level[owner], -1)
        found = np.full(rows.shape, self.starts[-1], np.int32)
        for k, level in enumerate(self.levels):
            front, p, m = self.front[owner[here := at == k]], level.p, level.p + level.q
            i, j = self._place(k, front, rows[here]), self._place(k, front, columns[here])
            below = level.fronts * p * m + level.position(front, (i - p) * p + j, level.q * p)
            found[here] = self.starts[k] + np.where(i < p, level.position(front, i * m + j, p * m), below)
        return found

    def padding(self, k: int, interior: np.ndarray) -> np.ndarray:
        """The diagonal entries of the rows that only pad."""
        level, (front, i) = self.levels[k], np.nonzero(interior == self.n)
        m = level.p + level.q
        return self.starts[k] + level.position(front, i * m + i, level.p * m)


def plan(
    rows: Int[np.ndarray, " entries"],
    columns: Int[np.ndarray, " entries"],
    n: int,
    late: Bool[np.ndarray, " n"] | None = None,
) -> Elimination | None:
    """How to factorise `n×n` matrices with these entries, which include the diagonal. `None` for dense.

    A `late` unknown has a zero there, and is eliminated after its neighbours.
    """
    graph = _incidence(np.r_[rows, columns], np.r_[columns, rows], (n, n))
    late = np.zeros(n, bool) if late is None else late
    depth = _delayed(graph, depths(graph), late) if late.any() else depths(graph)
    forests = [_forest(graph, depth >= first) for first in range(depth.max() + 1)]
    total, ranges = _merged(forests, depth, work=_merged(forests, depth, work=0)[0])
    # A dense LU pivots freely and compiles faster, so it wins a close race.
    if total > 0.8 * _cost(1, n, 0):
        return None
    fronts = [_fronts(forests[first], depth[forests[first].nodes] < end, late) for first, end in ranges]
    levels = [Level(len(interior), interior.shape[1], boundary.shape[1]) for interior, boundary in fronts]
    if (size := sum(level.entries + level.fronts * level.q**2 for level in levels)) > MOST_ENTRIES:
        raise TooLarge(
            f"A factorisation of these {n} unknowns would hold {size:.1e} numbers. Solve without a matrix: "
            "stage_solver=jm.Newton(linear_solver=lineax.GMRES(rtol=1e-6, atol=1e-6))."
        )
    addresses = _Addresses(levels, fronts, n)
    slots = addresses.slot.astype(np.int32)
    unknowns = np.full(slots[n] + 1, n, np.int32)
    unknowns[slots] = np.arange(n + 1)
    entries = np.full(addresses.starts[-1] + 1, len(rows), np.int32)
    entries[addresses.of(rows, columns)] = np.arange(len(rows))
    members, updates = [], []
    for k, (level, (interior, boundary)) in enumerate(zip(levels, fronts, strict=True)):
        entries[addresses.padding(k, interior)] = len(rows) + 1
        members.append(level.laid_out(slots[np.concatenate([interior, boundary], axis=1)]))
        updates.append(level.laid_out(addresses.of(boundary[:, :, None], boundary[:, None, :])))
    return Elimination(tuple(levels), tuple(members), tuple(updates), entries, slots[:n], unknowns)
