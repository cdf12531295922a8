"""Methods with a rule for every rank."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .arrays import as_leaf, as_numbers, is_traced, namespace, positive_int
from .method import Method, rows, tableau_of
from .operations import Operation
from .pattern import Pattern
from .printing import as_text
from .rewriting import Rewritable

Rule = Callable[[int], Any]

# A rule without a pattern can only be inspected rank by rank.
INSPECTED_RANKS = 12
PRINTED_RANKS = 3


def _as_pytree(rule: Rule, what: str) -> Rule:
    if not callable(rule):
        raise TypeError(f"{what} must be a function of the rank, but it is {type(rule).__name__}.")
    is_leaf = any(leaf is rule for leaf in jax.tree.leaves(rule))
    return jax.tree_util.Partial(rule) if is_leaf else rule


def _evaluate(rule: Rule, ranks: range) -> list[Any]:
    if is_traced(rule):
        return [rule(rank) for rank in ranks]
    # Under jit, a rule written with jax.numpy would give tracers, and so hide its zeros and its order.
    with jax.ensure_compile_time_eval():
        return [rule(rank) for rank in ranks]


class _Rewritten(eqx.Module):
    """The rule of a rewritten method."""

    original: "InfiniteMethod"
    operation: Operation

    def truncate(self, n: int) -> Method:
        return self.original.truncate(max(n, self.operation.ranks_needed))._apply(self.operation).truncate(n)

    def __call__(self, rank: int) -> Any:
        return rows(self.truncate(rank))[0][-1]


class _RewrittenSecondary(eqx.Module):
    rule: _Rewritten

    def __call__(self, rank: int) -> Any:
        return rows(self.rule.truncate(rank))[1][-1]


class InfiniteMethod(Rewritable):
    """A method with weights for every rank, so that it suits problems of any order.

    Args:
        nodes: Shape `(s,)`.
        rule: `rule(N)` gives the main weights of rank `N`, shape `(s + 1, s)`. If it is a PyTree, such as
            `jax.tree_util.Partial(function, parameter)`, its parameters are leaves of the method.
        secondary_rule: `secondary_rule(N)` gives the secondary weights of rank `N` on ranks 1 to `N`,
            shape `(N, s + 1)`. `None` makes the method node-determined.
        pattern: Which main weights may be non-zero at any rank, shape `(s + 1, s)`. By default each
            truncation uses its own non-zero weights. Give it if the rule's parameters will be traced.
        order: As for `Method`.
        name: As for `Method`.
    """

    nodes: Float[Array, " s"]
    rule: Rule
    secondary_rule: Rule | None
    order: int | None = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    _pattern: Pattern | None = eqx.field(static=True)

    def __init__(
        self,
        nodes: Any,
        rule: Rule,
        secondary_rule: Rule | None = None,
        *,
        pattern: Any = None,
        order: int | None = None,
        name: str | None = None,
    ) -> None:
        self.nodes = as_leaf(as_numbers(nodes, "nodes"))
        self.rule = _as_pytree(rule, "rule")
        self.secondary_rule = None if secondary_rule is None else _as_pytree(secondary_rule, "secondary_rule")
        self.order, self.name = order, name
        self._pattern = None if pattern is None else Pattern.of(pattern)

    def __check_init__(self) -> None:
        self.truncate(1)

    @property
    def stages(self) -> int:
        """The number of stages `s`."""
        return np.shape(self.nodes)[-1]

    def truncate(self, n: int) -> Method:
        """The `Method` with the first `n` ranks. Length 1 gives the classical twin."""
        ranks = range(1, positive_int(n, "The length") + 1)
        if isinstance(self.rule, _Rewritten):
            # All ranks at once, which also keeps the patterns and `reads`.
            whole = self.rule.truncate(n)
            tableau = tableau_of(whole)._replace(nodes=self.nodes)
            return whole._with(tableau, keeps_taylor=True, keeps_labels=True)
        secondary = None
        if self.secondary_rule is not None:
            parts = [
                as_numbers(part, "secondary_rule's weights") for part in _evaluate(self.secondary_rule, ranks)
            ]
            for rank, part in zip(ranks, parts, strict=True):
                if part.shape != (rank, self.stages + 1):
                    raise ValueError(
                        f"secondary_rule({rank}) must have shape {(rank, self.stages + 1)}, "
                        f"but the shape is {part.shape}."
                    )
            secondary = [namespace(part).pad(part, ((0, n - len(part)), (0, 0))) for part in parts]
        return Method(
            self.nodes,
            _evaluate(self.rule, ranks),
            secondary,
            pattern=None if self._pattern is None else self._pattern.array,
            order=self.order,
            name=self.name,
        )

    def extend(self, n: int) -> Method:
        """The same as `truncate`: no rank is missing."""
        return self.truncate(n)

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.nodes) != 1:
            return repr(self)
        first, labels = tableau_of(self.truncate(PRINTED_RANKS)), (self.name, self.order, None)
        return as_text(first, with_secondary=self.secondary_rule is not None, labels=labels, infinite=True)

    def _needs(self) -> Bool[np.ndarray, "rows s"]:
        return self.truncate(INSPECTED_RANKS)._needs()

    def _apply(self, operation: Operation) -> "InfiniteMethod":
        rule = _Rewritten(self, operation)
        first = rule.truncate(1)
        secondary_rule = None if first.secondary_weights is None else _RewrittenSecondary(rule)
        return InfiniteMethod(first.nodes, rule, secondary_rule, order=first.order, name=first.name)


AnyMethod = Method | InfiniteMethod


def at_length(method: AnyMethod, n: int) -> Method:
    """Truncate or extend, as a problem of order `n` requires."""
    if not isinstance(method, AnyMethod):
        hint = f" Call it: {method.__name__}()." if callable(method) and hasattr(method, "__name__") else ""
        raise TypeError(f"Expected a Method or an InfiniteMethod, but got {method!r}.{hint}")
    n = positive_int(n, "The order of the problem")
    return method.extend(n) if isinstance(method, Method) and n > method.length else method.truncate(n)
