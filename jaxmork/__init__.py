"""Differentiable ODE integration of any order, with multi-order Runge-Kutta methods."""

from .tableau.infinite import InfiniteMethod
from .tableau.method import Method

__all__ = ["InfiniteMethod", "Method"]
