"""Properties that a design can be held to, as functions from a method to residuals."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float

from ..analysis.arguments import declared_ranks, tableau
from ..analysis.classes import symplectic_errors
from ..tableau.arrays import namespace
from ..tableau.infinite import at_length
from ..tableau.method import Method


@dataclass(frozen=True)
class Symplectic:
    """A constraint: a step on `y'' = −∇V(t, y)` preserves `dy ∧ dy'`, as `analysis.is_symplectic` decides.

    A method of length 1 is held to more: to be symplectic on every Hamiltonian problem.
    """

    def __call__(self, method: Method) -> Float[Array, " residuals"]:
        if method.length == 1:
            weights = tableau(method)[1][0]
            a, b = weights[:-1], weights[-1]
            return (b[:, None] * (a - b[None]) + (b[:, None] * a).T)[np.triu_indices(method.stages)]
        _, main, secondary = tableau(at_length(method, 2))
        errors, _ = symplectic_errors(main[0, -1], main[1] / 2, secondary[0, 0, -1], secondary[1])
        return errors


@dataclass(frozen=True)
class StifflyAccurate:
    """A constraint: the last stage is the result, at every rank that `f` may read.

    An A-stable classical method with this property and an invertible stage matrix is L-stable.
    """

    def __call__(self, method: Method) -> Float[Array, " residuals"]:
        nodes, main, secondary = tableau(method)
        read = np.array(declared_ranks(method), dtype=int) - 1
        differences = [nodes[-1:] - 1, (main[:, -2] - main[:, -1])[read].ravel()]
        if method.secondary_weights is not None:
            differences.append((secondary[:, :, -2] - secondary[:, :, -1])[read].ravel())
        return namespace(method).concatenate(differences)
