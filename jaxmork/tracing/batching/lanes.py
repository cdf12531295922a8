"""Run a jaxpr for many members at once, with the batch axis last, where a CPU can fill its vector lanes.

`vmap` puts that axis wherever each of its rules likes, and mostly first. The innermost loop of every kernel
then runs over the two or three entries of one member.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..members import batch_max
from ..reading.interpreter import interpret_call
from ..reading.jaxprs import equations, scan_operands, while_operands
from ..reading.primitives import CUSTOM_DERIVATIVES, INDEXING
from .last_axis import RULES as LAST_AXIS_RULES
from .last_axis import Value
from .mapping import mapped_branches, mapped_carry, mapped_results

Shape = tuple[int, ...]
Rule = Callable[["Lanes", Any, list[Value]], list[Value] | None]
"""An equation's outputs, or `None` to leave it to `vmap`."""

LARGEST = 1024
SHORT_BUFFER = 32
"""Up to this size, selecting every entry of an array costs less than a scatter into it."""


def buffer_shapes(jaxpr: Any) -> frozenset[Shape]:
    """The shapes of the long arrays of which it reads or writes a part at a time."""
    shapes = (e.invars[0].aval.shape for e in equations(jaxpr) if e.primitive.name in INDEXING)
    return frozenset(shape for shape in shapes if prod(shape) > SHORT_BUFFER)


def flags_of(values: Sequence[Value]) -> list[bool]:
    return [x.mapped for x in values]


def values_of(arrays: Sequence[Array], flags: Sequence[bool] | None = None) -> list[Value]:
    """By default all are mapped."""
    return [Value(x, flags is None or flags[i]) for i, x in enumerate(arrays)]


class Lanes(NamedTuple):
    """How the arrays of `width` members are laid out."""

    width: int
    buffers: frozenset[Shape]
    """The shapes that keep the batch axis first. XLA would transpose them whole for every scatter."""
    largest: int = LARGEST
    """Arrays of more entries than this keep the batch axis first too, as they fill the lanes anyway."""

    def axis(self, shape: Shape) -> int:
        """Where the batch axis goes among the axes of a member's array."""
        return 0 if shape in self.buffers or prod(shape) > self.largest else len(shape)

    def spread(self, value: Value) -> Array:
        """The array with a batch axis, even if the members share it."""
        if value.mapped:
            return value.array
        shape = np.shape(value.array)
        axis = self.axis(shape)
        kept = [i for i in range(len(shape) + 1) if i != axis]
        return lax.broadcast_in_dim(value.array, (*shape[:axis], self.width, *shape[axis:]), kept)

    def arrays(self, values: Sequence[Value], flags: Sequence[bool] | None = None) -> list[Array]:
        """With a batch axis where `flags` ask for one, and by default everywhere."""
        return [self.spread(x) if flags is None or flags[i] else x.array for i, x in enumerate(values)]

    def run(self, closed: Any, inputs: Sequence[Value], rules: dict[str, Rule] | None = None) -> list[Value]:
        """The outputs of a jaxpr. `rules` do not reach into its loops and branches."""
        rule = partial(self._equation, rules or RULES)
        return interpret_call(closed, inputs, partial(Value, mapped=False), rule)

    def _equation(self, rules: dict[str, Rule], equation: Any, given: list[Value], run: Any) -> list[Value]:
        name, arrays = equation.primitive.name, [x.array for x in given]
        if not any(flags_of(given)):
            return [Value(x, False) for x in run(arrays)]
        if name in rules and (values := rules[name](self, equation, given)) is not None:
            return values
        axes = [
            self.axis(v.aval.shape) if x.mapped else None for v, x in zip(equation.invars, given, strict=True)
        ]
        results = [self.axis(v.aval.shape) for v in equation.outvars]
        pairs = zip((*axes, *results), (*equation.invars, *equation.outvars), strict=True)
        applies = name in LAST_AXIS_RULES and all(axis in (None, v.aval.ndim) for axis, v in pairs)
        if applies and (found := LAST_AXIS_RULES[name](equation, given, self.width)) is not None:
            return values_of(found if equation.primitive.multiple_results else [found])
        return values_of(jax.vmap(run, (axes,), results)(arrays))


def _while(lanes: Lanes, equation: Any, given: list[Value]) -> list[Value] | None:
    if (flags := mapped_carry(equation, flags_of(given))) is None:
        return None
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    for_test, for_body, start = while_operands(equation, given)
    final = lax.while_loop(
        lambda carry: lanes.run(test, for_test + values_of(carry, flags))[0].array,
        lambda carry: lanes.arrays(lanes.run(body, for_body + values_of(carry, flags)), flags),
        lanes.arrays(start, flags),
    )
    return values_of(final, flags)


def _scan(lanes: Lanes, equation: Any, given: list[Value]) -> list[Value]:
    body, (constants, start, entries) = equation.params["jaxpr"], scan_operands(equation, given)
    flags, count = mapped_results(body.jaxpr, *map(flags_of, (constants, start, entries))), len(start)

    def step(carry: list[Array], entry: list[Array]) -> tuple[list[Array], list[Array]]:
        inputs = constants + values_of(carry, flags) + values_of(entry, flags_of(entries))
        found = lanes.arrays(lanes.run(body, inputs), flags)
        return found[:count], found[count:]

    def moved(x: Value, whole: Any, inwards: bool) -> Array:
        """The batch axis of a stack need not be where that of its entries is."""
        axes = lanes.axis(whole.aval.shape), 1 + lanes.axis(whole.aval.shape[1:])
        return jnp.moveaxis(x.array, *axes[:: 1 if inwards else -1]) if x.mapped else x.array

    stacks = scan_operands(equation, equation.invars)[2]
    final, stacked = lax.scan(
        step,
        lanes.arrays(start, flags),
        [moved(x, whole, True) for x, whole in zip(entries, stacks, strict=True)],
        **{name: equation.params[name] for name in ("length", "reverse", "unroll")},
    )
    results = zip(values_of(stacked, flags[count:]), equation.outvars[count:], strict=True)
    return values_of([*final, *(moved(x, whole, False) for x, whole in results)], flags)


def _cond(lanes: Lanes, equation: Any, given: list[Value]) -> list[Value] | None:
    flags = mapped_branches(equation, flags_of(given))
    # A branch for another platform may have no lowering on this one.
    if flags is None or equation.params.get("branches_platforms"):
        return None

    def run(branch: Any) -> list[Array]:
        return lanes.arrays(lanes.run(branch, given[1:]), flags)

    branches = [partial(run, branch) for branch in equation.params["branches"]]
    return values_of(lax.switch(given[0].array, branches), flags)


def _custom_call(lanes: Lanes, equation: Any, given: list[Value]) -> list[Value]:
    """Every derivative has been taken by now, so a custom one no longer matters."""
    return values_of(lanes.arrays(lanes.run(equation.params["call_jaxpr"], given)))


def _barrier(lanes: Lanes, equation: Any, given: list[Value]) -> list[Value]:
    return values_of(lax.optimization_barrier([x.array for x in given]), flags_of(given))


def _batch_max(lanes: Lanes, equation: Any, given: list[Value]) -> list[Value]:
    return [Value(batch_max(jnp.max(given[0].array)), False)]


RULES: dict[str, Rule] = {
    **dict.fromkeys(CUSTOM_DERIVATIVES, _custom_call),
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "optimization_barrier": _barrier,
    "batch_max": _batch_max,
}
