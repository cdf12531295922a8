"""Events that change the state: a dosed population beside diffrax, and the cost of many hits."""

import sys
from functools import partial
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from problems import flat
from timing import best_times, compile_timed, table
from work_precision import ERRORS, Sweep

import jaxmork as jm

sys.path.append(str(Path(__file__).parent.parent))
import population


def ours(p, subject, tolerance):
    return population.levels(p, subject, rtol=tolerance, atol=tolerance, throw=False)


def restarted(solver, p, subject, tolerance):
    """diffrax from each dose to the next. Few `max_steps` keep its checkpoints cheap."""
    starts = jnp.minimum(subject["times"], population.DAYS)

    def interval(y, entry):
        start, end, amount, sample = entry
        sol = diffrax.diffeqsolve(
            diffrax.ODETerm(population.kinetics),
            solver,
            start,
            end,
            None,
            y.at[0].add(amount),
            p,
            saveat=diffrax.SaveAt(ts=sample[None], t1=True),
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            max_steps=256,
            throw=False,
        )
        return sol.ys[1], sol.ys[0, 1]

    entries = starts, jnp.append(starts[1:], population.DAYS), subject["amounts"], subject["samples"]
    return jax.lax.scan(interval, jnp.zeros(2), entries)[1]


def training_step(levels, p, subjects, tolerance):
    """The loss and its gradient, which is all that a step of the optimiser costs."""

    def loss(p):
        return jnp.mean((jax.vmap(levels, (None, 0, None))(p, subjects, tolerance) - 0.5) ** 2)

    return flat(jax.value_and_grad(loss)(p)), 0


def dosing(quick):
    inputs = jax.tree.map(jnp.asarray, (population.TRUTH, population.make_subjects(4 if quick else 200)))
    peers = [diffrax.Tsit5(), diffrax.Dopri8(), diffrax.Dopri5()][: 1 if quick else None]
    solvers = {"jaxmork": ours, **{type(s).__name__: partial(restarted, s) for s in peers}}
    sweeps = {}
    for name, levels in solvers.items():
        compiled, seconds = compile_timed(partial(training_step, levels), *inputs, jnp.asarray(1e-3))
        sweeps[name] = Sweep(partial(compiled, *inputs), seconds)
    exact = np.asarray(sweeps["Tsit5" if quick else "Dopri8"].run(jnp.asarray(1e-13))[0])
    for sweep in sweeps.values():
        sweep.fill(exact, 1, patience=1.0)
        calls = [partial(sweep.run, tolerance) for tolerance in sweep.tolerances]
        sweep.times = list(best_times(calls, 0.002 if quick else 0.05))
    rows = []
    for error in ERRORS:
        times = [1e3 * sweep.at(error, sweep.times) for sweep in sweeps.values()]
        rows.append([error, *times, min(times[1:]) / times[0]])
    table(["Error of loss and gradient", *(f"{name}, ms" for name in sweeps), "Speed-up"], rows)


def bouncing(hits, restitution):
    floor = jm.Event(lambda t, y, e: y[0], -1, reset=lambda t, y, e: jm.Jet(y[0], -e * y[1]), max_hits=hits)
    return jm.solve(lambda t, y, e: -2.0, (0, 2 * hits), jm.Jet(1.0, 0.0), restitution, events=floor).event_ts


def report(quick):
    print("## resets\n")
    dosing(quick)
    rows = []
    for hits in (10,) if quick else (10, 1000, 10_000, 100_000):
        compiled, seconds = compile_timed(partial(bouncing, hits), 1.0)
        rows.append([hits, seconds, 1e6 * best_times([partial(compiled, 1.0)], 0.2)[0] / hits])
    table(["Bounces", "Compile, s", "Each, µs"], rows)
