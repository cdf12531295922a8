"""The seconds until the first result, for a solve that saves 101 times at a tolerance of 1e-6."""

from functools import partial

import contestants
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import problems
from timing import compile_timed, table
from work_precision import summary

import jaxmork as jm

TOLERANCE, SAVED = 1e-6, 101


def ours(problem, y0, args):
    ts = np.linspace(0, problem.t1, SAVED)
    return jm.solve(
        problem.f, (0.0, problem.t1), y0, args, ts=ts, rtol=TOLERANCE, atol=TOLERANCE, throw=False
    ).ys


def peer(problem, y0, args):
    """Tsit5 on one flat vector is what diffrax compiles fastest."""
    saveat = diffrax.SaveAt(ts=np.linspace(0, problem.t1, SAVED))
    field, solver, start = problem.flat_field, diffrax.Tsit5(), problems.flat(y0)
    return contestants.diffrax_solution(
        field, solver, problem.t1, start, args, TOLERANCE, 1024, saveat=saveat
    ).ys


def gradient(solve):
    return jax.grad(lambda y0, args: jnp.sum(problems.flat(solve(y0, args)) ** 2), (0, 1))


def seconds(function, problem):
    """Nothing that was traced before may help."""
    jax.clear_caches()
    return compile_timed(function, problem.y0, problem.args)[1]


def report(options):
    rows, makers = [], [problems.lotka_volterra, problems.kepler, problems.pleiades, problems.neural]
    for problem in (make() for make in options.choose(makers)):
        rows.append([problem.name])
        for task in options.choose([lambda solve: solve, gradient]):
            own, theirs = (seconds(task(partial(solve, problem)), problem) for solve in (ours, peer))
            rows[-1] += [own, theirs, theirs / own]
    header = [
        "Problem",
        "jaxmork, s",
        "diffrax, s",
        "Speed-up",
        "With `grad`: jaxmork, s",
        "diffrax, s",
        "Speed-up",
    ]
    table(header[: len(rows[0])], rows)
    means = (summary(row[i] for row in rows) for i in range(3, len(rows[0]), 3))
    print(f"Geometric mean (worst cell): {'; with grad: '.join(means)}\n")
