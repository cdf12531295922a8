"""Which method `"auto"` and `"stiff"` stand for. Nothing here depends on more than the problem's form."""

from typing import Any

import numpy as np

from ... import methods
from ...linear.dense import TINY_SYSTEM
from ...state.layout import Ranks
from ...stepping.protocol import Scheme
from ...stepping.schemes import RungeKuttaScheme
from ...tableau.infinite import AnyMethod
from ...tableau.method import Method

LONGEST_DESIGNED = 8
"""The length of the designed pairs."""

LOOSE = 0.99e-6
"""Just below 1e-6, which may have been rounded."""


def is_very_tight(name: str, rtol: Any) -> bool:
    """Whether `rtol` is known, and so small that a higher order repays its cost per step.

    Thresholds on the tolerance are few, since each one costs a second compilation.
    """
    if rtol is None:
        return name == "stiff"
    return isinstance(rtol, float | np.floating) and 0 < float(rtol) < (2e-7 if name == "stiff" else 1e-12)


def is_loose(name: str, rtol: Any) -> bool:
    """Whether `rtol` is known, and so large that fewer stages reach it in about as many evaluations."""
    return name == "auto" and isinstance(rtol, float | np.floating) and float(rtol) >= LOOSE


def may_be_stiff(method: Any) -> bool:
    if isinstance(method, Method):
        return bool(np.triu(method.pattern[0]).any())
    return isinstance(method, str) and method == "stiff"


def repays_five_stages(y: Ranks, interpolates: bool) -> bool:
    """Whether Radau IIA is faster with five stages at any tolerance.

    With three, the error within a step keeps the steps short. On a tiny system they cost too little to care.
    """
    return interpolates and sum(column[0].size for column in y) > TINY_SYSTEM


def choose(
    name: str, order: int, reads: frozenset[int], real: np.dtype, very_tight: bool, few_stages: bool
) -> Scheme:
    """`few_stages` asks for a pair of lower order, as float32 gets anyway."""
    # Float32 cannot reach the errors at which many stages win, and their large weights lose digits.
    single = real.itemsize < 8
    if name == "stiff":
        return RungeKuttaScheme(
            methods.Radau(5 if very_tight and not single else 3).truncate(1), is_radau=True
        )
    return RungeKuttaScheme(_explicit_pair(order, reads, very_tight, few_stages or single), is_radau=False)


def _explicit_pair(order: int, reads: frozenset[int], very_tight: bool, few_stages: bool) -> AnyMethod:
    lowest = min(reads, default=order)
    if lowest >= 3 and order <= LONGEST_DESIGNED:
        return methods.Snap9_6() if lowest >= 4 else methods.Jerk8_6()
    if lowest == order == 2 and (few_stages or very_tight):
        return methods.TunedRKN6_4() if few_stages else methods.RKN12_10()
    if reads <= {2} and 2 <= order <= LONGEST_DESIGNED:
        return methods.TunedRKN8_6()
    return methods.Tsit5() if few_stages else methods.Verner8()
