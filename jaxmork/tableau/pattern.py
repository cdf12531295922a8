"""The static pattern of zeros of a method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool

from .arrays import is_traced


@dataclass(frozen=True)
class Pattern:
    """A boolean array that can be hashed, as static fields must be."""

    shape: tuple[int, ...]
    bits: bytes

    @classmethod
    def of(cls, array: Any) -> "Pattern":
        array = np.asarray(array, dtype=bool)
        return cls(array.shape, array.tobytes())

    @property
    def array(self) -> Bool[np.ndarray, "..."]:
        return np.frombuffer(self.bits, dtype=bool).reshape(self.shape)

    def __repr__(self) -> str:
        return f"Pattern({self.array.sum()} of {self.shape})"


def pattern_for(values: Any, given: Any, what: str, allowed: Any = True) -> Pattern:
    """The given pattern; by default the non-zero entries, or every allowed one if the values are traced."""
    traced = is_traced(values)
    if given is None:
        given = True if traced else values != 0
    try:
        nonzero = np.broadcast_to(np.asarray(given, dtype=bool), values.shape) & allowed
    except ValueError:
        raise ValueError(
            f"The pattern of {what} has shape {np.shape(given)}, which does not fit {values.shape}."
        ) from None
    if not traced and np.any(values[~nonzero] != 0):
        where = tuple(int(i) for i in np.argwhere((values != 0) & ~nonzero)[0])
        raise ValueError(
            f"The entry of {what} at {where} is {values[where]}, but it is a structural zero. "
            "Set it to 0, or allow it in the pattern. Secondary weights exist only for ranks K <= N."
        )
    return Pattern.of(nonzero)
