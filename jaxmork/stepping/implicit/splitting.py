"""The change of variables that splits Newton's system for Radau IIA into one `d×d` system per eigenvalue."""

from dataclasses import dataclass

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...linear.dense import TINY_SYSTEM
from ...state.vectors import mix
from ...tracing.fusion import once
from ..coefficients import StagePlan
from ..interpolation.polynomials import cardinal
from .shifted import Shifted


def can_split(plan: StagePlan) -> bool:
    """Whether the plan is that of an extended Radau IIA method with an odd number of stages."""
    if plan.known is None or not plan.interpolates or plan.last is None:
        return False
    nodes, main, _ = plan.known
    s, k = len(nodes), np.arange(1, 2 * len(nodes))
    powers = [main[0, : s + 1] @ np.linalg.matrix_power(main[0, :s], rank) for rank in range(len(main))]
    is_radau = s % 2 == 1 and s > 1 and np.allclose(main[0, s] @ nodes[:, None] ** (k - 1), 1 / k, 0, 1e-13)
    return is_radau and np.allclose(main[:, : s + 1], powers, 0, 1e-13)


@dataclass(frozen=True, eq=False)
class Splitting:
    """`A = V Λ V⁻¹` in real arithmetic. The real eigenvalue comes first, then one of each conjugate pair."""

    nodes: Float[np.ndarray, " s"]
    eigenvalues: tuple[complex, ...]
    into: Float[np.ndarray, "s s"]
    back: Float[np.ndarray, "s s"]
    to_start: Float[np.ndarray, "1 s"]
    """Extrapolates values at the stages to the start of the step."""

    @classmethod
    def of(cls, plan: StagePlan) -> "Splitting":
        assert plan.known is not None, "The weights of Radau IIA are known while tracing."
        nodes, main, _ = plan.known
        values, vectors = np.linalg.eig(main[0, : len(nodes)])
        kept = [i for i in np.argsort(abs(values.imag)) if values[i].imag >= 0]
        columns = [part for i in kept[1:] for part in (vectors[:, i].real, -vectors[:, i].imag)]
        back = np.stack([vectors[:, kept[0]].real, *columns], axis=1)
        to_start = np.array([[dual(0) for dual in cardinal(nodes)]])
        return cls(nodes, tuple(complex(values[i]) for i in kept), np.linalg.inv(back), back, to_start)

    @property
    def iteration_limit(self) -> int:
        """Beyond this many Newton iterations, a shorter step is cheaper. For three stages, RADAU5's 7."""
        return 2 * len(self.nodes) + 1

    def solve(self, systems: Shifted, residual: Float[Array, "s d"]) -> Float[Array, "s d"]:
        # XLA would repeat the last operations of `f` for each row.
        rows = mix(self.into, once(residual) if residual.shape[1] > TINY_SYSTEM else residual)
        parts = [systems.solves[0](rows[0])]
        for k, solve in enumerate(systems.solves[1:]):
            pair = solve(lax.complex(rows[2 * k + 1], rows[2 * k + 2]))
            parts += [pair.real, pair.imag]
        return mix(self.back, parts)
