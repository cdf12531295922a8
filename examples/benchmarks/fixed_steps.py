"""What `solve` costs with fixed steps, against a hand-written scan and against diffrax."""

from functools import partial

import diffrax
import jax
import problems
from timing import best_times, compile_timed, geometric_mean, table

import jaxmork as jm

STEPS = 2000


def by_hand(problem, y0, args):
    """MORK4b for an `f` that reads only `y`. Its last evaluation is then the next step's first."""
    h = problem.t1 / STEPS

    def step(state, i):
        x, v, f0 = state

        def f(node, position):
            return problem.f((i + node) * h, (position,), args)

        f1 = f(0.5, x + h / 2 * v + h**2 / 8 * f0)
        f2 = f(0.5, x + h / 2 * v + h**2 * (f0 / 12 + f1 / 24))
        end = x + h * v + h**2 * (f0 / 6 + f2 / 3)
        f3 = f(1, end)
        return (end, v + h * (f0 / 6 + 2 / 3 * f2 + f3 / 6), f3), None

    return jax.lax.scan(step, (*y0, problem.f(0.0, y0, args)), jax.numpy.arange(STEPS))[0][:2]


def by_solve(problem, y0, args):
    return jm.solve(
        problem.f, (0.0, problem.t1), y0, args, method=jm.methods.MORK4b(), steps=STEPS, throw=False
    ).y


def by_diffrax(problem, y0, args):
    term, h = diffrax.ODETerm(problem.flat_field), problem.t1 / STEPS
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0.0, problem.t1, h, problems.flat(y0), args, throw=False
    ).ys


def report(quick):
    rows = []
    for make in (problems.kepler, problems.pleiades, problems.chain)[: 1 if quick else None]:
        p = make()
        calls = [
            partial(compile_timed(partial(way, p), p.y0, p.args)[0], p.y0, p.args)
            for way in (by_solve, by_hand, by_diffrax)
        ]
        if (gap := problems.error(problems.flat(calls[0]()), problems.flat(calls[1]()))) > 1e-7:
            raise RuntimeError(f"The hand-written scan differs from solve by {gap} on {p.name}.")
        ours, hand, theirs = map(float, best_times(calls, 0.05 if quick else 1.5))
        each, their_each = 1e9 * ours / (3 * STEPS), 1e9 * theirs / (6 * STEPS)
        rows.append([p.name, 1e3 * ours, 1e3 * hand, ours / hand, each, their_each, their_each / each])
    print(f"MORK4b, {STEPS} steps:\n")
    table(
        [
            "Problem",
            "solve, ms",
            "scan, ms",
            "solve / scan",
            "ns per evaluation",
            "diffrax Tsit5, ns",
            "ratio",
        ],
        rows,
    )
    print(f"Per evaluation, diffrax over jaxmork: {geometric_mean([row[-1] for row in rows]):.2f}\n")
