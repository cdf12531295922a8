"""The outcome of a design run."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from ..tableau.method import Method
from .chart import Chart
from .objectives import Objective, fault_in


@dataclass(frozen=True, eq=False)
class Result:
    """What `search` and `optimize` return.

    Attributes:
        method: The best method found, in float64. Its `reads`, `order` and `embedded_order` are those that
            the analysis confirmed, also after a failure. It has no name.
        success: Whether the analysis confirms everything that the design space requires, and A-stability if
            that is a term of the objective.
        message: The verdict in words.
        residual: The largest relative residual of the required conditions.
        objective: The objective's value for `method`, or `None` if there was no objective.
        history: Arrays of equal length: `"residual"`, and `"objective"` if there was one. They have an entry
            for each step of `optimize`, or for each restart of `search`.
    """

    method: Method = field(repr=False)
    success: bool
    message: str
    residual: float
    objective: float | None
    history: dict[str, Float[np.ndarray, " entries"]] = field(repr=False)


def conclude(
    chart: Chart,
    goal: Objective | None,
    x: np.ndarray,
    residual: float,
    objective: float | None,
    history: dict[str, np.ndarray],
) -> Result:
    """Hand the method at `x` to the analysis. Call this with the user's own x64 setting in force."""
    x = np.array(x)
    x[chart.node_places] = np.clip(x[chart.node_places], *chart.node_range)
    labels, fault = chart.required.judge(chart.method(x))
    if fault is not None:
        fault += f" The best residual is {residual:.1e}. Allow more stages, freedom, restarts or steps."
    elif objective is not None and not np.isfinite(objective):
        fault = f"The order conditions hold, but the objective is {objective}."
    elif (fault := fault_in(goal, chart.method(x))) is not None:
        fault += " Allow more stages, freedom, restarts or steps."
    message = fault or f"The analysis confirms consistency {chart.required.consistency}."
    return Result(chart.method(x, labels), fault is None, message, residual, objective, history)
