"""Primitives that only move entries about."""

from typing import Any

import jax
import numpy as np


def applies_function(equation: Any) -> bool:
    """`x.at[i].apply(function)` is a scatter too, but it computes."""
    return equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None


def move_numbers(name: str, xs: list[Any], equation: Any) -> list[np.ndarray]:
    """A move, applied to the numbers of entries. NumPy does the common ones without compiling."""
    p, shape = equation.params, equation.outvars[0].aval.shape
    if name == "broadcast_in_dim":
        new = [axis for axis in range(len(shape)) if axis not in p["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(xs[0], new), shape)]
    if name == "slice":
        strides = p["strides"] or (1,) * len(shape)
        return [np.asarray(xs[0][tuple(map(slice, p["start_indices"], p["limit_indices"], strides))])]
    if name == "squeeze" or (name == "reshape" and p["dimensions"] is None):
        return [xs[0].reshape(shape)]
    if name == "concatenate":
        return [np.concatenate(xs, p["dimension"])]
    if name == "stack":
        return [np.stack(xs, p["axis"])]
    if name == "split":
        return np.split(xs[0], np.cumsum(p["sizes"])[:-1], p["axis"])
    if name == "unstack":
        return list(map(np.asarray, np.moveaxis(xs[0], p["axis"], 0)))
    with jax.core.eval_context():
        found = equation.primitive.bind(*xs, **p | ({"fill_value": -1} if name == "gather" else {}))
        return [np.asarray(x) for x in jax.tree.leaves(found)]
