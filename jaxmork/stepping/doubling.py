"""Step doubling, written as an embedded pair so that the one stepper runs it."""

from math import factorial
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..tableau.arrays import namespace
from ..tableau.method import Method, row_patterns, rows


def _compose(main: Any, secondary: Any) -> tuple[Any, Any]:
    """Rows of: the first half step's stages, the second's, the whole step's, then the two results."""
    xp = namespace(main, secondary)
    n, _, s = main.shape
    rank = np.arange(1, n + 1)
    factorials = np.array([float(factorial(k)) for k in rank])[:, None, None]
    half = main * 0.5 ** rank[:, None, None]
    half_taylor = secondary * 0.5 ** (rank[:, None] - rank[None, :])[:, :, None]
    # The second half step starts from the first one's result, at each rank K.
    carried = factorials * (half_taylor[..., None] * (half / factorials)[None, :, s:, :]).sum(axis=1)
    second_taylor = (half_taylor[:, :, None, :] * half_taylor[None, :, :, s:]).sum(axis=1)
    zero = xp.zeros_like(main)
    first, second, whole = (
        xp.concatenate(parts, axis=2)
        for parts in ((half, zero, zero), (carried, half, zero), (zero, zero, main))
    )

    def arrange(first: Any, second: Any, whole: Any, axis: int) -> Any:
        order = np.r_[0:s, s + 1 : 2 * s + 1, 2 * s + 2 : 3 * s + 2, 2 * s + 1, 3 * s + 2]
        return xp.take(xp.concatenate([first, second, whole], axis=axis), order, axis=axis)

    return arrange(first, second, whole, 1), arrange(half_taylor, second_taylor, secondary, 2)


def doubled(method: Method, order: int) -> Method:
    """Two half steps as the result. The embedded result is off by Richardson's estimate of their error."""
    xp = namespace(method)
    main, secondary = _compose(*rows(method))
    main_mask, secondary_mask = (m != 0 for m in _compose(*(p.astype(float) for p in row_patterns(method))))
    nodes = xp.asarray(method.nodes, dtype=float)
    share = 1 / (2**order - 1)
    return Method(
        xp.concatenate([nodes / 2, (1 + nodes) / 2, nodes]),
        main[:, :-1],
        secondary[:, :, :-1],
        embedded_weights=main[:, -2] + share * (main[:, -1] - main[:, -2]),
        embedded_secondary_weights=secondary[:, :, -2] + share * (secondary[:, :, -1] - secondary[:, :, -2]),
        pattern=main_mask[:, :-1],
        secondary_pattern=secondary_mask[:, :, :-1],
        embedded_pattern=main_mask[:, -1] | main_mask[:, -2],
        reads=method.reads,
    )


def halves_rule(pair: Method) -> Float[Array, " s+2"]:
    """For a doubled method with stages added at both ends: a sum of evaluations that vanishes for quadratics.

    It compares the change of `f` over the step with the change of its mean from one half step to the other.
    """
    xp, s = namespace(pair), pair.stages // 3
    means = rows(pair)[0][0, -2] * np.repeat([4.0, -4.0, 0.0], s)
    return xp.concatenate([means, np.array([-1.0, 1.0])])
