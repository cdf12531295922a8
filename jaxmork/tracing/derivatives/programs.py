"""Derivatives of every order and in both modes, for a loop whose length is not known while tracing.

JAX differentiates such a loop forwards only, and a `custom_vjp` would allow reverse mode only. Here a
program `P` supplies itself and its pullback, both as code that JAX can differentiate forwards. Every
derivative of `P` is then the multilinear form

    T(x; c, u_1, …, u_k) = c · D^k P(x)[u_1, …, u_k]

with one argument left open. If that is `c`, it is `k` forward derivatives of `P`; if it is a `u`, it is
`k − 1` forward derivatives of the pullback, since `T` is symmetric in the `u`. One primitive stands for `T`.
Differentiating it adds a direction `u`, and transposing it changes which argument is open.
"""

import abc
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..arrays import total
from ..batching.ensemble import as_member
from ..members import mapped_with
from ..modes import is_debugging
from ..reading.effects import run_silently
from ..sharding import on_one_mesh
from ..static import merge
from ..tracers import is_traced

Arrays = list[Array]
Mask = tuple[bool, ...]
"""A flag for each leaf of `x`."""


class Differentiation(NamedTuple):
    """Which derivatives of a program are being taken. It may choose its steps to suit them."""

    moving: Mask
    order: int


class Run(NamedTuple):
    """`y` is differentiable and `aux` is not. The rest serves the derivatives at this `x`.

    `notes` are constants that every derivative may use. `tape` holds values that depend on `x`, so only the
    first derivative may use them.
    """

    y: PyTree
    aux: PyTree = None
    notes: PyTree = None
    tape: PyTree = None


class Program(abc.ABC):
    """A function of a tree of arrays `x`."""

    axis_names: frozenset[Hashable]
    """The mapped axes that the program refers to by name."""

    @abc.abstractmethod
    def run(self, x: PyTree, taking: Differentiation | None) -> Run:
        """Compute the outputs; and the notes and the tape if a derivative is being taken."""

    @abc.abstractmethod
    def push(self, x: PyTree, notes: PyTree, taking: Differentiation) -> PyTree:
        """Compute `y` again, to be differentiated forwards."""

    @abc.abstractmethod
    def pull(
        self,
        x: PyTree,
        notes: PyTree,
        tape: PyTree,
        cotangent: PyTree,
        wanted: PyTree,
        taking: Differentiation,
    ) -> PyTree:
        """The cotangent of `x`, with `None` wherever the flags in `wanted` are false."""

    def review(self, found: PyTree, notes: PyTree, given: PyTree, forwards: bool) -> PyTree:
        """A last look at a derivative that was `found` from the `given` tangents and cotangents.

        It is a tree like `y` if it was taken `forwards`, and else a list. Nothing differentiates it again.
        """
        return found


class _Point(NamedTuple):
    """Where the derivative is taken."""

    x: PyTree
    notes: PyTree
    tape: PyTree


class _Operands(NamedTuple):
    point: _Point
    cotangent: Arrays | None
    """`c`, or `None` if it is open."""
    directions: tuple[Arrays, ...]
    """Each `u` that is given, for the leaves of `x` that it moves."""


@dataclass(frozen=True)
class _Form:
    """All that is static of one use of `T`."""

    program: Program
    y_tree: Any
    masks: tuple[Mask, ...]
    """The leaves of `x` that each given direction moves."""
    wanted: Mask | None
    """The leaves of `x` that the open direction covers. `None` if `c` is open."""
    avals: tuple[Any, ...]
    """The types of the results."""
    batches: tuple[tuple[Hashable, PyTree], ...] = ()
    """For each `vmap`, innermost first: its name, and which leaves of the point it maps. It maps the rest."""

    @property
    def taking(self) -> Differentiation:
        masks = self.masks if self.wanted is None else (*self.masks, self.wanted)
        return Differentiation(tuple(map(any, zip(*masks, strict=True))), len(masks))

    def bind(self, operands: _Operands) -> Arrays:
        leaves, tree = jax.tree.flatten(operands)
        return _form_p.bind(*leaves, form=self, tree=tree)

    def mapped(
        self, function: Callable[[Arrays, Any], Arrays], mask: Mask
    ) -> Callable[[Arrays, Any], Arrays]:
        """Map a function of the masked leaves of the point, and of something that every `vmap` maps."""
        for name, flags in self.batches:
            axes = [0 if flag else None for flag in compress(flags, mask)]
            function = jax.vmap(function, in_axes=(axes, 0), axis_name=name)
        return function


def _along(function: Callable[[Arrays], Arrays], mask: Mask, direction: Arrays) -> Callable[[Arrays], Arrays]:
    def derivative(x: Arrays) -> Arrays:
        moving = list(compress(x, mask))
        return jax.jvp(lambda moved: function(merge(x, mask, moved)), (moving,), (direction,))[1]

    return derivative


def _evaluate(form: _Form, operands: _Operands) -> Arrays:
    """`T` for one member of a batch."""
    (x, notes, tape), cotangent, directions = operands
    leaves, x_tree = jax.tree.flatten(x)

    def base(leaves: Arrays) -> Arrays:
        x = jax.tree.unflatten(x_tree, leaves)
        if cotangent is None or form.wanted is None:
            return jax.tree.leaves(form.program.push(x, notes, form.taking))
        y_bar, wanted = jax.tree.unflatten(form.y_tree, cotangent), jax.tree.unflatten(x_tree, form.wanted)
        return jax.tree.leaves(
            form.program.pull(x, notes, None if directions else tape, y_bar, wanted, form.taking)
        )

    function: Callable[[Arrays], Arrays] = base
    for mask, direction in zip(form.masks, directions, strict=True):
        function = _along(function, mask, direction)
    found, forwards = function(leaves), form.wanted is None
    found = jax.tree.unflatten(form.y_tree, found) if forwards else found
    return jax.tree.leaves(form.program.review(found, notes, (cotangent, directions), forwards))


def _compute(*leaves: Array, form: _Form, tree: Any) -> Arrays:
    point, *linear = jax.tree.unflatten(tree, leaves)
    fixed, point_tree = jax.tree.flatten(point)

    def member(fixed: Arrays, linear: Any) -> Arrays:
        operands = _Operands(jax.tree.unflatten(point_tree, fixed), *linear)
        silent = partial(run_silently, partial(_evaluate, form))
        return as_member(silent, operands) if form.batches else silent(operands)

    return form.mapped(member, (True,) * len(fixed))(fixed, linear)


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, ad.Zero | SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _jvp(
    leaves: Sequence[Array], tangents: Sequence[Any], *, form: _Form, tree: Any
) -> tuple[Arrays, list[Any]]:
    """`T` is linear in `c` and in each `u`, and a change of `x` is one more direction."""
    operands, moved = jax.tree.unflatten(tree, leaves), jax.tree.unflatten(tree, tangents)
    terms = []
    if any(map(is_moving, moved.cotangent or ())):
        terms.append(form.bind(operands._replace(cotangent=list(map(ad.instantiate_zeros, moved.cotangent)))))
    for i, direction in enumerate(moved.directions):
        if any(map(is_moving, direction)):
            directions = list(operands.directions)
            directions[i] = list(map(ad.instantiate_zeros, direction))
            terms.append(form.bind(operands._replace(directions=tuple(directions))))
    x_dot = tangents[: len(form.taking.moving)]
    if any(mask := tuple(map(is_moving, x_dot))):
        direction = form.mapped(lambda u, _: u, mask)(list(compress(x_dot, mask)), leaves[-1])
        longer = replace(form, masks=(*form.masks, mask))
        terms.append(longer.bind(operands._replace(directions=(*operands.directions, direction))))
    totals = [total(parts) for parts in zip(*terms, strict=True)]
    return form.bind(operands), totals or [ad.Zero(aval) for aval in form.avals]


def _transpose(results_bar: Sequence[Any], *leaves: Any, form: _Form, tree: Any) -> list[Any]:
    """Fill the open argument with `results_bar`, and open the one that is being solved for."""
    point, cotangent, directions = jax.tree.unflatten(tree, leaves)
    given = list(zip(form.masks, directions, strict=True))
    if form.wanted is None:
        cotangent = list(map(ad.instantiate_zeros, results_bar))
    else:
        given.append((form.wanted, list(map(ad.instantiate_zeros, results_bar))))
    index = next((i for i, (_, u) in enumerate(given) if any(map(ad.is_undefined_primal, u))), None)
    if index is None:
        wanted, unknown, cotangent = None, cotangent, None
    else:
        wanted, unknown = given.pop(index)
    avals = tuple(x.aval if ad.is_undefined_primal(x) else jax.typeof(x) for x in unknown)
    opened = replace(form, masks=tuple(mask for mask, _ in given), wanted=wanted, avals=avals)
    found = opened.bind(_Operands(point, cotangent, tuple(u for _, u in given)))
    linear = (result for result, x in zip(found, unknown, strict=True) if ad.is_undefined_primal(x))
    return [next(linear) if ad.is_undefined_primal(x) else None for x in leaves]


def _batch(
    axis: Any, leaves: Sequence[Array], dims: Sequence[Any], *, form: _Form, tree: Any
) -> tuple[Arrays, list[Any]]:
    named = axis.name in form.program.axis_names
    if all(dim is None for dim in dims) and not named:
        return _form_p.bind(*leaves, form=form, tree=tree), [None] * len(form.avals)
    count = tree.children()[0].num_leaves
    moved = [
        x if i < count and dim is None else batching.bdim_at_front(x, dim, axis.size, axis.explicit_mesh_axis)
        for i, (x, dim) in enumerate(zip(leaves, dims, strict=True))
    ]
    avals = tuple(unmapped_aval(axis.size, 0, aval, axis.explicit_mesh_axis) for aval in form.avals)
    batch = (axis.name if named else None, tuple(dim is not None for dim in dims[:count]))
    batched = replace(form, avals=avals, batches=(*form.batches, batch))
    return _form_p.bind(*moved, form=batched, tree=tree), [0] * len(avals)


_form_p = Primitive("loop_derivative")
_form_p.multiple_results = True
_form_p.def_impl(_compute)
_form_p.def_abstract_eval(lambda *_, form, tree: list(form.avals))
mlir.register_lowering(_form_p, mlir.lower_fun(_compute, multiple_results=True))
ad.primitive_jvps[_form_p] = _jvp
ad.primitive_transposes[_form_p] = _transpose
batching.fancy_primitive_batchers[_form_p] = _batch


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _run(program: Program, taking: Differentiation | None, x: PyTree) -> Run:
    run = as_member(lambda x: program.run(x, taking), x)
    # `vmap` batches every derivative if it batches any input, and JAX needs the values batched alike.
    return run._replace(y=mapped_with(run.y, jax.tree.leaves(x), program.axis_names))


def _zero(x: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(x).to_tangent_aval())


@partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(
    program: Program, taking: Differentiation | None, primals: tuple[PyTree], tangents: tuple[PyTree]
) -> tuple[Run, Run]:
    (x,), x_dot = primals, jax.tree.leaves(tangents)
    mask = tuple(map(is_moving, x_dot))
    own = Differentiation(mask, 1) if any(mask) else None
    # Inside a higher derivative the run already serves another first one, and must stay as it is.
    run = _run(program, taking or own, x)
    result = run if taking else Run(run.y, run.aux)
    result_dot = jax.tree.map(_zero, result)
    if own is None:
        return result, result_dot
    y, y_tree = jax.tree.flatten(run.y)
    form = _Form(program, y_tree, (mask,), None, tuple(jax.typeof(leaf).to_tangent_aval() for leaf in y))
    point = _Point(x, run.notes, run.tape if taking in (None, own) else None)
    y_dot = form.bind(_Operands(point, None, (list(compress(x_dot, mask)),)))
    return result, result_dot._replace(y=jax.tree.unflatten(y_tree, y_dot))


def run_differentiably(program: Program, x: PyTree) -> tuple[PyTree, PyTree]:
    """The program's differentiable outputs, and the others."""
    if is_debugging() and not is_traced(x):
        # Under `jax_custom_jvp3`, a function with a custom rule is traced even if `jit` is disabled.
        return program.run(on_one_mesh(x), None)[:2]
    return _run(program, None, on_one_mesh(x))[:2]
