"""Make a blind error estimate see the whole step, without changing the result.

Stages are added at the ends of the step, and a *null rule* to the estimate at rank 1: a sum of evaluations
that vanishes to high order where `f` is smooth.
"""

from itertools import islice
from math import factorial
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..tableau.arrays import namespace
from ..tableau.digraph import ancestors
from ..tableau.method import Method, row_patterns, rows
from .accuracy import stage_vectors
from .estimates import jump_errors, jumps, worst_ratio

AIM = 50.0
"""The blindness that a supplement brings an estimate under."""
DIRECTIONS = 128
SCALES = np.geomspace(1e-3, 3.0, 16)
FILTER = 0.1


def _rebuilt(method: Method, nodes: Any, arrays: tuple[Any, Any], patterns: tuple[Any, Any]) -> Method:
    (main, secondary), (main_pattern, secondary_pattern) = arrays, patterns
    return Method(
        nodes,
        main[:, :-1],
        None if method.secondary_weights is None else secondary[:, :, :-1],
        embedded_weights=main[:, -1],
        embedded_secondary_weights=None if method.embedded_secondary_weights is None else secondary[:, :, -1],
        pattern=main_pattern[:, :-1],
        secondary_pattern=secondary_pattern[:, :, :-1],
        embedded_pattern=main_pattern[:, -1],
        reads=method.reads,
    )


def with_ends(pair: Method, ends: tuple[int, ...]) -> Method:
    """The pair with one more stage, not yet used, for each of `ends`: 0 is the start, and 1 the result."""
    xp, n, s = namespace(pair), pair.length, pair.stages
    order = np.array([*range(s), *(s if end else s + 2 for end in ends), s, s + 1])

    def grown(main: Any, secondary: Any) -> tuple[Any, Any]:
        lib, start = namespace(main, secondary), np.eye(n, dtype=secondary.dtype)[:, :, None]
        main = lib.pad(main, ((0, 0), (0, 1), (0, len(ends))))
        return main[:, order], lib.concatenate([secondary, start], axis=2)[:, :, order]

    nodes = xp.concatenate([xp.asarray(pair.nodes, dtype=float), np.array(ends, dtype=float)])
    return _rebuilt(pair, nodes, grown(*rows(pair)), grown(*row_patterns(pair)))


def with_rule(pair: Method, rule: Float[Array | np.ndarray, " s"], scale: Any, added: int | None) -> Method:
    """The pair with `scale * rule` added to its estimate. `added` is a new stage that the rule uses.

    On a stiff problem the new evaluations are huge. So in an implicit method that stage becomes implicit too,
    in a way that divides the rule's sum by about `1 - h J`, for the Jacobian `J`.
    """
    (main, secondary), (pattern, secondary_pattern) = rows(pair), row_patterns(pair)
    n, count, s = pattern.shape
    used = np.outer(np.arange(n) == 0, np.arange(count) == count - 1)
    factors = -scale * used
    if added is not None and ancestors(np.asarray(pattern[:, :s].any(axis=0))).diagonal().any():
        by_rank = np.array([factorial(rank) * FILTER**rank for rank in range(1, n + 1)])
        factors = factors + np.outer(by_rank, np.arange(count) == added) / rule[added]
        used[:, added] = True
    arrays = main + factors[:, :, None] * rule[None, None], secondary
    return _rebuilt(pair, pair.nodes, arrays, (pattern | used[:, :, None], secondary_pattern))


def _missing_ends(pair: Method, reads: tuple[int, ...]) -> tuple[int, ...]:
    """The ends of the step at which no stage evaluates `f`."""
    both, s, read = with_ends(pair, (0, 1)), pair.stages, np.array(reads, dtype=int) - 1
    main, secondary = (
        np.moveaxis(part[read], axis, 0) for part, axis in zip(rows(both), (1, 2), strict=True)
    )
    stages = np.column_stack([both.nodes, *(part.reshape(s + 4, -1)[:-2] for part in (main, secondary))])
    return tuple(end for end in (0, 1) if abs(stages[:s] - stages[s + end]).max(axis=1).min() > 1e-14)


def _null_rules(vectors: Float[np.ndarray, "trees s"]) -> Float[np.ndarray, "rules s"]:
    _, sizes, directions = np.linalg.svd(vectors)
    return directions[(sizes > 1e-12 * sizes[0]).sum() :]


def _cheapest(
    pair: Method, basis: Float[np.ndarray, "rules s"], next_order: Float[np.ndarray, "trees s"]
) -> Float[np.ndarray, " s"] | None:
    """Of random sums of these rules that reach `AIM`, the one that adds least where `f` is smooth."""
    if not len(basis):
        return None
    directions = np.random.default_rng(0).normal(size=(DIRECTIONS, len(basis))) @ basis
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    rules = (SCALES[:, None, None] * directions).reshape(-1, pair.stages)
    true, estimated = jump_errors(pair)
    rules = rules[worst_ratio(true, estimated + rules @ jumps(np.asarray(pair.nodes))[1].T) <= AIM]
    if not len(rules):
        return None
    rule = rules[np.argmin(np.linalg.norm(rules @ next_order.T, axis=1))]
    return np.where(abs(rule) > 1e-13 * abs(rule).max(), rule, 0.0)


def supplemented(pair: Method, reads: tuple[int, ...], order: int) -> Method | None:
    """The pair with a null rule of the highest order that serves, from `order` down to half of it."""
    longer = with_ends(pair, _missing_ends(pair, reads))
    vectors = list(islice(stage_vectors(longer, reads), order + 1))
    for q in range(order, (order - 1) // 2, -1):
        rule = _cheapest(longer, _null_rules(np.concatenate(vectors[:q])), vectors[q])
        if rule is not None:
            added = [stage for stage in range(pair.stages, longer.stages) if abs(rule[stage]) > 1e-9]
            return with_rule(longer, rule, 1.0, max(added, key=lambda stage: abs(rule[stage]), default=None))
    return None
