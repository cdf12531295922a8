"""Whether an error estimate sees the whole step."""

import numpy as np
from jaxtyping import Array, Float

from ..tableau.arrays import namespace
from ..tableau.infinite import AnyMethod, at_length
from ..tableau.method import Method, rows

BESIDE = 1e-6
"""How near a node the jump is put. Nodes nearer to each other, or to an end, are one node typed twice."""


def jumps(nodes: Float[Array | np.ndarray, " s"]) -> tuple[Float[Array, " places"], Float[Array, "places s"]]:
    """Where a jump can be worst: beside each node and each end. Also `f` at the stages, for each place."""
    xp = namespace(nodes)
    places = xp.concatenate([nodes - BESIDE, nodes + BESIDE, np.array([0.0, 1.0])])
    places = xp.clip(places, BESIDE, 1 - BESIDE)
    return places, xp.where(nodes[None] > places[:, None], 1.0, 0.0)


def jump_errors(method: Method) -> tuple[Float[Array, " places"], Float[Array, " places"]]:
    """The error of a unit step at rank 1, and its estimate, for each of `jumps`."""
    places, values = jumps(namespace(method).asarray(method.nodes, dtype=float))
    result, embedded = rows(method)[0][0, -2:]
    return (values * result[None]).sum(axis=1) - (1 - places), (values * (result - embedded)[None]).sum(
        axis=1
    )


def worst_ratio(
    true: Float[Array, " places"], estimated: Float[Array, "*batch places"]
) -> Float[Array, "*batch"]:
    """The largest ratio in size; `inf` where an estimate is only rounding."""
    xp = namespace(true, estimated)
    size = abs(estimated)
    unseen = size <= 4 * xp.finfo(size.dtype).eps * size.max(axis=-1, keepdims=True)
    return xp.where(unseen, np.inf, xp.broadcast_to(abs(true), size.shape) / xp.where(unseen, 1.0, size)).max(
        axis=-1
    )


def blindness(method: AnyMethod) -> Float[Array, ""]:
    """By how much the error of a step can exceed its estimate when `f` jumps inside the step.

    `f` jumps from 0 to 1 at a fraction `θ` of the step, and this is the largest ratio over `θ` of the true
    error to the estimate. It is `inf` if there is a stretch where the estimate notices nothing. A kink or a
    steep wall goes unseen in the same places. The errors are those of rank 1, which outweigh the others in a
    short step, so the order of the problem plays no part.

    Args:
        method: A method with an embedded result. It may be traced.
    """
    pair = at_length(method, 1)
    if pair.embedded_weights is None:
        raise ValueError("blindness measures an error estimate, and this method has no embedded_weights.")
    return worst_ratio(*jump_errors(pair))
