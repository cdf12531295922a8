"""Compile a solver once for a whole sweep of tolerances, and time it without the cost of the call."""

import time
from functools import cache, partial

import jax
import jax.numpy as jnp
from timing import compile_timed

SHORTEST = 3e-4
"""A shorter run would mostly time the call, so it is repeated inside the compiled program."""


@jax.tree_util.register_pytree_node_class
class Known(float):
    """A tolerance that is a float when `solve` picks its method, and `traced` from there on."""

    def __new__(cls, value, traced):
        self = super().__new__(cls, value)
        self.traced = traced
        return self

    def tree_flatten(self):
        return (self.traced,), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return leaves[0]


def _repeated(function, inputs, tolerance, count):
    function = jax.jit(function)

    def body(i, _):
        # The select keeps XLA from moving the solve out of the loop.
        return function(inputs, jnp.where(i < count, tolerance, 1))

    blank = jax.tree.map(jnp.zeros_like, function.eval_shape(inputs, tolerance))
    return jax.lax.fori_loop(0, count, body, blank)


class Program:
    """`function(*inputs, tolerance)`.

    jaxmork's choice of method depends on the tolerance, if that is a float. `method_at(tolerance)` names its
    choice, and each such method is compiled once.
    """

    def __init__(self, function, inputs, method_at=None):
        self.function, self.inputs, self.method_at = function, inputs, method_at and cache(method_at)
        self.compiled = {}

    def _compile(self, tolerance):
        def function(inputs, traced):
            return self.function(*inputs, Known(tolerance, traced) if self.method_at else traced)

        return compile_timed(partial(_repeated, function), self.inputs, jnp.asarray(tolerance), jnp.int32(1))

    def _entry(self, tolerance):
        method = self.method_at and self.method_at(tolerance)
        if method not in self.compiled:
            self.compiled[method] = self._compile(tolerance)
        return self.compiled[method]

    def compile_time(self, tolerance):
        return self._entry(tolerance)[1]

    def call(self, tolerance, count):
        """What solves `count` times in a row."""
        return partial(self._entry(tolerance)[0], self.inputs, jnp.asarray(tolerance), jnp.int32(count))

    def with_inputs(self, inputs):
        other = Program(self.function, inputs, self.method_at)
        other.compiled = self.compiled
        return other


class Outside:
    """A solver that is not traced. `prepare(tolerance)` gives a function that solves once."""

    def __init__(self, prepare):
        self.prepare = cache(prepare)

    def compile_time(self, tolerance):
        return float("nan")

    def call(self, tolerance, count):
        solve = self.prepare(tolerance)
        return lambda: [solve() for _ in range(count)][-1]


def lengthened(program, tolerance):
    """A call that is long enough to time, how often it solves, its result and its seconds."""
    count = 1
    while True:
        call = program.call(tolerance, count)
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds = time.perf_counter() - start
        if seconds < 0.02:
            start = time.perf_counter()
            jax.block_until_ready(call())
            seconds = min(seconds, time.perf_counter() - start)
        if seconds > 2 * SHORTEST:
            return call, count, result, seconds
        count = int(count * 3 * SHORTEST / seconds) + 1
