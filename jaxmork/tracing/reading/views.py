"""Run a jaxpr while following entries that are only moved: sliced, stacked, reshaped or indexed.

Every entry of every array that is computed gets a *label*. A moved array is known by its labels, and is built
only when something computes with it, from just the arrays that it draws on.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..tracers import is_traced
from .interpreter import Run, interpret
from .moves import applies_function, move_numbers
from .primitives import MOVES, NO_TANGENTS

RUNS = 16
"""Entries in more evenly spaced runs than this are gathered, not sliced."""
FOLLOWED = MOVES | {"copy", "convert_element_type"}

Labels = Int[np.ndarray, "..."]


def _runs(source: Labels, index: Labels) -> list[tuple[int, int, int, int]] | None:
    """The source, start, count and stride of each run; `None` if there are too many."""
    found: list[tuple[int, int, int, int]] = []
    i = 0
    while i < len(index):
        if len(found) == RUNS:
            return None
        stride = max(int(index[i + 1] - index[i]), 1) if i + 1 < len(index) else 1
        even = (source[i:] == source[i]) & (index[i:] == index[i] + stride * np.arange(len(index) - i))
        count = len(even) if even.all() else int(even.argmin())
        found.append((int(source[i]), int(index[i]), count, stride))
        i += count
    return found


def pick(sources: Sequence[Array], labels: Labels) -> Array:
    """The entries with these labels, which count along the last axis of one source after another."""
    starts = np.cumsum([0, *(x.shape[-1] for x in sources)])
    source = np.searchsorted(starts, labels.ravel(), "right") - 1
    index = labels.ravel() - starts[source]
    if (runs := _runs(source, index)) is not None:
        parts = [
            lax.slice_in_dim(sources[k], i, i + (count - 1) * stride + 1, stride, -1)
            for k, i, count, stride in runs
        ]
        found = jnp.concatenate(parts, axis=-1)
    else:
        used, place = np.unique(source, return_inverse=True)
        offsets = np.cumsum([0, *(sources[k].shape[-1] for k in used)])
        joined = jnp.concatenate([sources[k] for k in used], axis=-1)
        found = joined.at[..., (offsets[place] + index).astype(np.int32)].get(mode="promise_in_bounds")
    return found.reshape(found.shape[:-1] + labels.shape)


def may_move_inputs(jaxpr: Any, count: int) -> bool:
    """False if no output holds an entry of the last `count` inputs. It runs nothing, so it is quick."""

    def rule(equation: Any, given: list[bool], _: Run) -> list[bool]:
        return [equation.primitive.name in FOLLOWED and any(given)] * len(equation.outvars)

    others = len(jaxpr.constvars) + len(jaxpr.invars) - count
    return any(interpret(jaxpr, [False] * others + [True] * count, lambda _: False, rule))


class View(NamedTuple):
    """An array, and where its entries come from. The fields are functions, since most are never asked for."""

    value: Callable[[], Any]
    labels: Callable[[], Labels]
    sources: frozenset[int]
    """The computed arrays that it may draw on."""
    known: Callable[[], Any] = lambda: None
    """The array's value, if it is an index or a mask that is the same in every call."""


def _is_index(atom: Any) -> bool:
    return getattr(getattr(atom.aval, "dtype", None), "kind", "") in tuple("biu")


class Viewer:
    """Hands out the labels. The arrays that it starts with get the first ones."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        self._arrays: list[Any] = []
        self._starts = [0]
        self.given = [self._computed(x) for x in arrays]

    def _computed(self, x: Any, known: Callable[[], Any] = lambda: None) -> View:
        start, shape = self._starts[-1], getattr(x, "shape", ())
        self._arrays.append(x)
        self._starts.append(start + prod(shape))
        labels = cache(lambda: np.arange(start, start + prod(shape)).reshape(shape))
        return View(lambda: x, labels, frozenset([len(self._arrays) - 1]), known)

    def _constant(self, x: Any) -> View:
        return self._computed(x, lambda: None if is_traced(x) else np.asarray(x))

    def view(self, labels: Labels) -> View:
        """The array with these labels. It cannot be empty."""
        source = np.searchsorted(self._starts, labels.ravel(), "right") - 1
        used, place = np.unique(source, return_inverse=True)

        def value() -> Array:
            arrays = [jnp.ravel(self._arrays[k]) for k in used]
            shift = np.cumsum([0, *(x.size for x in arrays[:-1])]) - np.array(self._starts)[used]
            return pick(arrays, labels + shift[place].reshape(labels.shape))

        return View(cache(value), lambda: labels, frozenset(used.tolist()))

    def _moved(self, equation: Any, inputs: list[View], run: Run) -> list[View] | None:
        """`None` unless the equation provably only moves entries."""
        name, is_index = equation.primitive.name, list(map(_is_index, equation.invars))
        data = [x for x, flag in zip(inputs, is_index, strict=True) if not flag]
        if name not in FOLLOWED or any(map(_is_index, equation.outvars)) or not data:
            return None
        if applies_function(equation):
            return None
        dtypes = {x.aval.dtype for x in (*equation.invars, *equation.outvars) if not _is_index(x)}
        if len(dtypes) > 1 or not jnp.issubdtype(dtypes.pop(), jnp.inexact) or self._starts[-1] >= 2**31:
            return None
        if any(flag and x.known() is None for x, flag in zip(inputs, is_index, strict=True)):
            return None

        @cache
        def labels() -> list[Labels]:
            given = [
                x.known() if flag else x.labels().astype(np.int32)
                for x, flag in zip(inputs, is_index, strict=True)
            ]
            return move_numbers(name, given, equation) if name in MOVES else given

        sources = frozenset().union(*(x.sources for x in data))
        values = cache(lambda: run([x.value() for x in inputs]))
        # Only a gather can make up an entry, which it labels -1.
        if name == "gather" and (labels()[0] < 0).any():
            return None

        def result(k: int) -> View:
            if len(sources) > 1 and labels()[k].size and (direct := self.view(labels()[k])).sources < sources:
                return direct
            return View(lambda: values()[k], lambda: labels()[k], sources)

        return [result(k) for k in range(len(equation.outvars))]

    def _rule(self, equation: Any, inputs: list[View], run: Run) -> list[View]:
        if (moved := self._moved(equation, inputs, run)) is not None:
            return moved

        @cache
        def known() -> Sequence[Any]:
            atoms = (*equation.invars, *equation.outvars)
            # A callback may give something else when the program runs.
            is_fixed = not equation.effects and equation.primitive.name not in NO_TANGENTS
            if not is_fixed or not all(map(_is_index, atoms)) or any(x.known() is None for x in inputs):
                return [None] * len(equation.outvars)
            with jax.core.eval_context():
                return list(map(np.asarray, run([x.known() for x in inputs])))

        found = run([x.value() for x in inputs])
        return [self._computed(x, partial(lambda k: known()[k], k)) for k, x in enumerate(found)]

    def run(self, jaxpr: Any, others: Sequence[Any], views: Sequence[View]) -> list[View]:
        """The outputs of a jaxpr whose inputs are `others`, then `views`."""
        return interpret(jaxpr, [*map(self._constant, others), *views], self._constant, self._rule)
