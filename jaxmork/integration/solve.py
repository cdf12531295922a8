"""The entry point."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree, ScalarLike

from ..stepping.compilation import freeze, freeze_method, freeze_solver, freeze_state
from ..stepping.implicit.solvers import StageSolver
from ..tableau.arrays import positive_int
from ..tableau.infinite import AnyMethod
from ..tracing.derivatives import spoil
from ..tracing.tracers import is_traced
from .choice import is_very_tight
from .compiled import compiled_solve
from .events import Event
from .request import Numbers, Settings, as_events, as_times, check_resolution, split_steps
from .solution import Solution
from .status import SolveError, Status, describe, failed, raise_when_run

_BAD_INPUT = (
    Status.BAD_TOLERANCE,
    Status.BAD_SPAN,
    Status.BAD_MESH,
    Status.BAD_SAVE_TIMES,
    Status.BAD_STEP_SIZE,
)


def solve(
    f: Callable[[Array, PyTree, PyTree], PyTree],
    t_span: tuple[ScalarLike, ScalarLike],
    y0: PyTree,
    args: PyTree = None,
    *,
    method: AnyMethod | Literal["auto", "stiff"] = "auto",
    steps: int | Float[ArrayLike, " points"] | None = None,
    rtol: ScalarLike | None = None,
    atol: PyTree = None,
    ts: Float[ArrayLike, " times"] | Literal["steps"] | None = None,
    dense: bool = False,
    events: Event | Sequence[Event] | None = None,
    jumps: Float[ArrayLike, " jumps"] | None = None,
    first_step: ScalarLike | None = None,
    max_step: ScalarLike | None = None,
    max_steps: int | None = None,
    stage_solver: StageSolver | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """Solve an initial value problem of any order.

    The call compiles itself once for each problem shape, and composes with `jit`, `vmap`, `grad`, `jvp`,
    `hessian` and `shard_map`. The dtype of `y0` decides the precision.

    Args:
        f: `f(t, y, args)` returns the state's tree with each `Jet` replaced by its next derivative.
        t_span: `(t0, t1)`. Time may run backwards, and the span may be empty.
        y0: Any PyTree. Each `Jet` in it is a variable of that order; any other array is of order 1.
        args: Passed to `f` and to event conditions. Arrays and floats in it are traced; the rest is static.
        method: A method; or `"auto"` to choose one for a non-stiff problem, `"stiff"` for a stiff one.
        steps: `None` adapts. An int takes that many equal steps. An array is the mesh from `t0` to `t1`.
        rtol: The relative tolerance of each adaptive step. By default 1e-8 in float64 and 1e-5 in float32.
        atol: The absolute tolerance: a number, or a tree prefix of `y0`. By default `rtol / 10`.
        ts: Times to save at, sorted from `t0` to `t1`; or `"steps"` for `t0` and the end of every step.
        dense: Keep every step's polynomial, so that the solution can be called at any time.
        events: An `Event`, or several.
        jumps: Times at which `f` is discontinuous. No step crosses one, and no stage sees its other side.
        first_step: The size of the first adaptive step. By default it is guessed.
        max_step: The largest size of an adaptive step.
        max_steps: The most adaptive steps to attempt; by default ten million, which costs nothing. With
            `dense` or `ts="steps"` it is also the room for storing them. The default room then grows as
            needed, except under `jit`, `grad` or `vmap`, where it is 4,096 steps, or fewer for a large state.
        stage_solver: `Picard` or `Newton`, for implicit blocks. The default suits the method.
        throw: Raise if the solve fails, also under `jit`. If `False`, a failure shows in `status`, what was
            not reached is NaN, and no host callback is compiled.
        progress: Show a progress bar.

    Returns:
        A `Solution`.

    Raises:
        SolveError: The solve failed, and `throw` is true.
        ValueError: An argument is malformed.
    """
    if isinstance(method, str) and method not in ("auto", "stiff"):
        raise ValueError(
            f'method must be "auto", "stiff" or a method such as jm.methods.Tsit5(), not "{method}".'
        )
    if not callable(f):
        raise TypeError(f"f must be a function f(t, y, args), but it is {f!r}.")
    if not hasattr(t_span, "__len__") or len(t_span) != 2:
        raise ValueError(
            f"t_span must be a pair (t0, t1), but it is {t_span!r}. Times to save at belong in ts."
        )
    check_resolution(t_span, y0)
    count, mesh = split_steps(steps)
    if steps is not None and (first_step is not None or max_step is not None):
        raise ValueError(
            "first_step and max_step control adaptive steps. Leave them out, or leave out steps."
        )
    saves_steps = isinstance(ts, str) and ts == "steps"
    if max_steps is not None:
        max_steps = min(positive_int(max_steps, "max_steps"), 2**31 - 1)
    stores = steps is None and (saves_steps or dense)
    very_tight = isinstance(method, str) and method == "auto" and steps is None and is_very_tight(rtol)
    settings = Settings(
        count, max_steps if stores else None, saves_steps, bool(dense), bool(progress), very_tight
    )
    jumps = as_times(
        jumps if jumps is None or isinstance(jumps, Sequence) or np.ndim(jumps) else [jumps], "jumps"
    )
    numbers = Numbers(
        t0=t_span[0],
        t1=t_span[1],
        mesh=mesh,
        ts=None if saves_steps else as_times(ts, 'ts, unless it is "steps",'),
        jumps=jumps if jumps is not None and len(jumps) else None,
        rtol=rtol,
        atol=atol,
        first_step=first_step,
        max_step=max_step,
        max_steps=None,
    )
    frozen = (
        freeze(f, floats=False),
        freeze_state(y0),
        freeze(args),
        freeze_method(method),
        freeze_solver(stage_solver),
        freeze(as_events(events), floats=False),
        freeze_state(numbers)._replace(max_steps=None if stores else max_steps),
    )
    solution = compiled_solve(frozen, settings)
    if stores and not is_traced(solution):
        solution = _with_room(frozen, settings, solution, grow=max_steps is None)
    return _raising(solution) if throw else solution


def _with_room(frozen: PyTree, settings: Settings, solution: Solution, grow: bool) -> Solution:
    """Outside JAX's transformations shapes may depend on values: add room for steps, or drop it."""
    while grow and solution.status == Status.MAX_STEPS:
        room = int(solution.stats["num_steps"])
        bytes_used = sum(x.nbytes for x in jax.tree.leaves(solution))
        if room != (settings.capacity or room) or 8 * bytes_used > 2**31 or 8 * room > 10**7:
            break
        settings = settings._replace(capacity=8 * room)
        solution = compiled_solve(frozen, settings)
    if not settings.saves_steps:
        return solution
    used = int(np.isfinite(np.asarray(solution.ts)).sum())
    ts, ys = jax.tree.map(lambda x: jax.device_put(np.asarray(x)[:used]), (solution.ts, solution.ys))
    return dataclasses.replace(solution, ts=ts, ys=ys)


def _raising(solution: Solution) -> Solution:
    if is_traced(solution.status):
        return _raising_when_run(solution)
    status = Status(int(solution.status))
    if status in _BAD_INPUT:
        raise ValueError(status.message)
    if status > Status.EVENT:
        raise SolveError(describe(status, jax.lax.stop_gradient(solution.t)))
    return solution


@jax.jit
def _raising_when_run(solution: Solution) -> Solution:
    """Make every output, and every derivative of one, wait for the check, so that XLA cannot drop it."""
    bad = failed(raise_when_run(solution.status, solution.t))

    def tie(x: Any) -> Any:
        return spoil(x, bad) if jnp.issubdtype(x.dtype, jnp.inexact) else jnp.where(bad, jnp.zeros_like(x), x)

    return jax.tree.map(tie, solution)
