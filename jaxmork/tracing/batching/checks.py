"""Let `checkify` see the user's functions inside a primitive that hides a loop, but not that loop.

The loop itself divides by zero and reads past the ends of buffers on purpose.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxprs_in_params
from jaxtyping import Array

Hide = Callable[[Any], dict[str, Any]]
"""For a jaxpr, the `primitive` and `params` of an equation that runs it out of `checkify`'s sight."""

CHECKED = "checked_function"
"""The name of the jitted functions that `checkify` is to look into."""


def checked(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """`function`, under the name that marks it once it is jitted."""

    def checked_function(*inputs: Any) -> list[Array]:
        return function(*inputs)

    return checked_function


def _holds_checked(equation: Any) -> bool:
    inner = (part for jaxpr in jaxprs_in_params(equation.params) for part in jaxpr.eqns)
    return equation.params.get("name") == CHECKED or any(map(_holds_checked, inner))


def _shielded(value: Any, hide: Hide) -> Any:
    if type(value) is tuple:
        return tuple(_shielded(part, hide) for part in value)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    if not isinstance(value, Jaxpr):
        return ClosedJaxpr(_shielded(value.jaxpr, hide), value.consts)

    def shield(equation: Any) -> Any:
        if equation.params.get("name") == CHECKED:
            return equation
        if _holds_checked(equation):
            return equation.replace(params={name: _shielded(x, hide) for name, x in equation.params.items()})
        inputs, info = [Var(x.aval) for x in equation.invars], value.debug_info.with_unknown_names()
        outputs = [Var(x.aval) for x in equation.outvars]
        alone = Jaxpr(
            [], inputs, outputs, [equation.replace(invars=inputs, outvars=outputs)], debug_info=info
        )
        return equation.replace(**hide(alone))

    return value.replace(eqns=list(map(shield, value.eqns)))


@contextmanager
def shielding(jaxpr: Any, hide: Hide) -> Iterator[None]:
    """Meanwhile all equations of `jaxpr` are hidden from `checkify`, except those of `checked` functions.

    The jaxpr changes in place, since `checkify` already holds it when a primitive learns of that.
    """
    original = list(jaxpr.eqns)
    jaxpr.eqns[:] = _shielded(jaxpr, hide).eqns
    try:
        yield
    finally:
        jaxpr.eqns[:] = original
