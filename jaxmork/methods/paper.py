"""The methods of section IV.1 of L. Petronijevic, "Multi-Order Runge-Kutta Methods", arXiv:2509.23513.

A rule gives the main weights of rank `N`. Rules compute in fractions where they can, so that each weight
is rounded once, and a weight that vanishes at some rank is a structural zero there.
"""

from fractions import Fraction
from math import sqrt
from typing import Any

import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ..tableau.arrays import as_leaf, as_numbers, is_traced
from ..tableau.infinite import InfiniteMethod
from ..tableau.method import Method

Rows = list[list[Any]]

_HALF, _THIRD, _TWO_THIRDS = Fraction(1, 2), Fraction(1, 3), Fraction(2, 3)
_RK4_NODES = (0.0, 0.5, 0.5, 1.0)
_GAUSS_NODES = (1 / (3 + sqrt(3)), (3 + sqrt(3)) / 6)


def _euler(N: int) -> Rows:
    return [[0], [1]]


def _two_stage(node: Any, N: int) -> Rows:
    last = 1 / (node * (1 + N))
    return [[0, 0], [node**N, 0], [1 - last, last]]


def _three_stage(node: Any, N: int) -> Rows:
    third = (_TWO_THIRDS if isinstance(node, Fraction) else 2 / 3) ** N
    share = 2 / (3 * node * (1 + N))
    d = (1 + N) * (2 + N)
    return [
        [0, 0, 0],
        [node**N, 0, 0],
        [third * (1 - share), third * share, 0],
        [
            1 + (6 - (2 + N) * (3 * node + 2)) / (2 * node * d),
            2 * (N - 1) / (node * d * (2 - 3 * node)),
            9 * (2 - node * (2 + N)) / (2 * d * (2 - 3 * node)),
        ],
    ]


def _midpoint(N: int) -> Rows:
    return _two_stage(_HALF, N)


def _ralston(N: int) -> Rows:
    return _two_stage(_TWO_THIRDS, N)


def _heun(N: int) -> Rows:
    return _three_stage(_THIRD, N)


def _mork4(N: int) -> Rows:
    p, q = Fraction(1, 1 + N), Fraction(1, (1 + N) * (2 + N))
    return [
        [0, 0, 0, 0],
        [_HALF**N, 0, 0, 0],
        [_HALF**N * (N - 1) * p, _HALF**N * 2 * p, 0, 0],
        [(N - 1) * p, (1 - N) * p, 1, 0],
        [N**2 * q, 2 * N * q, 2 * N * q, (2 - N) * q],
    ]


def _mork4b(N: int) -> Rows:
    p, q = Fraction(1, 1 + N), Fraction(1, (1 + N) * (2 + N))
    return [
        [0, 0, 0, 0],
        [_HALF**N, 0, 0, 0],
        [_HALF**N * N * p, _HALF**N * p, 0, 0],
        [(N - 1) * p, 2 * (N - 2) * p, 2 * (3 - N) * p, 0],
        [N**2 * q, 0, 4 * N * q, (2 - N) * q],
    ]


def _implicit_euler(N: int) -> Rows:
    return [[1], [1]]


def _implicit_midpoint(N: int) -> Rows:
    return [[_HALF**N], [1]]


def _crank_nicolson(N: int) -> Rows:
    return [[0, 0], [_HALF, _HALF], [_HALF, _HALF]]


def _cnb(N: int) -> Rows:
    p = Fraction(1, 1 + N)
    return [[0, 0], [_TWO_THIRDS**N * N * p, _TWO_THIRDS**N * p], [(2 * N - 1) * p / 2, 3 * p / 2]]


def _gauss_jacobi4(N: int) -> Rows:
    (low, high), root, p = _GAUSS_NODES, sqrt(3), 1 / (1 + N)
    return [
        [p * (1 + (1 + root) * N / 2) * low**N, -root * N * p * low ** (N + 1)],
        [root * N * p * high ** (N + 1), p * (1 + (1 - root) * N / 2) * high**N],
        [(1 + root * (N - 1) * p) / 2, (1 - root * (N - 1) * p) / 2],
    ]


def Euler() -> InfiniteMethod:
    """Multi-order explicit Euler: 1 stage, order 1."""
    return InfiniteMethod([0], _euler, order=1, name="Euler")


def Midpoint() -> InfiniteMethod:
    """The multi-order explicit midpoint method: 2 stages, order 2."""
    return InfiniteMethod([0, 1 / 2], _midpoint, order=2, name="Midpoint")


def Ralston() -> InfiniteMethod:
    """Multi-order Ralston: 2 explicit stages, order 2."""
    return InfiniteMethod([0, 2 / 3], _ralston, order=2, name="Ralston")


def Heun() -> InfiniteMethod:
    """Multi-order Heun: 3 explicit stages, order 3."""
    return InfiniteMethod([0, 1 / 3, 2 / 3], _heun, order=3, name="Heun")


def MORK4() -> InfiniteMethod:
    """The multi-order method whose classical twin is `RK4`: 4 explicit stages, order 4."""
    return InfiniteMethod(_RK4_NODES, _mork4, order=4, name="MORK4")


def MORK4b() -> InfiniteMethod:
    """Like `MORK4`, with more accurate stages: 4 explicit stages, order 4. Its classical twin is `RK4b`."""
    return InfiniteMethod(_RK4_NODES, _mork4b, order=4, name="MORK4b")


def ImplicitEuler() -> InfiniteMethod:
    """Multi-order implicit Euler: 1 stage, order 1. For stiff problems use its twin, `.truncate(1)`."""
    return InfiniteMethod([1], _implicit_euler, order=1, name="ImplicitEuler")


def ImplicitMidpoint() -> InfiniteMethod:
    """The multi-order implicit midpoint method: 1 stage, order 2."""
    return InfiniteMethod([1 / 2], _implicit_midpoint, order=2, name="ImplicitMidpoint")


def CrankNicolson() -> InfiniteMethod:
    """Multi-order Crank-Nicolson: an explicit stage and an implicit one, order 2."""
    return InfiniteMethod([0, 1], _crank_nicolson, order=2, name="CrankNicolson")


def CNb() -> InfiniteMethod:
    """The structure of `CrankNicolson` with the implicit stage at 2/3, which gives order 3."""
    return InfiniteMethod([0, 2 / 3], _cnb, order=3, name="CNb")


def GaussJacobi4() -> InfiniteMethod:
    """The Gauss-Jacobi method: 2 coupled implicit stages, order 4. It equals `Gauss(2)`."""
    return InfiniteMethod(_GAUSS_NODES, _gauss_jacobi4, order=4, name="GaussJacobi4")


def RK4() -> Method:
    """The classical Runge-Kutta method: length 1, 4 explicit stages, order 4."""
    return Method(_RK4_NODES, [_mork4(1)], order=4, name="RK4")


def RK4b() -> Method:
    """The classical twin of `MORK4b`: length 1, 4 explicit stages, order 4."""
    return Method(_RK4_NODES, [_mork4b(1)], order=4, name="RK4b")


def SemiImplicitEuler() -> Method:
    """Semi-implicit Euler: length 2, 1 explicit stage, order 1. Symplectic for `y'' = f(t, y)`."""
    return Method([0], [[[0], [1]], [[0], [2]]], order=1, name="SemiImplicitEuler")


def TwoStage(node: ArrayLike | Fraction | str) -> InfiniteMethod:
    """The explicit methods of order 2 with nodes 0 and `node`. 1/2 gives `Midpoint`, and 2/3 `Ralston`.

    Args:
        node: Any number but 0. It may be traced, by `grad` or `vmap` for example, and is then not checked.
    """
    node = _checked_node(node, "TwoStage", [Fraction(0)])
    rule = Partial(_family_rule, Partial(_two_stage), as_leaf(node))
    return InfiniteMethod([0, node], rule, pattern=np.tri(3, 2, -1), order=2, name="TwoStage")


def ThreeStage(node: ArrayLike | Fraction | str) -> InfiniteMethod:
    """The paper's explicit methods of order 3 with nodes 0, `node` and 2/3. 1/3 gives `Heun`.

    Args:
        node: Any number but 0 and 2/3. It may be traced, and is then not checked.
    """
    node = _checked_node(node, "ThreeStage", [Fraction(0), _TWO_THIRDS])
    rule = Partial(_family_rule, Partial(_three_stage), as_leaf(node))
    return InfiniteMethod([0, node, 2 / 3], rule, pattern=np.tri(4, 3, -1), order=3, name="ThreeStage")


def _family_rule(rule: Partial, node: Any, N: int) -> Rows:
    # Under jit, arithmetic on a known JAX array would be traced; on a float it stays known.
    return rule(node if is_traced(node) else float(node), N)


def _checked_node(node: Any, family: str, poles: list[Fraction]) -> Any:
    node = as_numbers(node, "node")
    if node.ndim != 0:
        raise ValueError(
            f"{family} takes one node, but got shape {node.shape}. For many, use jax.vmap({family})(nodes)."
        )
    for pole in [] if is_traced(node) else poles:
        # The margin catches 2/3 rounded to float32.
        if abs(node - float(pole)) < 1e-7:
            raise ValueError(
                f"{family} is singular at node {pole}: two stages share a node there, and the weights are "
                f"infinite. Got {node}; choose a node away from {' and '.join(map(str, poles))}."
            )
    return node
