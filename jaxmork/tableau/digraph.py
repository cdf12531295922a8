"""The weight digraph's blocks, and the order in which to compute them (section II.2 of the paper).

`needs[j, i]` says that stage `j` uses the evaluation of stage `i`.
"""

import numpy as np
from jaxtyping import Bool

Block = tuple[int, ...]


def ancestors(needs: Bool[np.ndarray, "stages stages"]) -> Bool[np.ndarray, "stages stages"]:
    """The transitive closure: entry `[j, i]` says that stage `j` depends on stage `i`, directly or not."""
    closure = np.array(needs, dtype=bool)
    for k in range(len(closure)):
        closure |= np.outer(closure[:, k], closure[k])
    return closure


def levels(needs: Bool[np.ndarray, "stages stages"]) -> tuple[tuple[Block, ...], ...]:
    """The blocks, grouped so that each group needs only earlier groups: its blocks are parallel."""
    closure = ancestors(needs)
    together = (closure & closure.T) | np.eye(len(closure), dtype=bool)
    waiting = sorted({tuple(np.flatnonzero(row).tolist()) for row in together})
    done = np.zeros(len(closure), dtype=bool)
    groups = []
    while waiting:
        ready = [b for b in waiting if not (closure[b[0]] & ~together[b[0]] & ~done).any()]
        done[[stage for block in ready for stage in block]] = True
        waiting = [block for block in waiting if block not in ready]
        groups.append(tuple(ready))
    return tuple(groups)


def useful(
    needs: Bool[np.ndarray, "stages stages"], outputs: Bool[np.ndarray, " stages"]
) -> Bool[np.ndarray, " stages"]:
    """The stages in `outputs`, and all that they depend on."""
    return outputs | ancestors(needs)[outputs].any(axis=0)
