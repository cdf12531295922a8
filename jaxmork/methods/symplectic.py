"""Symplectic Nyström methods for `y'' = f(t, y)`, from symmetric splittings.

A splitting alternates drifts, `y += a h y'`, with kicks, `y' += b h f(t, y)`. Each kick is a stage.
Some drifts run backwards, but every node here lies in [0, 1].
"""

from fractions import Fraction
from functools import cache
from itertools import accumulate

import numpy as np

from ..tableau.method import Method

# Each splitting's coefficients in the order in which they act, up to the middle two, which follow from
# the drifts and the kicks each summing to 1.
_SRKN_6B = "0.0829844064174052 0.245298957184271 0.396309801498368 0.604872665711080 -0.0390563049223486"
_SRKN_11B = """
    0.0414649985182624 0.123229775946271 0.198128671918067 0.290553797799558 -0.0400061921041533
    -0.127049212625417 0.0752539843015807 -0.246331761062075 -0.0115113874206879 0.357208872795928
"""
_A19 = """
    0.0505805 0.129478606560536730662493794395
    0.149999 0.222257260092671143423043559581
    -0.0551795510771615573511026950361 -0.0577514893325147204757023246320
    0.423755898835337951482264998051 -0.0578312262103924910221345032763
    -0.213495353584659048059672194633 0.103087297437175356747933252265
    -0.0680769774574032619111630736274 -0.140819612554090768205554103887
    0.227917056974013435948887201671 0.0234462603492826276699713718626
    -0.235373619381058906524740047732 0.134854517356684096617882205068
    0.387413869179878047816794031058 0.0287973821073779306345172160211
"""


def Verlet() -> Method:
    """Velocity Verlet for `y'' = f(t, y)`: symplectic, of order 2, with 1 new evaluation a step."""
    return _splitting("", kick_first=True, order=2, name="Verlet")


def Symplectic4() -> Method:
    """A symplectic method of order 4 for `y'' = f(t, y)`, with 6 new evaluations a step.

    SRKN 6b of S. Blanes and P. C. Moan, Journal of Computational and Applied Mathematics 142 (2002) 313-330.
    """
    return _splitting(_SRKN_6B, kick_first=True, order=4, name="Symplectic4")


def Symplectic6() -> Method:
    """A symplectic method of order 6 for `y'' = f(t, y)`, with 11 new evaluations a step.

    SRKN 11b of S. Blanes and P. C. Moan, Journal of Computational and Applied Mathematics 142 (2002) 313-330.
    """
    return _splitting(_SRKN_11B, kick_first=True, order=6, name="Symplectic6")


def Symplectic8() -> Method:
    """A symplectic method of order 8 for `y'' = f(t, y)`, with 19 evaluations a step.

    A19 of S. Blanes, F. Casas and A. Escorihuela-Tomàs, "Runge-Kutta-Nyström symplectic splitting methods
    of order 8", arXiv:2202.01541.
    """
    return _splitting(_A19, kick_first=False, order=8, name="Symplectic8")


def _splitting(coefficients: str, *, kick_first: bool, order: int, name: str) -> Method:
    return Method(*_tableau(coefficients, kick_first), reads={2}, order=order, name=name)


@cache
def _tableau(coefficients: str, kick_first: bool) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, from exact sums: a closing kick then has node 1 and the result's own position."""
    half = [Fraction(text) for text in coefficients.split()]
    half.append(Fraction(1, 2) - sum(half[-2::-2]))
    flows = [*half, 1 - 2 * sum(half[-2::-2]), *reversed(half)]
    if kick_first:
        flows.insert(0, Fraction(0))
    kicks = flows[1::2]
    nodes = list(accumulate(flows[::2]))[: len(kicks)]
    # Rank 2 carries a factor 2!, and a kick moves the position for the time that remains.
    position = [
        [2 * kicks[i] * (time - nodes[i]) if i < j else 0 for i in range(len(kicks))]
        for j, time in enumerate([*nodes, Fraction(1)])
    ]
    velocity = [[0] * len(kicks)] * len(kicks) + [kicks]
    return np.array(nodes, dtype=float), np.array([velocity, position], dtype=float)
