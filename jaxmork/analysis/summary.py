"""Everything about a method at one length, in one call."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..tableau.infinite import AnyMethod, InfiniteMethod
from ..tableau.method import Method
from ..tableau.printing import aligned, rank_list
from .accuracy import consistency, order
from .arguments import known, own_length, ranks_read, tolerance
from .classes import is_symplectic
from .digraphs import Structure, structure
from .error_terms import principal_error_norm
from .estimates import blindness
from .stability import Verdict, a_stability, l_stability, stability_limit
from .trees import TREE_LIMIT, Grammar, counts


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `report` found. Print it to read it.

    Attributes:
        method: The method, at the length of the problem.
        reads: The ranks that `f` was taken to read.
        structure: Its stages and blocks.
        consistency: The consistency matrix.
        order: The order over a fixed interval.
        embedded_order: The same for the embedded result, if there is one.
        restricted_order: The order for the ranks in `method.reads`, if it declares others than `reads`.
        error_norm: The principal error norm; `None` at order 0, or if it needs too many trees.
        limits: The half-line limit in each standard direction that an `f` with these `reads` can have.
        a_stability: The verdict on A-stability, for an `f` that reads every rank.
        l_stability: The same for L-stability.
        is_symplectic: `None` unless the length is 2.
        blindness: That of the error estimate, if there is one.
    """

    method: Method
    reads: frozenset[int]
    structure: Structure
    consistency: Float[np.ndarray, "s+1 n"]
    order: int
    embedded_order: int | None
    restricted_order: int | None
    error_norm: float | None
    limits: dict[tuple[complex, ...], float]
    a_stability: Verdict
    l_stability: Verdict
    is_symplectic: bool | None
    blindness: float | None = None

    def _order_text(self) -> str:
        text, declared = str(self.order), self.method.order
        if self.embedded_order is not None:
            text += f" (embedded: {self.embedded_order})"
        if self.restricted_order is not None:
            text += f"; {self.restricted_order} with the declared reads"
        found = self.order if self.restricted_order is None else self.restricted_order
        return text + (f"; the label order={declared} is too high" if declared and declared > found else "")

    def __repr__(self) -> str:
        method, found = self.method, self.structure
        scope = "" if len(self.reads) == method.length else " (all ranks)"
        rows = {
            "stages": f"{method.stages}, {found.kind}",
            "blocks": " ".join(map(rank_list, found.blocks)),
            "useless stages": rank_list(found.useless_stages) if found.useless_stages else None,
            "declared reads": None if method.reads is None else rank_list(method.reads),
            "order": self._order_text(),
            "error norm": None if self.error_norm is None else f"{self.error_norm:.3g}",
            "blindness": None if self.blindness is None else f"{self.blindness:.3g}",
            "symplectic": {True: "yes", False: "no", None: None}[self.is_symplectic],
            **{f"limit along {_direction_text(z)}": f"{limit:.5g}" for z, limit in self.limits.items()},
            f"A-stable{scope}": self.a_stability,
            f"L-stable{scope}": self.l_stability,
        }
        shown = {label: value for label, value in rows.items() if value is not None}
        matrix = [["stage", *map(str, range(method.stages)), "result"]]
        matrix += [
            [f"rank {k + 1}", *(f"{v:g}" for v in column)] for k, column in enumerate(self.consistency.T)
        ]
        return "\n".join(
            [
                f"{method.name or 'Method'} with n={method.length}, reads={rank_list(self.reads)}",
                *(f"  {label:{max(map(len, shown))}}  {value}" for label, value in shown.items()),
                "  consistency",
                *(f"    {line}" for line in aligned(matrix)),
            ]
        )


def _direction_text(z: tuple[complex, ...]) -> str:
    return "(" + ", ".join({0: "0", 1: "1", 1j: "i", -1j: "-i"}[entry] for entry in z) + ")"


def _directions(n: int, reads: tuple[int, ...]) -> list[tuple[complex, ...]]:
    """Repeated decay, a single decay, and an undamped oscillation."""
    directions: list[tuple[complex, ...]] = [(1,) * n] if len(reads) == n else []
    if 1 in reads:
        directions.append((1j,) if n == 1 else (1,) + (0,) * (n - 1))
    if 2 in reads:
        directions.append((1j, -1j) + (0,) * (n - 2))
    return directions


def report(
    method: AnyMethod, n: int | None = None, reads: Iterable[int] | None = None, *, tol: float | None = None
) -> Report:
    """Stages, blocks, consistency, order and stability limits: `print(report(method, n))`.

    The arguments are those of `consistency`, except that `n` is by default the length of a finite method.
    """
    if n is None and isinstance(method, InfiniteMethod):
        raise TypeError(
            "An infinite method has no length of its own. Pass the problem's order: report(method, n)."
        )
    n = own_length(method, n)
    fitted, ranks = known(method, n, "report"), ranks_read(reads, n)
    declared = None if fitted.reads is None else tuple(k for k in sorted(fitted.reads) if k <= n)
    found = order(method, n, ranks, tol=tol)
    has_norm = found > 0 and sum(counts(Grammar(ranks, time=False, taylor=True), found + 1)) <= TREE_LIMIT
    return Report(
        method=fitted,
        reads=frozenset(ranks),
        structure=structure(fitted),
        consistency=consistency(method, n, ranks, tol=tol),
        order=found,
        embedded_order=None
        if fitted.embedded_weights is None
        else order(fitted.embedded(), n, ranks, tol=tolerance(method, tol)),
        restricted_order=None if declared in (None, ranks) else order(method, n, declared, tol=tol),
        error_norm=float(principal_error_norm(method, n, ranks, order=found)) if has_norm else None,
        limits={z: stability_limit(method, np.array(z), tol=tol) for z in _directions(n, ranks)},
        a_stability=a_stability(method, n, tol=tol),
        l_stability=l_stability(method, n, tol=tol),
        is_symplectic=is_symplectic(method, tol=tol) if n == 2 else None,
        blindness=None if fitted.embedded_weights is None else float(blindness(fitted)),
    )
