"""`search`: least squares on the order conditions, from many random starts."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from tqdm.auto import tqdm

from ..tableau.formulas import taylor_weights
from ..tableau.method import Method, positive_int
from .chart import Chart, chart_around
from .objectives import MethodFunction, Objective, as_objective, norm, norm_terms, steering
from .projection import POLISHED, Fit, Residuals, Vector, largest, project
from .result import Result, conclude
from .space import Space, merge, pattern_of

# In each phase of a restart, the weight of the objective beside the conditions, relative to its first value.
PULLS = (1.0, 0.3, 0.1, 1e-2, 1e-3, 1e-4, 0.0)
SOLVED = 1e-12
NODE_UNIT = 2.0**-5


def search(
    space: Space | None = None,
    *,
    objective: MethodFunction | None = None,
    seed: int = 0,
    restarts: int = 128,
    batch: int = 4,
    steps: int = 300,
    progress: bool | None = None,
    **fields: Any,
) -> Result:
    """Find a method from nothing: `search(n=4, reads={4}, stages=5, order=8)`.

    Each restart draws a random method and solves the order conditions by Levenberg-Marquardt steps, in
    float64 whatever the x64 setting.

    Args:
        space: The design space. Its fields may also be given directly, as keywords.
        objective: Without one, the search stops at the first batch that holds a solution, and returns the
            one with the smallest weights. With one, every restart runs and the lowest value wins. Terms
            that are norms (errors, residuals, the size of the weights) are also minimised on the way.
        seed: Restart `k` starts from a method that depends only on `seed` and `k`.
        restarts: The most restarts to run.
        batch: How many restarts run side by side, under `vmap`.
        steps: The most least-squares steps in a restart; up to twice as many with an objective.
        progress: Whether to show a bar. By default it shows on a terminal.

    Returns:
        The best method. If no restart met the conditions, `success` is false and the method is the one with
        the smallest residual.
    """
    for name, count in {"restarts": restarts, "batch": batch, "steps": steps}.items():
        positive_int(count, name)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be an integer from 0 up, but it is {seed!r}.")
    chart = _blank_chart(merge(space, fields))
    goal = None if objective is None else as_objective(objective)
    run = jax.jit(jax.vmap(partial(_descend, chart, goal, steps)))
    width, batches = min(batch, restarts), []
    hidden = None if progress is None else not progress
    with tqdm(total=restarts, desc="search", unit="restart", disable=hidden) as bar:
        for first in range(0, restarts, width):
            starts = [_random_start(chart, np.random.default_rng([seed, first + k])) for k in range(width)]
            with jax.enable_x64(True):
                batches.append([np.asarray(part)[: restarts - first] for part in run(np.stack(starts))])
            xs, residuals, scores = map(np.concatenate, zip(*batches, strict=True))
            bar.update(len(xs) - first)
            bar.set_postfix(residual=residuals.min())
            if goal is None and residuals.min() <= SOLVED:
                break
    best = np.lexsort((scores, np.maximum(residuals, SOLVED)))[0]
    history = {"residual": residuals} | ({} if goal is None else {"objective": scores})
    x, residual, value = xs[best], float(residuals[best]), None if goal is None else float(scores[best])
    if residual <= SOLVED and (chart.places.get("embedded_weights", np.array(-1)) >= 0).any():
        x, residual, value = _with_smallest_estimate(chart, goal, x) or (x, residual, value)
    return conclude(chart, x, residual, value, history)


def _with_smallest_estimate(
    chart: Chart, goal: Objective | None, x: np.ndarray
) -> tuple[np.ndarray, float, float | None] | None:
    """Bring the embedded row as near the result as its conditions allow, unless the objective suffers.

    What a restart leaves in the other directions would make the estimate larger at some ranks than others.
    """

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.asarray(chart.required.residuals(chart.method(x)))

    places = chart.places["embedded_weights"]
    free, tidy = places[places >= 0], x.copy()
    tidy[free] = np.asarray(chart.method(x).weights)[:, -1][places >= 0]
    # The conditions are linear in this row, so differences give their matrix.
    matrix = np.array([residuals(tidy + unit) - residuals(tidy) for unit in np.eye(x.size)[free]]).T
    for _ in range(2):
        tidy[free] -= np.linalg.lstsq(matrix, residuals(tidy), rcond=1e-11)[0]
    with jax.enable_x64(True):
        before, after = (None if goal is None else float(goal(chart.method(point))) for point in (x, tidy))
    residual = float(np.abs(residuals(tidy)).max())
    return (tidy, residual, after) if residual <= 1e-13 and (after or 0) <= (before or 0) else None


def _blank_chart(space: Space) -> Chart:
    if space.n is None or space.stages is None:
        raise ValueError("search needs n=, the order of the problems, and stages=.")
    pattern = pattern_of("explicit" if space.structure is None else space.structure, space.n, space.stages)
    blank = Method(np.zeros(space.stages), np.zeros(pattern.shape), pattern=pattern)
    return chart_around(space, blank, blank=True)


def _random_start(chart: Chart, random: np.random.Generator) -> Float[np.ndarray, " unknowns"]:
    """A method of consistency 1 at every stage, with rising nodes and positive weights."""
    # From uniform draws to almost even spacing, which is where most accurate methods have their nodes.
    gaps = random.dirichlet(np.full(len(chart.node_places) + 1, 30 ** random.uniform()))
    low, high = chart.node_range
    nodes = chart.values["nodes"].copy()
    nodes[chart.places["nodes"] >= 0] = low + (high - low) * np.cumsum(gaps)[:-1]
    times, pattern = np.append(nodes, 1.0), chart.patterns["weights"]
    shares = random.uniform(0.05, 1.0, pattern.shape) * pattern
    ranks = np.arange(1, len(pattern) + 1)[:, None, None]
    weights = times[None, :, None] ** ranks * shares / np.maximum(shares.sum(axis=2, keepdims=True), 1e-9)
    return chart.coordinates(
        {
            "nodes": nodes,
            "weights": weights,
            "secondary_weights": taylor_weights(times, len(pattern)),
            "embedded_weights": weights[:, -1],
        }
    )


def _solve(chart: Chart, function: Residuals, x: Vector, damping: ArrayLike, steps: ArrayLike) -> Fit:
    """Least squares in which the weights adapt first. Nodes that move as freely collide, and then stall."""
    units = np.ones(x.size)
    units[chart.node_places] = NODE_UNIT
    fit = project(lambda u: function(u * units), x / units, tolerance=POLISHED, damping=damping, steps=steps)
    return fit._replace(x=fit.x * units)


def _descend(chart: Chart, goal: Objective | None, steps: int, x: Vector) -> tuple[Vector, Array, Array]:
    """One restart: its end, the largest residual there, and a score that ranks the solutions."""
    if goal is not None and norm_terms(goal):
        fit = _steer(chart, goal, steps, x)
    else:
        fit = _solve(chart, chart.residuals, x, 1.0, steps)
    x, residual = fit.x, largest(fit.residuals)
    return x, residual, jnp.sum(x**2) if goal is None else goal(chart.method(x))


def _steer(chart: Chart, goal: Objective, steps: int, x: Vector) -> Fit:
    """A penalty method: least squares on the conditions and the objective, with ever less of the latter."""
    unit = norm(steering(goal, chart.method(x))(chart.method(x))) + 1e-100

    def phase(carry: tuple[Vector, Array], pull: Array) -> tuple[tuple[Vector, Array], Fit]:
        x, damping = carry
        extra = steering(goal, chart.method(x))

        def function(x: Vector) -> Array:
            return jnp.concatenate([chart.residuals(x), pull / unit * extra(chart.method(x))])

        budget = jnp.where(pull > 0, steps // (len(PULLS) - 1), steps)
        fit = _solve(chart, function, x, damping, budget)
        return (fit.x, jnp.minimum(fit.damping, pull / 10)), fit

    _, fits = jax.lax.scan(phase, (x, jnp.ones(())), jnp.array(PULLS))
    return jax.tree.map(lambda phases: phases[-1], fits)
