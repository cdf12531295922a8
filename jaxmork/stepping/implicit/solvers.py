"""Picard's and Newton's iterations for an implicit block, and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...linear.dense import factorise, finite_or_zero, solve_factorised
from ...linear.matrix_free import lineax_solver
from ...state.layout import Ranks
from ...tableau.arrays import positive_int
from ...tracing.control_flow import if_any
from ...tracing.reading.jaxprs import run_jaxpr
from ...tracing.sharding import vary, varying_axes
from ...tracing.tracers import is_traced
from ..stages import BlockMap, Root
from .iteration import Goal, Unknowns, iterate_to_goal, linear_goal, stage_goal


class _StageSolver(eqx.Module):
    rtol: Any
    atol: Any
    max_iterations: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        positive_int(self.max_iterations, "max_iterations")
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            if isinstance(value, int | float) and not 0 <= value < float("inf"):
                raise ValueError(f"The stage solver's {name} must be finite and at least 0, not {value}.")


class Picard(_StageSolver):
    """Fixed-point iteration on the evaluations of an implicit block.

    It needs no Jacobian, and converges when the step is short against the problem's fastest time scale.

    Args:
        rtol: Stop when an iteration changes each stage by less than `atol + rtol * |stage|`. With neither
            tolerance, iterate until only rounding is left.
        atol: See `rtol`.
        max_iterations: The stage solve fails after this many.
    """

    def __init__(
        self, rtol: float | None = None, atol: float | None = None, max_iterations: int = 200
    ) -> None:
        self.rtol, self.atol, self.max_iterations = rtol, atol, max_iterations


@dataclass(frozen=True)
class Pattern:
    """The entries of a square matrix that may be other than zero, in a form that can key a compilation."""

    size: int
    places: bytes = field(repr=False)

    @classmethod
    def of(cls, matrix: Any) -> "Pattern":
        if is_traced(matrix):
            raise TypeError("sparsity must be known while compiling. Close over it, or build it with NumPy.")
        is_sparse = hasattr(matrix, "tocoo")
        matrix = matrix.tocoo() if is_sparse else np.asarray(matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biufc":
            raise ValueError(
                "sparsity must be a square boolean array or SciPy sparse matrix, but it has shape "
                f"{matrix.shape} and dtype {matrix.dtype}."
            )
        places = (matrix.row, matrix.col) if is_sparse else matrix.nonzero()
        return cls(matrix.shape[0], np.array(places, np.int32).tobytes())

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Rows, columns and size."""
        rows, columns = np.frombuffer(self.places, np.int32).reshape(2, -1)
        return rows, columns, self.size


class Newton(_StageSolver):
    """Newton's iteration on the evaluations of an implicit block, with Jacobians by differentiation.

    Args:
        rtol: As for `Picard`. With neither tolerance, adaptive `"stiff"` solves stop well within the
            tolerance of the solve.
        atol: As for `Picard`.
        max_iterations: The stage solve fails after this many.
        linear_solver: A Lineax solver for the linear systems. With an iterative one, such as
            `lineax.GMRES`, no matrix is formed. `None` factorises the matrix.
        sparsity: The pattern of the Jacobian of `f`, in place of the one found from its trace: a boolean or
            SciPy sparse matrix over the flattened variables. A wrong one costs time, but not accuracy.
    """

    linear_solver: Any = eqx.field(static=True)
    sparsity: Pattern | None = eqx.field(static=True)

    def __init__(
        self,
        rtol: float | None = None,
        atol: float | None = None,
        max_iterations: int = 50,
        linear_solver: Any = None,
        *,
        sparsity: Any = None,
    ) -> None:
        if sparsity is not None and linear_solver is not None:
            raise ValueError(
                "A linear_solver sees only products, so it cannot use sparsity. Give one of the two."
            )
        if hasattr(rtol, "compute"):
            raise TypeError("Pass a Lineax solver by name: Newton(linear_solver=...).")
        if linear_solver is not None and (
            isinstance(linear_solver, type) or not hasattr(linear_solver, "compute")
        ):
            raise TypeError(
                f"linear_solver must be a Lineax solver such as lineax.LU(), not {linear_solver!r}."
            )
        self.rtol, self.atol, self.max_iterations = rtol, atol, max_iterations
        self.linear_solver, self.sparsity = linear_solver, None if sparsity is None else Pattern.of(sparsity)


StageSolver = Picard | Newton

TangentSolver = Callable[[BlockMap, Unknowns], Unknowns]
"""Solves `operator(x) = vector`, where the operator is the identity less the block map's Jacobian."""


def _matrix(operator: BlockMap, like: Unknowns) -> Float[Array, "unknowns unknowns"]:
    return jax.jacfwd(operator)(like).reshape(like.size, like.size)


def _newton_update(solver: Newton, block_map: BlockMap, value: Unknowns) -> Unknowns:
    if solver.linear_solver is None:
        matrix = jnp.eye(value.size, dtype=value.dtype) - finite_or_zero(_matrix(block_map, value))
        step = solve_factorised(factorise(matrix), (block_map(value) - value).ravel())
        return value + step.reshape(value.shape)
    mapped, jacobian = jax.linearize(block_map, value)
    solve = lineax_solver(solver.linear_solver, lambda v: v - finite_or_zero(jacobian(v)), value)
    return value + solve(mapped - value)


def goal_of(solver: StageSolver, block_map: BlockMap, y: Ranks, h: Array) -> Goal:
    loose = solver.rtol is not None or solver.atol is not None
    goal = stage_goal(solver.rtol, solver.atol, block_map, y, h)
    return goal._replace(confirms=loose and isinstance(solver, Newton))


def find_root(
    solver: StageSolver, block_map: BlockMap, guess: Unknowns, y: Ranks, h: Array, restart: bool
) -> Root:
    """Iterate from `guess`, on a `frozen` map. The result is not differentiable; see `differentiable`."""
    update = block_map if isinstance(solver, Picard) else lambda x: _newton_update(solver, block_map, x)
    return iterate_to_goal(update, guess, goal_of(solver, block_map, y, h), solver.max_iterations, restart)


def _solve_linear(solver: StageSolver, operator: BlockMap, vector: Unknowns) -> Unknowns:
    """NaN if the solver fails."""
    if isinstance(solver, Picard):
        limit, goal = max(solver.max_iterations, 400), linear_goal(vector.dtype)
        root = iterate_to_goal(lambda x: x + vector - operator(x), vector, goal, limit, restart=False)
        return jnp.where(root.converged, root.evaluations, jnp.nan)
    if solver.linear_solver is not None:
        return lineax_solver(solver.linear_solver, operator, vector)(vector)
    # Zeros that do not depend on the vector keep one factorisation for a whole batch of tangents.
    zeros = vary(jnp.zeros(vector.shape, vector.dtype), varying_axes(vector))
    return solve_factorised(factorise(_matrix(operator, zeros)), vector.ravel()).reshape(vector.shape)


def solve_tangent(solvers: tuple[StageSolver, ...], operator: BlockMap, vector: Unknowns) -> Unknowns:
    """A `TangentSolver` that treats the whole block as one system. Each solver backs up the one before it."""

    def solve(product: BlockMap, b: Unknowns, solvers: tuple[StageSolver, ...] = solvers) -> Unknowns:
        x = _solve_linear(solvers[0], product, b)
        if len(solvers) == 1:
            return x
        return if_any(jnp.isnan(x).any(), lambda: solve(product, b, solvers[1:]), lambda: x)

    return lax.custom_linear_solve(operator, vector, solve, solve)


def differentiable(tangent_solver: TangentSolver, block_map: BlockMap, root: Unknowns) -> Unknowns:
    """`root`, with the derivatives that the implicit function theorem gives it as a fixed point."""
    held = lax.stop_gradient(root)
    return lax.custom_root(lambda x: x - block_map(x), held, lambda _, found: found, tangent_solver)


def frozen(block_map: BlockMap, like: Unknowns) -> BlockMap:
    """The map with everything that it closes over held constant, so that iterations carry no tangents."""

    def held(function: BlockMap, *inputs: Array) -> BlockMap:
        closed = jax.make_jaxpr(function)(*inputs)
        constants = lax.stop_gradient(list(closed.consts))
        return lambda *xs: run_jaxpr(closed.jaxpr, constants, *xs)[0]

    plain = held(block_map, like)
    return lambda x, jitter=None: plain(x) if jitter is None else held(block_map, x, jitter)(x, jitter)
