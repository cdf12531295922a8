"""Published explicit methods with an embedded error estimate."""

import numpy as np

from ..tableau.method import Method
from .packaged import packaged


def Tsit5() -> Method:
    """Tsitouras's 5(4) pair, for any `f`. The last of its 7 stages is the first of the next step.

    Ch. Tsitouras, Computers & Mathematics with Applications 62 (2011) 770-775, as tabulated in
    OrdinaryDiffEq.jl.
    """
    return packaged("data/tsit5.json")


def Verner7() -> Method:
    """Verner's "most efficient" 7(6) pair, for any `f`, with 10 stages.

    J. H. Verner, Numerical Algorithms 53 (2010) 383-396, as tabulated in OrdinaryDiffEq.jl.
    """
    return packaged("data/verner7.json")


def Verner8() -> Method:
    """Verner's "most efficient" 8(7) pair, for any `f`, with 13 stages.

    J. H. Verner, Numerical Algorithms 53 (2010) 383-396, as tabulated in OrdinaryDiffEq.jl. The embedded
    result is 35 times as far from the result as the published one, which is also of order 7 but can be 3,400
    times smaller than the error of a step across a jump.
    """
    pair = packaged("data/verner8.json")
    result, published = np.asarray(pair.weights)[:, -1], np.asarray(pair.embedded_weights)
    magnified = result + 35 * (published - result)
    return Method(
        pair.nodes, pair.weights, embedded_weights=magnified, order=8, embedded_order=7, name=pair.name
    )


def DOP853() -> Method:
    """Dormand and Prince's method of order 8, for any `f`, with 12 stages and its estimate of order 5.

    The original code sharpens that estimate with a second one of order 3, so it takes longer steps at the
    same tolerance. E. Hairer, S. P. Nørsett and G. Wanner, Solving Ordinary Differential Equations I,
    chapter II, as tabulated in SciPy.
    """
    return packaged("data/dop853.json")


def RKN6_4() -> Method:
    """A 6(4) Nyström pair for `y'' = f(t, y)`. The last of its 7 stages is the first of the next step.

    J. R. Dormand, M. E. A. El-Mikkawy and P. J. Prince, IMA Journal of Numerical Analysis 7 (1987) 235-250,
    as tabulated in OrdinaryDiffEq.jl. The result is the published one. The published estimate cannot see the
    last 30% of a step, so it is supplemented with one more stage, which fixed steps skip.
    """
    pair, node = packaged("data/rkn6_4.json"), 0.85
    nodes = np.insert(np.asarray(pair.nodes), 5, node)
    weights = np.insert(np.insert(np.asarray(pair.weights), 5, 0.0, axis=1), 5, 0.0, axis=2)
    # The new stage is exact when f is a quadratic in t.
    used, powers = [0, 2, 3], np.arange(3)
    weights[1, 5, used] = np.linalg.solve(nodes[used] ** powers[:, None], node ** (powers + 2) / [1, 3, 6])
    # Multiples of the evaluations that cancel on the five trees up to order 4, with the last one given.
    trees = np.array([*(nodes**k for k in range(4)), weights[1, :-1] @ nodes])
    embedded, others = np.insert(np.asarray(pair.embedded_weights), 5, 0.0, axis=1), [0, 2, 3, 4, 5]
    embedded[0, [*others, 6]] -= 0.025 * np.append(-np.linalg.solve(trees[:, others], trees[:, 6]), 1.0)
    return Method(
        nodes, weights, embedded_weights=embedded, reads={2}, order=6, embedded_order=4, name=pair.name
    )


def RKN8_6() -> Method:
    """An 8(6) Nyström pair for `y'' = f(t, y)`. The last of its 9 stages is the first of the next step.

    J. R. Dormand, M. E. A. El-Mikkawy and P. J. Prince, IMA Journal of Numerical Analysis 7 (1987) 423-430,
    as tabulated in OrdinaryDiffEq.jl.
    """
    return packaged("data/rkn8_6.json")


def RKN12_10() -> Method:
    """A 12(10) Nyström pair for `y'' = f(t, y)`, with 17 stages. It pays at the tightest tolerances.

    J. R. Dormand, M. E. A. El-Mikkawy and P. J. Prince, IMA Journal of Numerical Analysis 7 (1987) 423-430,
    as tabulated in OrdinaryDiffEq.jl.
    """
    return packaged("data/rkn12_10.json")
