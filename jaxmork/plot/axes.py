"""What all the pictures share."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def axis(ax: Axes | None) -> Axes:
    """The given axis, or that of a new figure."""
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib axis or None, but it is {type(ax).__name__}.")
    return ax


def legend(ax: Axes) -> None:
    """A legend, if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
