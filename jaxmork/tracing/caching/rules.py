"""Trace the Python rules of custom derivatives and of `custom_vmap`, when a program needs them.

A rule may call functions with rules, without end, and may depend on which inputs move. So no key can hold all
that a function's rules might do. Instead a program's `RuleBook` keeps the trace of each rule that JAX asked
for, and a later call may use the program only if its own rules trace to the same.
"""

import gc
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from itertools import count, product
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr
from jax.extend.linear_util import wrap_init
from jax.interpreters import ad
from jaxtyping import PyTree

from ..reading.high_level import low_level
from ..reading.jaxprs import is_inexact, rewritten, run_jaxpr
from ..reading.primitives import RULE_PARAMETERS
from ..static import fill, identity
from .fingerprint import fingerprint

Path = tuple[Any, ...]
"""Names a trace. `(i,)` is the call's function `i`. `(*path, j, question)` is what the rule of the `j`-th
equation with rules in `path` gives. A question is a method of `Rules`, and what JAX tells the rule."""


class _Trace:
    """What a rule computes. `extra` is what it returns besides arrays, and `extra_key` compares that."""

    def __init__(self, jaxpr: Any, constants: Sequence[Any], extra: Any, extra_key: Hashable) -> None:
        self.jaxpr, self.extra, self._extra_key = low_level(jaxpr), extra, extra_key
        with jax.ensure_compile_time_eval():
            # A NumPy array can change in place.
            self.constants = [jnp.array(x) if isinstance(x, np.ndarray) else x for x in constants]

    @cached_property
    def key(self) -> Hashable:
        return fingerprint(self.jaxpr).exact, self._extra_key, *map(identity, self.constants)

    @cached_property
    def equations(self) -> list[Any]:
        """The equations with rules, in the order that `rewritten` meets them."""
        found: list[Any] = []
        rewritten(self.jaxpr, lambda e: found.append(e) or e, RULE_PARAMETERS)  # type: ignore[func-returns-value]
        return found

    def run(self, jaxpr: Any, inputs: Sequence[Any]) -> PyTree:
        """The result of a rule that `_trace_call` traced. `jaxpr` stands in for its own."""
        tree, others = self.extra
        return jax.tree.unflatten(tree, fill(others, run_jaxpr(jaxpr, self.constants, *inputs)))


def _is_zero(x: Any) -> bool:
    return isinstance(x, ad.Zero | SymbolicZero)


def _trace_call(function: Callable[..., PyTree], types: Sequence[Any]) -> _Trace:
    """Trace a rule that returns arrays, symbolic zeros and flags."""
    kept = []

    def arrays(*inputs: Any) -> PyTree:
        leaves, tree = jax.tree.flatten(function(*inputs), _is_zero)
        kept.append((tree, [x if _is_zero(x) or isinstance(x, bool) else None for x in leaves]))
        return [x for x, other in zip(leaves, kept[0][1], strict=True) if other is None]

    closed = jax.make_jaxpr(arrays)(*types)
    tree, others = kept[0]
    return _Trace(
        closed.jaxpr, closed.consts, kept[0], (tree, *("zero" if _is_zero(x) else x for x in others))
    )


def _cotangent(x: Any) -> Any:
    return ad.instantiate_zeros(ad.Zero(x.aval)) if _is_zero(x) else x


class Rules:
    """The Python rules of the functions of one call."""

    def __init__(self, jaxprs: Sequence[Any]) -> None:
        self._traces: dict[Path, _Trace] = {(i,): _Trace(x, (), None, None) for i, x in enumerate(jaxprs)}
        self.foreseen: list[Path] | None = []
        """The traces that were taken ahead of need. `None` if they do not cover the likely needs."""

    def trace(self, path: Path) -> _Trace:
        if path not in self._traces:
            equation, (kind, *details) = self.trace(path[:-2]).equations[path[-2]], path[-1]
            with equation.ctx.manager:
                self._traces[path] = getattr(self, kind)(equation, path[:-1], *details)
            if kind == "_forward":
                # JAX's backward rule belongs to whichever forward rule it traced last.
                self.key((*path[:-1], ("_backward", *details, (False,) * len(equation.outvars))))
        return self._traces[path]

    def key(self, path: Path) -> Any:
        """The key of a trace, or the type of the error that JAX gets when it asks for the rule."""
        try:
            return self.trace(path).key
        except Exception as error:
            return type(error)

    def _tangent(self, equation: Any, place: Path, zeros: tuple[bool, ...]) -> _Trace:
        jaxpr, constants, zero_outputs = equation.params["jvp_jaxpr_fun"].call_wrapped(*zeros)
        return _Trace(jaxpr, constants, zero_outputs, tuple(zero_outputs))

    def _forward(self, equation: Any, place: Path, moving: tuple[bool, ...]) -> _Trace:
        jaxpr, constants = equation.params["fwd_jaxpr_thunk"].call_wrapped(*moving)
        trees = equation.params["out_trees"]()
        return _Trace(jaxpr, constants, trees, tuple(trees[2]))

    def _backward(
        self, equation: Any, place: Path, moving: tuple[bool, ...], zeros: tuple[bool, ...]
    ) -> _Trace:
        forward = self.trace((*place, ("_forward", moving)))
        _, tree, passed_on = forward.extra
        results = iter(forward.jaxpr.outvars)
        residuals = [(next(results) if i is None else equation.invars[i]).aval for i in passed_on]
        types = [v.aval.to_tangent_aval() for v in equation.outvars]

        def pull(*inputs: Any) -> PyTree:
            given = iter(inputs[len(residuals) :])
            bars = [SymbolicZero(x) if zero else next(given) for x, zero in zip(types, zeros, strict=True)]
            if equation.params["out_trees"]()[1] is tree or not any(zeros):
                return equation.params["bwd"].call_wrapped(*inputs[: len(residuals)], *bars)
            full = self.trace((*place, ("_backward", moving, (False,) * len(zeros))))
            return full.run(full.jaxpr, [*inputs[: len(residuals)], *map(_cotangent, bars)])

        return _trace_call(pull, [*residuals, *(x for x, zero in zip(types, zeros, strict=True) if not zero)])

    def _batched(self, equation: Any, place: Path, size: int, flags: Any, tree: Any, types: Any) -> _Trace:
        def rule(*inputs: Any) -> PyTree:
            return equation.params["rule"](size, flags[0].unflatten(flags[1]), *tree.unflatten(inputs))

        return _trace_call(rule, types)

    def foresee(self, order: int, path: Path) -> None:
        """Trace now the rules that derivatives up to this order may need later, when Python has moved on."""
        for i, equation in enumerate(self.trace(path).equations if order else ()):
            found = [(*path, i, question) for question in _likely_questions(equation)]
            traced = [x for x in found if not isinstance(self.key(x), type)]
            if self.foreseen is not None:
                self.foreseen = self.foreseen + found if found and traced == found else None
            for inner in traced:
                self.foresee(order - 1, inner)


def _likely_questions(equation: Any) -> list[tuple[Any, ...]]:
    """All inputs move. A rule that is told which ones do is asked about each choice, if there are few."""
    if equation.primitive.name == "custom_vmap_call":
        return []
    inputs = equation.invars[equation.params["num_consts"] :]
    choices = [(True,) * len(inputs)]
    if equation.params["symbolic_zeros"]:
        real = tuple(map(is_inexact, inputs))
        few = product(*((True, False) if flag else (False,) for flag in real)) if sum(real) <= 2 else [real]
        choices = list(filter(any, few)) or [real]
    if equation.primitive.name == "custom_jvp_call":
        return [("_tangent", tuple(not flag for flag in moving)) for moving in choices]
    none = (False,) * len(equation.outvars)
    return [x for moving in choices for x in (("_forward", moving), ("_backward", moving, none))]


class RuleBook:
    """The traced rules that a program is made of, and the calls of it that JAX may yet ask for more."""

    def __init__(self) -> None:
        self._keys: dict[Path, Hashable] = {}
        self._traces: dict[Path, _Trace] = {}
        self._callers: WeakKeyDictionary[Any, Rules] = WeakKeyDictionary()
        self._kept: list[Any] = []

    def admits(self, rules: Rules) -> bool:
        """Whether a call's rules are those that the program has used, and that its other calls may need."""
        if any(rules.key(path) != key for path, key in self._keys.items()):
            return False
        paths = rules.foreseen
        return all(
            paths is not None and all(rules.key(path) == other.key(path) for path in paths)
            for other in list(self._callers.values())
        )

    def enter(self, rules: Rules, keep: bool) -> Any:
        """Count a call among the program's while the ticket that this returns lives, or if `keep` for good.

        The ticket is an empty jaxpr, the one kind of parameter that JAX's caches do not keep alive.
        """
        ticket = Jaxpr([], [], [], [], debug_info=rules.trace((0,)).jaxpr.debug_info.with_unknown_names())
        self._callers[ticket] = rules
        self._kept += [ticket] * keep
        return ticket

    def _agreed(self, path: Path) -> bool:
        return len({rules.key(path) for rules in list(self._callers.values())}) == 1

    def _trace(self, path: Path) -> _Trace:
        if path not in self._traces:
            if not self._agreed(path):
                gc.collect()
            if not self._agreed(path):
                raise ValueError(
                    "Two solves are differentiated together, and already share one program, but their "
                    "functions differ in a custom rule for a higher derivative. Wrap each solve in a jax.jit "
                    "of its own, or pass what differs as an argument of the function with the rule."
                )
            rules = next(iter(self._callers.values()))
            # A failure is recorded too: the program may take another route because of it.
            self._keys[path] = rules.key(path)
            self._traces[path] = rules.trace(path)
        return self._traces[path]

    def attach(self, jaxpr: Any, path: Path) -> Any:
        """The jaxpr of `path`, with rules that come from this book."""
        places = count()
        return rewritten(jaxpr, lambda e: self._with_own_rules(e, (*path, next(places))), RULE_PARAMETERS)

    def _ask(self, place: Path, *question: Any) -> tuple[Any, _Trace]:
        trace = self._trace(path := (*place, question))
        return self.attach(trace.jaxpr, path), trace

    def _with_own_rules(self, equation: Any, place: Path) -> Any:
        params, ask = equation.params, partial(self._ask, place)
        symbolic = params.get("symbolic_zeros")
        last: list[Any] = []  # The latest forward question and its trees, which JAX asks for afterwards.

        def tangent(*zeros: bool) -> Any:
            jaxpr, trace = ask("_tangent", zeros)
            return jaxpr, trace.constants, trace.extra

        def forward(*moving: bool) -> Any:
            moving = moving if symbolic else (True,) * len(moving)
            jaxpr, trace = ask("_forward", moving)
            last[:] = moving, trace.extra
            return jaxpr, trace.constants

        def backward(*inputs: Any) -> PyTree:
            given = inputs if symbolic else tuple(map(_cotangent, inputs))
            zeros = tuple(map(_is_zero, given[len(given) - len(equation.outvars) :]))
            jaxpr, trace = ask("_backward", last[0], zeros)
            return trace.run(jaxpr, [x for x in given if not _is_zero(x)])

        def batched(size: int, mapped: PyTree, *inputs: PyTree) -> PyTree:
            (flags, shape), (leaves, tree) = jax.tree.flatten(mapped), jax.tree.flatten(inputs)
            jaxpr, trace = ask("_batched", size, (shape, tuple(flags)), tree, tuple(map(jax.typeof, leaves)))
            return trace.run(jaxpr, leaves)

        wrapped = {"jvp_jaxpr_fun": tangent, "fwd_jaxpr_thunk": forward, "bwd": backward}
        own: dict[str, Any] = {
            k: wrap_init(f, debug_info=params[k].debug_info) for k, f in wrapped.items() if k in params
        }
        own |= {k: f for k, f in (("out_trees", lambda: last[1]), ("rule", batched)) if k in params}
        return equation.replace(params=params | own)
