"""The arguments that `solve` and `step` share, made ready for `jit`."""

import jax
from jaxtyping import PyTree

from ..tableau.infinite import AnyMethod, InfiniteMethod
from ..tracing.static import Static, freeze
from ..tracing.tracers import is_traced
from .implicit.solvers import StageSolver
from .protocol import Scheme


def freeze_state(tree: PyTree) -> PyTree:
    """`freeze` for states and times, where a Python integer means a float."""
    return freeze(jax.tree.map(lambda leaf: float(leaf) if isinstance(leaf, int) else leaf, tree))


def _has_foreign_rule(method: InfiniteMethod) -> bool:
    """Whether a rule is the user's. What that returns may have changed since the last call."""
    rules = jax.tree.leaves(
        (method.rule, method.secondary_rule), lambda x: isinstance(x, jax.tree_util.Partial)
    )
    return not all(getattr(getattr(x, "func", None), "__module__", "").startswith("jaxmork.") for x in rules)


def freeze_method(method: AnyMethod | Scheme | str, order: int) -> PyTree:
    """Known weights are compiled in: zeros and repeated stages then cost nothing, and float64 survives."""
    if isinstance(method, InfiniteMethod) and _has_foreign_rule(method):
        method = method.truncate(order)
    return freeze(method) if is_traced(method) else Static(method)


def freeze_solver(solver: StageSolver | None) -> PyTree:
    if solver is not None and not isinstance(solver, StageSolver):
        raise TypeError(f"stage_solver must be jm.Picard(...) or jm.Newton(...), not {solver!r}.")
    return freeze(solver, floats=False)
