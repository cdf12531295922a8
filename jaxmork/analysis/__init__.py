"""What a method is worth: its structure, order conditions, consistency and stability."""

from .accuracy import approximation_times, consistency, order
from .classes import (
    has_polynomial_weights,
    is_convergent,
    is_multi_order,
    is_node_determined,
    is_rewrite_compliant,
    is_symplectic,
)
from .conditions import consistency_residuals, residuals, solved_system_residuals
from .digraphs import Structure, find_permutation, step_bound, structure
from .equations import Condition, order_conditions
from .error_terms import principal_error_norm
from .estimates import blindness
from .linear import resolvent, spectral_radius, stability_matrix
from .polynomials import stability_polynomials
from .reduction import Reduction, reduce_order
from .stability import Verdict, a_stability, half_line_stability, l_stability, stability_limit
from .summary import Report, report
from .trees import Tree, count_trees, list_trees

__all__ = [
    "Condition",
    "Reduction",
    "Report",
    "Structure",
    "Tree",
    "Verdict",
    "a_stability",
    "approximation_times",
    "blindness",
    "consistency",
    "consistency_residuals",
    "count_trees",
    "find_permutation",
    "half_line_stability",
    "has_polynomial_weights",
    "is_convergent",
    "is_multi_order",
    "is_node_determined",
    "is_rewrite_compliant",
    "is_symplectic",
    "l_stability",
    "list_trees",
    "order",
    "order_conditions",
    "principal_error_norm",
    "reduce_order",
    "report",
    "residuals",
    "resolvent",
    "solved_system_residuals",
    "spectral_radius",
    "stability_limit",
    "stability_matrix",
    "stability_polynomials",
    "step_bound",
    "structure",
]
