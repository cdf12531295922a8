"""The design space: which methods are candidates, and what they must satisfy."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..tableau.method import Method, positive_int

ARRAYS = ("nodes", "weights", "secondary_weights", "embedded_weights")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Space:
    """A family of methods, and the order conditions that a design must keep.

    `search` needs `n`, `stages`, and `order` or `consistency`. `optimize` takes whatever is left at `None`
    from the method it starts from. Both also accept these fields directly, as keywords.

    Args:
        n: The length of the method, which is the order of the problems it is for.
        stages: The number of stages.
        reads: The ranks that `f` may read; by default all. Fewer ranks mean fewer conditions.
        order: The order over a fixed interval: consistency `order - N + 1` at each rank `N`.
        consistency: Instead of `order`, the consistency of the result: one int, or one for each rank.
        embedded_order: The order of an embedded result, which is made to differ from the result at every
            rank, even for `f = g(t)`.
        structure: `"explicit"` (the default of `search`), `"diagonally implicit"`, `"implicit"`, blocks of
            stages in their order of computation such as `[(0,), (1, 2)]`, or a boolean pattern that
            broadcasts to the weights. A block of one stage is explicit.
        nodes: A value for each node to pin, and `None` for each of the others. By default only a stage that
            uses no evaluation is pinned: where it starts, which in `search` is at 0.
        node_range: The interval that free nodes stay in. By default `[0, 1]`, or as much wider as the
            starting method needs.
        free: The arrays that may change, out of `"nodes"`, `"weights"`, `"secondary_weights"` and
            `"embedded_weights"`; or a dict from those names to boolean masks of their entries. By default
            every array that the method has, so a node-determined method stays so.
        reuse_last_stage: Make the last stage the next step's first, which saves an evaluation a step.
        row_sums: Also make the rows of rank 1 sum to the nodes. Far fewer conditions then remain.
        constraints: Functions of a `Method` that return residuals, which are held at zero like those of the
            order conditions. `Symplectic()` and `StifflyAccurate()` are two.
        max_blindness: The largest `analysis.blindness` that the error estimate may have; `inf` for no limit.
            By default 100, and the outermost free nodes go to 0 and 1. For an estimate that `optimize`
            inherits, the default is no less than what it starts with.
    """

    n: int | None = None
    stages: int | None = None
    reads: Collection[int] | None = None
    order: int | None = None
    consistency: int | Sequence[int] | None = None
    embedded_order: int | None = None
    structure: Any = None
    nodes: Sequence[float | None] | None = None
    node_range: tuple[float, float] | None = None
    free: Collection[str] | Mapping[str, Any] | None = None
    reuse_last_stage: bool | None = None
    row_sums: bool = False
    constraints: Sequence[Callable[[Method], Any]] = ()
    max_blindness: float | None = None

    def __post_init__(self) -> None:
        for name in ("n", "stages", "order", "embedded_order"):
            if getattr(self, name) is not None:
                positive_int(getattr(self, name), name)
        if self.order is not None and self.consistency is not None:
            raise ValueError("Give order or consistency, not both: each determines the conditions to keep.")
        if self.order is not None and self.embedded_order is not None and self.embedded_order >= self.order:
            raise ValueError(f"embedded_order={self.embedded_order} must be below order={self.order}.")
        if self.free is not None and (isinstance(self.free, str) or not set(self.free) <= set(ARRAYS)):
            raise ValueError(f"free must be a collection of names out of {ARRAYS}, but it is {self.free!r}.")
        if self.node_range is not None and not (
            np.shape(self.node_range) == (2,) and self.node_range[0] < self.node_range[1]
        ):
            raise ValueError(f"node_range must be (low, high) with low < high, but it is {self.node_range}.")
        if not isinstance(self.constraints, Sequence) or any(
            not callable(entry) or isinstance(entry, type) for entry in self.constraints
        ):
            raise TypeError(
                "constraints must be a list of functions of a method, such as [Symplectic()], but it is "
                f"{self.constraints!r}."
            )
        if self.max_blindness is not None and not self.max_blindness > 0:
            raise ValueError(f"max_blindness must be positive, or inf, but it is {self.max_blindness!r}.")


def merge(space: Space | None, fields: Mapping[str, Any]) -> Space:
    """`space` with some fields replaced by a caller's keywords."""
    if not isinstance(space, Space | None):
        raise TypeError(f"space must be a jm.design.Space, but it is {space!r}.")
    known = [field.name for field in dataclasses.fields(Space)]
    if unknown := sorted(set(fields) - set(known)):
        raise TypeError(f"Unknown keyword {unknown[0]!r}. The fields of a design space are {known}.")
    return dataclasses.replace(space or Space(), **fields)


def consistency_of_order(order: int, n: int) -> tuple[int, ...]:
    """The least consistency at each rank that gives `order` over a fixed interval."""
    return tuple(order - rank + 1 for rank in range(1, n + 1))


def requested_consistency(space: Space, n: int) -> tuple[int, ...] | None:
    """The consistency that `space` asks of the result at each rank, if it asks."""
    if space.order is not None:
        return consistency_of_order(space.order, n)
    if space.consistency is None:
        return None
    values = np.asarray(space.consistency)
    if values.dtype.kind not in "iu" or values.shape not in ((), (n,)):
        raise ValueError(f"consistency must be one int, or {n} of them, but it is {space.consistency!r}.")
    return tuple(np.broadcast_to(values, (n,)).tolist())


def broadcast_mask(mask: Any, shape: tuple[int, ...], what: str) -> Bool[np.ndarray, "..."]:
    """A writable boolean array of `shape`."""
    try:
        return np.broadcast_to(np.asarray(mask, dtype=bool), shape).copy()
    except ValueError:
        raise ValueError(f"{what} must be a boolean array that broadcasts to {shape}.") from None


def pattern_of(structure: Any, n: int, stages: int) -> Bool[np.ndarray, "n s+1 s"]:
    """The main weights that `structure` allows."""
    shape = (n, stages + 1, stages)
    if isinstance(structure, str):
        diagonals = {"explicit": -1, "diagonally implicit": 0, "implicit": stages}
        if structure not in diagonals:
            raise ValueError(f"structure is {structure!r}. Use one of {[*diagonals]}, blocks or a pattern.")
        return broadcast_mask(np.tri(stages + 1, stages, diagonals[structure]), shape, "structure")
    if hasattr(structure, "dtype") or _holds_booleans(structure):
        return broadcast_mask(structure, shape, "A pattern given as structure")
    return broadcast_mask(_block_pattern(structure, stages), shape, "structure")


def _holds_booleans(nested: Any) -> bool:
    while isinstance(nested, Sequence) and not isinstance(nested, str) and nested:
        nested = nested[0]
    return isinstance(nested, bool | np.bool_)


def _block_pattern(blocks: Any, stages: int) -> Bool[np.ndarray, "s+1 s"]:
    try:
        complete = sorted(stage for block in blocks for stage in block) == list(range(stages))
    except TypeError:
        complete = False
    if not complete:
        raise ValueError(
            f"The blocks of structure must hold each of the stages 0 to {stages - 1} once, but they are "
            f"{blocks!r}. For a pattern, pass an array of booleans."
        )
    pattern = np.ones((stages + 1, stages), dtype=bool)
    earlier = np.zeros(stages, dtype=bool)
    for block in map(list, blocks):
        before = earlier.copy()
        earlier[block] = True
        pattern[block] = earlier if len(block) > 1 else before
    return pattern
