"""A scheme with its stage solver and interpolant, and what it remembers from step to step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..state.layout import Ranks, Slope
from ..state.vectors import mix, ravel, stack
from ..tableau.digraph import Block
from .field import Traced
from .interpolant import Interpolant
from .looped import LONG, LONG_IN_REVERSE, LoopedStages, loop_pays
from .scheme import Scheme
from .solvers import StageSolver, differentiable, find_root, frozen
from .stages import BlockMap, Interval, Root, Stages
from .tolerance import Tolerance

MAX_GROWTH = 10.0
"""How much longer than the last step the next may be."""


class Memory(NamedTuple):
    """The last accepted step's size and implicit evaluations, and any record that a subclass keeps."""

    h: Float[Array, ""]
    roots: tuple[Float[Array, "block d"], ...]
    extra: Any = None


class Trial(NamedTuple):
    """An attempted step. `cache` holds what can be rebuilt from `memory`, so checkpoints leave it out."""

    stages: Stages
    memory: Memory | None
    cache: Any = None
    context: Any = None


class Stepper(eqx.Module):
    """Takes steps for a loop that knows nothing about the method."""

    scheme: Scheme
    solver: StageSolver
    interpolant: Interpolant | None = eqx.field(static=True)
    reuses: bool = eqx.field(static=True)
    """Whether a step hands its last evaluation to the next."""

    @property
    def blocks(self) -> list[Block]:
        """The implicit blocks, in the order in which they are solved."""
        return [b for group in self.scheme.plan.groups for b in group if b in self.scheme.plan.implicit]

    @property
    def safety(self) -> float:
        """The share of the largest acceptable step to aim for. High orders get rejected easily."""
        return 0.75

    def blank_memory(self, field: Traced, t: Array, y: Ranks) -> Memory | None:
        if not self.blocks:
            return None
        d = ravel(tuple(column[0] for column in y)).size
        return Memory(jnp.zeros_like(t), tuple(jnp.zeros((len(block), d), t.dtype) for block in self.blocks))

    def blank_cache(self, field: Traced, t: Array, y: Ranks) -> Any:
        return None

    def _guess(self, memory: Memory, block: Block, h: Array) -> Float[Array, "block d"]:
        """A collocation method continues the last step's polynomial. Any other starts from zero."""
        plan, last = self.scheme.plan, memory.roots[self.blocks.index(block)]
        if plan.known is None or not plan.interpolates:
            return jnp.zeros_like(last)
        nodes = plan.known.nodes[list(block)]
        usable = abs(h) < 1.1 * MAX_GROWTH * abs(memory.h)
        targets = 1 + nodes.astype(h.dtype) * (h / jnp.where(usable, memory.h, 1))
        columns = []
        for i, node in enumerate(nodes):
            column = jnp.where(usable, jnp.ones_like(targets), 0)
            for other in np.delete(nodes, i):
                column = column * ((targets - float(other)) * float(1 / (node - other)))
            columns.append(column)
        return mix(stack(columns, axis=1), last)

    def _stages(self, field: Traced, interval: Interval, y: Ranks, long: int) -> Stages:
        kind = LoopedStages if loop_pays(self.scheme.plan, field, y, long) else Stages
        return kind(self.scheme, field, interval, y)

    def attempt(
        self,
        field: Traced,
        interval: Interval,
        y: Ranks,
        first: Slope | None,
        memory: Any,
        cache: Any = None,
        tolerance: Tolerance | None = None,
    ) -> Trial:
        """Compute the stages of one step."""

        def solve(block: Block, block_map: BlockMap) -> Root:
            h, start = lax.stop_gradient((interval.h, y))
            guess, restart = self._guess(memory, block, h), self.scheme.plan.interpolates
            root = find_root(self.solver, frozen(block_map, guess), guess, start, h, restart)
            return root._replace(evaluations=differentiable(self.solver, block_map, root.evaluations))

        return Trial(self._stages(field, interval, y, LONG).run(first, solve), memory)

    def redo(self, field: Traced, interval: Interval, y: Ranks, first: Slope | None, after: Any) -> Stages:
        """The stages of a step that was accepted and left the memory `after`, without iterating again."""

        def recall(block: Block, block_map: BlockMap) -> Root:
            root = differentiable(self.solver, block_map, after.roots[self.blocks.index(block)])
            return Root(root, jnp.array(True), jnp.int32(0))

        return self._stages(field, interval, y, LONG_IN_REVERSE).run(first, recall)

    def error(
        self, trial: Trial, y1: Ranks, tolerance: Tolerance, retry: Bool[Array, ""]
    ) -> Float[Array, ""]:
        """The mean square of the estimated error, in units of the tolerance."""
        stages = trial.stages
        return tolerance.mean_square(stages.change(len(stages.table.nodes) + 1), stages.y, y1)

    def adjust(self, trial: Trial, factor: Float[Array, ""]) -> Float[Array, ""]:
        """The controller's factor on the step size, in the light of the stage solve."""
        return jnp.where(trial.stages.converged, factor, 0.5) if self.blocks else factor

    def remember(self, trial: Trial, accepted: Bool[Array, ""]) -> Memory | None:
        if trial.memory is None:
            return None
        stages, old = trial.stages, trial.memory
        roots = tuple(
            jnp.where(accepted, new.evaluations, x) for new, x in zip(stages.roots, old.roots, strict=True)
        )
        return lax.stop_gradient(Memory(jnp.where(accepted, stages.interval.h, old.h), roots, old.extra))
