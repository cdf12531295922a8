"""Time at equal achieved error: sweep each solver's tolerance, and read off the time at given errors."""

import time
from dataclasses import dataclass, field
from functools import partial

import contestants
import jax
import jax.numpy as jnp
import numpy as np
import problems
from timing import best_times, compile_timed

ERRORS = (1e-4, 1e-6, 1e-9)


@dataclass
class Sweep:
    """One solver on one task, from loose to tight tolerances."""

    run: object
    compile_time: float = np.nan
    tolerances: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    evaluations: list = field(default_factory=list)
    times: list = field(default_factory=list)

    def fill(self, exact, spacing, patience):
        """Go on until the error is well below the last target, or one run takes over `patience` seconds."""
        for tolerance in 10 ** -np.arange(2, 14.1, spacing):
            tolerance = jnp.asarray(tolerance)
            # Some solvers compile for each tolerance, so the run that counts is the second.
            for _ in range(1 + np.isnan(self.compile_time)):
                start = time.perf_counter()
                found, evaluations = jax.block_until_ready(self.run(tolerance))
            self.times.append(time.perf_counter() - start)
            self.tolerances.append(tolerance)
            self.errors.append(np.nan_to_num(problems.error(found, exact), nan=np.inf))
            self.evaluations.append(float(np.mean(evaluations)))
            if self.times[-1] > patience or max(self.errors[-2:]) < ERRORS[-1] / 3:
                break

    def at(self, error, costs):
        """The cost from which on the error stays below `error`. Lucky runs before it do not count."""
        errors = np.array(self.errors)
        reached = np.flatnonzero(errors <= error)
        if not len(reached):
            return np.inf
        # A run that fails at a tolerance beyond the last good one says nothing about this error.
        above = np.flatnonzero(errors[: reached[-1]] > error)
        if not len(above):
            return float(costs[0])
        i = above[-1]
        share = np.log(errors[i] / error) / np.log(errors[i] / errors[i + 1]) if np.isfinite(errors[i]) else 1
        return float(costs[i] ** (1 - share) * costs[i + 1] ** share)


def forward_task(problem, solve):
    return solve, (problem.y0, problem.args)


def ensemble_task(problem, solve):
    return jax.vmap(solve, (0, None, None)), (
        jax.vmap(problems.orbit)(jnp.linspace(0.1, 0.6, 1024)),
        problem.args,
    )


def gradient_task(problem, solve):
    """The gradient in `y0` and `args`. It is judged by the error of the state, as in the other suites."""

    def loss(y0, args, tolerance):
        found, evaluations = solve(y0, args, tolerance)
        return jnp.sum(jnp.sin(found)), (found, evaluations)

    def run(y0, args, tolerance):
        return jax.grad(loss, (0, 1), has_aux=True)(y0, args, tolerance)[::-1]

    return run, (problem.y0, problem.args)


def measure(problem, task, quick):
    """A finished `Sweep` for each contestant."""
    solvers = {"jaxmork": contestants.ours(problem), **contestants.peers(problem, quick)}
    sweeps = {}
    for name, solve in solvers.items():
        function, inputs = task(problem, solve)
        compiled, seconds = compile_timed(function, *inputs, jnp.asarray(1e-3))
        run = partial(compiled, *inputs)
        sweeps[name] = Sweep(
            (lambda tolerance, run=run: jax.block_until_ready(run(tolerance))[0])
            if task is gradient_task
            else run,
            seconds,
        )
    for name, solve in contestants.CONTEXT.items() if task is forward_task and not quick else ():
        if (solve := solve(problem)) is not None:
            sweeps[name] = Sweep(partial(solve, problem.y0, problem.args))
    exact = np.asarray(jax.vmap(problems.flat)(inputs[0])) if task is ensemble_task else problem.reference
    # SciPy leaves BLAS threads spinning, which would slow whatever ran next, so the others are timed apart.
    for apart in (False, True):
        group = [sweep for name, sweep in sweeps.items() if (name in contestants.CONTEXT) == apart]
        costly = quick or apart or task is ensemble_task or np.size(exact) > 100
        for sweep in group:
            sweep.fill(exact, 1 if costly else 0.5, patience=0.5 if apart else 1.0)
        runs = [(sweep, i) for sweep in group for i, seconds in enumerate(sweep.times) if seconds < 0.05]
        calls = [partial(sweep.run, sweep.tolerances[i]) for sweep, i in runs]
        for (sweep, i), seconds in zip(runs, best_times(calls, 0.002 if quick else 0.015), strict=True):
            sweep.times[i] = min(sweep.times[i], seconds)
    return sweeps
