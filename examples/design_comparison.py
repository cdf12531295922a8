"""Evaluations of f at equal achieved error: the designed pairs against published ones.

No pair was tuned on any of these problems. With no arguments this runs one problem; `--full`
runs every suite, or those named after it. The suites of orders 3 and 4 then need diffrax.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxmork as jm
from jaxmork import Jet

jax.config.update("jax_enable_x64", True)

ERRORS = 10.0 ** -np.arange(3, 12)
TOLERANCES = 10.0 ** -np.arange(1, 14.1, 0.125)


def gravity(x):
    return -x / jnp.sum(x**2) ** 1.5


def pleiades(t, y, args):
    offsets = y[0][None] - y[0][:, None]
    cubes = (jnp.sum(offsets**2, axis=-1) + jnp.eye(7)) ** 1.5
    return jnp.sum(jnp.arange(1.0, 8.0)[None, :, None] * offsets / cubes[:, :, None], axis=1)


def chain(t, y, args):
    stretch = jnp.diff(y[0], prepend=0.0, append=0.0)
    return jnp.diff(stretch + stretch**3)


def arenstorf(t, y, args):
    (x, v), moon = y, 0.012277471
    pull = (1 - moon) * gravity(x + jnp.array([moon, 0])) + moon * gravity(x - jnp.array([1 - moon, 0]))
    return x + 2 * jnp.array([v[1], -v[0]]) + pull


def henon_heiles(t, y, args):
    a, b = y[0]
    return jnp.array([-a - 2 * a * b, -b - a**2 + b**2])


def spiral(t, y, args):
    return jnp.array([y[0][1], -y[0][0]]) / (1 + 0.1 * jnp.sum(y[0] ** 2))


def jet(*derivatives):
    return Jet(*(jnp.array(entry, dtype=float) for entry in derivatives))


STARS = jet(
    [[3, 3], [3, -3], [-1, 2], [-3, 0], [2, 0], [-2, -4], [2, 4]],
    [[0, 0], [0, 0], [0, 0], [0, -1.25], [0, 1], [1.75, 0], [-1.5, 0]],
)
# Each suite has its methods, the designed ones first, and its problems as (f, end, initial state).
SUITES = {
    "third": (
        ["Jerk8_6", "Verner8", "diffrax"],
        {
            "thin film": (lambda t, y, args: y[0] ** -2, 20.0, jet(1, 1, 1)),
            "forced sine": (lambda t, y, args: jnp.cos(3 * t) - jnp.sin(y[0]), 8.0, jet(0.5, 0, 0)),
            "spiral": (spiral, 10.0, jet([1, 0], [0, 1], [-1, 0])),
            "chirp": (lambda t, y, args: jnp.sin(t**2) - 0.1 * jnp.tanh(y[0]), 8.0, jet(0, 1, 0)),
        },
    ),
    "fourth": (
        ["Snap9_6", "Verner8", "diffrax"],
        {
            "beam": (lambda t, y, args: jnp.sin(2 * t) - y[0] - 0.1 * y[0] ** 3, 5.0, jet(0.2, 0, 0, 0)),
            "forced sine": (lambda t, y, args: jnp.cos(3 * t) + jnp.sin(y[0]), 7.0, jet(1, 0, -1, 0)),
            "central force": (
                lambda t, y, args: -gravity(y[0]),
                8.0,
                jet([1, 0], [0, 1], [-1, 0], [0, -0.9]),
            ),
            "chirp": (lambda t, y, args: jnp.sin(t**2) - 0.1 * jnp.tanh(y[0]), 8.0, jet(0, 1, 0, 0)),
        },
    ),
    "nystrom": (
        ["TunedRKN8_6", "TunedRKN6_4", "RKN6_4", "RKN8_6", "RKN12_10"],
        {
            "Kepler": (lambda t, y, args: gravity(y[0]), 20 * np.pi, jet([0.5, 0], [0, 3**0.5])),
            "Pleiades": (pleiades, 3.0, STARS),
            "chain": (chain, 30.0, jet(np.sin(np.arange(16.0) ** 2) / 2, np.zeros(16))),
            "Henon-Heiles": (henon_heiles, 50.0, jet([0, 0.1], [0.35, 0.1])),
            "Duffing": (lambda t, y, args: 0.3 * jnp.cos(2 * t) - y[0] - y[0] ** 3, 40.0, jet(0.5, 0)),
            "close encounter": (
                lambda t, y, args: gravity(y[0]),
                6 * np.pi + 2,
                jet([0.05, 0], [0, 39**0.5]),
            ),
            "kinked spring": (lambda t, y, args: -y[0] - 3 * jnp.minimum(y[0], 0), 20.0, jet(1, 0)),
        },
    ),
    "general": (
        ["TunedMORK6_5", "Tsit5", "Verner8"],
        {
            "Arenstorf": (arenstorf, 10.0, jet([0.994, 0], [0, -2.00158510637908])),
            "Van der Pol": (lambda t, y, args: 2 * (1 - y[0] ** 2) * y[1] - y[0], 20.0, jet(2, 0)),
            "Duffing": (lambda t, y, args: jnp.cos(t) - 0.2 * y[1] - y[0] - y[0] ** 3, 30.0, jet(1, 0)),
            "pendulum": (lambda t, y, args: -jnp.sin(y[0]) - 0.05 * y[1] ** 3, 40.0, jet(3, 0)),
            "kinked drag": (lambda t, y, args: -y[0] - 0.1 * y[1] * abs(y[1]), 20.0, jet(2, 0)),
        },
    ),
}


def jaxmork_run(method, f, end, y0):
    def run(tolerance):
        sol = jm.solve(f, (0.0, end), y0, method=method, rtol=tolerance, atol=tolerance, throw=False)
        return jnp.stack(list(sol.y)), sol.stats["num_evals"]

    return jax.jit(run)


def diffrax_runs(f, end, y0):
    import diffrax

    term = diffrax.ODETerm(lambda t, y, args: jnp.concatenate([y[1:], f(t, Jet(*y), args)[None]]))

    def run(solver, per_step, tolerance):
        control = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        sol = diffrax.diffeqsolve(
            term, solver, 0.0, end, None, jnp.stack(list(y0)), stepsize_controller=control, throw=False
        )
        return sol.ys[-1], 1 + per_step * sol.stats["num_steps"]

    solvers = ((diffrax.Tsit5(), 6), (diffrax.Dopri5(), 6), (diffrax.Dopri8(), 13))
    return [jax.jit(lambda tolerance, pair=pair: run(*pair, tolerance)) for pair in solvers]


def work(run, exact):
    """The evaluations needed for each of ERRORS, from a straight fit to the nearby runs of the sweep."""
    ends, counts = (np.array(part) for part in zip(*map(run, TOLERANCES), strict=True))
    errors = np.abs(ends - exact).reshape(len(ends), -1).max(axis=1) / max(1.0, np.abs(exact).max())
    logs, costs = np.log10(errors[errors > 0]), np.log(counts[errors > 0])
    # A fit, because single runs are lucky or unlucky by a factor of ten.
    fits = [np.polyfit(logs - x, costs, 1, w=np.exp(-((logs - x) ** 2) / 2) + 1e-9) for x in np.log10(ERRORS)]
    return np.exp([fit[1] for fit in fits])


def compare(names, problems):
    """Print each method's evaluations for each problem, then the designed methods' over the others'."""
    print(f"{'error':>30}", *(f"{error:7.0e}" for error in ERRORS))
    table = np.zeros((len(problems), len(names), len(ERRORS)))
    for row, (label, problem) in zip(table, problems.items(), strict=True):
        runs = {
            name: jaxmork_run(getattr(jm.methods, name)(), *problem) for name in names if name != "diffrax"
        }
        exact = np.asarray(runs["Verner8" if "Verner8" in runs else "RKN12_10"](TOLERANCES[-1] / 5)[0])
        for k, name in enumerate(names):
            if name == "diffrax":
                row[k] = np.min([work(run, exact) for run in diffrax_runs(*problem)], axis=0)
            else:
                row[k] = work(runs[name], exact)
            print(f"{label:>15}{name:>15}", *(f"{count:7.0f}" for count in row[k]), flush=True)
    ours = [name for name in names if hasattr(jm.methods.designed, name)]
    rivals = dict(zip(names[len(ours) :], table.swapaxes(0, 1)[len(ours) :], strict=True))
    for k, name in enumerate(ours):
        print(f"Evaluations of {name} over the other's, as a geometric mean:")
        for rival, counts in rivals.items():
            print(f"{rival:>30}", *(f"{x:7.2f}" for x in np.exp(np.log(table[:, k] / counts).mean(axis=0))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", nargs="*", choices=[*SUITES], metavar="SUITE")
    chosen = parser.parse_args().full
    if chosen is None:
        compare(["Jerk8_6", "Verner8"], {"spiral": SUITES["third"][1]["spiral"]})
    for suite in () if chosen is None else chosen or SUITES:
        print(f"\n{suite}")
        compare(*SUITES[suite])


if __name__ == "__main__":
    main()
