"""How many members of a batch a CPU should take at a time. The figures are measured."""

from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from ..reading.jaxprs import equations, primitives
from ..reading.primitives import HIGH_LEVEL, LIBRARY_CALLS
from .chunks import REFILLS
from .lanes import LARGEST
from .last_axis import is_short_product

FEWEST = 16
"""A smaller batch does not fill the vectors."""
NARROW, WIDE = (48, 64) if REFILLS else (256, 256)
"""LLVM may not vectorise 32 lanes. An XLA that launches each kernel by itself needs more work in each."""
ARRAY_BYTES = 2**14
"""If an array would take more than this in all lanes together, they are narrow."""
LONG_ROW = 64
"""A longer last axis fills the vectors by itself, and the whole batch can then use several cores."""


def loops(jaxpr: Any) -> list[Any]:
    """The outermost ones."""
    calls = (e.params["jaxpr"].jaxpr for e in jaxpr.eqns if e.primitive.name == "jit")
    own = [e for e in jaxpr.eqns if e.primitive.name in ("while", "scan")]
    return own + [loop for inner in calls for loop in loops(inner)]


def _draws_by_batch(equation: Any) -> bool:
    """Except with Threefry, what a member draws from its key depends on the rest of the batch."""
    dtypes = (getattr(x.aval, "dtype", float) for x in equation.invars)
    return equation.primitive.name == "rng_bit_generator" or any(
        jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and str(dtype) != "key<fry>" for dtype in dtypes
    )


def _wants_batch_first(equation: Any) -> bool:
    # Pivoting gathers rows, in many small kernels. Lanes repay that only where a loop becomes one kernel.
    pivots = equation.primitive.name == "argmax" and not REFILLS
    calls_library = equation.primitive.name in LIBRARY_CALLS and not is_short_product(equation)
    return pivots or _draws_by_batch(equation) or calls_library


def _fills_vectors(x: Any) -> bool:
    return not isinstance(x.size, int) or x.size > LARGEST or x.shape[-1:] > (LONG_ROW,)


def lane_count(jaxpr: Any, size: int) -> int | None:
    """For a batch of `size` members. `None` if it is best left to `vmap`."""
    # A `custom_vmap` rule must see the batch as the user made it, and an unknown primitive may hold one.
    if size < FEWEST or primitives(jaxpr) & {"custom_vmap_call", HIGH_LEVEL}:
        return None
    repeated = [e for loop in loops(jaxpr) for part in jaxprs_in_params(loop.params) for e in equations(part)]
    # Multiplications tell the arrays that are worked on from those that are only stored.
    worked = [e.outvars[0].aval for e in repeated if e.primitive.name in ("mul", "dot_general")]
    if any(map(_wants_batch_first, repeated)) or any(map(_fills_vectors, worked)):
        return None
    largest = max([1, *(x.size * x.dtype.itemsize for x in worked)])
    width = NARROW if largest * WIDE > ARRAY_BYTES else WIDE
    # Changing members costs code, and gains nothing unless each lane serves several.
    return size if size <= 2 * width else width
