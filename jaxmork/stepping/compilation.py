"""Compile a user's call once for each problem shape: what is traced, and what is a constant."""

from collections.abc import Iterable, Iterator
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..tableau.infinite import AnyMethod
from ..tracing.tracers import is_traced
from .implicit.solvers import StageSolver


class Constant:
    """A value that `jit` treats as static. Arrays in it are compared by content, other objects by `==`."""

    def __init__(self, value: Any) -> None:
        self.value = value
        leaves, tree = jax.tree.flatten(value)
        self._key = (tree, *map(_fingerprint, leaves))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key


jax.tree_util.register_static(Constant)


def _fingerprint(leaf: Any) -> Any:
    if eqx.is_array(leaf):
        array = np.asarray(leaf)
        return array.shape, array.dtype, array.tobytes()
    try:
        hash(leaf)
    except TypeError:
        # It may have been mutated since the last call, so it equals nothing and is traced again.
        return object()
    return (
        type(leaf),
        leaf,
        *(_numbers_held(leaf, depth=3) if not isinstance(leaf, int | float | str) else ()),
    )


class _Same:
    """Equal only to the same object. That suits JAX arrays, which never change."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _is_filled(cell: CellType) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if _is_filled(cell)]
        return [*cells, *(value.__globals__.get(name) for name in value.__code__.co_names)]
    if isinstance(value, MethodType):
        return [*_parts(value.__self__), *_parts(value.__func__)]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict):
        return value.values()
    return () if isinstance(value, ModuleType | type) else getattr(value, "__dict__", {}).values()


def _numbers_held(value: Any, depth: int) -> Iterator[Any]:
    """The floats and arrays that a function or an object refers to.

    They are compiled in, so a call after one was changed must not get the old program. Integers and lists are
    left out: those are what users count and log with while tracing, which would compile every call anew.
    """
    for part in _parts(value):
        if isinstance(part, jax.Array):
            yield _Same(part)
        elif isinstance(part, float | complex | np.inexact) or (
            isinstance(part, np.ndarray) and part.dtype.kind in "fc"
        ):
            yield hash(np.asarray(part).tobytes())
        elif depth > 1 and not isinstance(part, int | str | list | tuple | NoneType):
            yield from _numbers_held(part, depth - 1)


def _is_number(leaf: Any, floats: bool) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array) or (floats and isinstance(leaf, float | complex))


def freeze(tree: PyTree, floats: bool = True) -> PyTree:
    """Wrap every leaf that `jit` cannot or should not trace. Python floats are traced if `floats`."""
    return jax.tree.map(lambda leaf: leaf if _is_number(leaf, floats) else Constant(leaf), tree)


def freeze_state(tree: PyTree) -> PyTree:
    """`freeze` for states and times, where a Python integer means a float."""
    return freeze(jax.tree.map(lambda leaf: float(leaf) if isinstance(leaf, int) else leaf, tree))


def freeze_method(method: AnyMethod | str) -> PyTree:
    """Known weights are compiled in: zeros and repeated stages then cost nothing, and float64 survives."""
    return freeze(method) if is_traced(method) else Constant(method)


def freeze_solver(solver: StageSolver | None) -> PyTree:
    if solver is not None and not isinstance(solver, StageSolver):
        raise TypeError(f"stage_solver must be jm.Picard(...) or jm.Newton(...), not {solver!r}.")
    return freeze(solver, floats=False)


def thaw(tree: PyTree) -> PyTree:
    """Undo `freeze`, inside the compiled function."""
    return jax.tree.map(
        lambda x: x.value if isinstance(x, Constant) else x, tree, is_leaf=lambda x: isinstance(x, Constant)
    )
