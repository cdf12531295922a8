"""Restore the digits that a typed tableau has lost, from its order conditions."""

from collections.abc import Callable

import jax
import numpy as np

from ..tableau.method import Method
from .conditions import residuals
from .trees import counts, grammar_for

DECIMALS_BELOW = 0.1
"""A smaller weight may have been typed to so many decimals, and not to so many significant digits."""
MOST_TREES = 20_000
FURTHEST = 1e-4
"""The largest relative change that is still a repair, and not another method."""
PROBE, POLISHED, LINEARISATIONS = 1e-6, 1e-14, 4
DAMPINGS = np.logspace(-3, -11, 9)


def mended(method: Method, reads: tuple[int, ...], order: int, embedded_order: int | None) -> Method:
    """The method, moved by about its typing errors to where it comes nearest to having these orders.

    Equal entries stay equal and 0 and 1 stay exact, so a last stage that could be reused still can.
    """
    grammar = grammar_for(method.length, reads, method.secondary_weights is None, row_sums=False)
    if order < 1 or sum(counts(grammar, max(order, embedded_order or 0))) > MOST_TREES:
        return method
    leaves, structure = jax.tree.flatten(method)
    typed = np.unique(np.concatenate([np.ravel(leaf) for leaf in leaves]))
    places = [np.searchsorted(typed, leaf) for leaf in leaves]
    free = np.diag(np.maximum(abs(typed), DECIMALS_BELOW))[:, ~np.isin(typed, (0, 1))]

    def at(shift: np.ndarray) -> Method:
        values = typed + free @ shift
        return jax.tree.unflatten(structure, [values[place] for place in places])

    def errors(shift: np.ndarray) -> np.ndarray:
        moved = at(shift)
        results = [(moved, order)] + ([(moved.embedded(), embedded_order)] if embedded_order else [])
        return np.concatenate([residuals(result, method.length, p, reads) for result, p in results])

    shift = np.zeros(free.shape[1])
    for _ in range(LINEARISATIONS if shift.size else 0):
        shift, before = _improved(errors, shift), abs(errors(shift)).max()
        if not POLISHED < abs(errors(shift)).max() < before / 2:
            break
    return at(shift)


def _improved(errors: Callable[[np.ndarray], np.ndarray], shift: np.ndarray) -> np.ndarray:
    """The best of a few Gauss-Newton steps. Redundant conditions leave singular values as small as the typing
    errors, so the right damping has to be found by trial."""
    probes = PROBE * np.eye(len(shift))
    jacobian = np.array([errors(shift + probe) - errors(shift - probe) for probe in probes]).T / (2 * PROBE)
    # Otherwise the rounding of the conditions with large terms would drown all the others.
    units = np.maximum(1.0, np.linalg.norm(jacobian, axis=1))
    left, sizes, right = np.linalg.svd(jacobian / units[:, None], full_matrices=False)
    trials = [shift]
    for damping in DAMPINGS:
        trial = shift
        for _ in range(3):
            trial = trial - (errors(trial) / units @ left * sizes / (sizes**2 + damping**2)) @ right
            if not abs(trial).max() <= FURTHEST:
                break
            trials.append(trial)
    return min(trials, key=lambda trial: float(np.linalg.norm(errors(trial) / units)))
