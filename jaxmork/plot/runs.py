"""Pictures of what a run returned: solutions, errors and design histories."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, PyTree
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..state.jet import Jet
from .axes import axis, legend

if TYPE_CHECKING:
    from ..design import Result
    from ..integration.call.solution import Solution

MET = 1e-10
"""Residuals up to this count as rounding: `optimize` keeps its iterates below it."""


class _Series(NamedTuple):
    label: str
    rank: int
    values: np.ndarray
    """Shape `(points, components)`."""


def _series(state: PyTree, points: int, what: str) -> Iterator[_Series]:
    """Each derivative of each variable, from a state whose leaves have a leading axis of `points`."""
    for outer, node in jax.tree.leaves_with_path(state, is_leaf=lambda x: isinstance(x, Jet)):
        derivatives = node if isinstance(node, Jet) else [node]
        for k, derivative in enumerate(derivatives):
            for inner, leaf in jax.tree.leaves_with_path(derivative):
                name = jax.tree_util.keystr(outer + inner, simple=True, separator=".")
                name = name if name[:1].isalpha() else f"y[{name}]" if name else "y"
                values = np.asarray(leaf)
                if values.shape[:1] != (points,):
                    raise ValueError(
                        f"Each array in {what} needs a leading axis of length {points}, but {name} has shape "
                        f"{values.shape}."
                    )
                primes = "′" * k if k < 4 else f"$^{{({k})}}$"
                yield _Series(name + primes, len(derivatives) - k, values.reshape(points, -1))


def _positive(values: ArrayLike) -> np.ndarray:
    """The sizes, with gaps for what a logarithmic axis cannot show."""
    sizes = np.abs(np.asarray(values)).astype(float)
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.nan)


def solution(sol: "Solution", *, ax: Axes | None = None) -> Axes:
    """Every variable and derivative against time, in a colour each. Imaginary parts are dashed.

    Args:
        sol: One solution, from `solve` with `ts`.
        ax: The axis to draw on.
    """
    if sol.ts is None:
        raise ValueError(
            'This solution holds only its final state. Solve with ts="steps" or an array of times.'
        )
    ts = np.asarray(sol.ts)
    if ts.ndim != 1:
        raise ValueError(
            f"The saved times have shape {ts.shape}, so this is a batch of solutions. "
            "Pick one with jax.tree.map(lambda x: x[i], sol)."
        )
    curves, used = list(_series(sol.ys, len(ts), "sol.ys")), np.isfinite(ts)
    ax = axis(ax)
    for label, _, values in curves:
        if values.size:
            (line,) = ax.plot(ts[used], values[used, 0].real, label=label)
            ax.plot(ts[used], values[used, 1:].real, color=line.get_color())
            if np.iscomplexobj(values):
                ax.plot(ts[used], values[used].imag, "--", color=line.get_color())
    ax.set_xlabel("t")
    legend(ax)
    return ax


def step_error(step_sizes: Float[ArrayLike, " sizes"], errors: PyTree, *, ax: Axes | None = None) -> Axes:
    """Error against step size for each rank, on logarithmic axes.

    After one step, the slope at rank `N` is `N` plus the consistency. Over a fixed interval it is the order.

    Args:
        step_sizes: Shape `(k,)`.
        errors: Computed minus exact states, with a leading axis of length `k`, as `jax.vmap` returns them.
            The largest modulus in each array is drawn. Zeros and NaNs leave gaps.
        ax: The axis to draw on.
    """
    sizes = _positive(step_sizes)
    if sizes.ndim != 1:
        raise ValueError(f"step_sizes must be a 1-D array, but its shape is {sizes.shape}.")
    curves = list(_series(errors, len(sizes), "errors"))
    ax = axis(ax)
    for label, rank, values in curves:
        ax.loglog(sizes, _positive(abs(values).max(axis=1, initial=0)), ".-", label=f"{label}, rank {rank}")
    ax.set(xlabel="step size h", ylabel="error")
    legend(ax)
    return ax


def work_precision(
    errors: Float[ArrayLike, " runs"],
    work: Float[ArrayLike, " runs"],
    *,
    label: str | None = None,
    unit: str = "evaluations of f",
    ax: Axes | None = None,
) -> Axes:
    """Work against the error that it bought, on logarithmic axes. Precision grows to the right.

    Args:
        errors: The error of each run, for example at a range of tolerances.
        work: The cost of each run.
        label: The solver's name in the legend.
        unit: What `work` counts.
        ax: The axis to draw on.
    """
    errors, work = _positive(errors), _positive(work)
    if errors.ndim != 1 or errors.shape != work.shape:
        raise ValueError(
            f"errors and work need one number per run, but their shapes are {errors.shape} and {work.shape}."
        )
    ax = axis(ax)
    ax.loglog(errors, work, "o-", markersize=4, label=label)
    ax.xaxis.set_inverted(True)
    ax.set(xlabel="error", ylabel=unit)
    legend(ax)
    return ax


def history(result: "Result", *, ax: Axes | None = None) -> Axes:
    """A design run's residual, and its objective on a second scale if it had one.

    A line follows the lowest objective among the entries that met the conditions, if any did.

    Args:
        result: What `design.optimize` or `design.search` returned.
        ax: The axis to draw on.
    """
    records: dict[str, Any] = result.history
    ax = axis(ax)
    # Floored at rounding, or the best entries, which are exactly 0, would vanish.
    residuals = np.maximum(records["residual"], 1e-16)
    ax.semilogy(residuals, ".", color="C0")
    # The scale always reaches 1, so that differences between rounding errors do not fill the picture.
    ax.axhspan(1e-17, MET, color="C0", alpha=0.1, linewidth=0, label="conditions met")
    ax.set(
        xlabel="step or restart", ylim=(1e-17, 10 * np.max(residuals[np.isfinite(residuals)], initial=0.1))
    )
    ax.set_ylabel("residual of the conditions", color="C0")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if "objective" in records:
        met = residuals <= MET
        _objective(ax.twinx(), np.asarray(records["objective"]), met | ~met.any())
    legend(ax)
    return ax


def _objective(ax: Axes, values: Float[np.ndarray, " entries"], counts: Bool[np.ndarray, " entries"]) -> None:
    ax.plot(values, ".", markersize=4, color="C1")
    ax.plot(
        np.fmin.accumulate(np.where(counts, values, np.nan)), color="C1", linewidth=1, drawstyle="steps-post"
    )
    ax.set_ylabel("objective, and its lowest so far", color="C1")
    finite = values[np.isfinite(values)]
    # Not always logarithmic, because objectives such as a stability limit are negative.
    if finite.size and 0 < 10 * finite.min() < finite.max():
        ax.set_yscale("log")
    elif finite.size and np.ptp(finite) < 1e-3 * np.abs(finite).max():
        ax.set_ylim(*sorted(finite[0] * np.array([0.9, 1.1])))
