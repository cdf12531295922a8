"""Methods found with `jaxmork.design`. The scripts `examples/design_*.py` find them again."""

from ..tableau.method import Method
from .packaged import packaged


def Jerk8_6() -> Method:
    """An 8(6) pair for `y''' = f(t, y)`, with 7 evaluations a step.

    It keeps its orders on longer problems, as long as `f` reads only ranks 3 to 8: neither of the two highest
    derivatives in the state. The last of its 8 stages is the first of the next step.
    """
    return packaged("designed_data/jerk8_6.json")


def Snap9_6() -> Method:
    """A 9(6) pair for `y'''' = f(t, y)`, with 7 evaluations a step.

    It keeps its orders on longer problems, as long as `f` reads only ranks 4 to 8: none of the three highest
    derivatives in the state. The last of its 8 stages is the first of the next step.
    """
    return packaged("designed_data/snap9_6.json")
