"""One restart of `search`: least squares in phases, which weigh the guides and the objective differently."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .chart import Chart
from .guides import guide_residuals
from .objectives import Objective, norm_terms, steering
from .projection import POLISHED, Fit, Residuals, Vector, largest, project

SOLVED = 1e-12
NODE_UNIT = 2.0**-5

# The weight of the objective beside the conditions, relative to its first value, in each phase. Pulling hard
# from a random start finds other valleys than pulling gently from a solution does.
FROM_THE_START = (1.0, 0.3, 0.1, 1e-2, 1e-3, 1e-4)
FROM_A_SOLUTION = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)


class Phases(NamedTuple):
    """For each phase: the weights of the objective, the guides and the bound on blindness; and its steps."""

    pull: Float[np.ndarray, " phases"]
    guidance: Float[np.ndarray, " phases"]
    sight: Float[np.ndarray, " phases"]
    steps: Int[np.ndarray, " phases"]

    @classmethod
    def of(cls, pulls: tuple[float, ...], steps: int) -> "Phases":
        """The pulls, then three phases without the objective, the last of them also without the guides."""
        pull = np.array([*pulls, 0.0, 0.0, 0.0])
        shares = np.array([1 / len(pulls)] * len(pulls) + [1 / 6] * 3 if pulls else [0.5, 0.25, 0.25])
        number = np.arange(len(pull))
        # The bound waits until the estimate has taken shape: at first it would only lock random signs.
        sight = (number > 0) & (pull <= 1e-2)
        return cls(pull, 1.0 * (number < number[-1]), 1.0 * sight, np.ceil(steps * shares).astype(int))


class Ends(NamedTuple):
    """Where a batch of restarts ended, the largest residual there, and a score that ranks solutions."""

    x: Float[np.ndarray, "batch unknowns"]
    residual: Float[np.ndarray, " batch"]
    score: Float[np.ndarray, " batch"]


def ranking(residuals: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Along the last axis: the solutions by their scores, then the others by their residuals."""
    return np.lexsort((scores, np.maximum(residuals, SOLVED)))


def _solve(chart: Chart, function: Residuals, x: Vector, damping: ArrayLike, steps: ArrayLike) -> Fit:
    """Least squares in which the weights adapt first. Nodes that move as freely collide, and then stall."""
    units = np.ones(x.size)
    units[chart.node_places] = NODE_UNIT
    fit = project(lambda u: function(u * units), x / units, tolerance=POLISHED, damping=damping, steps=steps)
    return fit._replace(x=fit.x * units)


def _descend(
    chart: Chart, goal: Objective | None, phases: Phases, x: Vector, held: Bool[Array, "kinds n s"]
) -> tuple[Vector, Array]:
    """The end of the last phase, and its largest residual."""
    unit = None if goal is None else steering(goal, chart.method(x))[1]

    def run(carry: tuple[Vector, Array], phase: Phases) -> tuple[tuple[Vector, Array], Array]:
        x, damping = carry
        extra = None if goal is None else steering(goal, chart.method(x))[0]

        def function(x: Vector) -> Array:
            method = chart.method(x)
            guides = phase.guidance * jnp.where(held, guide_residuals(method), 0.0).ravel()
            pulled = [] if extra is None else [phase.pull / unit * extra(method)]
            return jnp.concatenate([chart.residuals(x, phase.sight), guides, *pulled])

        fit = _solve(chart, function, x, damping, phase.steps)
        ceiling = jnp.where(phase.pull > 0, phase.pull / 10, 1e-2)
        return (fit.x, jnp.minimum(fit.damping, ceiling)), largest(fit.residuals)

    damping = jnp.where(phases.pull[0] > 0, phases.pull[0], 1.0)
    (x, _), residuals = jax.lax.scan(run, (x, damping), phases)
    return x, residuals[-1]


def runner(chart: Chart, goal: Objective | None, steps: int) -> Callable[[np.ndarray, np.ndarray], Ends]:
    """A function that runs a batch of restarts, from their starts and their guides."""
    plain, steered = (
        jax.jit(jax.vmap(partial(_descend, chart, pulled), in_axes=(None, 0, 0))) for pulled in (None, goal)
    )
    score = jax.jit(jax.vmap(lambda x: jnp.sum(x**2) if goal is None else goal(chart.method(x))))

    def run(starts: np.ndarray, held: np.ndarray) -> Ends:
        with jax.enable_x64(True):
            found = [plain(Phases.of((), steps), starts, held)]
            if goal is not None and norm_terms(goal):
                routes = ((FROM_THE_START, starts), (FROM_A_SOLUTION, np.asarray(found[0][0])))
                found += [steered(Phases.of(pulls, steps), x, held) for pulls, x in routes]
            columns = zip(*((x, residual, score(x)) for x, residual in found), strict=True)
            x, residuals, scores = (np.stack(column, axis=1) for column in columns)
        winners = np.arange(len(x)), ranking(residuals, scores)[:, 0]
        return Ends(x[winners], residuals[winners], scores[winners])

    return run
