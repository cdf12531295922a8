"""JAX's debugging modes."""

from contextlib import ExitStack

import jax


def _is_set(option: str) -> bool:
    return getattr(jax.config, option)


def is_debugging() -> bool:
    """Whether `jit` is disabled."""
    return _is_set("jax_disable_jit")


def is_hunting_nans() -> bool:
    return _is_set("jax_debug_nans")


def compiling(jit: bool = True) -> ExitStack:
    """A context for code that uses NaN and infinity on purpose, as padding and to reject a step."""
    stack = ExitStack()
    if jit and is_debugging():
        stack.enter_context(jax.disable_jit(False))
    if is_hunting_nans():
        stack.enter_context(jax.debug_nans(False))
    if _is_set("jax_debug_infs"):
        stack.enter_context(jax.debug_infs(False))
    return stack
