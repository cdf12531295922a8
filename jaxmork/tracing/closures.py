"""A Python function, traced anew on each call, as a PyTree that `jit` knows by what it computes.

Nothing is guessed about what the function refers to: whatever changed shows in its trace.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .effects import without_refs, writes_to_inputs
from .fingerprint import fingerprint
from .jaxprs import run_jaxpr, with_constants_as_inputs
from .static import Static, content, fill
from .tracers import is_traced
from .views import View, Viewer

LARGE = 2**20
"""From this many bytes on, comparing a NumPy array with its copy on the device beats copying it again."""

Zeros = Literal["sparse", "all"] | None
"""Which zeros are worth knowing: those of sparse matrices, all, or none."""

_copies: OrderedDict[Hashable, Array] = OrderedDict()


def _on_device(array: np.ndarray) -> Array:
    """NumPy arrays can change in place, so the kept copy is compared, entry by entry. Two are kept."""
    key = (array.ctypes.data, array.shape, array.strides, array.dtype)
    copy = _copies.pop(key, None)
    if copy is None or not np.array_equal(np.asarray(copy), array):
        with jax.ensure_compile_time_eval():
            # A copy that shared the array's memory would change along with it.
            copy = jax.device_put(array.copy())
    _copies[key] = copy
    while len(_copies) > 2:
        _copies.popitem(last=False)
    return copy


class _Code(NamedTuple):
    jaxpr: Any
    """Its inputs are the constants, then the leaves of the arguments."""
    known: tuple[np.ndarray | None, ...]
    """The constants that are compiled in."""
    nonzeros: tuple[np.ndarray | None, ...]
    """For each of the others, where it is not zero, if that was asked for and is worth knowing."""
    outputs: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Closure:
    """Its leaves are the arrays that the function closed over."""

    constants: list[Any]
    code: Static

    def __call__(self, *arguments: PyTree) -> PyTree:
        code: _Code = self.code.value
        constants = fill(code.known, self.constants)
        found = run_jaxpr(without_refs(code.jaxpr), [], *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(code.outputs, found)

    def on_views(self, viewer: Viewer, first: Array, views: Sequence[View]) -> list[View]:
        """The leaves of the result, for a `first` argument and views of the leaves of the others."""
        code: _Code = self.code.value
        return viewer.run(without_refs(code.jaxpr), [*fill(code.known, self.constants), first], views)

    def nonzeros(self, constant: Any) -> np.ndarray | None:
        """Where one of its constants is not zero, if that is known."""
        pairs = zip(self.constants, self.code.value.nonzeros, strict=True)
        return next((mask for x, mask in pairs if x is constant), None)


def _known(constant: Any, any_size: bool) -> np.ndarray | None:
    """Indices and masks are structure, which is worth a compilation."""
    if (
        is_traced(constant)
        or getattr(constant.dtype, "kind", "") not in tuple("biu")
        or (constant.size > LARGE // 8 and not any_size)
    ):
        return None
    return np.array(constant)


def _nonzeros(constant: Any, zeros: Zeros) -> np.ndarray | None:
    if not zeros or is_traced(constant) or not jnp.issubdtype(constant.dtype, jnp.inexact):
        return None
    mask = np.asarray(constant) != 0
    if zeros == "all":
        return None if mask.all() else mask
    return mask if mask.ndim >= 2 and 2 * mask.sum() <= mask.size else None


def _as_input(constant: Any) -> Any:
    if isinstance(constant, jax.Array) or np.size(constant) * jax.typeof(constant).dtype.itemsize < LARGE:
        return constant
    return _on_device(np.asarray(constant))


def trace_closure(
    function: Callable[..., PyTree], numbers: list[Any], *arguments: PyTree, zeros: Zeros = None
) -> tuple[Closure, PyTree]:
    """`function(numbers, *arguments)` as a function of `arguments`, and the shapes of its outputs.

    `numbers` are traced even if they are Python floats. The `zeros` of the arrays that the function closes
    over count as part of its code.
    """
    # JAX remembers the trace of a function that it has seen, so this one must be new.
    closed, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(numbers, *arguments)
    if writes_to_inputs(closed.jaxpr):
        raise TypeError(
            "A function of the problem writes to a jax.Ref from outside it, but it is called at trial points "
            "in any order. Make the value part of the state, or log it with jax.debug.callback."
        )
    closed_over = [x[...] if isinstance(x, jax.Ref) else x for x in closed.consts]
    known = (*(_known(x, bool(zeros)) for x in closed_over), *[None] * len(numbers))
    others = [x for x, value in zip(closed_over, known, strict=False) if value is None]
    nonzeros = (*(_nonzeros(x, zeros) for x in others), *[None] * len(numbers))
    code = _Code(with_constants_as_inputs(closed.jaxpr), known, nonzeros, jax.tree.structure(shapes))
    key = (
        fingerprint(code.jaxpr),
        code.outputs,
        *(x if x is None else content(x) for x in (*known, *nonzeros)),
    )
    return Closure([_as_input(x) for x in (*others, *numbers)], Static(code, key)), shapes
