"""What step control needs of a method: labels that are true, and an estimate that sees the whole step."""

import warnings
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..analysis import blindness, residuals
from ..analysis.accuracy import order_up_to
from ..analysis.arguments import declared_ranks, known, precision, tolerance
from ..analysis.mending import DECIMALS_BELOW, mended
from ..analysis.supplements import supplemented, with_ends, with_rule
from ..analysis.trees import counts, grammar_for
from ..tableau.infinite import AnyMethod, at_length
from ..tableau.method import Method
from ..tracing.tracers import is_traced
from .doubling import doubled, halves_rule

BLIND = 500.0
"""The blindness above which an estimate is supplemented. Good published pairs reach a few hundred."""
EXACT = (1e-13, float(np.finfo(float).eps))
TYPED = (1e-6, 3e-8, DECIMALS_BELOW)
"""For `order_up_to`: weights that are right to the last bit, and to eight digits."""
TRACED_TREES = 2000
TRACED_SUPPLEMENT = 0.003


class Orders(NamedTuple):
    """The order of the result, and that of the embedded result if there is one."""

    result: int
    embedded: int | None


class Vetted(NamedTuple):
    """A method at the problem's order, and its orders. Traced weights without labels get guesses."""

    method: Method
    orders: Orders
    orders_are_known: bool


def _by_value(function: Callable[..., Any]) -> Callable[..., Any]:
    """Cache a function of a method with known weights, and of hashable arguments."""

    @lru_cache(maxsize=256)
    def cached(structure: Any, contents: tuple[Any, ...], *arguments: Any) -> Any:
        leaves = [np.frombuffer(data, dtype).reshape(shape) for data, dtype, shape in contents]
        return function(structure.unflatten(leaves), *arguments)

    def call(method: Method, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(method)
        contents = tuple((leaf.tobytes(), leaf.dtype, leaf.shape) for leaf in map(np.asarray, leaves))
        return cached(structure, contents, *arguments)

    return call


def _unextended(given: AnyMethod, n: int) -> Method:
    """An extension has the orders of the method that it extends, which has far fewer conditions."""
    return given if isinstance(given, Method) and given.length <= n else at_length(given, n)


def _ranks(method: Method, n: int, reads: frozenset[int]) -> tuple[int, ...]:
    return tuple(sorted(reads)) if method.length == n else declared_ranks(method)


def _orders(method: Method, ranks: tuple[int, ...], accuracy: tuple[float, ...]) -> Orders:
    """The orders that the weights have, up to their labels. Without one, up to what the stages allow."""

    def of(result: Method) -> int:
        most = 2 * result.stages
        return order_up_to(min(result.order or most, most), result, ranks, *accuracy)

    return Orders(of(method), None if method.embedded_weights is None else of(method.embedded()))


@_by_value
def _examined(method: Method, n: int, reads: frozenset[int]) -> tuple[Method, Orders]:
    """The method at length `n`, mended if it was typed to about eight digits, and its orders."""
    ranks, wide = _ranks(method, n, reads), jax.tree.map(lambda leaf: leaf.astype(float), method)
    exact = _orders(known(wide, wide.length, "solve"), ranks, EXACT)
    if exact == (method.order, method.embedded_order):
        return at_length(method, n), exact

    def judged(candidate: Method) -> Orders:
        accuracy = tolerance(candidate, None), precision(candidate)
        return _orders(at_length(candidate, n), tuple(sorted(reads)), accuracy)

    typed = _orders(wide, ranks, TYPED)
    candidates = [method] if typed == exact else [mended(wide, ranks, *typed), method]
    best = max(candidates, key=judged)
    return at_length(best, n), judged(best)


def _refuse_false_labels(method: Method, found: Orders, reads: frozenset[int]) -> None:
    labels = (("", "order", method.order), ("embedded ", "embedded_order", method.embedded_order))
    for (which, keyword, label), order in zip(labels, found, strict=True):
        if order is None or order >= (label or 1):
            continue
        claim = f"is labelled {keyword}={label}, but" if label else "does not converge:"
        raise ValueError(
            f"{method.name or 'This method'} {claim} its {which}order is {order} when f reads the ranks "
            f"{sorted(reads)}, so it cannot control its steps. If the weights were typed, give 8 digits or "
            "more. If they were trained or edited, restore the order conditions with "
            "jm.design.optimize(method, objective, order=...), or build a Method with true labels and reads. "
            "Fixed steps (steps=...) take any weights."
        )


def vetted(given: AnyMethod, n: int, reads: frozenset[int], *, adaptive: bool) -> Vetted:
    """The method for a solve that adapts or interpolates. Fixed steps take its weights and label as given."""
    method = at_length(given, n)
    if is_traced(method) or (method.order is not None and not adaptive):
        guess = min(method.stages, 4)
        embedded = None if method.embedded_weights is None else method.embedded_order or guess
        return Vetted(method, Orders(method.order or guess, embedded), method.order is not None)
    repaired, orders = _examined(_unextended(given, n), n, reads)
    if not adaptive:
        return Vetted(method, Orders(max(orders.result, 1), None), True)
    _refuse_false_labels(method, orders, reads)
    return Vetted(repaired, orders, True)


@_by_value
def _sighted(pair: Method, reads: frozenset[int], order: int) -> Method | None:
    return pair if blindness(pair) <= BLIND else supplemented(pair, tuple(sorted(reads)), order)


def _traced_doubling(method: Method, order: int) -> Method:
    """Which ends the stages miss is not known while tracing, so both are added, and used if need be."""
    pair = doubled(method, order)
    scale = jnp.where(blindness(jax.lax.stop_gradient(pair)) <= BLIND, 0.0, TRACED_SUPPLEMENT)
    return with_rule(with_ends(pair, (0, 1)), halves_rule(pair), scale, pair.stages + 1)


def controlled(checked: Vetted, reads: frozenset[int]) -> tuple[Method, int]:
    """The pair that takes a method's adaptive steps, and the order of its estimate."""
    method, (order, embedded), is_known = checked
    estimate_order = order if embedded is None else min(order, embedded)
    if is_traced(method):
        return _traced_doubling(
            method, order if is_known else 1
        ) if embedded is None else method, estimate_order
    pair = doubled(method, order) if embedded is None else method
    if (safe := _sighted(pair, reads, estimate_order)) is None:
        warnings.warn(
            f"The error estimate of {method.name or 'this method'} can miss a jump, a kink or a wall in part "
            f"of a step (jm.analysis.blindness is {blindness(pair):.3g}), and no supplement was found. "
            'Use it only where f is smooth, or use method="auto".',
            stacklevel=2,
        )
    return safe or pair, estimate_order


def _misses_order(method: Method, ranks: tuple[int, ...]) -> Bool[Array, ""]:
    """Whether a condition for the label fails by more than rounding. Only the first so many trees count."""
    grammar = grammar_for(method.length, ranks, method.secondary_weights is None, row_sums=False)
    order = sum(total <= TRACED_TREES for total in accumulate(counts(grammar, method.order or 1)))
    # With every weight positive nothing cancels, which gives the size of each condition's terms.
    both = jax.tree.map(lambda leaf: jnp.stack([leaf, abs(leaf)]), method)
    errors, sizes = jax.vmap(lambda copy: residuals(copy, method.length, order, ranks))(both)
    return ~jnp.all(abs(errors) <= 1e-12 + 32 * precision(method) * (abs(sizes) + 1))


def method_fault(given: AnyMethod, pair: Method, reads: frozenset[int]) -> Bool[Array, ""] | bool:
    """Whether traced weights belie their labels, or the estimate of `pair`, which runs them, is blind."""
    method = _unextended(given, pair.length)
    if not is_traced(method):
        return False
    method, pair = jax.lax.stop_gradient((method, pair))
    ranks = _ranks(method, pair.length, reads)
    fault = _misses_order(method, ranks) | ~(blindness(pair) <= 2 * BLIND)
    return fault if method.embedded_weights is None else fault | _misses_order(method.embedded(), ranks)
