"""Which method `"auto"` and `"stiff"` stand for."""

import numpy as np

from .. import methods
from ..tableau.infinite import AnyMethod


def choose(name: str, reads: frozenset[int], real: np.dtype) -> AnyMethod:
    if name == "stiff":
        return methods.Radau(3).truncate(1)
    single = real.itemsize < 8
    if reads == {2}:
        return methods.RKN6_4() if single else methods.RKN8_6()
    return methods.Tsit5() if single else methods.Verner8()
