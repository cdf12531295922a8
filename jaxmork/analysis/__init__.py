"""What a method is worth: its structure, order conditions, consistency and stability."""

from .accuracy import approximation_times, consistency, order
from .conditions import consistency_residuals, principal_error_norm, residuals
from .linear import resolvent, spectral_radius, stability_matrix
from .stability import Verdict, a_stability, half_line_stability, l_stability, stability_limit
from .trees import Tree, count_trees, list_trees

__all__ = [
    "Tree",
    "approximation_times",
    "consistency",
    "consistency_residuals",
    "count_trees",
    "list_trees",
    "order",
    "principal_error_norm",
    "residuals",
    "resolvent",
    "spectral_radius",
    "stability_matrix",
    "Verdict",
    "a_stability",
    "half_line_stability",
    "l_stability",
    "stability_limit",
]
