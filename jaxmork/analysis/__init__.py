"""What a method is worth: its structure, order conditions, consistency and stability."""

from .accuracy import approximation_times, consistency, order
from .conditions import consistency_residuals, principal_error_norm, residuals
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
]
