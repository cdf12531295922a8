"""The rewritings that finite and infinite methods share."""

import abc
import operator
from collections.abc import Iterable
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from .arrays import as_leaf, as_numbers, positive_int
from .digraph import useful
from .operations import Operation, Overwrite, Reorder, Restrict, Scale, Select


def stage_numbers(values: Iterable[int], count: int, what: str) -> tuple[int, ...]:
    """Distinct integers below `count`, or an error that names them. A set is sorted."""
    try:
        stages = [operator.index(value) for value in values]
    except TypeError:
        stages = [-1]
    if len(set(stages)) != len(stages) or not all(0 <= stage < count for stage in stages):
        raise ValueError(f"{what} must hold distinct stages from 0 to {count - 1}, but it is {values!r}.")
    return tuple(sorted(stages) if isinstance(values, set | frozenset) else stages)


class NotRanks(TypeError, ValueError):
    """`reads` is no collection. Callers catch this under either name."""


def rank_set(reads: Iterable[int], n: int | None = None) -> frozenset[int]:
    """`reads` as a set of ranks, none above `n` if that is given; or an error."""
    if not isinstance(reads, Iterable):
        raise NotRanks(f"reads must be a set of ranks, such as {{2}}, but it is {reads!r}.")
    ranks = frozenset(positive_int(rank, "A rank in reads") for rank in reads)
    if n is not None and max(ranks, default=0) > n:
        raise ValueError(
            f"reads holds rank {max(ranks)}, but a problem of order {n} has ranks 1 to {n}. "
            f"Rank {n} is y itself, and rank 1 is its derivative of order {n - 1}."
        )
    return ranks


class Rewritable(eqx.Module):
    """Each rewriting returns a new method of the same kind, and is differentiable.

    Those that change the result of a step drop `order`, `embedded_order` and `name`.
    """

    @property
    @abc.abstractmethod
    def stages(self) -> int:
        """The number of stages `s`."""

    @abc.abstractmethod
    def _apply(self, operation: Operation) -> Self: ...

    @abc.abstractmethod
    def _needs(self) -> Bool[np.ndarray, "rows s"]:
        """Which evaluations each row uses, at any rank."""

    def permute(self, p: Iterable[int]) -> Self:
        """The same method with its stages renumbered: new stage `j` is old stage `p[j]` (II.2.1)."""
        order = stage_numbers(p, self.stages, "p")
        if len(order) != self.stages:
            raise ValueError(
                f"p must hold all {self.stages} stages, but it is {order}. To drop some use submethod."
            )
        return self._apply(Reorder(order))

    def scale(self, factor: Any) -> Self:
        """The method whose step `h` is this one's step `factor * h` (III.1.23)."""
        factor = as_numbers(factor, "factor")
        if factor.ndim != 0:
            raise ValueError(f"factor must be one number, but its shape is {factor.shape}.")
        return self._apply(Scale(as_leaf(factor)))

    def overwrite(self, rank: int, with_rank: int) -> Self:
        """The method that gets `rank` by applying `with_rank` to rank `rank - with_rank` (III.2.3).

        The consistency at `rank` is then at least that at `with_rank`, less `rank - with_rank`.
        """
        rank, with_rank = positive_int(rank, "rank"), positive_int(with_rank, "with_rank")
        if with_rank >= rank:
            raise ValueError(f"with_rank must be below rank, but they are {with_rank} and {rank}.")
        return self._apply(Overwrite(rank, with_rank))

    def submethod(self, stages: Iterable[int], result: int | None = None) -> Self:
        """The method made of some stages only (II.2.42).

        It computes the same values as this one if `stages` holds every predecessor of those stages and of
        `result` (II.2.21). Weights on any other stage are discarded.

        Args:
            stages: The stages to keep, in their new order.
            result: The stage that becomes the result. By default the result and the embedded result stay.
        """
        kept = stage_numbers(stages, self.stages, "stages")
        if not kept:
            raise ValueError("A method needs at least one stage, but stages is empty.")
        row = self.stages if result is None else stage_numbers([result], self.stages + 1, "[result]")[0]
        return self._apply(Select(kept, None if row == self.stages else row))

    def prune(self) -> Self:
        """The same method without the stages that neither its result nor its estimate needs (II.2.16)."""
        needs = self._needs()
        kept = np.flatnonzero(useful(needs[: self.stages], np.asarray(needs[self.stages :].any(axis=0))))
        if not len(kept):
            raise ValueError("The result of this method uses no stage, so pruning would leave none.")
        return self._apply(Reorder(tuple(kept.tolist())))

    def restrict(self, reads: Iterable[int]) -> Self:
        """The same method for an `f` that reads only these ranks (II.2.58).

        The stages lose their main weights at the other ranks, which can make blocks smaller or explicit.
        The new method declares `reads`, so `solve` refuses any other `f`.
        """
        return self._apply(Restrict(rank_set(reads)))
