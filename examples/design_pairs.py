"""Find the adaptive pairs that ship in `jaxmork.methods`.

With no arguments this finds a small pair for y''' = f(t, y) in the same way. `--full` finds all the shipped
pairs, or those named after it, and writes them to `--output`.
"""

import argparse
import time
from math import comb
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import numpy as np

import jaxmork as jm
from jaxmork.design import Objective, PrincipalError, Space, WeightSize


class Recipe(NamedTuple):
    """`length` and `reads` are the finished pair's.

    `caution` multiplies the error estimate, and so divides its blindness. A pair that is far more accurate
    than its embedded result would otherwise deliver errors many digits below the tolerance.
    """

    space: Space
    restarts: int
    steps: int = 400
    objective: Objective = PrincipalError(terms=3)
    length: int | None = None
    reads: range | None = None
    caution: float = 1.0


def accurate_stages(method):
    """Simplifying assumptions: from stage 2 on, consistency 3 at the lowest rank read, and 2 at the next."""
    weights, nodes, reads = method.weights, method.nodes, sorted(method.reads or (1, 2))
    return [
        (comb(rank + k, k) * weights[rank - 1, :-1] @ nodes**k - nodes ** (rank + k))[2 if k else 0 :]
        for rank in reads
        for k in range(3 - rank + reads[0])
    ]


def simplified(stages, skipped=1):
    """With accurate stages, and a result that skips the first few after stage 0."""
    pattern = np.tri(stages + 1, stages, -1, dtype=bool)
    pattern[-1, 1 : 1 + skipped] = False
    return {"structure": pattern, "constraints": [accurate_stages]}


def pair(n, reads, stages, order, embedded_order, **fields):
    return Space(
        n=n,
        reads=reads,
        stages=stages,
        order=order,
        embedded_order=embedded_order,
        reuse_last_stage=True,
        **fields,
    )


QUICK = {
    "Small5_3": Recipe(pair(3, {3}, 4, 5, 3), 2, objective=PrincipalError(), length=4, reads=range(3, 5))
}
SHIPPED = {
    "Jerk8_6": Recipe(pair(3, {3}, 8, 8, 6, max_blindness=8), 16, length=8, reads=range(3, 9), caution=0.3),
    "Snap9_6": Recipe(pair(4, {4}, 8, 9, 6, max_blindness=8), 16, length=8, reads=range(4, 9), caution=0.3),
    "TunedRKN8_6": Recipe(
        pair(2, {2}, 10, 8, 6, max_blindness=20, **simplified(10)),
        12,
        steps=240,
        objective=PrincipalError(terms=2, step=2),
        length=8,
    ),
    "TunedRKN6_4": Recipe(pair(2, {2}, 7, 6, 4, max_blindness=20), 8, length=8),
    "TunedMORK6_5": Recipe(
        pair(
            2, None, 10, 6, 5, row_sums=True, nodes=[0, 0.1, *[None] * 8], max_blindness=50, **simplified(10)
        ),
        4,
        steps=200,
        objective=PrincipalError() + 1e-5 * WeightSize(),
    ),
}


def integrated(row, nodes, rank, higher):
    """The row of a higher rank that integrates the same quadrature rule again, from the nodes to time 0."""
    return row * higher / rank * (-nodes) ** (higher - rank)


def lengthen(method, length, reads):
    """A first guess at the ranks that the search left out, with an estimate of even size at every rank."""
    n, nodes, found = method.length, np.asarray(method.nodes), np.asarray(method.weights)
    times = np.append(nodes, 1.0)
    weights = np.zeros((length, *found.shape[1:]))
    weights[:n] = found
    for rank in range(1, length + 1):
        if rank > n:
            weights[rank - 1] = integrated(found[-1], nodes[None] - times[:, None], n, rank)
        if reads is not None and rank not in reads:
            # No allowed f reads these stage values, but extending the pair to a longer problem does.
            weights[rank - 1, :-1] = np.outer(nodes**rank, np.eye(len(nodes))[0])
    gap = np.asarray(method.embedded_weights[0] - found[0, -1])
    gap = np.where(np.abs(gap) < 1e-12, 0.0, gap)
    gaps = [
        integrated(gap, nodes - 1, 1, k + 1) / max(1, comb(method.embedded_order, k)) for k in range(length)
    ]
    return jm.Method(
        nodes,
        weights,
        embedded_weights=weights[:, -1] + np.array(gaps),
        reads=reads,
        order=method.order,
        embedded_order=method.embedded_order,
    )


def fit_higher_ranks(guess, n):
    """Correct the stages above rank `n`, so that `f` may read them. The conditions are linear in them."""
    free = guess.pattern.copy()
    free[:n] = free[:, -2:] = False
    known = (guess.length, guess.reads)

    def changed(step):
        weights = np.array(guess.weights)
        weights[free] += step
        return eqx.tree_at(lambda method: method.weights, guess, weights)

    def conditions(method):
        both = ((method, guess.order), (method.embedded(), guess.embedded_order))
        return np.concatenate([jm.analysis.residuals(m, known[0], order, known[1]) for m, order in both])

    def next_order(method):
        return jm.analysis.residuals(method, known[0], guess.order + 1, known[1])

    def slopes(function):
        units = np.eye(free.sum())
        return np.array([function(changed(unit)) - function(changed(-unit)) for unit in units]).T / 2

    exact, later = slopes(conditions), slopes(next_order)
    _, sizes, directions = np.linalg.svd(exact)
    spare = directions[(sizes > 1e-10).sum() :].T
    step = -np.linalg.lstsq(exact, conditions(guess), rcond=1e-12)[0]
    # The freedom that is left goes to the next order's errors, as far as small changes can reduce them.
    matrix = np.vstack([later @ spare, 1e-2 * np.eye(spare.shape[1])])
    target = np.append(next_order(changed(step)), np.zeros(spare.shape[1]))
    step -= spare @ np.linalg.lstsq(matrix, target)[0]
    return changed(step - np.linalg.lstsq(exact, conditions(changed(step)), rcond=1e-12)[0])


def finish(method, recipe, name):
    """The pair at its full length, labelled with the orders that the analysis finds."""
    length = recipe.length or method.length
    full = lengthen(method, length, recipe.reads or method.reads)
    if full.reads != method.reads:
        full = fit_higher_ranks(full, method.length)
    result = full.weights[:, -1]
    return jm.Method(
        full.nodes,
        full.weights,
        embedded_weights=result + recipe.caution * (full.embedded_weights - result),
        reads=full.reads,
        order=jm.analysis.order(full, length, full.reads, tol=1e-12),
        embedded_order=jm.analysis.order(full.embedded(), length, full.reads, tol=1e-12),
        name=name,
    )


def confirmed(found):
    if not found.success:
        raise SystemExit(found.message)
    return found


def drop_negligible(method):
    """Make structural zeros of the weights that the conditions force to vanish, so that they cost nothing."""
    arrays = [
        np.where(np.abs(array) < 1e-8, 0.0, array) for array in (method.weights, method.embedded_weights)
    ]
    if np.array_equal(arrays[0] != 0, method.weights != 0):
        return method
    sparse = jm.Method(method.nodes, arrays[0], embedded_weights=arrays[1], reads=method.reads)
    orders = {"order": method.order, "embedded_order": method.embedded_order}
    return confirmed(jm.design.optimize(sparse, WeightSize(), steps=1, **orders)).method


def find(recipe):
    options = {"objective": recipe.objective, "restarts": recipe.restarts, "steps": recipe.steps}
    return drop_negligible(confirmed(jm.design.search(recipe.space, batch=1, **options)).method)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", nargs="*", choices=[*SHIPPED], metavar="NAME")
    parser.add_argument("--output", type=Path, default=Path("figures"))
    options = parser.parse_args()
    recipes = QUICK if options.full is None else {name: SHIPPED[name] for name in options.full or SHIPPED}
    for name, recipe in recipes.items():
        started = time.process_time()
        found = find(recipe)
        method = finish(found, recipe, name)
        error = jm.analysis.principal_error_norm(found, found.length, found.reads)
        print(
            f"{name}: order {method.order}({method.embedded_order}) in {method.stages - 1} evaluations, "
            f"error norm {error:.2e}, blindness {jm.analysis.blindness(method):.0f}, "
            f"largest weight {np.abs(method.weights).max():.2f}, "
            f"{time.process_time() - started:.0f} s of CPU\n  nodes {np.round(method.nodes, 4)}"
        )
        if options.full is not None:
            options.output.mkdir(parents=True, exist_ok=True)
            jm.save(method, options.output / f"{name.lower()}.json")


if __name__ == "__main__":
    main()
