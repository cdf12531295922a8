"""Methods with a rule for every rank."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .arrays import as_leaf, as_numbers, namespace
from .method import Method, positive_int
from .pattern import Mask

Rule = Callable[[int], Any]


def _as_pytree(rule: Rule, what: str) -> Rule:
    if not callable(rule):
        raise TypeError(f"{what} must be a function of the rank, but it is {type(rule).__name__}.")
    return jax.tree_util.Partial(rule) if jax.tree.leaves(rule) == [rule] else rule


class InfiniteMethod(eqx.Module):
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
    _mask: Mask | None = eqx.field(static=True)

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
        self._mask = None if pattern is None else Mask.of(pattern)

    def __check_init__(self) -> None:
        self.truncate(1)

    @property
    def stages(self) -> int:
        """The number of stages `s`."""
        return np.shape(self.nodes)[-1]

    def truncate(self, n: int) -> Method:
        """The `Method` with the first `n` ranks. Length 1 gives the classical twin."""
        ranks = range(1, positive_int(n, "The length") + 1)
        secondary = None
        if self.secondary_rule is not None:
            parts = [as_numbers(self.secondary_rule(rank), "secondary_rule's weights") for rank in ranks]
            for rank, part in zip(ranks, parts, strict=True):
                if part.shape != (rank, self.stages + 1):
                    raise ValueError(
                        f"secondary_rule({rank}) must have shape {(rank, self.stages + 1)}, "
                        f"but the shape is {part.shape}."
                    )
            secondary = [namespace(part).pad(part, ((0, n - len(part)), (0, 0))) for part in parts]
        return Method(
            self.nodes,
            [self.rule(rank) for rank in ranks],
            secondary,
            pattern=None if self._mask is None else self._mask.array,
            order=self.order,
            name=self.name,
        )

    def extend(self, n: int) -> Method:
        """The same as `truncate`: no rank is missing."""
        return self.truncate(n)


AnyMethod = Method | InfiniteMethod


def at_length(method: AnyMethod, n: int) -> Method:
    """Truncate or extend, as a problem of order `n` requires."""
    if not isinstance(method, AnyMethod):
        hint = f" Call it: {method.__name__}()." if callable(method) and hasattr(method, "__name__") else ""
        raise TypeError(f"Expected a Method or an InfiniteMethod, but got {method!r}.{hint}")
    n = positive_int(n, "The order of the problem")
    return method.extend(n) if isinstance(method, Method) and n > method.length else method.truncate(n)
