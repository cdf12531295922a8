"""Telling known values from traced ones."""

from typing import Any

import jax


def is_traced(tree: Any) -> bool:
    """Whether any leaf's value is hidden by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
