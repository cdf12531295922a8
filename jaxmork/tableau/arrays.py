"""How a method holds its numbers: in float64 when they are known, as tracers when they are not."""

import operator
from fractions import Fraction
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..tracing.tracers import is_traced as is_traced


def namespace(*trees: Any) -> ModuleType:
    """NumPy when every value is known, which keeps float64 and works while tracing; else `jax.numpy`."""
    return jnp if is_traced(trees) else np


def as_numbers(values: Any, what: str) -> Any:
    """Read real numbers, `Fraction`s or strings such as "1/6" into a float64 NumPy array. Tracers pass."""
    if is_traced(values):
        return jnp.asarray(values, dtype=float)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "OU":
            array = np.vectorize(lambda x: float(Fraction(x) if isinstance(x, str) else x), [float])(array)
        if array.dtype.kind == "c":
            raise TypeError("they are complex")
        array = np.array(array, dtype=np.float64)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise ValueError(
            f"{what} must be a rectangular array of real numbers or fractions: {error}"
        ) from None
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise ValueError(f"{what} must be finite, but the entry at {where} is {array[where]}.")
    return array


def as_leaf(array: Any) -> Any:
    """A JAX array, except without x64: there it would lose half its digits, so it stays in NumPy."""
    if array is None or is_traced(array) or not jax.config.read("jax_enable_x64"):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def positive_int(value: Any, what: str) -> int:
    """`value` as an int, or an error that names it."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or operator.index(value) < 1:
        raise ValueError(f"{what} must be a positive integer, but it is {value!r}.")
    return operator.index(value)
