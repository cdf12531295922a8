"""`optimize`: an Optax optimiser that moves along the set where the order conditions hold."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from tqdm.auto import tqdm

from ..analysis.arguments import known
from ..tableau.infinite import AnyMethod, InfiniteMethod
from ..tableau.method import Method, positive_int
from .chart import Chart, chart_around
from .objectives import MethodFunction, as_objective
from .projection import POLISHED, Vector, largest, project, tangent_projector
from .result import Result, conclude
from .space import Space, merge

CHUNK = 25


class State(NamedTuple):
    """What the loop carries. `trust` scales each update, and halves whenever one fails."""

    x: Vector
    residual: Float[Array, ""]
    optimizer: Any
    trust: Float[Array, ""]
    best: Vector
    lowest: Float[Array, ""]


def optimize(
    method: AnyMethod,
    objective: MethodFunction,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 1000,
    space: Space | None = None,
    progress: bool | None = None,
    **fields: Any,
) -> Result:
    """Minimise `objective(method)` while keeping the method's structure and the consistency of its result.

    The optimiser sees the gradient along the order conditions, and after each update a least-squares step
    restores them. The best iterate is polished to rounding. All of it runs in float64, whatever the x64
    setting. An embedded result keeps its order and its size, and a reused last stage stays reusable.

    Args:
        method: Where to start. It need not satisfy the conditions of `space` yet.
        objective: A differentiable function from a `Method` to a real scalar.
        optimizer: Any Optax optimiser, those with a line search included. By default Adam on the normalised
            gradient, with a rate that decays from 0.02.
        steps: The number of updates.
        space: The design space. Its fields may also be given directly, as keywords.
        progress: Whether to show a bar. By default it shows on a terminal.

    Returns:
        The iterate with the lowest objective, and the analysis's verdict on it.
    """
    steps, space, goal = positive_int(steps, "steps"), merge(space, fields), as_objective(objective)
    chart = chart_around(space, _start(method, space))
    optimizer = default_optimizer(steps) if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an Optax optimiser such as optax.adam(0.01), not {optimizer!r}.")

    advance = jax.jit(partial(_advance, make_step(chart, goal, optimizer)))

    @jax.jit
    def polish(x: Vector, damping: Array) -> State:
        fit = project(chart.residuals, x, tolerance=POLISHED, damping=damping, steps=500)
        return begin(fit.x, largest(fit.residuals), optimizer)

    with jax.enable_x64(True):
        state = polish(chart.coordinates(chart.values), 1e-1)
        feasible = bool(state.residual <= _feasible(state.x))
        last, history = _run(advance, state, steps if feasible else 1, progress)
        state = polish(last.best, 1e-6) if feasible else state
        # The loop is compiled already, and its first entry is the objective where it starts.
        _, end = _run(advance, state, 1, progress=False)
    outcome = np.asarray(state.x), float(end["residual"][0]), float(end["objective"][0])
    result = conclude(chart, goal, *outcome, history)
    if result.success and not np.isfinite(last.lowest):
        return replace(result, success=False, message="The objective's gradient is not finite at the start.")
    return result


def _start(method: AnyMethod, space: Space) -> Method:
    if isinstance(method, InfiniteMethod) and space.n is None:
        raise ValueError("An InfiniteMethod has no length to optimise. Pass method.truncate(n), or n=.")
    n = getattr(method, "length", 1) if space.n is None else space.n
    start = known(method, n, "optimize")
    if space.stages not in (None, start.stages):
        raise ValueError(f"stages is {space.stages}, but the method has {start.stages}. Use search instead.")
    return start


def default_optimizer(steps: int) -> optax.GradientTransformation:
    # Normalised, because objectives range from errors of 1e-12 to the steep slopes where eigenvalues meet.
    rate = optax.cosine_decay_schedule(0.02, steps, alpha=1e-3)
    return optax.chain(optax.normalize_by_update_norm(eps=1e-30), optax.adam(rate, b2=0.99))


def _feasible(x: Vector) -> float:
    """The residual up to which an iterate counts as satisfying the conditions."""
    return float(jnp.finfo(x.dtype).eps) ** 0.7


def begin(x: Vector, residual: Array, optimizer: optax.GradientTransformation) -> State:
    return State(x, residual, optimizer.init(x), jnp.ones((), x.dtype), x, jnp.full((), jnp.inf, x.dtype))


def make_step(
    chart: Chart, objective: MethodFunction, optimizer: optax.GradientTransformation
) -> Callable[[State], tuple[State, Array]]:
    """One update, in the precision of its state. It also returns the objective and the largest residual."""
    update = optax.with_extra_args_support(optimizer).update

    def loss(x: Vector) -> Array:
        return objective(chart.method(x))

    @jax.default_matmul_precision("highest")
    def step(state: State) -> tuple[State, Array]:
        x, along, feasible = state.x, tangent_projector(chart.residuals, state.x), _feasible(state.x)

        def land(target: Vector) -> tuple[Vector, Array]:
            ahead = x + state.trust * (along @ (target - x))
            fit = project(chart.residuals, ahead, tolerance=feasible, damping=feasible**0.5, steps=8)
            return fit.x, largest(fit.residuals)

        def merit(target: Vector) -> Array:
            """What a line search sees: the objective where `target` lands, and its slope on the surface."""
            held = jax.lax.stop_gradient(target)
            point, residual = land(held)
            slope = tangent_projector(chart.residuals, point) @ (along @ (target - held))
            return jnp.where(residual <= feasible, loss(point + state.trust * slope), jnp.inf)

        value, gradient = jax.value_and_grad(loss)(x)
        sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        gradient = along @ jnp.where(sound, gradient, 0.0)
        updates, memory = update(gradient, state.optimizer, x, value=value, grad=gradient, value_fn=merit)
        point, residual = land(x + updates)
        landed, record = residual <= feasible, sound & (value < state.lowest)
        best = jnp.where(record, x, state.best)
        new = State(
            x=jnp.where(sound, jnp.where(landed, point, x), best),
            residual=jnp.where(sound & landed, residual, state.residual),
            optimizer=jax.tree.map(lambda new, old: jnp.where(sound, new, old), memory, state.optimizer),
            trust=jnp.minimum(1.0, state.trust * jnp.where(sound & landed, 1.25, 0.5)),
            best=best,
            lowest=jnp.where(record, value, state.lowest),
        )
        return new, jnp.stack([value, state.residual])

    return step


def _advance(step: Callable[[State], tuple[State, Array]], state: State, count: Array) -> tuple[State, Array]:
    def body(k: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, entry = step(carry[0])
        return state, carry[1].at[k].set(entry)

    return jax.lax.fori_loop(0, count, body, (state, jnp.zeros((CHUNK, 2))))


def _run(
    advance: Callable[..., tuple[State, Array]], state: State, steps: int, progress: bool | None
) -> tuple[State, dict[str, np.ndarray]]:
    """The compiled loop, in chunks so that a bar and Ctrl-C need no callback."""
    # Weak types in an optimiser's initial state would compile the loop twice.
    state, log = jax.tree.map(np.asarray, state), []
    hidden = None if progress is None else not progress
    with tqdm(total=steps, desc="optimize", unit="step", disable=hidden) as bar:
        for done in range(0, steps, CHUNK):
            count = min(CHUNK, steps - done)
            state, entries = jax.tree.map(np.asarray, advance(state, count))
            log.append(entries[:count])
            bar.update(count)
            bar.set_postfix(objective=float(state.lowest))
    values, residuals = np.concatenate(log).T
    return state, {"objective": values, "residual": residuals}
