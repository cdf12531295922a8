"""A key that is equal for two jaxprs only if they compute the same values.

Two things are set aside, for `reuse.py` to compare: the real numbers that could become arguments, and the
Python rules of custom derivatives.
"""

import dataclasses
import os
from collections.abc import Hashable
from functools import partial
from types import FunctionType, MethodType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.extend.linear_util import WrappedFun

from ..reading.primitives import HIGH_LEVEL, RULE_PARAMETERS
from ..static import content, identity
from ..tracers import is_traced

BODIES = {
    "jit": ("jaxpr",),
    "cond": ("branches",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "checkpoint": ("jaxpr",),
    "remat2": ("jaxpr",),
}
"""The parameters that hold jaxprs whose numbers can become arguments."""

PLAIN = ("Frexp", "Ldexp")
"""JAX's high-level operations that have no parameters. Any other that is left in a jaxpr equals nothing."""

_JAX = os.path.dirname(jax.__file__) + os.sep


class Fingerprint(NamedTuple):
    key: Hashable
    """All but the `numbers` and the rules."""
    numbers: tuple[np.ndarray, ...]
    """The numbers in the constants; then in each equation's operands and bodies; then in the outputs."""
    has_rules: bool

    @property
    def exact(self) -> Hashable:
        """The key with the numbers."""
        return self.key, *(x.tobytes() for x in self.numbers)


_known: WeakKeyDictionary[Any, Fingerprint] = WeakKeyDictionary()
"""JAX hands out the same jaxpr for each call of a jitted function, so its fingerprint is kept."""


class _Same:
    """Equal only for one and the same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _user_callback(value: Any) -> Hashable:
    """The program calls a callback when it runs, so it must be the same code on the very same variables."""
    if isinstance(value, FunctionType):
        defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        return value.__code__, *map(_Same, (value.__globals__, *(value.__closure__ or ()), *defaults))
    if isinstance(value, MethodType):
        return value.__func__, _Same(value.__self__)
    if isinstance(value, partial):
        given = map(_Same, (*value.args, *value.keywords.values()))
        return _opaque(value.func, True), tuple(value.keywords), *given
    by_value = type(value).__hash__ is not None and type(value).__eq__ is not object.__eq__
    return identity(value) if by_value else _Same(value)


def _opaque(value: Any, is_callback: bool) -> Any:
    """The key of a parameter in which no rule can be replaced.

    A function that is not a callback may be traced later, to anything, so it equals nothing.
    """
    if isinstance(value, tuple | list):
        return tuple(_opaque(part, is_callback) for part in value)
    if isinstance(value, dict):
        return _opaque(list(value.items()), is_callback)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        found = fingerprint(value)
        return object() if found.has_rules else found.exact
    if isinstance(value, FunctionType) and value.__code__.co_filename.startswith(_JAX):
        # JAX wraps each function anew, in closures that it never changes.
        return value.__code__, _opaque([cell.cell_contents for cell in value.__closure__ or ()], is_callback)
    if dataclasses.is_dataclass(value) and hasattr(value, "callback_func"):
        return type(value), _opaque([getattr(value, f.name) for f in dataclasses.fields(value)], is_callback)
    if isinstance(value, WrappedFun) or (callable(value) and not isinstance(value, type | jax.sharding.Mesh)):
        return _user_callback(value) if is_callback else object()
    return identity(value)


def bodies(equation: Any) -> tuple[str, ...]:
    """The names of the parameters that hold jaxprs whose numbers can become arguments."""
    name, params = equation.primitive.name, equation.params
    if name == "jit" and (params["jaxpr"].jaxpr.debug_info.func_filename or "").startswith(_JAX):
        return ()
    return () if params.get("branches_platforms") else BODIES.get(name, ())


def is_free(value: Any, aval: Any) -> bool:
    """Whether a literal or a constant is one known number, real or complex, that could be an argument."""
    is_inexact = getattr(getattr(aval, "dtype", None), "kind", "") in ("f", "c")
    return is_inexact and not aval.shape and aval.sharding.mesh.empty and not is_traced(value)


def is_free_operand(equation: Any, index: int) -> bool:
    """`is_free` for an operand. An exponent is not, since it tells whether a slope can be infinite.

    An integer is, if a function such as `jnp.where` only makes a float of it.
    """
    atom, name = equation.invars[index], equation.primitive.name
    if not isinstance(atom, Literal) or (name == "pow" and index == 1):
        return False
    aval: Any = atom.aval
    if name != "jit" or getattr(aval.dtype, "kind", "") != "i" or aval.shape:
        return is_free(atom.val, aval)
    inner = equation.params["jaxpr"].jaxpr
    users = [e for e in inner.eqns if any(x is inner.invars[index] for x in e.invars)]
    casts = (e.primitive.name == "convert_element_type" and is_free(0, e.outvars[0].aval) for e in users)
    return bool(users) and all(casts) and not any(x is inner.invars[index] for x in inner.outvars)


class _Reader:
    """Goes through one jaxpr, and collects what its key leaves out."""

    def __init__(self) -> None:
        self.numbers: list[np.ndarray] = []
        self.has_rules = False

    def value(self, value: Any, aval: Any, free: bool) -> Hashable:
        if not free:
            return aval, object() if is_traced(value) or isinstance(value, jax.Ref) else content(value)
        self.numbers.append(np.array(value, aval.dtype))
        return aval

    def parameter(self, value: Any, is_body: bool, is_callback: bool) -> Any:
        if value is None or isinstance(value, int | str):
            return value
        if isinstance(value, tuple):
            return tuple(self.parameter(part, is_body, is_callback) for part in value)
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return _opaque(value, is_callback)
        if (found := _known.get(value)) is None:
            found = _known[value] = fingerprint(value)
        self.has_rules |= found.has_rules
        self.numbers += found.numbers * is_body
        return found.key if is_body else found.exact

    def parameters(self, equation: Any) -> Hashable:
        name, own = equation.primitive.name, bodies(equation)
        if name.startswith(HIGH_LEVEL):
            kind = type(equation.params["_prim"])
            is_plain = name == HIGH_LEVEL and kind.__module__.startswith("jax.") and kind.__name__ in PLAIN
            return kind if is_plain else object()
        rules = RULE_PARAMETERS.get(name, ())
        self.has_rules |= bool(rules)
        # A checkpoint's policy changes no value.
        return tuple(
            (key, self.parameter(equation.params[key], key in own, "callback" in name or key == "policy"))
            for key in (*own, *(key for key in equation.params if key not in own and key not in rules))
        )


def fingerprint(closed: Any) -> Fingerprint:
    """The structure, literals and parameters of an open or closed jaxpr, and each equation's settings."""
    jaxpr, reader = getattr(closed, "jaxpr", closed), _Reader()
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names: dict[Any, Hashable] = {variable: i for i, variable in enumerate(inputs)}

    def atom(x: Any, free: bool) -> Hashable:
        return reader.value(x.val, x.aval, free) if isinstance(x, Literal) else names[x]

    constants = zip(getattr(closed, "consts", ()), inputs, strict=False)
    parts: list[Hashable] = [
        tuple(variable.aval for variable in inputs),
        tuple(reader.value(x, v.aval, is_free(x, v.aval)) for x, v in constants),
    ]
    for equation in jaxpr.eqns:
        operands = [atom(x, is_free_operand(equation, i)) for i, x in enumerate(equation.invars)]
        parts.append((equation.primitive, equation.ctx, reader.parameters(equation), *operands))
        names |= {variable: (len(parts), i) for i, variable in enumerate(equation.outvars)}
    outputs = tuple(atom(x, isinstance(x, Literal) and is_free(x.val, x.aval)) for x in jaxpr.outvars)
    return Fingerprint((*parts, outputs), tuple(reader.numbers), reader.has_rules)
