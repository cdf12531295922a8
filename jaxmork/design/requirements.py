"""What a design must satisfy: as residuals for the solvers, and as the verdict of the analysis."""

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .. import analysis
from ..analysis.arguments import declared_ranks, ranks_read
from ..analysis.estimates import jump_errors
from ..tableau.arrays import namespace
from ..tableau.method import Method, rows
from .space import Space, consistency_of_order, requested_consistency

# Stricter than the analysis's default: near misses with merging nodes can reach 1e-11.
VERDICT_TOLERANCE = 1e-12
MAX_BLINDNESS = 100.0


@dataclass(frozen=True)
class Requirements:
    """The consistency of the result and of the embedded result, the gap between the two, and constraints."""

    reads: frozenset[int]
    consistency: tuple[int, ...]
    embedded_order: int | None
    gaps: tuple[float, ...]
    row_sums: bool
    constraints: tuple[Callable[[Method], Any], ...]
    max_blindness: float

    @property
    def order(self) -> int:
        return min(v + k for k, v in enumerate(self.consistency))

    def estimate_residuals(self, method: Method) -> Float[Array, " conditions"]:
        """The equations on the embedded result, which are linear in its weights."""
        q = self.embedded_order or 0
        wanted = consistency_of_order(q, method.length)
        order = analysis.consistency_residuals(method.embedded(), wanted, self.reads, row_sums=self.row_sums)
        return namespace(method).concatenate([order, quadrature_gaps(method, q) - np.array(self.gaps)])

    def residuals(self, method: Method, sight: Any = 1.0) -> Float[Array, " conditions"]:
        """All that must vanish. `sight` weights the bound on the estimate's blindness."""
        xp = namespace(method)
        parts = [analysis.consistency_residuals(method, self.consistency, self.reads, row_sums=self.row_sums)]
        if self.embedded_order is not None:
            parts.append(self.estimate_residuals(method))
        if self.max_blindness < np.inf:
            true, estimated = jump_errors(method)
            # The margin keeps a design that ends on this bound below it.
            parts.append(sight * xp.maximum(abs(true) * (1.001 / self.max_blindness) - abs(estimated), 0.0))
        return xp.concatenate(parts + [_values(constraint, method) for constraint in self.constraints])

    def labels(self, order: int | None, embedded_order: int | None) -> dict[str, Any]:
        """Keywords for `Method`. A method that allows every rank keeps allowing them when it is extended."""
        restricted = len(self.reads) < len(self.consistency)
        return {
            "reads": self.reads if restricted else None,
            "order": order if order and order > 0 else None,
            "embedded_order": embedded_order or None,
        }

    def judge(self, method: Method) -> tuple[dict[str, Any], str | None]:
        """The labels that the analysis confirms, and what it finds wanting, if anything."""
        known = (method.length, self.reads)
        try:
            order = analysis.order(method, *known, tol=VERDICT_TOLERANCE)
            reached = analysis.consistency(method, *known, tol=VERDICT_TOLERANCE)[-1]
            lower = self.embedded_order and analysis.order(method.embedded(), *known, tol=VERDICT_TOLERANCE)
        except ValueError as error:
            return self.labels(None, None), f"The analysis cannot judge the method. {error}"
        fault = None
        if order < self.order:
            fault = f"The analysis finds order {order}, where {self.order} is required."
        elif (reached < self.consistency).any():
            fault = f"The analysis finds consistency {reached}, where {self.consistency} is required."
        elif self.embedded_order is not None and not self.embedded_order <= (lower or 0) < order:
            fault = f"The analysis finds embedded order {lower}, where {self.embedded_order} is required."
        return self.labels(order, lower), fault or self._broken_constraint(method) or self._blind(method)

    def _broken_constraint(self, method: Method) -> str | None:
        for index, constraint in enumerate(self.constraints):
            with jax.enable_x64(True):
                size = np.abs(_values(constraint, method)).max(initial=0.0)
            if not size <= VERDICT_TOLERANCE:
                return f"constraints[{index}] is off by {size:.1e}."
        return None

    def _blind(self, method: Method) -> str | None:
        if self.max_blindness == np.inf or (found := analysis.blindness(method)) <= self.max_blindness:
            return None
        return (
            f"The error estimate has a blindness of {found:.3g}, over max_blindness={self.max_blindness:g}. "
            "It needs nodes at 0 and 1; or pass max_blindness=inf, and solve will supplement it."
        )


def _values(constraint: Callable[[Method], Any], method: Method) -> Float[Array, " residuals"]:
    leaves = jax.tree.leaves(constraint(method))
    xp = namespace(leaves)
    parts = [xp.ravel(xp.asarray(leaf)) for leaf in leaves]
    if not parts or any(part.dtype.kind not in "fi" for part in parts):
        raise ValueError(
            f"A constraint must return real residuals, such as left - right, but {constraint!r} returned "
            f"{', '.join(str(part.dtype) for part in parts) or None}."
        )
    return xp.concatenate(parts)


def _degrees(embedded_order: int, n: int) -> list[int]:
    """At each rank, the lowest degree of `g` for which the embedded result may be wrong on `f = g(t)`."""
    return [max(v, 0) for v in consistency_of_order(embedded_order, n)]


def quadrature_gaps(method: Method, embedded_order: int) -> Float[Array, " n"]:
    """At each rank, the embedded result minus the result, for the power of time that first parts them."""
    xp, (weights, _) = namespace(method), rows(method)
    powers = xp.stack(
        [xp.asarray(method.nodes) ** degree for degree in _degrees(embedded_order, method.length)]
    )
    return ((weights[:, -1] - weights[:, -2]) * powers).sum(axis=1)


def _even_gaps(q: int, n: int) -> list[float]:
    """Gaps that give every rank one error constant, of the size that weights of order 0.1 produce."""
    constant = 0.3 * factorial(q) / factorial(2 * q)
    return [constant * factorial(degree) * factorial(q + 1 - degree) for degree in _degrees(q, n)]


def requirements_for(space: Space, n: int, start: Method | None) -> Requirements:
    """What `space` asks for. Where it is silent, what the method `start` has."""
    inherited = None if start is None else declared_ranks(start)
    reads = frozenset(ranks_read(inherited if space.reads is None else space.reads, n))
    consistency, embedded_order = requested_consistency(space, n), space.embedded_order
    if consistency is None:
        if start is None:
            raise ValueError("search needs a target: pass order= or consistency=.")
        consistency = tuple(int(v) for v in analysis.consistency(start, n, reads)[-1])
    gaps = [] if embedded_order is None else _even_gaps(embedded_order, n)
    limit = MAX_BLINDNESS
    if embedded_order is None and start is not None and start.embedded_weights is not None:
        limit = max(limit, 1.01 * float(analysis.blindness(start)))
        embedded_order = analysis.order(start.embedded(), n, reads)
        gaps = np.asarray(quadrature_gaps(start, embedded_order)).tolist()
    limit = np.inf if embedded_order is None else space.max_blindness or limit
    required = Requirements(
        reads, consistency, embedded_order, tuple(gaps), space.row_sums, tuple(space.constraints), limit
    )
    if embedded_order is not None and not 0 < embedded_order < required.order:
        raise ValueError(
            f"The embedded order is {embedded_order}, but it must be positive and below the order, "
            f"{required.order}. Pass embedded_order=."
        )
    return required
