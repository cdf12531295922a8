"""The loop as a program that `derivatives` can differentiate."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..state.layout import Ranks
from ..tracing.buffers import Packing
from ..tracing.derivatives import Arrays, Mask, Run, merge, run_differentiably
from ..tracing.sharding import on_one_mesh, varying_axes
from .events import Crossings
from .forward import Loop, forward
from .march import Carry, Control, March, Records
from .reverse import Cotangents, reverse


class Outputs(NamedTuple):
    y: Ranks
    records: Records
    saved: Ranks | None


def _outputs(loop: Loop) -> Outputs:
    return Outputs(loop.carry.state.y, loop.records, loop.saved)


@dataclass(eq=False)
class _LoopProgram:
    """The inputs are the leaves of a march and its first carry. Output trees are learnt while tracing."""

    inputs: Any
    report: Callable[[March, Control, Control], Any] | None
    outputs: Any = None
    recorded: Any = None

    def _inputs(self, x: Arrays, guide: Arrays) -> tuple[March, Carry]:
        march, carry = jax.tree.unflatten(self.inputs, x)
        carry = carry._replace(control=lax.stop_gradient(carry.control))
        return (march.guided(*guide) if guide else march), carry

    def run(self, x: Arrays, record: bool) -> Run:
        march, carry = self._inputs(x, [])
        loop = forward(march, carry, Packing.of(carry[:2]) if record else None, self.report)
        y, self.outputs = jax.tree.flatten(_outputs(loop))
        control = loop.carry.control
        guide: Arrays = []
        tape: Arrays = []
        if record:
            tape, self.recorded = jax.tree.flatten((loop.tape, control))
        if record and (march.saving.steps or march.saving.dense):
            # These outputs are indexed by step, so a derivative must take the very same steps. A controller
            # that was compiled again could round differently.
            ends = loop.records.steps[0] if march.saving.steps else loop.records.dense.end
            guide = [jnp.where(jnp.arange(len(ends), dtype=jnp.int32) < control.index, ends, jnp.inf)]
        return Run(y, (control, loop.crossings), guide, tape)

    def push(self, x: Arrays, guide: Arrays) -> Arrays:
        return jax.tree.leaves(_outputs(forward(*self._inputs(x, guide))))

    def pull(self, x: Arrays, guide: Arrays, tape: Arrays | None, cotangent: Arrays, wanted: Mask) -> Arrays:
        march, carry = self._inputs(x, guide)
        packing = Packing.of(carry[:2])
        checkpoints: Any
        if tape is None:
            loop = forward(march, carry, packing)
            checkpoints, last = loop.tape, loop.carry.control
        else:
            checkpoints, last = jax.tree.unflatten(self.recorded, tape)
        numbered_march, numbered_carry = jax.tree.unflatten(self.inputs, range(len(x)))
        knots, save_at = numbered_march.knots.positions, numbered_march.save_at
        count = len(jax.tree.leaves(numbered_march))
        chosen = tuple(flag and i < count and i not in (knots, save_at) for i, flag in enumerate(wanted))
        parameters, zeros = list(compress(x, chosen)), [jnp.zeros_like(leaf) for leaf in x]
        if any(varying_axes(parameter) != varying_axes(carry.state) for parameter in parameters):
            raise ValueError(
                "Under shard_map, f closes over a replicated value that is differentiated and enters "
                "a cond, a loop or a custom derivative together with the state. Pass that value in args."
            )
        outputs = jax.tree.unflatten(self.outputs, cotangent)
        start = Cotangents(
            jax.tree.map(jnp.zeros_like, carry.state)._replace(y=outputs.y),
            list(compress(zeros, chosen)),
            *(zeros[i] if i is not None and wanted[i] else None for i in (knots, save_at)),
        )

        def build(parameters: Arrays) -> March:
            return self._inputs(merge(x, chosen, parameters), guide)[0]

        found = reverse(build, parameters, packing, checkpoints, last, start, outputs.records, outputs.saved)
        results: dict[Any, Any] = dict(enumerate(merge(zeros, chosen, found.parameters)))
        results |= dict(zip(jax.tree.leaves(numbered_carry.state), jax.tree.leaves(found.state), strict=True))
        results |= {knots: found.knots, save_at: found.save_at}
        return [results[i] for i, flag in enumerate(wanted) if flag]


def integrate(
    march: March, carry: Carry, report: Callable[[March, Control, Control], Any] | None
) -> tuple[Outputs, Control, tuple[Crossings, ...]]:
    """Run the loop, differentiably."""
    x, inputs = jax.tree.flatten(on_one_mesh((march, carry)))
    program = _LoopProgram(inputs, report)
    y, (control, crossings) = run_differentiably(program, x)
    return jax.tree.unflatten(program.outputs, y), control, crossings
