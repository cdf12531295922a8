"""Nested dissection: the order in which to eliminate the unknowns of a sparse system.

A separator is a set of unknowns without which the graph falls apart. Eliminating the parts before their
separator keeps the fill within each part and its boundary, and parts of like size can be eliminated together.
On a band this is cyclic reduction; on a grid it is George's ordering. Importing this file imports SciPy.
"""

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

Labels = Int[np.ndarray, " n"]


def crowded(counts: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Which rows hold so many more entries than the rest that they are best treated as dense."""
    return counts > max(16, 5 * np.median(counts))


def parts(graph: csr_array, kept: Bool[np.ndarray, " n"]) -> tuple[csr_array, Labels]:
    """The graph on the kept nodes, and the connected part that each of them is in."""
    inner = graph[kept][:, kept]
    return inner, connected_components(inner, connection="strong")[1]


def _best(part: Labels, score: np.ndarray) -> Int[np.ndarray, " parts"]:
    """In each part, the first node with the highest score."""
    top = np.full(part.max() + 1, -np.inf)
    np.maximum.at(top, part, score.astype(float))
    winners = np.flatnonzero(score == top[part])
    return winners[np.unique(part[winners], return_index=True)[1]].astype(np.int32)


def _distances(graph: csr_array, part: Labels) -> Labels:
    """How far each node is from one end of its part."""
    distance = -np.diff(graph.indptr)
    for _ in range(2):
        distance = dijkstra(graph, indices=_best(part, distance), unweighted=True, min_only=True)
    return distance.astype(int)


def _separators(graph: csr_array, part: Labels) -> Bool[np.ndarray, " n"]:
    """Halve each part, by the nodes at the median distance that lead further."""
    distance, sizes = _distances(graph, part), np.bincount(part)
    median = distance[np.lexsort((distance, part))[np.cumsum(sizes) - (sizes + 1) // 2]]
    cut = np.minimum(median, distance[_best(part, distance)] - 1)[part]
    chosen = (distance == cut) & (graph @ (distance > cut).astype(float) > 0)
    # Cutting a part that is nearly full would only peel its nodes off one by one.
    return chosen | (np.bincount(part, np.diff(graph.indptr)) > 0.8 * sizes**2)[part]


def depths(graph: csr_array) -> Labels:
    """For each node of a symmetric graph, the round of cutting that removes it. Round 0 is eliminated last.

    A round leaves alone the parts that are far smaller than the largest, so that parts of like size meet.
    """
    depth = np.where(crowded(np.diff(graph.indptr)), 0, -1)
    while (left := depth < 0).any():
        inner, part = parts(graph, left)
        sizes = np.bincount(part)[part]
        cut = np.flatnonzero(left)
        if sizes.max() > 2:
            large = sizes > max(0.5 * sizes.max(), 2)
            cut = cut[large][_separators(*parts(inner, large))]
        depth[cut] = max(depth.max(), 0) + 1
    return np.unique(depth, return_inverse=True)[1]
