"""Derivatives of every order and in both modes, for a loop whose length is not known while tracing.

JAX differentiates such a loop forwards only, and a `custom_vjp` would allow reverse mode only. Here a
program `P` supplies itself and its pullback, both as code that JAX can differentiate forwards. Every
derivative of `P` is then the multilinear form

    T(x; c, u_1, …, u_k) = c · D^k P(x)[u_1, …, u_k]

with one slot left open. If that is `c`, it is `k` forward derivatives of `P`; if it is a `u`, it is `k − 1`
forward derivatives of the pullback, since `T` is symmetric in the `u`. One primitive stands for `T`.
Differentiating it adds a slot, and transposing it changes which slot is open.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, islice
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, PyTree

from .arrays import along, every
from .batching import mapped_with
from .sharding import on_one_mesh

Arrays = list[Array]
Mask = tuple[bool, ...]


class Run(NamedTuple):
    """`y` is differentiable and `aux` is not. The rest serves the derivatives at this `x`.

    `guide` holds constants that every derivative may use. `tape` holds values that depend on `x`, so only the
    first derivative may use them.
    """

    y: Arrays
    aux: PyTree
    guide: Arrays
    tape: Arrays


class Program(Protocol):
    def run(self, x: Arrays, record: bool) -> Run:
        """Compute the outputs; and the guide and the tape if `record`."""

    def push(self, x: Arrays, guide: Arrays) -> Arrays:
        """Compute `y` again, to be differentiated forwards."""

    def pull(self, x: Arrays, guide: Arrays, tape: Arrays | None, cotangent: Arrays, wanted: Mask) -> Arrays:
        """The cotangents of the wanted inputs."""


def merge(values: Sequence[Any], mask: Mask, replacements: Iterable[Any]) -> list[Any]:
    """`values`, with the masked ones replaced in order."""
    remaining = iter(replacements)
    return [next(remaining) if flag else value for value, flag in zip(values, mask, strict=True)]


@dataclass(frozen=True)
class _Form:
    """The operands are `x`, the guide, the tape, `c` unless it is open, then each given `u`."""

    program: Program
    counts: tuple[int, int, int]
    outputs: int
    given: tuple[Mask, ...]
    wanted: Mask | None
    """The inputs that the open `u` covers. `None` if `c` is open."""
    avals: tuple[Any, ...]
    batches: tuple[Mask, ...] = ()
    """For each `vmap`, innermost first: which operands before the slots it maps. It maps all slots."""

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[list[Any]]]:
        remaining = iter(operands)
        sizes = [self.outputs] * (self.wanted is not None) + [sum(mask) for mask in self.given]
        return list(islice(remaining, sum(self.counts))), [list(islice(remaining, size)) for size in sizes]

    def bind(self, fixed: Sequence[Any], slots: Sequence[Sequence[Any]]) -> Arrays:
        return _form_p.bind(*fixed, *(x for slot in slots for x in slot), form=self)

    def mapped(
        self, function: Callable[[Arrays, Any], Arrays], mask: Mask
    ) -> Callable[[Arrays, Any], Arrays]:
        for flags in self.batches:
            function = jax.vmap(
                function, in_axes=([0 if flag else None for flag in compress(flags, mask)], 0)
            )
        return function


def _along(function: Callable[[Arrays], Arrays], mask: Mask, direction: Arrays) -> Callable[[Arrays], Arrays]:
    def derivative(x: Arrays) -> Arrays:
        moving = list(compress(x, mask))
        return jax.jvp(lambda moved: function(merge(x, mask, moved)), (moving,), (direction,))[1]

    return derivative


def _compute(*operands: Array, form: _Form) -> Arrays:
    def member(fixed: Arrays, slots: list[Arrays]) -> Arrays:
        remaining = iter(fixed)
        x, guide, tape = (list(islice(remaining, count)) for count in form.counts)
        function: Callable[[Arrays], Arrays]
        if form.wanted is None:
            function = partial(form.program.push, guide=guide)
        else:
            recorded = None if form.given else tape
            function = partial(
                form.program.pull, guide=guide, tape=recorded, cotangent=slots[0], wanted=form.wanted
            )
        for mask, direction in zip(form.given, slots[form.wanted is not None :], strict=True):
            function = _along(function, mask, direction)
        return function(x)

    return form.mapped(member, (True,) * sum(form.counts))(*form.split(operands))


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, ad.Zero | SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, form: _Form) -> tuple[Arrays, list[Any]]:
    (fixed, slots), (fixed_dot, slots_dot) = form.split(primals), form.split(tangents)
    terms = [
        form.bind(fixed, [*slots[:i], list(map(ad.instantiate_zeros, moved)), *slots[i + 1 :]])
        for i, moved in enumerate(slots_dot)
        if any(map(_is_moving, moved))
    ]
    mask = tuple(map(_is_moving, fixed_dot[: form.counts[0]]))
    if any(mask):
        direction = form.mapped(lambda u, _: u, mask)(list(compress(fixed_dot, mask)), slots[0][0])
        terms.append(replace(form, given=(*form.given, mask)).bind(fixed, [*slots, direction]))
    totals = [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]
    return form.bind(fixed, slots), totals or [ad.Zero(aval) for aval in form.avals]


def _transpose(cotangents: Sequence[Any], *operands: Any, form: _Form) -> list[Any]:
    fixed, slots = form.split(operands)
    (index,) = (i for i, slot in enumerate(slots) if any(map(ad.is_undefined_primal, slot)))
    # The open slot is filled with the cotangent, and the slot that was linear is opened.
    masks: list[Mask | None] = [None] * (form.wanted is not None) + list(form.given)
    filled = [pair for i, pair in enumerate(zip(masks, slots, strict=True)) if i != index]
    filled.append((form.wanted, list(map(ad.instantiate_zeros, cotangents))))
    filled.sort(key=lambda pair: pair[0] is not None)
    avals = [x.aval if ad.is_undefined_primal(x) else jax.typeof(x) for x in slots[index]]
    given = tuple(mask for mask, _ in filled if mask is not None)
    opened = replace(form, given=given, wanted=masks[index], avals=tuple(avals))
    found = iter(opened.bind(fixed, [slot for _, slot in filled]))
    results = [next(found) if i == index else None for i, slot in enumerate(slots) for _ in slot]
    padded = zip([None] * len(fixed) + results, operands, strict=True)
    return [result if ad.is_undefined_primal(x) else None for result, x in padded]


def _batch(
    axis: Any, operands: Sequence[Array], dims: Sequence[Any], *, form: _Form
) -> tuple[Arrays, list[Any]]:
    if all(dim is None for dim in dims):
        return _form_p.bind(*operands, form=form), [None] * len(form.avals)
    count = sum(form.counts)
    moved = [
        x if i < count and dim is None else batching.bdim_at_front(x, dim, axis.size, axis.explicit_mesh_axis)
        for i, (x, dim) in enumerate(zip(operands, dims, strict=True))
    ]
    avals = tuple(unmapped_aval(axis.size, 0, aval, axis.explicit_mesh_axis) for aval in form.avals)
    flags = tuple(dim is not None for dim in dims[:count])
    batched = replace(form, avals=avals, batches=(*form.batches, flags))
    return _form_p.bind(*moved, form=batched), [0] * len(avals)


_form_p = Primitive("loop_derivative")
_form_p.multiple_results = True
_form_p.def_impl(_compute)
_form_p.def_abstract_eval(lambda *_, form: list(form.avals))
mlir.register_lowering(_form_p, mlir.lower_fun(_compute, multiple_results=True))
ad.primitive_jvps[_form_p] = _jvp
ad.primitive_transposes[_form_p] = _transpose
batching.fancy_primitive_batchers[_form_p] = _batch


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _run(program: Program, record: bool, x: Arrays) -> Run:
    run = program.run(x, record)
    # `vmap` batches every derivative if it batches any input, and JAX needs the values batched alike.
    return run._replace(y=mapped_with(run.y, x))


def _zero(x: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(x).to_tangent_aval())


@partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(
    program: Program, record: bool, primals: tuple[Arrays], tangents: tuple[list[Any]]
) -> tuple[Run, Run]:
    (x,), (x_dot,) = primals, tangents
    run = _run(program, True, x)
    mask = tuple(map(_is_moving, x_dot))
    result = run if record else run._replace(guide=[], tape=[])
    result_dot = jax.tree.map(_zero, result)
    if not any(mask):
        return result, result_dot
    avals = tuple(jax.typeof(y).to_tangent_aval() for y in run.y)
    form = _Form(program, (len(x), len(run.guide), len(run.tape)), len(avals), (mask,), None, avals)
    return result, result_dot._replace(
        y=form.bind([*x, *run.guide, *run.tape], [list(compress(x_dot, mask))])
    )


def run_differentiably(program: Program, x: Arrays) -> tuple[Arrays, PyTree]:
    """The program's differentiable outputs, and the others."""
    return _run(program, False, x)[:2]


@dataclass(eq=False)
class _Guard:
    function: Callable[..., PyTree]
    inputs: Any
    outputs: Any = None

    def run(self, x: Arrays, record: bool) -> Run:
        return Run(self.push(x, []), None, [], [])

    def push(self, x: Arrays, guide: Arrays) -> Arrays:
        y, self.outputs = jax.tree.flatten(self.function(*jax.tree.unflatten(self.inputs, x)))
        return y

    def pull(self, x: Arrays, guide: Arrays, tape: Arrays | None, cotangent: Arrays, wanted: Mask) -> Arrays:
        (found,) = jax.vjp(lambda moved: self.push(merge(x, wanted, moved), []), list(compress(x, wanted)))[
            1
        ](cotangent)
        unused = every((part == 0).all() for part in cotangent)
        return [jnp.where(unused & jnp.isnan(part), 0, part) for part in found]


def guarded(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`function(*inputs)`, whose pullback of zero is zero even where its derivative is NaN."""
    x, tree = jax.tree.flatten(on_one_mesh(inputs))
    guard = _Guard(function, tree)
    y = _run(guard, False, x).y
    return jax.tree.unflatten(guard.outputs, y)


class _Spoil:
    """`x[0]` times the factor `x[1]`, which is 1 or NaN. A cotangent of exactly zero stays zero."""

    def run(self, x: Arrays, record: bool) -> Run:
        return Run(self.push(x, []), None, [], [])

    def push(self, x: Arrays, guide: Arrays) -> Arrays:
        return [x[1] * x[0]]

    def pull(self, x: Arrays, guide: Arrays, tape: Arrays | None, cotangent: Arrays, wanted: Mask) -> Arrays:
        return [jnp.where(cotangent[0] == 0, 1, x[1]) * cotangent[0]]


_SPOIL = _Spoil()


def spoil(tree: PyTree, bad: Bool[Array, " *leading"]) -> PyTree:
    """NaN where `bad`, in the values and in any derivative that uses them; other derivatives are unharmed."""

    def leaf(x: Array) -> Array:
        factor = jnp.where(bad, jnp.nan, 1).astype(x.dtype)
        return _run(_SPOIL, False, on_one_mesh([x, along(factor, x)])).y[0]

    return jax.tree.map(leaf, tree)
