"""Pictures of linear stability. As in the paper, `z` is `−h` times the roots, so decay is `Re z > 0`."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from ..analysis import spectral_radius, stability_limit
from ..tableau.infinite import AnyMethod
from ..tableau.method import positive_int
from .axes import axis, legend

EDGE = 1 + 1e-9
"""The margin keeps rounding from speckling a plateau at 1."""
Range = tuple[float, float]


def stability_region(
    method: AnyMethod,
    z: Sequence[complex] | ArrayLike | Callable[[np.ndarray], Sequence[ArrayLike]] = (1,),
    *,
    real: Range | None = None,
    imag: Range | None = None,
    points: int = 200,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Shade the `w` in the complex plane where `ρ(R(z(w))) ≤ 1`: a slice of the stability region.

    Args:
        method: Any method.
        z: A direction of `n` numbers, for the slice `w * z`: `[1, 1]` is a double root. Or a function from
            an array `w` to `n` arrays or numbers: `lambda w: [w, w.conj()]` gives the real oscillators.
        real: The range of `Re w`. By default it fits the boundary of the region.
        imag: The range of `Im w`, likewise.
        points: The number of samples along each axis.
        label: The name in the legend; by default the method's.
        ax: The axis to draw on.
    """

    def radii(w: np.ndarray) -> np.ndarray:
        roots = z(w) if callable(z) else [w * entry for entry in _direction(z)]
        if not isinstance(roots, list | tuple):
            raise TypeError(
                "The function z must return a list with an entry for each root, as in [w, w.conj()]."
            )
        grid = np.stack([np.broadcast_to(root, w.shape) for root in roots], axis=-1)
        # Capped, so that poles do not leave holes.
        return np.minimum(spectral_radius(method, grid), 2.0)

    if real is None or imag is None:
        fitted = _window(radii)
        if isinstance(ax, Axes) and ax.collections:
            shown = ax.get_xlim(), ax.get_ylim()
            fitted = [(min(*old, *new), max(*old, *new)) for old, new in zip(shown, fitted, strict=True)]
        real, imag = (fitted[0] if real is None else real), (fitted[1] if imag is None else imag)
    if positive_int(points, "points") < 2 or not (real[0] < real[1] and imag[0] < imag[1]):
        raise ValueError(f"Need points >= 2 and rising ranges, but got {points}, {real} and {imag}.")
    x, y = np.linspace(*real, points), np.linspace(*imag, points)
    radius = radii(x[None, :] + 1j * y[:, None])
    ax = axis(ax)
    (key,) = ax.plot([], [], label=method.name if label is None else label)
    ax.contourf(x, y, radius, levels=[-1, EDGE], colors=[key.get_color()], alpha=0.2)
    if radius.min() < EDGE < radius.max():
        ax.contour(x, y, radius, levels=[EDGE], colors=[key.get_color()])
    ax.axhline(0, color="0.6", linewidth=0.5)
    ax.axvline(0, color="0.6", linewidth=0.5)
    ax.set(xlabel="Re w", ylabel="Im w", xlim=real, ylim=imag, aspect="equal")
    legend(ax)
    return ax


def _window(radii: Callable[[np.ndarray], np.ndarray]) -> list[Range]:
    """Ranges around the origin and the places where rays from it cross the boundary of the region."""
    w = np.geomspace(1e-2, 1e4, 140)[None] * np.exp(2j * np.pi * np.arange(62) / 62)[:, None]
    stable = radii(w) <= EDGE
    crossings = w[:, 1:][stable[:, 1:] != stable[:, :-1]]
    if not crossings.size:
        return [(-1.0, 4.0), (-3.5, 3.5)]
    if stable[:, -1].any():
        # The boundary of an unbounded region may itself run to infinity.
        crossings = crossings[np.abs(crossings) <= 4 * np.median(np.abs(crossings))]
    margin = 0.15 * np.abs(crossings).max()
    return [(x.min(initial=0) - margin, x.max(initial=0) + margin) for x in (crossings.real, crossings.imag)]


def half_line(
    method: AnyMethod,
    z: Sequence[complex] | ArrayLike,
    *,
    stop: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The spectral radius `ρ(R(h z))` against `h`, with a dot at the stability limit.

    Where `ρ` stays close to 1, as for an undamped oscillator, the axis is logarithmic in the distance from 1.

    Args:
        method: Any method.
        z: The direction, as for `analysis.stability_limit`.
        stop: The largest `h`. By default 1.5 times the limit, or `10 / max|z|` if that is 0 or infinite.
        label: The name in the legend; by default the method's.
        ax: The axis to draw on.
    """
    direction = _direction(z)
    limit = stability_limit(method, direction)
    if stop is None:
        stop = 1.5 * limit if 0 < limit < np.inf else 10 / abs(direction).max()
    if not 0 < stop < np.inf:
        raise ValueError(f"stop must be positive and finite, but it is {stop}.")
    h = np.linspace(0, stop, 401)
    if 0 < limit < stop:
        # Growth can begin in a window narrower than the samples.
        h[np.searchsorted(h, limit)] = min(limit * (1 + 1e-6), stop)
    radius = spectral_radius(method, h[:, None] * direction[None, :])
    ax = axis(ax)
    (line,) = ax.plot(h, radius, label=method.name if label is None else label)
    if limit <= stop:
        ax.plot([limit], [1.0], "o", color=line.get_color())
    ax.axhline(1, color="0.6", linewidth=0.5)
    ax.set(xlabel="h", ylabel="spectral radius of R(h z)", yscale="linear", ylim=(0, 2))
    curves = [np.asarray(curve.get_ydata()) for curve in ax.lines if np.size(curve.get_ydata()) == len(h)]
    if 1e-12 < max(np.median(np.abs(curve - 1)) for curve in curves) < 0.01:
        _stretch_around_one(ax)
    legend(ax)
    return ax


def _stretch_around_one(ax: Axes) -> None:
    unit, powers = 1e-10, np.arange(-9, 0, 2)
    ax.set_yscale(
        "function", functions=(lambda r: np.arcsinh((r - 1) / unit), lambda x: 1 + unit * np.sinh(x))
    )
    ticks = {
        1 + sign * 10.0**k: f"$1 {mark} 10^{{{k}}}$" for sign, mark in ((1, "+"), (-1, "-")) for k in powers
    }
    ax.set_yticks([1.0, *ticks], ["1", *ticks.values()])


def _direction(z: object) -> np.ndarray:
    direction = np.asarray(z)
    if direction.ndim != 1 or direction.size == 0:
        raise ValueError(
            f"z must hold one number for each rank, such as [1, 1], but its shape is {direction.shape}."
        )
    return direction
