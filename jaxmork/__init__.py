"""Differentiable ODE integration of any order, with multi-order Runge-Kutta methods."""

import importlib as _importlib
import typing as _typing

from .tableau.infinite import InfiniteMethod
from .tableau.method import Method

if _typing.TYPE_CHECKING:
    from . import analysis, design, methods, plot

__all__ = ["InfiniteMethod", "Method", "analysis", "design", "methods"]


def __getattr__(name: str) -> _typing.Any:
    # Loaded on first use: Optax, SciPy and Matplotlib would each double the import time.
    if name in ("analysis", "design", "methods", "plot"):
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
