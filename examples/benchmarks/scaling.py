"""How time and memory grow at 10 and 100 times the dimension, the steps, the saved points and the batch."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import problems
from timing import best_times, compile_timed, table

import jaxmork as jm

KEPLER = problems.kepler()


def solve(problem, y0, **options):
    return jm.solve(problem.f, (0.0, problem.t1), y0, problem.args, throw=False, **options)


def dimension(size):
    chain = problems.chain(size)
    return lambda y0: solve(chain, y0).y, chain.y0


def steps(count):
    return lambda y0: solve(KEPLER, y0, method=jm.methods.MORK4b(), steps=count, ts="steps").ys, KEPLER.y0


def gradient_steps(count):
    return jax.grad(lambda y0: solve(KEPLER, y0, method=jm.methods.MORK4b(), steps=count).y[0][1]), KEPLER.y0


def saved_points(count):
    return lambda y0: solve(KEPLER, y0, ts=jnp.linspace(0, KEPLER.t1, count)).ys, KEPLER.y0


def batch(size):
    return jax.vmap(lambda y0: solve(KEPLER, y0).y), jax.vmap(problems.orbit)(jnp.linspace(0.1, 0.6, size))


def max_steps(limit):
    return jax.grad(lambda y0: solve(KEPLER, y0, max_steps=limit).y[0][1]), KEPLER.y0


CASES = {dimension: 4096, steps: 5000, gradient_steps: 5000, saved_points: 1000, batch: 256, max_steps: 10**6}


def report(quick):
    rows = []
    for case, size in ({steps: 5000} if quick else CASES).items():
        calls, memory = [], []
        for function, y0 in (case(size), case(10 * size), case(100 * size)):
            compiled = compile_timed(function, y0)[0]
            used = compiled.memory_analysis()
            calls.append(partial(compiled, y0))
            memory.append(used.temp_size_in_bytes + used.output_size_in_bytes)
        times = best_times(calls, 0.05 if quick else 1.0)
        growth = [", ".join(f"{x:.3g}" for x in np.divide(v[1:], v[:-1])) for v in (times, memory)]
        name = case.__name__.replace("_", " ")
        rows.append([name, size, 1e3 * times[0], growth[0], memory[0] / 1e6, growth[1]])
    table(["Ten times the", "From", "ms", "Time grows", "MB", "Memory grows"], rows)
