"""The checks and conversions that the analysis functions share."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..tableau.arrays import is_traced, positive_int
from ..tableau.infinite import INSPECTED_RANKS, AnyMethod, at_length
from ..tableau.method import Method, tableau_of
from ..tableau.rewriting import rank_set

TOLERANCE = 1e-10


def ranks_read(reads: Iterable[int] | None, n: int) -> tuple[int, ...]:
    """The ranks that `f` reads, sorted; all `n` of them by default."""
    n = positive_int(n, "The order of the problem")
    return tuple(range(1, n + 1) if reads is None else sorted(rank_set(reads, n)))


def declared_ranks(method: Method) -> tuple[int, ...]:
    """The ranks that a method allows `f` to read, up to its length."""
    return tuple(k for k in range(1, method.length + 1) if method.reads is None or k in method.reads)


def own_length(method: AnyMethod, n: int | None) -> int:
    """`n`; by default the length of a finite method, and enough ranks to stand for an infinite one."""
    if n is not None:
        return positive_int(n, "The length")
    return method.length if isinstance(method, Method) else INSPECTED_RANKS


def tableau(method: Method) -> tuple[Any, Any, Any]:
    """Nodes, main weights and secondary weights, without the embedded row."""
    nodes, (main, secondary), _, _ = tableau_of(method)
    return nodes, main[:, : method.stages + 1], secondary[:, :, : method.stages + 1]


def known(method: AnyMethod, n: int, what: str) -> Method:
    """The method at length `n`, for an answer that depends on the values of its weights."""
    fitted = at_length(method, n)
    if is_traced(fitted):
        raise TypeError(
            f"{what} needs the values of the weights, but they are traced. Call it outside jit, grad and "
            "vmap. Inside them use residuals, principal_error_norm, stability_matrix or spectral_radius."
        )
    if not all(np.isfinite(part).all() for part in tableau(fitted)):
        raise ValueError(f"{what} needs finite weights, but this method holds NaN or infinity.")
    return fitted


def precision(method: AnyMethod) -> float:
    """The relative rounding error of the weights, which a transformation without x64 leaves in float32."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(method) if hasattr(leaf, "dtype")]
    return max(float(jnp.finfo(d).eps) for d in [*dtypes, np.float64] if jnp.issubdtype(d, jnp.floating))


def tolerance(method: AnyMethod, tol: float | None) -> float:
    """The relative error up to which an equation between weights counts as true."""
    if tol is None:
        return max(TOLERANCE, 32 * precision(method))
    if not 0 < tol < 1:
        raise ValueError(f"tol must lie strictly between 0 and 1, but it is {tol!r}.")
    return tol


def row_index(stage: int | None, stages: int) -> int:
    """The row of a stage; the result's by default."""
    if stage is None:
        return stages
    if isinstance(stage, bool) or not hasattr(stage, "__index__") or not 0 <= stage <= stages:
        raise ValueError(f"stage must be an integer from 0 to {stages} (the result), but it is {stage!r}.")
    return int(stage)


def contract(axes: str, a: Any, b: Any) -> Any:
    """`einsum` at full precision, which accelerators do not give by default."""
    if is_traced((a, b)):
        return jnp.einsum(axes, a, b, precision=jax.lax.Precision.HIGHEST)
    return np.einsum(axes, a, b)
