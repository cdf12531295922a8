"""For one primitive: which entries of its operands each entry of its results may depend on.

A rule gives, for each result, boolean matrices from the entries of an operand to those of the result. Some
rules run JAX operations, so they must be called outside any trace. Importing this file imports SciPy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import DebugInfo
from scipy.sparse import csr_array, eye_array, kron

from .interpreter import run_equation
from .moves import applies_function, move_numbers
from .primitives import ELEMENTWISE, MOVES, ROUNDINGS, SPARSE_PRODUCTS

MOST_ENTRIES = 3 * 10**7
"""A dependence with more entries than this counts as dense."""


class DenseError(Exception):
    """The dependence is too full to be worth following."""


def _nothing() -> None:
    return None


@dataclass(frozen=True)
class Value:
    """What is known of an array before it is computed. Most samples are never asked for, so they are lazy."""

    shape: tuple[int, ...]
    depends: csr_array | None = None
    """For each entry, the inputs that it may depend on."""
    sample: Callable[[], np.ndarray | None] = _nothing
    """The array's value if `exact`. Otherwise only the zeros of the sample are true."""
    exact: bool = False

    @classmethod
    def constant(cls, value: Any, exact: bool = True) -> "Value":
        return cls(np.shape(value), None, lambda: np.asarray(value), exact)

    @property
    def varies(self) -> bool:
        return self.depends is not None

    def known(self) -> np.ndarray | None:
        """The value, if that is the same in every call."""
        return self.sample() if self.exact else None

    def support(self) -> np.ndarray:
        """Where the array may be other than zero."""
        sample = self.sample()
        return np.broadcast_to(True if sample is None else sample != 0, self.shape)


class Link(NamedTuple):
    operand: int
    matrices: tuple[csr_array, ...]
    """Applied in turn."""


Links = list[list[Link]] | None
"""For each result. `None` says that any entry may depend on any other."""


def matrix(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """True at these places, which broadcast. Negative ones are left out."""
    if np.broadcast(rows, columns).size > MOST_ENTRIES:
        raise DenseError
    rows, columns = (x.ravel() for x in np.broadcast_arrays(rows, columns))
    kept = (rows >= 0) & (columns >= 0)
    return csr_array((np.ones(kept.sum(), bool), (rows[kept], columns[kept])), shape)


def numbered(shape: Sequence[int]) -> np.ndarray:
    return np.arange(prod(shape), dtype=np.int32).reshape(shape)


def evaluate(equation: Any, values: Sequence[Any]) -> list[np.ndarray]:
    """Run one equation."""
    info = DebugInfo("sparsity", "sparsity", None, None)
    return [np.asarray(x) for x in run_equation(equation, values, info)]


def _picks(index: int, source: np.ndarray, size: int) -> Link:
    """Each entry of the result is the entry `source` of an operand, if that is one of its `size`."""
    return Link(
        index, (matrix(numbered(source.shape), np.where(source < size, source, -1), (source.size, size)),)
    )


def _entrywise(
    equation: Any, operands: Sequence[Value], live: Callable[[int], Any] = lambda _: True
) -> Links:
    def link(i: int, shape: tuple[int, ...]) -> Link:
        own, mask = operands[i].shape, live(i)
        if own == shape and np.all(mask):
            return Link(i, ())
        return _picks(i, np.broadcast_to(np.where(mask, numbered(own), -1), shape), prod(own))

    return [[link(i, equation.outvars[0].aval.shape) for i, x in enumerate(operands) if x.varies]]


def _product(equation: Any, operands: Sequence[Value]) -> Links:
    return _entrywise(equation, operands, lambda i: operands[1 - i].support())


def _selection(equation: Any, operands: Sequence[Value]) -> Links:
    which = operands[0].known()
    return _entrywise(equation, operands, lambda i: True if which is None else which == i - 1)


def _move(equation: Any, operands: Sequence[Value]) -> Links:
    """Number the entries of all operands, and see where the numbers go."""
    if applies_function(equation):
        return [[Link(0, ())]]
    is_index = [jnp.issubdtype(v.aval.dtype, jnp.integer) for v in equation.invars]
    starts = np.cumsum([0, *(prod(x.shape) for x in operands)]).tolist()
    xs = [x.known() if is_index[i] else starts[i] + numbered(x.shape) for i, x in enumerate(operands)]
    if any(x is None for x in xs):
        return None
    return [
        [_picks(i, source - starts[i], prod(x.shape)) for i, x in enumerate(operands) if x.varies]
        for source in move_numbers(equation.primitive.name, xs, equation)
    ]


def _scatter(equation: Any, operands: Sequence[Value]) -> Links:
    """Updates that are combined. The transpose of adding them reads off where each goes."""
    (target, index, updates), p = operands, equation.params
    if (places := index.known()) is None:
        return None if updates.varies else [[Link(0, ())]]

    def add(x: jax.Array) -> jax.Array:
        return lax.scatter_add(
            jnp.zeros(target.shape, x.dtype), places, x, p["dimension_numbers"], mode=p["mode"]
        )

    transposed = jax.linear_transpose(add, np.zeros(updates.shape, np.float32))
    rows = np.asarray(transposed(numbered(target.shape).astype(np.float32) + 1)[0]).astype(np.int32) - 1
    return [[Link(0, ()), Link(2, (matrix(rows, numbered(rows.shape), (prod(target.shape), rows.size)),))]]


def _merging(shape: Sequence[int], axes: Sequence[int]) -> csr_array:
    """From an array to its reduction over these axes."""
    kept = [1 if axis in axes else size for axis, size in enumerate(shape)]
    return matrix(numbered(kept), numbered(shape), (prod(kept), prod(shape)))


def _gather(equation: Any, operands: Sequence[Value]) -> Links:
    """An unknown index may pick any entry along the axes that it indexes."""
    (source, index), axes = operands, equation.params["dimension_numbers"].start_index_map
    if index.known() is not None:
        return _move(equation, operands)
    merging = _merging(source.shape, axes)
    classes = merging.tocsc().indices.astype(np.int32).reshape(source.shape)
    (picked,) = move_numbers("gather", [classes, np.zeros(index.shape, np.int32)], equation)
    return [[Link(0, (merging, *_picks(0, picked, merging.shape[0]).matrices))]]


def _reduction(equation: Any, operands: Sequence[Value]) -> Links:
    return [[Link(0, (_merging(operands[0].shape, equation.params["axes"]),))]]


def _mixing(equation: Any, operands: Sequence[Value], axes: Callable[[int], Sequence[int]]) -> Links:
    """Entries mix along the `axes` of an array with so many of them, and nowhere else."""

    def merging(shape: tuple[int, ...]) -> csr_array:
        return _merging(shape, axes(len(shape)))

    varying = [(i, merging(x.shape)) for i, x in enumerate(operands) if x.varies]
    results = [merging(v.aval.shape).T.tocsr() for v in equation.outvars]
    if len({m.shape[0] for _, m in varying} | {m.shape[1] for m in results}) > 1:
        return None
    return [[Link(i, (m, spread)) for i, m in varying] for spread in results]


def _along_axis(equation: Any, operands: Sequence[Value]) -> Links:
    return _mixing(
        equation, operands, lambda _: [equation.params.get("axis", equation.params.get("dimension"))]
    )


def _fourier(equation: Any, operands: Sequence[Value]) -> Links:
    return _mixing(equation, operands, lambda ndim: range(ndim - len(equation.params["fft_lengths"]), ndim))


def _matrix_function(equation: Any, operands: Sequence[Value]) -> Links:
    """Each matrix of a batch is on its own."""
    return _mixing(equation, operands, lambda ndim: range(len(operands[0].shape) - 2, ndim))


def _as_matrices(x: np.ndarray, contracted: Sequence[int], batch: Sequence[int]) -> np.ndarray:
    """With the axes: batch, free, contracted."""
    free = [axis for axis in range(x.ndim) if axis not in (*contracted, *batch)]
    sizes = [prod(x.shape[axis] for axis in axes) for axes in (batch, free, contracted)]
    return x.transpose(*batch, *free, *contracted).reshape(sizes)


def _dot(equation: Any, operands: Sequence[Value]) -> Links:
    contracted, batch = equation.params["dimension_numbers"]
    size, links = equation.outvars[0].aval.size, []
    for i in (i for i, x in enumerate(operands) if x.varies):
        own = _as_matrices(numbered(operands[i].shape), contracted[i], batch[i])
        other = _as_matrices(operands[1 - i].support(), contracted[1 - i], batch[1 - i])
        free = own.shape[1], other.shape[1]
        result = numbered((len(own), *free)).swapaxes(1, 2) if i == 0 else numbered((len(own), *free[::-1]))
        if other.all():
            sums = numbered(own.shape[:2])
            steps = (
                matrix(sums[:, :, None], own, (sums.size, own.size)),
                matrix(result, sums[:, None], (size, sums.size)),
            )
            links.append(Link(i, steps))
        elif other.sum() * free[0] > MOST_ENTRIES:
            raise DenseError
        else:
            b, j, k = np.nonzero(other)
            links.append(Link(i, (matrix(result[b, j], own[b, :, k], (size, own.size)),)))
    return [links]


def _sparse_dot(equation: Any, operands: Sequence[Value]) -> Links:
    """A constant `BCOO` or `BCSR` matrix times an array, along its first axis."""
    (data, *structure, dense), shape = operands, equation.params["lhs_spinfo"].shape
    (contracted, along), (batch, _) = equation.params["dimension_numbers"]
    index: list[Any] = [x.known() for x in structure]
    plain = len(shape) == 2 and len(data.shape) == 1 and len(contracted) == 1 and not batch
    if not plain or any(x is None for x in index):
        return None
    if len(index) == 1:
        places = index[0].T
    else:
        places = np.searchsorted(index[1], numbered(data.shape), "right") - 1, index[0]
    inside = (places[0] < shape[0]) & (places[1] < shape[1])
    rows, columns = np.where(inside, places[1 - contracted[0]], -1), places[contracted[0]]
    own = _as_matrices(numbered(dense.shape), along, ())[0].T
    each = eye_array(own.shape[1], dtype=bool)
    product = kron(matrix(rows, columns, (shape[1 - contracted[0]], len(own))), each, "csr")
    weights = kron(
        matrix(rows, numbered(data.shape), (shape[1 - contracted[0]], len(rows))),
        np.ones((own.shape[1], 1), bool),
        "csr",
    )
    return [[Link(len(operands) - 1, (*_picks(0, own, own.size).matrices, product)), Link(0, (weights,))]]


def _convolution(equation: Any, operands: Sequence[Value]) -> Links:
    """A kernel with a single 1 for each output feature moves the numbers of the entries."""
    (image, kernel), p = operands, equation.params
    support, features = kernel.support(), p["dimension_numbers"].rhs_spec[0]
    taps = np.broadcast_to(numbered(support.any(features, keepdims=True).shape), support.shape)
    result = numbered(equation.outvars[0].aval.shape)
    if kernel.varies or len(used := np.unique(taps[support])) * result.size > MOST_ENTRIES:
        return None
    numbers = numbered(image.shape).astype(np.float32) + 1
    p = p | {"preferred_element_type": None, "precision": (lax.Precision.HIGHEST,) * 2}
    moved = [equation.primitive.bind(numbers, (support & (taps == k)).astype(np.float32), **p) for k in used]
    sources = np.array(moved).reshape(-1, *result.shape).round().clip(0, numbers.size).astype(np.int32) - 1
    return [[Link(0, (matrix(result, sources, (result.size, numbers.size)),))]]


def _window(equation: Any, operands: Sequence[Value]) -> Links:
    p, result = equation.params, numbered(equation.outvars[0].aval.shape)
    if set(p["base_dilation"]) | set(p["window_dilation"]) != {1} or np.min(p["padding"]) < 0:
        return None
    padded = np.pad(numbered(operands[0].shape), p["padding"], constant_values=-1)
    windows = np.lib.stride_tricks.sliding_window_view(padded, p["window_dimensions"])
    windows = windows[tuple(slice(None, None, stride) for stride in p["window_strides"])]
    rows = result.reshape(result.shape + (1,) * result.ndim)
    return [[Link(0, (matrix(rows, windows, (result.size, prod(operands[0].shape))),))]]


Rule = Callable[[Any, Sequence[Value]], Links]

_FAMILIES: list[tuple[Any, Rule]] = [
    (ELEMENTWISE, _entrywise),
    (MOVES, _move),
    (["gather"], _gather),
    (["mul"], _product),
    (["select_n"], _selection),
    (ROUNDINGS, lambda *_: [[]]),
    (["scatter-add", "scatter-max", "scatter-min", "scatter-mul", "scatter-sub"], _scatter),
    (["reduce_max", "reduce_min", "reduce_prod", "reduce_sum"], _reduction),
    (["cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum", "sort"], _along_axis),
    (["fft"], _fourier),
    (["cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"], _matrix_function),
    (["dot_general"], _dot),
    (SPARSE_PRODUCTS, _sparse_dot),
    (["conv_general_dilated"], _convolution),
    (["reduce_window_max", "reduce_window_min", "reduce_window_sum"], _window),
]
RULES: dict[str, Rule] = {name: rule for names, rule in _FAMILIES for name in names}
