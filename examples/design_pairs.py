"""Find the adaptive pairs that ship in `jaxmork.methods`.

With no arguments this finds a small pair for y''' = f(t, y) in the same way. `--full` finds all the shipped
pairs, or those named after it, and writes them to `--output`.
"""

import argparse
import time
from functools import partial
from math import comb
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmork as jm
from jaxmork.design import Objective, PrincipalError, Space, WeightSize


class Recipe(NamedTuple):
    """`length` and `reads` are the finished pair's. A `trained` one is tuned on problems after the search.

    `caution` multiplies the error estimate. A pair that is far more accurate than its embedded result would
    otherwise deliver errors many digits below the tolerance.
    """

    space: Space
    restarts: int
    objective: Objective = PrincipalError(terms=3)
    length: int | None = None
    reads: range | None = None
    caution: float = 1.0
    trained: bool = False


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


# Stage 1 is only Euler's step. Left free, a search hides its error by moving it ever closer to time 0.
SKIPS_STAGE_1 = np.tri(10, 9, -1, dtype=bool)
SKIPS_STAGE_1[-1, 1] = False
QUICK = {
    "Small5_3": Recipe(
        pair(3, {3}, 4, 5, 3), restarts=4, objective=PrincipalError(), length=4, reads=range(3, 5)
    )
}
SHIPPED = {
    "Jerk8_6": Recipe(pair(3, {3}, 8, 8, 6), restarts=16, length=8, reads=range(3, 9), caution=0.1),
    "Snap9_6": Recipe(pair(4, {4}, 8, 9, 6), restarts=16, length=8, reads=range(4, 9), caution=0.03),
    "TunedRKN8_6": Recipe(pair(2, {2}, 9, 8, 6), restarts=24, length=8, trained=True),
    "TunedMORK6_5": Recipe(
        pair(2, None, 9, 6, 5, row_sums=True, nodes=[0, 0.1, *[None] * 7], structure=SKIPS_STAGE_1),
        restarts=4,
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


def oscillator(t, y, args):
    """A random potential in the plane: quadratic, cubic, quartic, and a smooth well."""
    x, (spring, cubic, quartic, well) = y[0], args
    square = jnp.sum(x**2)
    skew = jnp.array([x[0] ** 2 - x[1] ** 2, -2 * x[0] * x[1]])
    return -spring * x - cubic * skew - quartic * square * x - well * x / (0.3 + square) ** 1.5


def train(method):
    """Minimise the true error over many periods, where drift in energy counts for more than the norm says."""
    random, count = np.random.default_rng(0), 96
    shares = random.dirichlet([0.5, 0.5, 0.5], count)
    spring = shares[:, :1] * random.uniform(0.5, 1.5, (count, 2))
    args = (spring, 0.2 * shares[:, 1] * random.uniform(size=count), shares[:, 1], 1.5 * shares[:, 2])
    across = random.uniform(0.5, 1.0, count)
    y0 = jm.Jet(np.outer(np.ones(count), [1.0, 0.0]), np.outer(across, [0.0, 1.0]))

    def ends(**options):
        sol = jax.vmap(partial(jm.solve, oscillator, (0.0, 40.0), throw=False, **options))(y0, args)
        return jnp.concatenate(list(sol.y), axis=1)

    with jax.enable_x64(True):
        exact = np.asarray(ends(method=jm.methods.Verner8(), rtol=1e-14, atol=1e-14))

    def digits(method):
        errors = [jnp.sum((ends(method=method, steps=steps) - exact) ** 2, axis=1) for steps in (90, 160)]
        return jnp.mean(jnp.log10(jnp.stack(errors))) / 2

    return jm.design.optimize(method, digits, optimizer=optax.lbfgs(), steps=60)


def find(recipe):
    options = {"objective": recipe.objective, "restarts": recipe.restarts, "batch": 1, "steps": 600}
    method = confirmed(jm.design.search(recipe.space, **options)).method
    method = drop_negligible(method)
    return confirmed(train(method)).method if recipe.trained else method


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
            f"error norm {error:.2e}, largest weight {np.abs(method.weights).max():.2f}, "
            f"{time.process_time() - started:.0f} s of CPU\n  nodes {np.round(method.nodes, 4)}"
        )
        if options.full is not None:
            options.output.mkdir(parents=True, exist_ok=True)
            jm.save(method, options.output / f"{name.lower()}.json")


if __name__ == "__main__":
    main()
