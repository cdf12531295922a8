"""Objectives that can be weighted and added, and those that measure a method's coefficients."""

from collections.abc import Callable, Sequence
from math import isfinite
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import analysis
from ..analysis.arguments import declared_ranks
from ..analysis.error_terms import error_coefficients, norm
from ..tableau.method import Method, positive_int, rows
from .space import Space, requested_consistency

MethodFunction = Callable[[Method], Any]


class Objective:
    """A function from a method to the scalar to minimise, which can be weighted and added.

    `StabilityLimit([1, 1]) + 0.01 * WeightSize()` is an objective too. Any callable can be added to one as
    it is; wrap it in this class to give it a weight.

    Args:
        function: A differentiable function from a `Method` to a real scalar.
    """

    def __init__(self, function: MethodFunction) -> None:
        if not callable(function) or isinstance(function, type):
            raise TypeError(
                f"An objective is a function of a method, such as WeightSize(), but this is {function!r}."
            )
        self._function = function
        self._terms: tuple[tuple[float, Objective], ...] = ((1.0, self),)

    def __call__(self, method: Method) -> Float[Array, ""]:
        value = jnp.asarray(self._function(method))
        if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(
                f"An objective must return one real number, but it returned {value.dtype} of shape "
                f"{value.shape}. Reduce it, for example with jnp.mean(jnp.abs(...))."
            )
        return value.astype(float)

    def __add__(self, other: MethodFunction) -> "Objective":
        return _weighted_sum(self._terms + as_objective(other)._terms)

    def __radd__(self, other: MethodFunction | int) -> "Objective":
        return self if isinstance(other, int) and other == 0 else self + other  # type: ignore[operator]

    def __mul__(self, weight: float) -> "Objective":
        if not isinstance(weight, Real) or not isfinite(weight):
            raise TypeError(f"An objective's weight must be a finite real number, but it is {weight!r}.")
        return _weighted_sum(tuple((float(weight) * old, term) for old, term in self._terms))

    __rmul__ = __mul__

    def _fault(self, method: Method) -> str | None:
        """What the analysis finds wanting, if this objective stands for a property."""
        return None


class Norm(Objective):
    """The norm of a vector, which least squares can minimise far faster than descent can."""

    _floor = 1e-100
    """Added to the norm wherever it is a unit, in case it is zero."""

    def __init__(self, vector: MethodFunction) -> None:
        super().__init__(lambda method: norm(vector(method)))
        self._vector = vector


def as_objective(function: MethodFunction) -> Objective:
    return function if isinstance(function, Objective) else Objective(function)


def _weighted_sum(terms: tuple[tuple[float, Objective], ...]) -> Objective:
    total = Objective(lambda method: sum(weight * term(method) for weight, term in terms))
    total._terms = terms
    return total


def fault_in(objective: Objective | None, method: Method) -> str | None:
    """What the analysis finds wanting of the properties that the objective's terms stand for."""
    terms = () if objective is None else objective._terms
    return next(filter(None, (term._fault(method) for weight, term in terms if weight > 0)), None)


def norm_terms(objective: Objective) -> list[tuple[float, Norm]]:
    """The terms that are norms, with their weights."""
    return [(weight, term) for weight, term in objective._terms if isinstance(term, Norm) and weight > 0]


def steering(objective: Objective, anchor: Method) -> tuple[MethodFunction, Float[Array, ""]]:
    """Residuals whose norm has, at `anchor`, the slope of the sum of the objective's norms; and that sum."""
    terms = [
        (weight, term, norm(term._vector(anchor)) + term._floor) for weight, term in norm_terms(objective)
    ]
    total = jnp.asarray(sum(weight * size for weight, _, size in terms))
    scaled = [(jnp.sqrt(weight * total / size), term._vector) for weight, term, size in terms]
    return lambda method: jnp.concatenate([scale * vector(method) for scale, vector in scaled]), total


class ConsistencyResiduals(Norm):
    """The norm of the relative residuals of order conditions, usually of more than the design must keep.

    The conditions are those of the method's own length and `reads`.

    Args:
        order: An order over a fixed interval.
        consistency: Instead of `order`, a consistency: one int, or one for each rank.
        stage: The stage whose consistency is meant; by default the result.
    """

    def __init__(
        self,
        order: int | None = None,
        *,
        consistency: int | Sequence[int] | None = None,
        stage: int | None = None,
    ) -> None:
        if order is None and consistency is None:
            raise ValueError("ConsistencyResiduals needs order= or consistency=.")
        target = Space(order=order, consistency=consistency)

        def vector(method: Method) -> Array:
            wanted = requested_consistency(target, method.length) or ()
            return analysis.consistency_residuals(method, wanted, declared_ranks(method), stage=stage)

        super().__init__(vector)


class PrincipalError(Norm):
    """`analysis.principal_error_norm` for the method's own length, `reads` and `order`, and later terms too.

    A design can cancel the leading term at the cost of the next. For long steps, ask for two or three.

    Args:
        terms: How many powers of `h` to include, from the leading one up.
        step: The step size, in units of the problem's time scale. Each term counts `step` times the last.
    """

    def __init__(self, terms: int = 1, step: float = 1.0) -> None:
        terms = positive_int(terms, "terms")
        if not 0 < step < np.inf:
            raise ValueError(f"step must be positive and finite, but it is {step!r}.")

        def vector(method: Method) -> Array:
            order = method.order or analysis.order(method, method.length, declared_ranks(method))
            powers = range(order + 1, order + 1 + terms)
            parts = error_coefficients(method, declared_ranks(method), powers, compact=True)
            return jnp.concatenate([step**k * part for k, part in enumerate(parts)])

        super().__init__(vector)


class WeightSize(Norm):
    """The 2-norm of the main weights, embedded ones included. Large weights amplify rounding."""

    def __init__(self) -> None:
        super().__init__(lambda method: rows(method)[0].ravel())
