"""Explicit stages in a loop, so that a long `f` is compiled once instead of once for each stage.

Each evaluation is added at once to the weighted sums of all rows. A stage then only has to look its sum up.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..state.layout import SMALL, Ranks, Slope
from ..state.vectors import along, stack, total
from .control_flow import FUSION_STOPS_AT_BARRIERS, on_one_mesh, once, vary, varying_axes
from .field import Traced
from .scheme import Plan
from .stages import BlockSolver, Stages

LONG = 24
"""From this many operations in `f` on, a loop runs about as fast as unrolled stages."""

LONG_IN_REVERSE = 200
"""The same for reverse mode, which in a loop must store and fetch every intermediate value of `f`."""


def loop_pays(plan: Plan, field: Traced, y: Ranks, operations: int) -> bool:
    """Only for a small state, since every stage updates the sums of all rows."""
    batches = field.has_large_products and any(len(group) > 1 for group in plan.groups)
    return (
        field.operations >= operations
        and len(plan.computed) > 4
        and plan.known is not None
        and not (plan.implicit or batches)
        and all(column[0].size <= SMALL and not any(jax.typeof(column[0]).sharding.spec) for column in y)
    )


class LoopedStages(Stages):
    """The stages of an explicit method with known weights."""

    def _from_sums(
        self, group: int, ranks: Sequence[int], sums: Array, secondary: Any, used: Any
    ) -> Float[Array, "ranks ..."]:
        """`Y[N] − y[N]` for these ranks, from a row's sums and the secondary weights in `used` columns."""

        def power(k: int) -> Any:
            return along(stack([self.powers[max(rank - k, 0)] for rank in ranks]), sums)

        terms = [
            (power(k + 1) * along(secondary[:, k], sums)) * x[None]
            for k, x in enumerate(self.y[group])
            if used[k]
        ]
        return total([*terms, power(0) * sums])

    def run(self, first: Slope | None, solver: BlockSolver) -> Stages:
        plan, y, interval = self.plan, self.y, self.interval
        nodes, main, secondary = (array.astype(interval.h.dtype) for array in self.table)
        starts, result = sorted(plan.starts), len(nodes)
        # The stages at the start share one evaluation, so the first of them takes the weights of all.
        main[:, :, starts[:1]] = main[:, :, starts].sum(axis=2, keepdims=True)
        later = [j for group in plan.groups for (j,) in group if j not in starts]
        order = (starts[:1] if first is None else []) + later
        rows, finals = [result if j == plan.last else j for j in order], range(result, main.shape[1])
        read = [[n for n, flag in enumerate(flags, 1) if flag] for flags in self.field.read]
        every = [list(range(1, len(column) + 1)) for column in y]
        # A group has a sum for each stage and rank that f reads, then for each rank of the last rows.
        weights = [
            np.stack([main[n - 1, r] for some, ns in ((rows, a), (finals, b)) for r in some for n in ns], 1)
            for a, b in zip(read, every, strict=True)
        ]
        carried = [secondary[[n - 1 for n in ranks]][:, :, rows].transpose(2, 0, 1) for ranks in read]

        def spread(columns: Sequence[Any], slope: Slope) -> Slope:
            return tuple(along(w, F[None]) * F[None] for w, F in zip(columns, slope, strict=True))

        def body(carry: tuple[Slope, Slope], entry: Any) -> tuple[tuple[Slope, Slope], Slope]:
            (sums, _), (i, node, columns, secondaries) = carry, entry
            inputs = [list(column) for column in y]
            for g, ranks in enumerate(read):
                if ranks:
                    own = lax.dynamic_slice_in_dim(
                        sums[g], i * len(ranks), len(ranks), allow_negative_indices=False
                    )
                    change = self._from_sums(g, ranks, own, secondaries[g], carried[g].any(axis=(0, 1)))
                    value = once(stack([y[g][n - 1] for n in ranks]) + change)
                    for n, x in zip(ranks, jnp.unstack(value), strict=True):
                        inputs[g][n - 1] = x
            slope = self.field(interval.at(node), tuple(map(tuple, inputs)))
            # An older XLA runs a loop of over eight kernels through its scheduler, which costs far more.
            slope = once(slope) if FUSION_STOPS_AT_BARRIERS else slope
            return vary((jax.tree.map(jnp.add, sums, spread(columns, slope)), slope), axes), slope

        axes, blank = varying_axes(y), tuple(jnp.zeros_like(column[0]) for column in y)
        start = spread([w[starts[0] if starts else 0] for w in weights], first or blank), blank
        entries = np.arange(len(order), dtype=np.int32), nodes[order], [w[order] for w in weights], carried
        start, entries = on_one_mesh((start, entries))
        (sums, last), slopes = lax.scan(body, vary(start, axes), entries)

        found = {j: tuple(x[i] for x in slopes) for i, j in enumerate(order)} | {order[-1]: last}
        self.evaluations = {j: first or found[starts[0]] for j in starts} | {j: found[j] for j in later}
        self.num_evals = len(order)
        for g, ranks in enumerate(every):
            for row, own in zip(
                finals, jnp.split(sums[g][len(rows) * len(read[g]) :], len(finals)), strict=True
            ):
                given = secondary[: len(ranks), :, row]
                changes = jnp.unstack(self._from_sums(g, ranks, own, given, given.any(axis=0)))
                self._known_changes |= {(row, g, n): x for n, x in zip(ranks, changes, strict=True)}
        return self
