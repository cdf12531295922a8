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


def TunedRKN6_4() -> Method:
    """A 6(4) pair for `y'' = f(t, y)`, with 6 evaluations a step, for the errors that float32 can reach.

    It keeps its orders on longer problems if `f` reads only rank 2. The last of its 7 stages is the first of
    the next step.
    """
    return packaged("designed_data/tunedrkn6_4.json")


def TunedRKN8_6() -> Method:
    """An 8(6) pair for `y'' = f(t, y)`, with 9 evaluations a step.

    It keeps its orders on longer problems if `f` reads only rank 2. The last of its 10 stages is the first of
    the next step.
    """
    return packaged("designed_data/tunedrkn8_6.json")


def TunedMORK6_5() -> Method:
    """A 6(5) pair for any `f`, with 9 evaluations a step, tuned for small error on `y'' = f(t, y, y')`.

    It keeps its orders on problems of every order, mixed ones included. The last of its 10 stages is the
    first of the next step.
    """
    return packaged("designed_data/tunedmork6_5.json")


def Wide2() -> Method:
    """A 4-stage method of length 2 with MORK4b's consistency, widely stable along `(1, 1)`."""
    return packaged("designed_data/wide2.json")


def Wide3() -> Method:
    """A 4-stage method of length 3 with MORK4b's consistency, widely stable along `(1, 1, 1)`."""
    return packaged("designed_data/wide3.json")


def Wide6() -> Method:
    """A 4-stage method of length 6 with MORK4b's consistency, widely stable along one direction.

    That is six times `0.5 - 1j`, the direction of the paper's problem. Where the roots are almost imaginary,
    it is less stable than `MORK4b`.
    """
    return packaged("designed_data/wide6.json")
