"""The weight digraph, drawn with its stages in a row, in an order of computation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Arc, Circle, FancyArrowPatch, FancyBboxPatch

from ..tableau.digraph import levels
from ..tableau.infinite import AnyMethod, at_length
from ..tableau.method import Method
from .axes import axis

_RADIUS = 0.24
_BEND = 0.5


def digraph(method: AnyMethod, n: int | None = None, *, ax: Axes | None = None) -> Axes:
    """The weight digraph: an arrow from each stage to every stage that uses it, and to the result.

    Boxes mark the blocks, orange if implicit and grey if explicit. Arrows that point forwards run above
    the stages, and those that point back run below. A loop marks a stage that uses itself.

    Args:
        method: Any method.
        n: The order of the problem. By default a `Method`'s own length, and 2 for an infinite method.
        ax: The axis to draw on.
    """
    if n is None:
        n = method.length if isinstance(method, Method) else 2
    needs = np.logical_or.reduce(at_length(method, n).pattern)
    s = needs.shape[1]
    blocks = [block for group in levels(needs[:s]) for block in group]
    place = {stage: x for x, stage in enumerate([*(stage for block in blocks for stage in block), s])}
    ax = axis(ax)
    for block in blocks:
        _box(ax, place[block[0]], len(block), implicit=needs[np.ix_(block, block)].any())
    for stage, x in place.items():
        colour = "black" if stage == s else "white"
        ax.add_patch(Circle((x, 0), _RADIUS, facecolor=colour, edgecolor="black", zorder=3))
        if stage < s:
            ax.text(x, 0, str(stage), ha="center", va="center_baseline", size=min(12, 110 / s), zorder=4)
    ax.text(s, -0.45, "result", ha="center", va="top", size="small")
    edges = [(place[source], place[user]) for user, source in np.argwhere(needs).tolist()]
    for start, end in edges:
        _arrow(ax, start, end)
    heights = [(end - start) * _BEND / 2 for start, end in edges]
    ax.set(xlim=(-0.7, s + 0.7), ylim=(min([0, *heights]) - 0.9, max([0, *heights]) + 0.6), aspect="equal")
    ax.set_title(method.name or "")
    ax.set_axis_off()
    return ax


def _box(ax: Axes, first: int, size: int, implicit: bool) -> None:
    colour = "moccasin" if implicit else "0.9"
    ax.add_patch(
        FancyBboxPatch((first - 0.3, -0.3), size - 0.4, 0.6, "round,pad=0.1", color=colour, zorder=0)
    )


def _arrow(ax: Axes, start: int, end: int) -> None:
    if start == end:
        ax.add_patch(Arc((start, -1.4 * _RADIUS), _RADIUS, 1.8 * _RADIUS, color="0.3", zorder=2))
        return
    # Each arrow meets the circles along its own tangent, so its head is not hidden under them.
    side = np.sign(end - start)
    dx, dy = side * _RADIUS * np.array([1, 2 * _BEND]) / np.hypot(1, 2 * _BEND)
    ax.add_patch(
        FancyArrowPatch(
            (start + dx, dy),
            (end - dx, dy),
            connectionstyle=f"arc3,rad={-_BEND}",
            arrowstyle="-|>",
            mutation_scale=10,
            shrinkA=0,
            shrinkB=0,
            linewidth=0.7,
            color="0.3",
        )
    )
