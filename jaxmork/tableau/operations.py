"""The rewritings of a method, as operations on its arrays that suit any length."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from .arrays import namespace
from .formulas import overwriting


class Tableau(NamedTuple):
    """A method's arrays, with one row for each stage, the result, and the embedded result if there is one."""

    nodes: Any
    arrays: tuple[Any, Any]
    patterns: tuple[Any, Any]
    reads: frozenset[int] | None


class Operation(eqx.Module):
    """A rewriting. It is a PyTree, so that a rewritten infinite method can keep it for later."""

    keeps_result: ClassVar[bool] = False

    @property
    def keeps_taylor(self) -> bool:
        """Whether a method without secondary weights still needs none."""
        return False

    @property
    def ranks_needed(self) -> int:
        """The least length at which it can be applied."""
        return 1

    def __call__(self, tableau: Tableau) -> Tableau:
        raise NotImplementedError


class Select(Operation):
    """Keep some stages, with the row `result` as the result; `None` keeps the result and the embedded one."""

    stages: tuple[int, ...] = eqx.field(static=True)
    result: int | None = eqx.field(static=True, default=None)

    @property
    def keeps_taylor(self) -> bool:
        return self.result is None

    def __call__(self, tableau: Tableau) -> Tableau:
        _, count, s = tableau.patterns[0].shape
        columns = np.array(self.stages)
        rows = np.append(columns, np.arange(s, count) if self.result is None else self.result)
        arrays, patterns = (
            (main[:, rows][:, :, columns], secondary[:, :, rows])
            for main, secondary in (tableau.arrays, tableau.patterns)
        )
        return Tableau(tableau.nodes[columns], arrays, patterns, tableau.reads)


class Reorder(Select):
    """A selection that leaves out only stages on which the others do not depend."""

    keeps_result: ClassVar[bool] = True

    def __call__(self, tableau: Tableau) -> Tableau:
        pattern = tableau.patterns[0]
        dropped = [stage for stage in range(pattern.shape[2]) if stage not in self.stages]
        for rank, _, column in np.argwhere(np.delete(pattern, dropped, axis=1)[:, :, dropped])[:1]:
            raise ValueError(
                f"Stage {dropped[column]} was pruned because the first ranks do not use it, but rank "
                f"{rank + 1} does. Truncate the method before pruning it, or give it a pattern."
            )
        return super().__call__(tableau)


class Scale(Operation):
    """III.1.23."""

    factor: Any

    def __call__(self, tableau: Tableau) -> Tableau:
        main, secondary = tableau.arrays
        ranks = np.arange(len(main))
        xp = namespace(self.factor)
        factor = xp.asarray(self.factor, dtype=float)
        powers = xp.stack([factor**k for k in range(len(main) + 1)])
        arrays = powers[1:, None, None] * main, powers[abs(ranks[:, None] - ranks)][:, :, None] * secondary
        return tableau._replace(nodes=factor * tableau.nodes, arrays=arrays)


class Overwrite(Operation):
    """III.2.3."""

    rank: int = eqx.field(static=True)
    with_rank: int = eqx.field(static=True)

    @property
    def ranks_needed(self) -> int:
        return self.rank

    def _applied(self, main: Any, secondary: Any) -> tuple[Any, Any]:
        xp, n = namespace(main, secondary), len(main)
        new_main, new_secondary = overwriting(main, secondary, self.rank, self.with_rank)
        padded = xp.pad(new_secondary, ((0, n - self.rank), (0, 0)))
        here = (np.arange(1, n + 1) == self.rank)[:, None, None]
        return xp.where(here, new_main[None], main), xp.where(here, padded[None], secondary)

    def __call__(self, tableau: Tableau) -> Tableau:
        reached = self._applied(*(pattern.astype(float) for pattern in tableau.patterns))
        return tableau._replace(
            arrays=self._applied(*tableau.arrays), patterns=(reached[0] != 0, reached[1] != 0)
        )


class Restrict(Operation):
    """II.2.58."""

    keeps_result: ClassVar[bool] = True
    reads: frozenset[int] = eqx.field(static=True)

    @property
    def keeps_taylor(self) -> bool:
        return True

    @property
    def ranks_needed(self) -> int:
        return max(self.reads, default=1)

    def __call__(self, tableau: Tableau) -> Tableau:
        if tableau.reads is not None and not self.reads <= tableau.reads:
            raise ValueError(
                f"This method is only for an f that reads ranks {sorted(tableau.reads)}, so it cannot be "
                f"restricted to {sorted(self.reads)}. Start from a method without reads."
            )
        (main, secondary), (pattern, secondary_pattern) = tableau.arrays, tableau.patterns
        pattern = pattern.copy()
        pattern[[k for k in range(len(main)) if k + 1 not in self.reads], : len(tableau.nodes)] = False
        main = namespace(main).where(pattern, main, 0.0)
        return Tableau(tableau.nodes, (main, secondary), (pattern, secondary_pattern), self.reads)
