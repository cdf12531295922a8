"""The search over weights: find new methods, and tune existing ones."""

from .constraints import StifflyAccurate, Symplectic
from .descent import optimize
from .global_error import GlobalError
from .objectives import ConsistencyResiduals, Objective, PrincipalError, WeightSize
from .restarts import search
from .result import Result
from .space import Space
from .stability import AStability, SpectralRadius, StabilityLimit

__all__ = [
    "search",
    "optimize",
    "Space",
    "Result",
    "Objective",
    "ConsistencyResiduals",
    "PrincipalError",
    "StabilityLimit",
    "SpectralRadius",
    "AStability",
    "WeightSize",
    "GlobalError",
    "Symplectic",
    "StifflyAccurate",
]
