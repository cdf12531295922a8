"""Find the 4-stage methods with MORK4b's consistency and a wide stability limit.

With no arguments this widens MORK4b at length 2, keeping its zeros. `--full` finds the shipped methods, or
those of the lengths named after it, and writes them to `--output`.
"""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmork as jm
from jaxmork.analysis import stability_limit
from jaxmork.design import Space, StabilityLimit, WeightSize
from jaxmork.design.chart import chart_around
from jaxmork.design.projection import project

jax.config.update("jax_enable_x64", True)

DIRECTIONS = {2: np.ones(2), 3: np.ones(3), 6: np.full(6, 0.5 - 1j)}


def guards(n):
    """Other directions: distinct real roots, and conjugate pairs with strong and with weak damping."""
    ranks = np.arange(n)
    sides = np.where((ranks == n - 1) & (n % 2 == 1), 0, (-1) ** ranks)
    return [np.linspace(1, 0.3, n), np.exp(0.7j * sides), np.exp(1.4j * sides)]


def space(n):
    free = {"nodes", "weights", "secondary_weights"}
    return Space(consistency=[4] + [3] * (n - 1), structure="explicit", free=free)


def scatter(method, z):
    """The characteristic polynomial of R(z) over the exact one, minus 1, at points of the unit circle.

    It is smooth, unlike the eigenvalues, and while it stays under 1 they stay inside (Rouché's theorem).
    """
    exact, identity = jnp.exp(-z[0]), jnp.eye(len(z), dtype=complex)
    shifted = jm.analysis.stability_matrix(method, z) - exact * identity
    even = np.exp(2j * np.pi * np.arange(8) / 8)
    circle = (even + exact) / (1 + exact.conj() * even)  # Denser near the exact eigenvalue.
    product, total = identity, 0
    for k in range(1, len(z) + 1):
        coefficient = -jnp.trace(shifted @ product) / k
        product = shifted @ product + coefficient * identity
        total += coefficient / (circle - exact) ** k
    return jnp.array([total.real, total.imag]) / len(circle) ** 0.5


def gather_eigenvalues(start, reaches):
    """Keep the eigenvalues together over ever longer stretches of the direction, by least squares.

    At length 6, descent on the limit alone stalls early: six eigenvalues that meet respond to a change in the
    weights like its sixth root. This borrows the solver inside `search`, to compile once for every stretch.
    """
    chart = chart_around(space(start.length), start)

    @jax.jit
    def fit(x, reach, strictness):
        points = reach * np.linspace(0.15, 1, 14)[:, None] * DIRECTIONS[start.length]

        def residuals(x):
            spread = jax.vmap(lambda z: scatter(chart.method(x), z))(points)
            return jnp.concatenate([strictness * chart.residuals(x), spread.ravel(), 0.02 * x])

        return project(residuals, x, tolerance=0.0, damping=1.0, steps=150).x

    x = chart.coordinates(chart.values)
    for reach in reaches:
        x = fit(x, reach, 1e4)
    for strictness in (1e5, 1e6, 1e8):
        x = fit(x, reaches[-1], strictness)
    return chart.method(x)


def widen(start):
    """Descend on the limit itself, with a penalty for falling behind MORK4b along the guards."""
    n, steps = start.length, 1500
    guard = StabilityLimit([z * stability_limit(jm.methods.MORK4b(), z) for z in guards(n)], softness=0.02)
    objective = StabilityLimit(DIRECTIONS[n], softness=0.02) + (
        lambda method: 10 * jnp.maximum(guard(method) + 1.05, 0)
    )
    rate = optax.warmup_cosine_decay_schedule(0, 0.01, 30, steps, 0.01 / 300)
    optimizer = optax.chain(optax.normalize_by_update_norm(), optax.adam(rate, b2=0.99))
    return jm.design.optimize(start, objective, optimizer=optimizer, steps=steps, space=space(n))


def find(n):
    start = jm.methods.RK4().extend(n)
    if n < 6:
        return widen(start)
    gathered = gather_eigenvalues(start, [0.8, 1.2, 1.6, 2.0, 2.2, 2.3, 2.4, 2.5, 2.6, 2.7])
    return jm.design.optimize(gathered, WeightSize(), steps=1, space=space(n))  # Only polishes.


def named(method, name):
    return jm.Method(method.nodes, method.weights, method.secondary_weights, order=method.order, name=name)


def report(found, started):
    if not found.success:
        raise SystemExit(found.message)
    n = found.method.length
    print(f"Length {n}, in {time.process_time() - started:.0f} s of CPU. {found.message}")
    print(f"{'found':>8}{'MORK4b':>8}{'RK4':>8}  direction")
    for z in [DIRECTIONS[n], *guards(n)]:
        limits = (
            stability_limit(method, z) for method in (found.method, jm.methods.MORK4b(), jm.methods.RK4())
        )
        print("".join(f"{limit:8.3f}" for limit in limits), "", np.round(z, 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", nargs="*", type=int, choices=[*DIRECTIONS], metavar="LENGTH")
    parser.add_argument("--output", type=Path, default=Path("figures"))
    options, started = parser.parse_args(), time.process_time()
    if options.full is None:
        report(
            jm.design.optimize(jm.methods.MORK4b().truncate(2), StabilityLimit([1, 1]), steps=300), started
        )
        return
    options.output.mkdir(parents=True, exist_ok=True)
    for n in options.full or DIRECTIONS:
        started = time.process_time()
        report(found := find(n), started)
        jm.save(named(found.method, f"Wide{n}"), options.output / f"wide{n}.json")


if __name__ == "__main__":
    main()
