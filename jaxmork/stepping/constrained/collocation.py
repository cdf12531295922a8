"""The polynomials of a step of Radau IIA, and their errors when the equation is implicit."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...problem.field import TracedFunction
from ...problem.implicit import extended, zero_top
from ...state.layout import Ranks, Slope
from ...state.vectors import mix, ravel, unravel
from ...tracing.control_flow import select, while_any
from ..implicit.estimate import filtered
from ..implicit.iteration import Unknowns
from ..implicit.shifted import Shifted, by_rank
from ..interpolation.basis import basis
from ..interpolation.polynomials import cardinal
from ..protocol import Interval


class Points(NamedTuple):
    """Fractions of the step, and the weights of the stages' slopes in the change and in the slope there."""

    theta: Float[np.ndarray, " points"]
    integrals: Float[np.ndarray, "points s"]
    values: Float[np.ndarray, "points s"]


@dataclass(frozen=True, eq=False)
class Nodes:
    nodes: Float[np.ndarray, " s"]
    weights: Float[np.ndarray, "s s"]

    def _points(self, theta: list[float]) -> Points:
        duals = cardinal(self.nodes)
        integrals = [dual.integ(lbnd=0) for dual in duals]
        return Points(
            np.array(theta), *(np.array([[p(x) for p in ps] for x in theta]) for ps in (integrals, duals))
        )

    @cached_property
    def checks(self) -> Points:
        """The start, and the point at which interpolation through the start and the stages is worst."""
        theta = np.linspace(0, 1, 201)
        errors = abs(theta * np.prod(theta[:, None] - self.nodes[None], axis=1))
        return self._points([0.0, float(theta[np.argmax(errors)])])

    @cached_property
    def to_coefficients(self) -> Float[np.ndarray, "s-1 s"]:
        """From the changes at the stages to the coefficients of their polynomial, beyond its two ends."""
        theta: Any = np.append(0, self.nodes)
        return np.linalg.inv(basis(theta, len(self.nodes) + 1))[2:, 1:]

    @cached_property
    def to_end_slope(self) -> Float[np.ndarray, "1 s"]:
        """From those changes to the polynomial's slope at the end, times the step."""
        return np.array([[dual.deriv()(1) for dual in cardinal([0, *self.nodes])[1:]]])

    @cached_property
    def to_inner(self) -> Float[np.ndarray, "1 s"]:
        """From those changes to the one at the inner check."""
        return np.array([[dual(self.checks.theta[1]) for dual in cardinal([0, *self.nodes])[1:]]])


def _damped(systems: Shifted, gamma_h: Float[Array, ""], defect: Ranks, twice: Bool[Array, ""]) -> Ranks:
    """A second pass drops what the start lacks of meeting a constraint, which no shorter step can mend."""

    def damp(current: tuple[Array, Ranks, Ranks]) -> tuple[Array, Ranks, Ranks]:
        k, given, old = current
        error = filtered(systems, gamma_h, given)
        inertia = unravel(-systems.product({0: by_rank(error, 1, 0)}), zero_top(error))
        following = tuple((top, *column[1:]) for top, column in zip(inertia, error, strict=True))
        return k + 1, following, select((k == 0) | twice, error, old)

    return while_any(lambda c: (c[0] == 0) | ((c[0] == 1) & twice), damp, (jnp.int32(0), defect, defect))[2]


class Polynomials(NamedTuple):
    """Each rank is a first-order variable, whose slope at a stage is the rank before it."""

    nodes: Nodes
    interval: Interval
    y: Ranks
    slopes: Ranks
    changes: Ranks
    """`slopes` and `changes` have a leading axis over the stages."""

    @classmethod
    def of(cls, nodes: Nodes, interval: Interval, y: Ranks, unknowns: Unknowns) -> "Polynomials":
        slopes, changes = [], []
        for slope, column in zip(unravel(unknowns, tuple(column[0] for column in y)), y, strict=True):
            own = []
            for x in column:
                own.append((slope, interval.h * mix(nodes.weights, slope)))
                slope = x[None] + own[-1][1]
            slopes.append(tuple(pair[0] for pair in own))
            changes.append(tuple(pair[1] for pair in own))
        return cls(nodes, interval, y, tuple(slopes), tuple(changes))

    def through(self, changes: Ranks) -> "Polynomials":
        """The polynomials whose rank 1 has these changes, the last of which are at the stages."""
        at_stages = ravel(tuple(column[0][-len(self.nodes.nodes) :] for column in changes), leading=1)
        h = jnp.where(self.interval.h == 0, 1, self.interval.h)
        return self.of(
            self.nodes, self.interval, self.y, mix(np.linalg.inv(self.nodes.weights), at_stages) / h
        )

    def times(self, theta: Float[np.ndarray, " points"]) -> Float[Array, " points"]:
        return self.interval.at(jnp.asarray(theta, self.interval.h.dtype))

    @property
    def tops(self) -> Slope:
        return tuple(column[0] for column in self.slopes)

    def states(self, changes: Ranks) -> Ranks:
        return jax.tree.map(lambda x, change: x[None] + change, self.y, changes)

    def residuals(self, field: TracedFunction) -> Slope:
        return jax.vmap(field)(self.times(self.nodes.nodes), extended(self.states(self.changes), self.tops))

    def at(self, points: Points) -> tuple[Ranks, Ranks]:
        """The changes and the slopes, along a leading axis."""
        return (
            jax.tree.map(lambda x: self.interval.h * mix(points.integrals, x), self.slopes),
            jax.tree.map(lambda x: mix(points.values, x), self.slopes),
        )

    def errors(
        self,
        field: TracedFunction,
        systems: Shifted,
        gamma_h: Float[Array, ""],
        retry: Bool[Array, ""],
        rows: Bool[Array, " d"] | None,
    ) -> Ranks:
        """From how far the polynomials miss the equation at the two checks; along a leading axis.

        The first is Hairer and Wanner's estimate. It is blind to an algebraic variable, which is exact at
        both ends of any step, even one that has leapt to another branch. The second is not. If `rows` is
        given, only those equations count.
        """
        changes, slopes = self.at(self.nodes.checks)
        states, tops = self.states(changes), tuple(column[0] for column in slopes)
        residuals = jax.vmap(field)(self.times(self.nodes.checks.theta), extended(states, tops))
        if rows is not None:
            residuals = unravel(jnp.where(rows[None], ravel(residuals, leading=1), 0), zero_top(self.y))
        defects = tuple(
            (gamma_h * residual, *(gamma_h * (x - v) for x, v in zip(column, rates[1:], strict=False)))
            for residual, column, rates in zip(residuals, states, slopes, strict=True)
        )
        return jax.vmap(partial(_damped, systems, gamma_h))(defects, retry & np.array([True, False]))
