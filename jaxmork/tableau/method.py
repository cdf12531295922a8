"""Methods of finite length."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .arrays import as_leaf, as_numbers, is_traced, namespace, positive_int
from .classical import butcher, nystrom
from .formulas import extension, taylor_weights
from .operations import Operation, Tableau
from .pattern import Pattern, pattern_for
from .printing import as_text
from .rewriting import Rewritable, rank_set


def _shaped(values: Any, shape: tuple[int, ...], what: str, axes: str) -> Any:
    if values is None:
        return None
    array = as_numbers(values, what)
    if array.shape != shape:
        raise ValueError(f"{what} must have shape {axes} = {shape}, but the shape is {array.shape}.")
    return array


class Method(Rewritable):
    """A multi-order Runge-Kutta method of length `n` with `s` stages.

    Stages count from 0, and row `s` is the result of the step. Rank `N` is `weights[N - 1]`.
    The arrays are PyTree leaves. The pattern of zeros is static: whatever value a transformation puts in
    a structural zero is ignored, and its gradient is zero.

    Args:
        nodes: Shape `(s,)`. Entries here and below may be `Fraction`s or strings such as `"1/6"`.
        weights: The main weights, shape `(n, s + 1, s)`.
        secondary_weights: Shape `(n, n, s + 1)`, zero above the diagonal of the two rank axes.
            `None` makes the method node-determined, with the result at node 1.
        embedded_weights: A second result row, shape `(n, s)`. Its distance from the first estimates the
            error of a step.
        embedded_secondary_weights: That row's secondary weights, shape `(n, n)`; by default the result's.
        pattern: Which main weights may be non-zero; broadcast to their shape. By default those that are
            non-zero now. Traced weights cannot be inspected, so without a pattern they are fully implicit.
        secondary_pattern: The same for `secondary_weights`.
        embedded_pattern: The same for `embedded_weights`.
        reads: The only ranks that `f` may read; `solve` refuses any other `f`. `None` allows all.
        order: The order over a fixed interval. It tunes step control and interpolation. If it is not
            given, `solve` computes it, which it can only do for weights that are not traced.
        embedded_order: The same for the embedded result.
        name: A label for printing, and for `Solution.method`.
    """

    nodes: Float[Array, " s"]
    weights: Float[Array, "n s+1 s"]
    secondary_weights: Float[Array, "n n s+1"] | None
    embedded_weights: Float[Array, "n s"] | None
    embedded_secondary_weights: Float[Array, "n n"] | None
    reads: frozenset[int] | None = eqx.field(static=True)
    order: int | None = eqx.field(static=True)
    embedded_order: int | None = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    _patterns: tuple[Pattern, Pattern | None, Pattern | None] = eqx.field(static=True)

    def __init__(
        self,
        nodes: Any,
        weights: Any,
        secondary_weights: Any = None,
        *,
        embedded_weights: Any = None,
        embedded_secondary_weights: Any = None,
        pattern: Any = None,
        secondary_pattern: Any = None,
        embedded_pattern: Any = None,
        reads: Iterable[int] | None = None,
        order: int | None = None,
        embedded_order: int | None = None,
        name: str | None = None,
    ) -> None:
        nodes, weights = as_numbers(nodes, "nodes"), as_numbers(weights, "weights")
        if nodes.ndim != 1 or nodes.size == 0:
            raise ValueError(f"nodes must have shape (s,) with s >= 1, but the shape is {nodes.shape}.")
        s = len(nodes)
        if weights.shape[1:] != (s + 1, s) or weights.size == 0:
            raise ValueError(
                f"With {s} nodes, weights must have shape (n, {s + 1}, {s}): for each rank, a row per stage "
                f"and a row for the result. The shape is {weights.shape}. "
                "For a classical tableau use Method.from_butcher(a, b, c)."
            )
        n = len(weights)
        secondary = _shaped(secondary_weights, (n, n, s + 1), "secondary_weights", "(n, n, s + 1)")
        embedded = _shaped(embedded_weights, (n, s), "embedded_weights", "(n, s)")
        own_taylor = _shaped(embedded_secondary_weights, (n, n), "embedded_secondary_weights", "(n, n)")
        if embedded is None and (own_taylor is not None or embedded_order is not None):
            raise ValueError("embedded_secondary_weights and embedded_order need embedded_weights.")
        lower = np.tri(n, dtype=bool)
        if own_taylor is not None:
            pattern_for(own_taylor, True, "embedded_secondary_weights", lower)
        self._patterns = (
            pattern_for(weights, pattern, "weights"),
            None
            if secondary is None
            else pattern_for(secondary, secondary_pattern, "secondary_weights", lower[:, :, None]),
            None if embedded is None else pattern_for(embedded, embedded_pattern, "embedded_weights"),
        )
        self.nodes, self.weights = as_leaf(nodes), as_leaf(weights)
        self.secondary_weights, self.embedded_weights = as_leaf(secondary), as_leaf(embedded)
        self.embedded_secondary_weights = as_leaf(own_taylor)
        self.reads = None if reads is None else rank_set(reads)
        self.order = None if order is None else positive_int(order, "order")
        self.embedded_order = (
            None if embedded_order is None else positive_int(embedded_order, "embedded_order")
        )
        self.name = name

    @classmethod
    def from_butcher(
        cls,
        a: Any,
        b: Any,
        c: Any = None,
        *,
        embedded_b: Any = None,
        order: int | None = None,
        embedded_order: int | None = None,
        name: str | None = None,
    ) -> "Method":
        """A classical Runge-Kutta method, which has length 1.

        Entries may be numbers, `Fraction`s, strings such as `"1/6"`, or traced. A traced entry is never a
        structural zero, so pass the rows of a traced explicit method without their zeros.

        Args:
            a: The stage matrix. Short rows end in zeros, and an empty first row may be left out.
            b: The weights of the result.
            c: The nodes; by default the row sums of `a`.
            embedded_b: The weights of the embedded result.
            order: As for `Method`.
            embedded_order: As for `Method`.
            name: As for `Method`.
        """
        return cls(**butcher(a, b, c, embedded_b), order=order, embedded_order=embedded_order, name=name)

    @classmethod
    def from_nystrom(
        cls,
        a: Any,
        b_position: Any,
        b_velocity: Any,
        c: Any,
        *,
        a_velocity: Any = None,
        embedded_b_position: Any = None,
        embedded_b_velocity: Any = None,
        order: int | None = None,
        embedded_order: int | None = None,
        name: str | None = None,
    ) -> "Method":
        """A Runge-Kutta-Nyström method, which has length 2. Entries and rows are as for `from_butcher`.

        Args:
            a: The stage positions are `y + c h y' + h² a F`.
            b_position: The new position is `y + h y' + h² b_position · F`.
            b_velocity: The new velocity is `y' + h b_velocity · F`.
            c: The nodes.
            a_velocity: The stage velocities are `y' + h a_velocity F`. Without it the method is for
                `y'' = f(t, y)` only, and has `reads={2}`.
            embedded_b_position: The embedded result's `b_position`.
            embedded_b_velocity: The embedded result's `b_velocity`.
            order: As for `Method`.
            embedded_order: As for `Method`.
            name: As for `Method`.
        """
        embedded = (embedded_b_position, embedded_b_velocity)
        arguments = nystrom(a, a_velocity, (b_position, b_velocity), c, embedded)
        return cls(**arguments, order=order, embedded_order=embedded_order, name=name)

    @property
    def stages(self) -> int:
        """The number of stages `s`."""
        return self._patterns[0].shape[2]

    @property
    def length(self) -> int:
        """The number of ranks `n`."""
        return self._patterns[0].shape[0]

    @property
    def pattern(self) -> Bool[np.ndarray, "n s+1 s"]:
        """Which main weights are not structural zeros."""
        return self._patterns[0].array

    @property
    def secondary_pattern(self) -> Bool[np.ndarray, "n n s+1"] | None:
        """Which secondary weights are not structural zeros; `None` if the nodes determine them."""
        return None if self._patterns[1] is None else self._patterns[1].array

    @property
    def embedded_pattern(self) -> Bool[np.ndarray, "n s"] | None:
        """Which embedded weights are not structural zeros; `None` without an estimate."""
        return None if self._patterns[2] is None else self._patterns[2].array

    def truncate(self, n: int) -> "Method":
        """The method with its first `n` ranks only."""
        n = positive_int(n, "The length")
        if n > self.length:
            raise ValueError(f"Cannot truncate a method of length {self.length} to {n}. Use extend({n}).")
        if n == self.length:
            return self
        whole = tableau_of(self)
        arrays, patterns = (
            (main[:n], secondary[:n, :n]) for main, secondary in (whole.arrays, whole.patterns)
        )
        return self._with(
            whole._replace(arrays=arrays, patterns=patterns), keeps_taylor=True, keeps_labels=True
        )

    def extend(self, n: int) -> "Method":
        """The method of length `n` that equals this one applied to the problem rewritten to its length."""
        n = positive_int(n, "The length")
        if n < self.length:
            raise ValueError(f"Cannot extend a method of length {self.length} to {n}. Use truncate({n}).")
        if n == self.length:
            return self
        whole = tableau_of(self)
        reached = extension(whole.patterns[0].astype(float), whole.patterns[1].astype(float), n)
        longer = whole._replace(
            arrays=extension(*whole.arrays, n), patterns=(reached[0] != 0, reached[1] != 0)
        )
        # The rewritten problem reads the first ranks, and no order is promised for ranks outside `reads`.
        allowed = self.reads is None or self.reads >= set(range(1, min(self.length, n - self.length) + 1))
        return self._with(longer, keeps_taylor=False, keeps_labels=allowed)

    def embedded(self) -> "Method":
        """The method whose result is this one's embedded result."""
        if self.embedded_weights is None:
            raise ValueError("This method has no embedded result. Pass embedded_weights to give it one.")
        keep = np.array([*range(self.stages), self.stages + 1])
        (weights, secondary), (weight_pattern, secondary_pattern) = rows(self), row_patterns(self)
        general = self.secondary_weights is not None or self.embedded_secondary_weights is not None
        return Method(
            self.nodes,
            weights[:, keep],
            secondary[:, :, keep] if general else None,
            pattern=weight_pattern[:, keep],
            secondary_pattern=secondary_pattern[:, :, keep],
            reads=self.reads,
            order=self.embedded_order,
        )

    def __str__(self) -> str:
        if is_traced(self) or np.shape(self.weights) != self.pattern.shape:
            return repr(self)
        general = self.secondary_weights is not None or self.embedded_secondary_weights is not None
        labels = self.name, self.order, self.embedded_order
        return as_text(tableau_of(self), with_secondary=general, labels=labels)

    def _needs(self) -> Bool[np.ndarray, "rows s"]:
        return np.asarray(row_patterns(self)[0].any(axis=0))

    def _apply(self, operation: Operation) -> "Method":
        if (rank := operation.ranks_needed) > self.length:
            raise ValueError(
                f"A method of length {self.length} has no rank {rank}. Call extend({rank}) first."
            )
        rewritten = operation(tableau_of(self))
        return self._with(rewritten, keeps_taylor=operation.keeps_taylor, keeps_labels=operation.keeps_result)

    def _with(self, tableau: Tableau, *, keeps_taylor: bool, keeps_labels: bool) -> "Method":
        """The inverse of `tableau_of`. Secondary weights that were implied stay so if `keeps_taylor`."""
        (main, secondary), (main_pattern, secondary_pattern) = tableau.arrays, tableau.patterns
        end = len(tableau.nodes) + 1
        has_estimate = main.shape[1] > end
        own_taylor = has_estimate and (not keeps_taylor or self.embedded_secondary_weights is not None)
        return Method(
            tableau.nodes,
            main[:, :end],
            None if keeps_taylor and self.secondary_weights is None else secondary[:, :, :end],
            embedded_weights=main[:, end] if has_estimate else None,
            embedded_secondary_weights=secondary[:, :, end] if own_taylor else None,
            pattern=main_pattern[:, :end],
            secondary_pattern=secondary_pattern[:, :, :end],
            embedded_pattern=main_pattern[:, end] if has_estimate else None,
            reads=tableau.reads,
            order=self.order if keeps_labels else None,
            embedded_order=self.embedded_order if keeps_labels else None,
            name=self.name if keeps_labels else None,
        )


def row_patterns(method: Method) -> tuple[Bool[np.ndarray, "n rows s"], Bool[np.ndarray, "n n rows"]]:
    """The patterns of the two arrays that `rows` returns."""
    n, s = method.length, method.stages
    lower = np.tri(n, dtype=bool)[:, :, None]
    main, secondary, embedded = method.pattern, method.secondary_pattern, method.embedded_pattern
    secondary = np.broadcast_to(lower, (n, n, s + 1)) if secondary is None else secondary
    if embedded is None:
        return main, secondary
    last = secondary[:, :, s:] if method.embedded_secondary_weights is None else lower
    return np.concatenate([main, embedded[:, None]], axis=1), np.concatenate([secondary, last], axis=2)


def rows(method: Method) -> tuple[Any, Any]:
    """Every row's main weights `(n, rows, s)` and secondary weights `(n, n, rows)`, structural zeros zeroed.

    The rows are the stages, the result, and the embedded result if there is one. The arrays are NumPy
    float64 unless the method is traced.
    """
    xp = namespace(method)

    def read(leaf: Any) -> Any:
        return xp.asarray(leaf, dtype=float)

    if np.shape(method.weights) != method.pattern.shape or np.shape(method.nodes) != (method.stages,):
        raise ValueError(
            f"The method's nodes and weights have shapes {np.shape(method.nodes)} and "
            f"{np.shape(method.weights)}, but its pattern has shape {method.pattern.shape}. "
            "Use jax.vmap for a stack of methods, and build a new Method to change the size."
        )
    main = read(method.weights)
    if method.secondary_weights is None:
        secondary = taylor_weights(xp.append(read(method.nodes), 1.0), method.length)
    else:
        secondary = read(method.secondary_weights)
    if method.embedded_weights is not None:
        own = method.embedded_secondary_weights
        last = secondary[:, :, -1:] if own is None else read(own)[:, :, None]
        main = xp.concatenate([main, read(method.embedded_weights)[:, None]], axis=1)
        secondary = xp.concatenate([secondary, last], axis=2)
    main_pattern, secondary_pattern = row_patterns(method)
    return xp.where(main_pattern, main, 0.0), xp.where(secondary_pattern, secondary, 0.0)


def tableau_of(method: Method) -> Tableau:
    """The nodes, `rows` and `row_patterns` together."""
    nodes = namespace(method).asarray(method.nodes, dtype=float)
    return Tableau(nodes, rows(method), row_patterns(method), method.reads)
