"""`search`: least squares on the order conditions, from many random starts."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from ..tableau.formulas import taylor_weights
from ..tableau.method import Method, positive_int
from .chart import Chart, chart_around
from .guides import WEIGHT, guide
from .objectives import MethodFunction, Objective, as_objective
from .phases import SOLVED, ranking, runner
from .result import Result, conclude
from .space import Space, merge, pattern_of

JUDGED = 16
"""How many of the best solutions the analysis is shown, until it confirms one."""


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
    float64 whatever the x64 setting. Three restarts in four are guided by simplifying assumptions at first.

    Args:
        space: The design space. Its fields may also be given directly, as keywords.
        objective: Without one, the search stops at the first batch that holds a solution, and returns the
            one with the smallest weights. With one, every restart runs and the lowest value wins. Terms
            that are norms (errors, residuals, the size of the weights) are also minimised on the way.
            A restart keeps the solution that it finds without the objective, unless it finds a better.
        seed: Restart `k` starts from a method that depends only on `seed` and `k`.
        restarts: The most restarts to run.
        batch: How many restarts run side by side, under `vmap`.
        steps: The most least-squares steps in a restart; up to four times as many with an objective.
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
    run, width, batches = runner(chart, goal, steps), min(batch, restarts), []
    hidden = None if progress is None else not progress
    with tqdm(total=restarts, desc="search", unit="restart", disable=hidden) as bar:
        for first in range(0, restarts, width):
            numbers = range(first, first + width)
            starts = np.stack([_random_start(chart, seed, k) for k in numbers])
            ends = run(starts, np.stack([guide(chart, k) for k in numbers]))
            batches.append([part[: restarts - first] for part in ends])
            xs, residuals, scores = map(np.concatenate, zip(*batches, strict=True))
            bar.update(len(xs) - first)
            bar.set_postfix(residual=residuals.min())
            if goal is None and residuals.min() <= SOLVED:
                break
    history = {"residual": residuals} | ({} if goal is None else {"objective": scores})
    ranked = ranking(residuals, scores)
    solutions = ranked[residuals[ranked] <= SOLVED][:JUDGED]
    results = (
        _concluded(chart, goal, xs[k], residuals[k], scores[k], history) for k in (ranked[0], *solutions[1:])
    )
    best = next(results)
    return best if best.success else next((result for result in results if result.success), best)


def _concluded(
    chart: Chart,
    goal: Objective | None,
    x: np.ndarray,
    residual: float,
    score: float,
    history: dict[str, np.ndarray],
) -> Result:
    outcome = x, float(residual), None if goal is None else float(score)
    if residual <= SOLVED and (chart.places.get("embedded_weights", np.array(-1)) >= 0).any():
        outcome = _with_smallest_estimate(chart, goal, x) or outcome
    return conclude(chart, goal, *outcome, history)


def _with_smallest_estimate(
    chart: Chart, goal: Objective | None, x: np.ndarray
) -> tuple[np.ndarray, float, float | None] | None:
    """Bring the embedded row as near the result as its conditions allow, unless the objective suffers.

    What a restart leaves in the other directions would make the estimate larger at some ranks than others.
    """

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.asarray(chart.required.estimate_residuals(chart.method(x)))

    places = chart.places["embedded_weights"]
    free, tidy = places[places >= 0], x.copy()
    tidy[free] = np.asarray(chart.method(x).weights)[:, -1][places >= 0]
    # The conditions are linear in this row, so differences give their matrix.
    matrix = np.array([residuals(tidy + unit) - residuals(tidy) for unit in np.eye(x.size)[free]]).T
    for _ in range(2):
        tidy[free] -= np.linalg.lstsq(matrix, residuals(tidy), rcond=1e-11)[0]
    with jax.enable_x64(True):
        before, after = (None if goal is None else float(goal(chart.method(point))) for point in (x, tidy))
        residual = float(np.abs(chart.required.residuals(chart.method(tidy))).max())
    return (tidy, residual, after) if residual <= 1e-13 and (after or 0) <= (before or 0) else None


def _blank_chart(space: Space) -> Chart:
    if space.n is None or space.stages is None:
        raise ValueError("search needs n=, the order of the problems, and stages=.")
    pattern = pattern_of("explicit" if space.structure is None else space.structure, space.n, space.stages)
    blank = Method(np.zeros(space.stages), np.zeros(pattern.shape), pattern=pattern)
    return chart_around(space, blank, blank=True)


def _quadrature(chart: Chart, nodes: Float[np.ndarray, " s"], restart: int) -> Float[np.ndarray, " s"]:
    """Result weights with the signs that the nodes call for: a restart seldom takes one through zero."""
    used = chart.patterns["weights"][0, -1] & ~guide(chart, restart)[WEIGHT, 0]
    degrees = np.arange(max(chart.required.consistency[0], 1))
    return np.linalg.lstsq(used * nodes ** degrees[:, None], 1 / (degrees + 1), rcond=1e-6)[0]


def _random_start(chart: Chart, seed: int, restart: int) -> Float[np.ndarray, " unknowns"]:
    """A method of consistency 1 at every stage, mostly with positive weights and rising nodes."""
    random = np.random.default_rng([seed, restart])
    # From uniform draws to almost even spacing, which is where most accurate methods have their nodes.
    gaps = random.dirichlet(np.full(len(chart.node_places) + 1, 30 ** random.uniform()))
    low, high = chart.node_range
    nodes = chart.values["nodes"].copy()
    rising = low + (high - low) * np.cumsum(gaps)[:-1]
    # Nodes seldom pass each other, and a symplectic method of high order has to step backwards.
    shuffled = restart % 32 >= 24
    nodes[chart.places["nodes"] >= 0] = random.permutation(rising) if shuffled else rising
    times, pattern = np.append(nodes, 1.0), chart.patterns["weights"]
    shares = random.uniform(0.05, 1.0, pattern.shape) * pattern
    ranks = np.arange(1, len(pattern) + 1)[:, None, None]
    weights = times[None, :, None] ** ranks * shares / np.maximum(shares.sum(axis=2, keepdims=True), 1e-9)
    if restart % 32 >= 16:
        weights[0, -1] = _quadrature(chart, nodes, restart)
    return chart.coordinates(
        {
            "nodes": nodes,
            "weights": weights,
            "secondary_weights": taylor_weights(times, len(pattern)),
            "embedded_weights": weights[:, -1],
        }
    )
