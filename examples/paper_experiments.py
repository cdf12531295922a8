"""The experiments of section IV.1 of the paper (arXiv:2509.23513), and two questions that it leaves open.

The problem has order 6, the single characteristic root λ = −1/2 + i, and the solution exp(λt). Each of the
11 multi-order methods runs beside its classical twin. Pictures go to ./figures/.
"""

from math import comb, factorial
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmork as jm

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)  # The time goes into compiling, not running.

ROOT, ORDER, STEPS = -0.5 + 1j, 6, 30
SIZES = np.union1d(np.geomspace(1e-3, 1, 46).round(6), [0.05, 0.2, 0.5])
EXPLICIT = ["Euler", "Midpoint", "Ralston", "Heun", "MORK4", "MORK4b"]
IMPLICIT = ["ImplicitEuler", "ImplicitMidpoint", "CrankNicolson", "CNb", "GaussJacobi4"]
KINDS = ["multi-order", "classical twin"]
PICARD = jm.Picard(rtol=1e-12, atol=0.0, max_iterations=200)


def f(t, y, args):
    return -sum(comb(ORDER, rank) * (-ROOT) ** rank * y[ORDER - rank] for rank in range(1, ORDER + 1))


def first_order_f(t, y, args):
    return jnp.append(y[1:], f(t, y, args))


def exact(t):
    """Every derivative, along a new last axis."""
    return np.exp(ROOT * t)[..., None] * ROOT ** np.arange(ORDER)


class Run(NamedTuple):
    """Arrays indexed by step, then step size, then derivative. After a failed step they are NaN."""

    y: np.ndarray
    error: np.ndarray
    evaluations: np.ndarray


@eqx.filter_jit
def advance(method, stage_solver, y):
    """One step at every step size. A method of length 1 is given the first-order system."""

    def one(y, h):
        problem = (first_order_f, 0.0, y) if method.length == 1 else (f, 0.0, jm.Jet(*y))
        step = jm.step(*problem, h, method=method, stage_solver=stage_solver)
        return jnp.stack(list(step.y)), step.num_evals, step.success

    return jax.vmap(one)(y, SIZES)


def general_form(method, length):
    """The same weights without names or chance zeros, so that methods of one structure compile once."""
    method = method.extend(length)
    secondary = method.secondary_weights
    if secondary is None:
        times, ranks = np.append(method.nodes, 1), range(length)
        secondary = [
            [times ** (n - k) / factorial(n - k) if k <= n else 0 * times for k in ranks] for n in ranks
        ]
    pattern = method.pattern.any(axis=0) | np.tri(method.stages + 1, method.stages, -1, dtype=bool)
    return jm.Method(method.nodes, method.weights, secondary, pattern=pattern, secondary_pattern=True)


def run(method, stage_solver, length=ORDER):
    """30 steps at every step size. All the experiments read from this."""
    method = general_form(method, length)
    y, states, counts = exact(0 * SIZES), [], []
    for _ in range(STEPS):
        y, count, success = map(np.asarray, advance(method, stage_solver, y))
        y = np.where(success[:, None], y, np.nan)
        states.append(y)
        counts.append(np.where(success, count, np.nan))
    times = np.outer(np.arange(1, STEPS + 1), SIZES)
    return Run(np.array(states), abs(states - exact(times)), np.array(counts))


def pair(name):
    method = getattr(jm.methods, name)()
    return method, method.truncate(1)


def at(h):
    return SIZES.tolist().index(h)


def save(figure, title, name):
    figure.suptitle(title)
    Path("figures").mkdir(exist_ok=True)
    figure.savefig(f"figures/paper_{name}.png", dpi=80)
    plt.close(figure)


def panels(rows, columns, count, **shared):
    """Fixed margins: an automatic layout of this many axes takes longer than the experiments."""
    margins = {"left": 0.06, "right": 0.98, "bottom": 0.07, "top": 0.92, "hspace": 0.38, "wspace": 0.3}
    figure, axes = plt.subplots(
        rows, columns, figsize=(4 * columns, 3.2 * rows), gridspec_kw=margins, **shared
    )
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, axes.flat[:count]


def decades(ax, lowest, highest, stride):
    ax.minorticks_off()
    ax.set_xticks([1e-3, 1e-2, 0.1, 1], ["0.001", "0.01", "0.1", "1"])
    powers = range(lowest, highest + 1, stride)
    ax.set_yticks([10.0**p for p in powers], [f"1e{p}" for p in powers])
    ax.set(xlim=(SIZES[0], SIZES[-1]), ylim=(10.0**lowest, 10.0**highest))


def draw_one_step(runs):
    figure, axes = panels(3, 4, len(runs))
    for ax, (name, (multi, twin)) in zip(axes, runs.items(), strict=True):
        jm.plot.step_error(SIZES, jm.Jet(*multi.error[0].T), ax=ax)
        lines = ax.plot(SIZES, np.where(twin.error[0] > 0, twin.error[0], np.nan), "k", linewidth=0.5)
        lines[0].set_label("classical twin, all six ranks")
        ax.get_legend().remove()
        ax.set_title(name)
        decades(ax, -16, 4, 4)
    figure.legend(*ax.get_legend_handles_labels(), loc="center", bbox_to_anchor=(0.88, 0.19))
    save(figure, "Error after one step: multi-order methods in colour", "one_step")


def draw_six_steps(runs):
    figure, axes = panels(3, 4, len(runs))
    fine, mesh = np.linspace(0, 3, 100), np.arange(7) / 2
    for ax, (name, both) in zip(axes, runs.items(), strict=True):
        ax.plot(fine, exact(fine)[:, 0].real, color="0.6", label="exact")
        for kind, style, result in zip(KINDS, ["o-", "x--"], both, strict=True):
            ax.plot(mesh, [1, *result.y[:6, at(0.5), 0].real], style, label=kind)
        ax.set(title=name, xlabel="t", ylabel="Re y", ylim=(-0.7, 1.1))
    figure.legend(*ax.get_legend_handles_labels(), loc="center", bbox_to_anchor=(0.88, 0.19))
    save(figure, "Six steps at h = 1/2 (implicit methods by Newton)", "six_steps")


def draw_thirty_steps(runs, picard):
    figure, axes = panels(3, 4, len(runs))
    for ax, (name, both) in zip(axes, runs.items(), strict=True):
        for k, (kind, result) in enumerate(zip(KINDS, both, strict=True)):
            ax.loglog(SIZES, result.error[-1, :, 0], color=f"C{k}", label=kind)
            if name in picard:
                converged = picard[name][k].error[-1, :, 0]
                ax.plot(SIZES, converged, ".", color=f"C{k}", label=f"{kind}, where Picard converges")
        ax.set(title=name, xlabel="step size h", ylabel="error in y")
        decades(ax, -16, 8, 4)
    figure.legend(*ax.get_legend_handles_labels(), loc="center", bbox_to_anchor=(0.88, 0.19))
    save(figure, "Error after 30 steps (lines of implicit methods by Newton)", "thirty_steps")


def print_errors(runs):
    print(f"Error in y, multi-order / classical twin\n{'':18}", end="")
    print(*(f"{title:>21}" for title in ["1 step of 0.1", "6 steps of 0.5", "30 steps of 0.1"]))
    for name, (multi, twin) in runs.items():
        cells = [(0, at(0.1), 0), (5, at(0.5), 0), (29, at(0.1), 0)]
        print(f"{name:18}", *(f"{multi.error[i]:10.2e} /{twin.error[i]:9.2e}" for i in cells), sep=" ")


def longest_step(result):
    """The largest step size up to which every first step converged."""
    return SIZES[np.logical_and.accumulate(np.isfinite(result.evaluations[0]))].max()


def answer_picard(picard):
    print("\nDoes Picard converge faster for multi-order methods on this problem?")
    print("Each cell: multi-order / twin extended / twin on the first-order system. No h is above 1.")
    print(f"{'':18}{'evaluations, h = 0.01':>24}{'h = 0.1':>20}{'converges up to h':>24}")
    for name, three in picard.items():
        counts = [" /".join(f"{r.evaluations[0, at(h)]:4.0f}" for r in three) for h in (0.01, 0.1)]
        reach = " /".join(f"{longest_step(r):5.2f}" for r in three)
        print(f"{name:18}{counts[0]:>24}{counts[1]:>20}{reach:>24}")
    counts = np.array([[r.evaluations[0, SIZES <= 0.1] for r in three] for three in picard.values()])
    for k, rival in [(1, "the extended twin"), (2, "the twin on the first-order system")]:
        ratio = (counts[:, 0] / counts[:, k])[np.isfinite(counts[:, 0] + counts[:, k])]
        mean = np.exp(np.log(ratio).mean())
        verdict = "Yes" if mean < 0.9 else "No"
        print(
            f"{verdict}: for h <= 0.1 they take {mean:.2f} times the evaluations of {rival} "
            f"(geometric mean; range {ratio.min():.2f} to {ratio.max():.2f})."
        )
    print("The factors 1/N! help little: this f reads rank 1, whose weights lead and are the twin's own.")


def answer_newton(runs, picard):
    print("\nDoes Newton cure the erratic implicit results above h = 0.1?")
    print("Each cell: multi-order / classical twin. The exact solution decays at every h.")
    print(f"{'':18}{'Picard fails':>16}{'Newton fails':>16}{'ρ(R) at h = 0.5':>18}{'30 steps of 0.5':>22}")
    long, gaps, failures = SIZES > 0.1, [], np.zeros(2, dtype=int)
    for name in picard:
        failed = [[np.isnan(r.y[-1, long, 0]).sum() for r in by[name][:2]] for by in (picard, runs)]
        failures += np.sum(failed, axis=1)
        radii = [jm.analysis.spectral_radius(method, [-0.5 * ROOT] * ORDER) for method in pair(name)]
        errors = [result.error[-1, at(0.5), 0] for result in runs[name]]
        cells = [f"{a} / {b} of {long.sum()}" for a, b in failed]
        print(f"{name:18}{cells[0]:>16}{cells[1]:>16}", end="")
        print(f"{radii[0]:11.2f} /{radii[1]:5.2f}{errors[0]:13.1e} /{errors[1]:8.1e}")
        gaps += [gap_from_theory(*both) for both in zip(pair(name), runs[name], strict=True)]
    verdict = "It cures the stage solve" if failures[1] == 0 < failures[0] else "No"
    print(f"{verdict}: Picard fails in {failures[0]} of these runs, and Newton in {failures[1]}.")
    print(
        f"Its steps match the stability matrix to {max(gaps):.0e}, so the errors left are the methods' own."
    )


def gap_from_theory(method, result):
    """How far the first step is from the stability matrix, which acts on `h^k y^(k)`, highest first."""
    units = SIZES[:, None] ** np.arange(ORDER)
    matrices = jm.analysis.stability_matrix(method, np.outer(SIZES, [-ROOT] * ORDER))
    scaled = np.einsum("hij,hj->hi", matrices, (exact(0 * SIZES) * units)[:, ::-1])[:, ::-1]
    return abs(result.y[0] * units / scaled - 1).max()


def main():
    runs = {name: [run(method, jm.Newton()) for method in pair(name)] for name in EXPLICIT + IMPLICIT}
    picard = {name: [run(method, PICARD) for method in pair(name)] for name in IMPLICIT}
    for name in IMPLICIT:
        picard[name].append(run(pair(name)[1], PICARD, length=1))
    print_errors(runs)
    answer_picard(picard)
    answer_newton(runs, picard)
    draw_one_step(runs)
    draw_six_steps(runs)
    draw_thirty_steps(runs, picard)


if __name__ == "__main__":
    main()
