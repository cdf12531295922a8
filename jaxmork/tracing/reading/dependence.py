"""The pattern of a jaxpr's Jacobian, found by following dependence through it and erring on the dense side.

Importing this file imports SciPy.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import cache, reduce
from math import prod
from operator import add
from typing import Any

import jax
import numpy as np
from scipy.sparse import csr_array, eye_array, kron, vstack

from ..tracers import is_traced
from .incidence import MOST_ENTRIES, RULES, DenseError, Link, Value, evaluate, matrix, numbered
from .interpreter import interpret, interpret_call, run_equation
from .jaxprs import is_inexact, scan_operands, while_operands
from .primitives import CALLS, CUSTOM_DERIVATIVES, GENERIC_ZEROS, IDENTITIES

ROUNDS = 16
"""For a loop's dependence to settle."""

_in_rule = ContextVar("in_rule", default=False)
"""A custom rule may apply its own function to a tangent. That call is evaluated, not differentiated."""


def _times(link: csr_array, depends: csr_array) -> csr_array:
    if np.diff(depends.indptr)[link.indices].sum(dtype=np.int64) > MOST_ENTRIES:
        raise DenseError
    return link @ depends


def _union(parts: Sequence[csr_array | None]) -> csr_array | None:
    kept = [part for part in parts if part is not None]
    return reduce(add, kept) if kept else None


def _followed(links: Sequence[Link], operands: Sequence[Value]) -> csr_array | None:
    used = [(link.matrices, operands[link.operand].depends) for link in links]
    return _union([reduce(lambda x, m: _times(m, x), ms, x) for ms, x in used if x is not None])


def _all_to_all(equation: Any, operands: Sequence[Value]) -> list[list[Link]]:
    def ones(rows: int, columns: int) -> csr_array:
        return matrix(numbered((rows, 1)), numbered((1, columns)), (rows, columns))

    sums = [(i, ones(1, prod(x.shape))) for i, x in enumerate(operands) if x.varies]
    sizes = [v.aval.size if is_inexact(v) else 0 for v in equation.outvars]
    return [[Link(i, (total, ones(size, 1))) for i, total in sums] for size in sizes]


def _sampled(equation: Any, operands: Sequence[Value]) -> list[Value]:
    """The results of an equation whose operands do not vary."""
    exact = (
        all(x.exact for x in operands) and not equation.effects and equation.primitive.name != "axis_index"
    )
    followed = exact or (equation.primitive.name in GENERIC_ZEROS and all(map(is_inexact, equation.outvars)))

    def sample(variable: Any, x: Value) -> np.ndarray | None:
        if x.exact or not is_inexact(variable):
            return x.known()
        generic = np.random.default_rng(equation.invars.index(variable)).uniform(1, 2, x.shape)
        return (x.support() * generic).astype(variable.aval.dtype)

    @cache
    def results() -> Sequence[np.ndarray | None]:
        # Some equations cannot run here, such as a sum over devices. Their results stay unknown.
        with suppress(NameError, NotImplementedError, RecursionError, TypeError, ValueError):
            values = list(map(sample, equation.invars, operands)) if followed else [None]
            if not any(x is None for x in values):
                return evaluate(equation, values)
        return [None] * len(equation.outvars)

    shapes = [getattr(v.aval, "shape", ()) for v in equation.outvars]
    return [Value(shape, None, lambda k=k: results()[k], exact) for k, shape in enumerate(shapes)]  # type: ignore[misc]


def _joined(values: Sequence[Value]) -> Value:
    return Value(values[0].shape, _union([x.depends for x in values]))


def _branches(equation: Any, operands: Sequence[Value]) -> list[Value]:
    results = [_call(branch, operands[1:]) for branch in equation.params["branches"]]
    return [_joined(alternatives) for alternatives in zip(*results, strict=True)]


def _settled(step: Callable[[list[Value]], list[Value]], carry: Sequence[Value]) -> list[Value] | None:
    """What a loop's carry may depend on after any number of steps. `None` if that keeps spreading."""

    def count(values: list[Value]) -> int:
        return sum(x.depends.nnz for x in values if x.depends is not None)

    old = [_joined([x]) for x in carry]
    for _ in range(ROUNDS):
        new = [_joined(pair) for pair in zip(old, step(old), strict=False)]
        if count(new) == count(old):
            return new
        old = new
    return None


def _while(equation: Any, operands: Sequence[Value]) -> list[Value] | None:
    _, fixed, start = while_operands(equation, list(operands))
    return _settled(lambda carry: _call(equation.params["body_jaxpr"], [*fixed, *carry]), start)


def _mapped(body: Any, fixed: list[Value], xs: list[Value], length: int) -> list[Value]:
    """A scan without a carry: one pass over the body gives the pattern of every slice."""
    operands = [*fixed, *xs]
    slices = [*fixed, *(Value(x.shape[1:], x.depends) for x in xs)]
    varying = [i for i, x in enumerate(operands) if x.varies]
    starts = np.cumsum([0, *(prod(slices[i].shape) for i in varying)])
    for i, start in zip(varying, starts, strict=False):
        slices[i] = Value(
            slices[i].shape, eye_array(prod(slices[i].shape), starts[-1], k=start, dtype=bool).tocsr()
        )

    def link(local: csr_array, k: int) -> Link:
        if local.nnz * length > MOST_ENTRIES:
            raise DenseError
        each = np.ones((length, 1), bool) if varying[k] < len(fixed) else eye_array(length, dtype=bool)
        return Link(varying[k], (kron(each, local[:, starts[k] : starts[k + 1]], "csr"),))

    def stacked(y: Value) -> Value:
        links = [] if y.depends is None else [link(y.depends, k) for k in range(len(varying))]
        return Value((length, *y.shape), _followed(links, operands))

    return list(map(stacked, _call(body, slices)))


def _scan(equation: Any, operands: Sequence[Value]) -> list[Value] | None:
    p = equation.params
    (fixed, carry, xs), body, length = scan_operands(equation, list(operands)), p["jaxpr"], p["length"]
    if not carry:
        return _mapped(body, fixed, xs, length)
    if any(x.varies for x in xs) or len(carry) < len(equation.outvars):
        return None
    slices = [Value(x.shape[1:]) for x in xs]
    if length > ROUNDS:
        return _settled(lambda carry: _call(body, [*fixed, *carry, *slices]), carry)
    return reduce(lambda carry, _: _call(body, [*fixed, *carry, *slices]), range(length), carry)


def _linear_solve(equation: Any, operands: Sequence[Value]) -> list[Value]:
    """A linear solve's derivative solves for the change of the right-hand side less that of the product."""
    lengths, jaxprs = equation.params["const_lengths"], equation.params["jaxprs"]
    first, given = lengths.matvec + lengths.vecmat, operands[sum(lengths) :]
    products = _call(jaxprs.matvec, [*operands[: lengths.matvec], *(Value(x.shape) for x in given)])
    vectors = [_joined(pair) for pair in zip(given, products, strict=True)]
    return _call(jaxprs.solve, [*operands[first : first + lengths.solve], *vectors])


def _traced_rule(equation: Any, moving: list[int]) -> Any:
    """A custom rule as a jaxpr, from the operands and the tangents of the `moving` ones to tangents."""
    info = equation.params["call_jaxpr"].jaxpr.debug_info

    def push(inputs: list[jax.Array], tangents: list[jax.Array]) -> list[jax.Array]:
        def function(moved: list[jax.Array]) -> list[jax.Array]:
            new = dict(zip(moving, moved, strict=True))
            found = run_equation(equation, [new.get(i, x) for i, x in enumerate(inputs)], info)
            return [x for x, v in zip(found, equation.outvars, strict=True) if is_inexact(v)]

        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, ([inputs[i] for i in moving],), (tangents,))[1]
        outputs, pullback = jax.vjp(function, [inputs[i] for i in moving])
        return jax.vjp(pullback, outputs)[1]((tangents,))[0]

    types = [atom.aval for atom in equation.invars]
    return jax.make_jaxpr(push)(types, [types[i] for i in moving])


def _with_rule(equation: Any, operands: Sequence[Value], primal: list[Value]) -> list[Value] | None:
    """A custom rule may read what its function does not, as that of a bisection does. `None` if unknown."""
    moving = [i for i, x in enumerate(operands) if x.varies]
    try:
        rule = _traced_rule(equation, moving)
    except Exception:
        # A rule that cannot be traced raises whatever it likes.
        return None
    held, token = [Value(x.shape) if x.varies else x for x in operands], _in_rule.set(True)
    try:
        tangents = iter(_call(rule, [*held, *(operands[i] for i in moving)]))
    finally:
        _in_rule.reset(token)
    pairs = zip(primal, equation.outvars, strict=True)
    return [_joined([x, next(tangents)]) if is_inexact(v) else x for x, v in pairs]


CONTROL: dict[str, Callable[[Any, Sequence[Value]], list[Value] | None]] = {
    "cond": _branches,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
    "while": _while,
}


def _results(equation: Any, operands: list[Value], _: Any) -> list[Value]:
    name = equation.primitive.name
    if name in IDENTITIES:
        return operands
    if name in CALLS:
        primal = _call(equation.params.get("jaxpr") or equation.params["call_jaxpr"], operands)
        if name not in CUSTOM_DERIVATIVES or _in_rule.get() or not any(x.varies for x in operands):
            return primal
        if (both := _with_rule(equation, operands, primal)) is not None:
            return both
    if not any(x.varies for x in operands):
        return _sampled(equation, operands)
    plain = [Value(getattr(v.aval, "shape", ())) for v in equation.outvars]
    if not any(map(is_inexact, equation.outvars)):
        return plain
    if name in CONTROL and (found := CONTROL[name](equation, operands)) is not None:
        return found
    links = (RULES[name](equation, operands) if name in RULES else None) or _all_to_all(equation, operands)
    return [
        replace(x, depends=_followed(own, operands)) if is_inexact(v) else x
        for x, v, own in zip(plain, equation.outvars, links, strict=True)
    ]


def _lifted(x: Any) -> Value:
    return Value(x.shape) if is_traced(x) else Value.constant(x)


def _call(closed: Any, inputs: Sequence[Value]) -> list[Value]:
    return interpret_call(closed, inputs, _lifted, _results)


def dependence(jaxpr: Any, inputs: Sequence[Value], size: int) -> csr_array | None:
    """Which of `size` numbers each entry of the outputs may depend on. `None` if there are too many pairs.

    `inputs` begins with the jaxpr's constants.
    """
    try:
        with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            outputs = interpret(jaxpr, inputs, _lifted, _results)
    except DenseError:
        return None
    blank = [csr_array((prod(x.shape), size), dtype=bool) for x in outputs]
    return vstack([b if x.depends is None else x.depends for x, b in zip(outputs, blank, strict=True)], "csr")
