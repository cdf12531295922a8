"""Newton's iteration with one matrix for all stages and iterations, and when to believe it.

Small corrections prove little. Where the matrix is far stiffer than `f`, it turns any residual into nothing,
and the iteration stands still. So an iterate counts only if its residual is small too, or if the matrix is
shown to be right in every direction.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...linear import krylov
from ...linear.dense import finite_or_zero
from ...state.layout import Ranks
from ...state.vectors import scatter_like, unravel
from ...tracing.arrays import stack
from ...tracing.control_flow import select, while_any
from ..coefficients import Coefficients
from ..formula import StageFormula
from ..protocol import Interval
from ..stages import BlockMap, Root
from ..tolerance import Tolerance
from .iteration import Goal, Unknowns, iterate, second_try
from .shifted import Shifted, Vector, by_rank
from .solvers import Newton, goal_of
from .splitting import Splitting

HARMLESS = 0.1
"""A residual of this share of the tolerance cannot hide a larger error, unless the problem is unstable."""
FADED = 2e-3
"""How far a test vector must shrink. A direction that the iteration ignores keeps more of it than this."""
PROBES = 12
SMALL_ENTRIES = 1e-5
"""The share of `atol` down to which entries are solved for."""


class Start(NamedTuple):
    """What the stages of a step are built from, held constant."""

    coefficients: Coefficients
    interval: Interval
    y: Ranks

    def stage(self, value: Unknowns, stage: int) -> Ranks:
        """The state at a stage. A formula keeps what it traces, so each loop body needs its own."""
        like = tuple(column[0] for column in self.y)
        return StageFormula(*self).value(stage, {j: unravel(row, like) for j, row in enumerate(value)})


class System(Protocol):
    """The equations of the stages."""

    @property
    def splitting(self) -> Splitting: ...

    @property
    def residual(self) -> Callable[[Unknowns], Unknowns]: ...

    @property
    def alternates(self) -> bool:
        """Whether errors pass between multipliers and positions, so that only two iterations show a rate."""

    def correction(self, residual: Unknowns) -> Unknowns: ...

    def least(self, goal: Float[Array, ""]) -> Vector | None:
        """A change of the unknowns that is allowed whatever the tolerance, of which `goal` is aimed at."""

    def is_trustworthy(
        self, value: Unknowns, residual: Unknowns, weight: Vector, asked: Bool[Array, ""]
    ) -> Bool[Array, ""]:
        """Whether small corrections mean a small error."""


class NewtonSystem(NamedTuple):
    """The equation `block_map(x) = x`, which is held constant, and an approximate Jacobian for it."""

    block_map: BlockMap
    splitting: Splitting
    systems: Shifted
    wary: Bool[Array, ""] | None = None
    """Whether the matrix must be right even where the residual is harmless."""

    def correction(self, residual: Unknowns) -> Unknowns:
        return self.splitting.solve(self.systems, residual)

    @property
    def alternates(self) -> bool:
        return False

    def residual(self, value: Unknowns) -> Unknowns:
        return self.block_map(value) - value

    def least(self, goal: Float[Array, ""]) -> None:
        return None

    def is_trustworthy(
        self, value: Unknowns, residual: Unknowns, weight: Vector, asked: Bool[Array, ""]
    ) -> Bool[Array, ""]:
        return _is_trustworthy(self, value, residual, weight, asked)


class _Iterate(NamedTuple):
    value: Unknowns
    residual: Unknowns
    """The last that was corrected for."""
    weight: Vector
    """Turns a change of `value` into one of the state, in units of the tolerance."""
    norm: Float[Array, ""]
    earlier: Float[Array, ""] | None
    """Of the last correction, and of the one before if that is needed."""
    rate: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    hopeless: Bool[Array, ""]


def _norm(x: Unknowns, weight: Vector) -> Float[Array, ""]:
    return krylov.norm(x * weight[None]) * x.size**-0.5


def _power(x: Float[Array, ""], n: Int[Array, ""], limit: int) -> Float[Array, ""]:
    """`x**n` for `n < limit`. On a tiny system a call of `pow` costs as much as the rest of an iteration."""
    return reduce(jnp.multiply, [jnp.where(n >> k & 1, x ** (1 << k), 1) for k in range(limit.bit_length())])


def _iterate(
    system: System,
    guess: Unknowns,
    weigh: Callable[[Unknowns], Vector],
    goal: Array,
    limit: int,
    insist: bool,
) -> _Iterate:
    """Iterate until the error left, judged from a rate that was measured in this step, is below `goal`."""

    def running(c: _Iterate) -> Bool[Array, ""]:
        return ~(c.converged | c.hopeless)

    def body(c: _Iterate) -> _Iterate:
        residual = system.residual(c.value)
        correction = system.correction(residual)
        value = c.value + correction
        weight = weigh(value)
        norm = _norm(correction, weight)
        rate = jnp.where(c.iterations == 0, 1, norm / c.norm)
        left, seen = jnp.where(rate < 1, norm * rate / (1 - rate), jnp.inf), 0
        if c.earlier is not None:
            double = jnp.where(c.iterations < 2, 1, norm / c.earlier)
            rate, left, seen = (
                jnp.sqrt(double),
                jnp.where(double < 1, (norm + c.norm) * double / (1 - double), jnp.inf),
                1,
            )
        # At an equilibrium the corrections are rounding noise, and do not shrink.
        stalled = (c.iterations > seen) & (rate > 0.5) & (norm <= jnp.maximum(goal, 0.03))
        converged = ((left <= goal) & (norm <= 1)) | ((norm <= 0.1 * goal) & (c.iterations >= seen)) | stalled
        remaining = limit - 1 - c.iterations
        # An entry that has only now left zero changes by all of its size, however well the iteration goes.
        judged = False if insist else (c.iterations > seen) & (weight > 1e-3 * c.weight).all()
        hopeless = (
            ~jnp.isfinite(norm)
            | (remaining <= 0)
            | (judged & ~(left * _power(rate, remaining, limit) <= goal))
        )
        earlier = None if c.earlier is None else c.norm
        new = _Iterate(value, residual, weight, norm, earlier, rate, c.iterations + 1, converged, hopeless)
        return select(running(c), new, c)

    no, one = jnp.array(False), jnp.ones_like(goal)
    earlier = one if system.alternates else None
    return while_any(running, body, _Iterate(guess, guess, guess[0], one, earlier, one, jnp.int32(0), no, no))


class _Probe(NamedTuple):
    vector: Vector
    """In units of the tolerance."""
    size: Float[Array, ""]
    rounds: Int[Array, ""]


def _is_trustworthy(
    system: NewtonSystem, value: Unknowns, residual: Unknowns, weight: Vector, asked: Bool[Array, ""]
) -> Bool[Array, ""]:
    """Whether the residual is harmless, or the iteration shrinks an error in any direction.

    The test is the power method on the real system, against the Jacobian of the stage that is furthest off.
    It starts from a scattered vector, since stiff components can drown the others in the residual.
    """
    sizes = stack([_norm(row[None], weight) for row in residual])
    stage, largest = jnp.argmax(sizes), jnp.max(sizes)
    enough = jnp.maximum(HARMLESS / largest, FADED)
    if system.wary is not None:
        stage = jnp.where(system.wary & (largest < HARMLESS), len(value) - 1, stage)
        enough = jnp.where(system.wary, FADED, enough)
    # Along this eigenvector every stage sees the real system, with its own Jacobian.
    eigenvector = jnp.asarray(system.splitting.back[:, :1], value.dtype)

    def running(c: _Probe) -> Bool[Array, ""]:
        return asked & (c.size > enough) & (c.rounds < PROBES)

    def body(c: _Probe) -> _Probe:
        worst = residual[stage] * weight
        start = finite_or_zero(worst / jnp.max(abs(worst))) + 0.5 * scatter_like(weight)
        error = jnp.where(c.rounds == 0, start, c.vector) / weight
        coupling = jax.jvp(system.block_map, (value,), (eigenvector * error[None],))[1] / eigenvector
        left = (error - system.systems.solves[0](error - finite_or_zero(coupling[stage]))) * weight
        return select(running(c), _Probe(left, jnp.max(abs(left)), c.rounds + 1), c)

    return while_any(running, body, _Probe(weight, jnp.ones_like(largest), jnp.int32(0))).size <= enough


def _weight(allowed: Vector) -> Vector:
    info = jnp.finfo(allowed.dtype)
    return 1 / jnp.clip(allowed, info.tiny / info.eps, info.eps / info.tiny)


def _allowed(tolerance: Tolerance, start: Start, reach: Float[Array, ""]) -> Vector:
    """The change of the evaluations that moves some rank of the stages by its tolerance."""
    y = start.y
    moved = tuple((top, *(x + start.interval.h * v for v, x in pairwise((top, *rest)))) for top, *rest in y)
    scale, inverse = tolerance.scale(y, moved), 1 / reach
    return reduce(
        jnp.minimum, [by_rank(scale, n, np.inf) * inverse**n for n in range(1, max(map(len, y)) + 1)]
    )


def _finer(tolerance: Tolerance, y: Ranks, share: Float[Array, ""], goal: Float[Array, ""]) -> Tolerance:
    """No estimate guards an entry below `atol`, yet its sign can decide all that follows."""

    def finer(atol: Array, x: Array) -> Array:
        rounding = 100 * jnp.finfo(x.dtype).eps / goal * krylov.norm(x)
        return jnp.minimum(atol, jnp.maximum(share * atol, rounding) + 0.03 * abs(x))

    return tolerance._replace(atol=jax.tree.map(finer, tolerance.atol, y))


def solve_to_tolerance(
    system: System,
    guess: Unknowns,
    start: Start,
    tolerance: Tolerance,
    failures: Array,
    limit: int,
    insist: bool = False,
) -> Root:
    """Iterate until well within tolerance. Unless told to `insist`, give up early for a shorter step."""
    rtol = jnp.where(tolerance.tightest > 0, tolerance.tightest, 1e-6)
    (t, h, *_), eps = start.interval, jnp.finfo(guess.dtype).eps
    rounding = 10 * eps / rtol
    goal = jnp.clip(
        10 * jnp.sqrt(rtol * jnp.sqrt(rtol)), jnp.minimum(rounding, 0.1), jnp.maximum(0.03, rounding)
    )
    reach, least = abs(h) * max(map(abs, system.splitting.eigenvalues)), system.least(goal)

    def weigher(tolerance: Tolerance) -> Callable[[Unknowns], Vector]:
        allowed = _allowed(tolerance, start, reach)
        allowed = allowed if least is None else jnp.maximum(allowed, least)
        # The second term gives a scale to an entry that starts at zero and has no atol.
        return lambda value: _weight(jnp.maximum(allowed, tolerance.tightest * abs(value[-1])))

    # If failures persist, shorter steps are no cure: f is not smooth at the scale of the small entries.
    patient = (failures < 80) & (abs(h) > 100 * eps * abs(t))
    share = jnp.where(patient, SMALL_ENTRIES, jnp.ones_like(goal))
    fine = weigher(_finer(tolerance, start.y, share, goal))
    end = _iterate(
        system, guess, fine, goal, limit if insist else min(system.splitting.patience, limit), insist
    )
    trusted = system.is_trustworthy(end.value, end.residual, weigher(tolerance)(end.value), end.converged)
    return Root(end.value, end.converged & trusted, end.iterations * len(guess), end.rate)


def _exact_update(system: NewtonSystem, goal: Goal, value: Unknowns) -> Unknowns:
    """An iteration with each stage's own Jacobian. The split systems only precondition it.

    From a poor start it could wander to a root that has nothing to do with the solution. So it gives NaN
    unless its first correction, from zero, removes most of the residual.
    """
    mapped, jacobian = jax.linearize(system.block_map, value)
    new = value + krylov.conjugate_residual(
        lambda x: x - finite_or_zero(jacobian(x)),
        system.correction,
        mapped - value,
        lambda _, x, residual: krylov.norm(residual) <= 1e-3 * krylov.norm(x),
    )
    contracts = jnp.max(abs(system.block_map(new) - new)) <= jnp.max(abs(mapped)) / 4
    return jnp.where(value.any() | contracts | (abs(new) <= 1e3 * goal.tolerance(new)).all(), new, jnp.nan)


def solve_to_goal(system: NewtonSystem, guess: Unknowns, start: Start, solver: Newton, insist: bool) -> Root:
    """Iterate to the stage solver's own tolerance, or until only rounding is left.

    A step that cannot be shortened must `insist`: it starts again from the Taylor part, with exact Jacobians.
    """
    goal = goal_of(solver, system.block_map, start.y, start.interval.h)

    def run(update: Callable[[Unknowns], Unknowns], value: Unknowns) -> Root:
        return iterate(update, value, goal, solver.max_iterations, restart=False)

    root = run(lambda value: value + system.correction(system.residual(value)), guess)
    value, weight = root.evaluations, _weight(goal.tolerance(root.evaluations).max(axis=0))
    trusted = system.is_trustworthy(value, system.residual(value), weight, root.converged)
    root = root._replace(converged=root.converged & trusted)
    if insist:
        root = second_try(root, partial(run, partial(_exact_update, system, goal)), jnp.zeros_like(guess))
    return root._replace(rate=jnp.ones_like(start.interval.h))
