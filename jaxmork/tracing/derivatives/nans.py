"""NaN that reaches exactly the derivatives that depend on it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..arrays import along, every
from .programs import Differentiation, Program, Run, run_differentiably


def clean_if_unused(cotangent: PyTree, pulled: PyTree) -> PyTree:
    """What was `pulled` back from a cotangent, without NaN if that was all zero."""
    unused = every((part == 0).all() for part in jax.tree.leaves(cotangent))
    return jax.tree.map(lambda part: jnp.where(unused & jnp.isnan(part), 0, part), pulled)


@dataclass(frozen=True)
class _Guarded(Program):
    function: Callable[..., PyTree]
    axis_names: frozenset[Hashable]

    def run(self, x: PyTree, taking: Differentiation | None) -> Run:
        return Run(self.function(*x))

    def push(self, x: PyTree, notes: None, taking: Differentiation) -> PyTree:
        return self.function(*x)

    def pull(
        self, x: PyTree, notes: None, tape: None, cotangent: PyTree, wanted: PyTree, taking: Differentiation
    ) -> PyTree:
        moving, rest = eqx.partition(x, wanted)
        (found,) = jax.vjp(lambda moved: self.function(*eqx.combine(moved, rest)), moving)[1](cotangent)
        return clean_if_unused(cotangent, found)


def guarded(function: Callable[..., PyTree], *inputs: PyTree, axis_names: frozenset[Hashable]) -> PyTree:
    """`function(*inputs)`, whose pullback of zero is zero even where its derivative is NaN."""
    return run_differentiably(_Guarded(function, axis_names), inputs)[0]


@dataclass(frozen=True)
class _Scaled(Program):
    """A value times a factor that is 1 or NaN. A cotangent of exactly zero stays zero."""

    only_derivatives: bool
    axis_names: frozenset[Hashable] = frozenset()

    def run(self, x: PyTree, taking: Differentiation | None) -> Run:
        return Run(x[0] if self.only_derivatives else x[1] * x[0])

    def push(self, x: PyTree, notes: None, taking: Differentiation) -> Array:
        return x[1] * x[0]

    def pull(
        self, x: PyTree, notes: None, tape: None, cotangent: Array, wanted: PyTree, taking: Differentiation
    ) -> PyTree:
        return jnp.where(cotangent == 0, 1, x[1]) * cotangent, None


def nan_where(bad: Bool[Array, " *leading"], tree: PyTree, only_derivatives: bool = False) -> PyTree:
    """NaN where `bad`, in the values and in any derivative that uses them; other derivatives are unharmed.

    Integers and booleans have no NaN, and become zero.
    """

    def leaf(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return x if only_derivatives else jnp.where(along(bad, x), jnp.zeros_like(x), x)
        factor = jnp.where(bad, jnp.nan, 1).astype(x.dtype)
        return run_differentiably(_Scaled(only_derivatives), (x, along(factor, x)))[0]

    return jax.tree.map(leaf, tree)
