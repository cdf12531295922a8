"""Pictures of solutions, methods and design runs. They need Matplotlib, from the `plot` extra.

Each function draws on `ax`, or on a new figure if `ax` is `None`, and returns the axis. Pass that axis to
a second call to compare two things in one picture.
"""

import importlib.util as _util

if _util.find_spec("matplotlib") is None:
    raise ModuleNotFoundError(
        'jaxmork.plot needs Matplotlib. Install it, or the extra "jaxmork[plot]".', name="matplotlib"
    )

from .runs import history, solution, step_error, work_precision
from .stability import half_line, stability_region
from .structure import digraph

__all__ = ["digraph", "half_line", "history", "solution", "stability_region", "step_error", "work_precision"]
