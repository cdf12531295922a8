"""The benchmark. Without arguments it is a smoke test; `--full` runs everything.

It uses whichever device JAX finds, prints Markdown tables, and draws work against precision in ./figures.
Run nothing else on the machine meanwhile.
"""

import argparse
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

import fixed_steps
import jax
import matplotlib.pyplot as plt
import numpy as np
import problems
import reliability
import resets
import scaling
from contestants import CONTEXT
from timing import geometric_mean, table
from work_precision import ERRORS, ensemble_task, forward_task, gradient_task, measure

SUITES = {
    "reads-y": (problems.READS_Y, forward_task),
    "reads-all": (problems.READS_ALL, forward_task),
    "ensemble": ((problems.kepler,), ensemble_task),
    "gradient": (problems.GRADIENT, gradient_task),
    "stiff": (problems.STIFF, forward_task),
}
REPORTS = {"fixed": fixed_steps, "scaling": scaling, "resets": resets, "reliability": reliability}


def cell(sweeps, error):
    """Our time, diffrax's best solver and its time, and the ratios, at one error."""
    times = {name: sweep.at(error, sweep.times) for name, sweep in sweeps.items()}
    peers = {name: seconds for name, seconds in times.items() if name not in ("jaxmork", *CONTEXT)}
    best, ours = min(peers, key=peers.get), times["jaxmork"]
    same_tree = min([seconds for name, seconds in peers.items() if name.endswith("tree")] or peers.values())
    evaluations = {name: sweeps[name].at(error, sweeps[name].evaluations) for name in ("jaxmork", *peers)}
    return {
        "jaxmork, ms": 1e3 * ours,
        "diffrax, ms": 1e3 * peers[best],
        "its best": best if np.isfinite(peers[best]) else "none reached it",
        "speed-up": peers[best] / ours,
        "on the same tree": same_tree / ours,
        "evaluations, ours / theirs": evaluations["jaxmork"] / min(evaluations[name] for name in peers),
        "compile speed-up": sweeps[best].compile_time / sweeps["jaxmork"].compile_time,
        **{f"{name}, ms": 1e3 * times[name] if name in times else "" for name in CONTEXT},
    }


def draw(name, results):
    columns = min(len(results), 4)
    rows = -(-len(results) // columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(4 * columns, 3.4 * rows), squeeze=False, layout="constrained"
    )
    for axis, (title, sweeps) in zip(axes.flat, results.items(), strict=False):
        for label, sweep in sweeps.items():
            if not label.endswith("tree"):
                style = {"color": "black", "linewidth": 2.5} if label == "jaxmork" else {"linewidth": 1}
                label = f"diffrax {label.split()[0]}" if label.endswith("flat") else label
                axis.loglog(
                    np.clip(sweep.errors, 1e-16, 1), 1e3 * np.array(sweep.times), ".-", label=label, **style
                )
        axis.set(title=title, xlabel="error", ylabel="time, ms", xlim=(1e-2, 1e-10))
    for axis in axes.flat[len(results) :]:
        axis.remove()
    axes[0, 0].legend(fontsize="x-small")
    Path("figures").mkdir(exist_ok=True)
    figure.savefig(f"figures/{name}-jax-{jax.__version__}.png", dpi=90)


def run_suite(name, quick):
    makers, task = SUITES[name]
    results = {p.name: measure(p, task, quick) for p in (make() for make in makers[: 1 if quick else None])}
    cells = {(title, error): cell(sweeps, error) for title, sweeps in results.items() for error in ERRORS}
    print(f"## {name}\n")
    table(
        ["Problem", "Error", *next(iter(cells.values()))],
        [[*key, *row.values()] for key, row in cells.items()],
    )
    summary = []
    for column in ("speed-up", "on the same tree", "compile speed-up"):
        # A cell that diffrax does not reach in a second has no ratio. One that we miss counts as 0.
        values = [
            row[column]
            for row in cells.values()
            if np.isfinite(row["diffrax, ms"]) and np.isfinite(row[column])
        ]
        summary.append([column, geometric_mean(values), min(values), len(values)])
    table(["diffrax over jaxmork", "Geometric mean", "Worst cell", "Cells"], summary)
    draw(name, results)


def main():
    parts = [*SUITES, *REPORTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", nargs="*", choices=parts, help="run these parts in full; by default all")
    parser.add_argument("--synchronous", action="store_true", help="turn off JAX's dispatch thread on CPU")
    options = parser.parse_args()
    full = options.full
    jax.config.update("jax_cpu_enable_async_dispatch", not options.synchronous)
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", message="Complex dtype support in Diffrax")
    device = jax.devices()[0].device_kind
    print(
        f"JAX {jax.__version__}, diffrax {version('diffrax')}, Python {platform.python_version()}, "
        f"{device}, {os.cpu_count()} cores\n"
    )
    for part in ["reads-y", *REPORTS] if full is None else full or parts:
        if part in SUITES:
            run_suite(part, full is None)
        else:
            REPORTS[part].report(full is None)


if __name__ == "__main__":
    main()
