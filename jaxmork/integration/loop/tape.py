"""Checkpoints in a fixed amount of memory, however many steps the solve takes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...tracing.buffers import Packing, allocate, read, write
from .carry import Carry, Control, State

BUDGET = 2**22
"""The bytes that a tape aims for. A small state gets many slots, and so is rarely recomputed."""
DEAR_STEPS = 8
"""An implicit stepper gets so many times more: to recompute a step, it must factorise and iterate again."""


def tape_slots(packing: Packing, carry: Carry, steps: int | None, stiff: bool) -> int:
    """An odd number; see `Tape`. A large state gets fewer if more than one derivative is stored with it."""
    own, followed = (sum(x.size for x in jax.tree.leaves(y)) for y in (carry.state, carry.control.tangents))
    least = 10 if followed > own else 16
    budget = BUDGET * (DEAR_STEPS if stiff else 1)
    return min(max(budget // packing.nbytes, least), 510, 510 if steps is None else steps + 1) | 1


class Tape(NamedTuple):
    """Holds every `stride`-th step. When it is full the stride doubles, which frees every other slot.

    Step `n` lives in slot `n mod slots`. The stride is a power of two and the number of slots is odd, so the
    steps kept never collide, and the new ones land exactly in the slots that were freed. One spare slot
    takes the steps that are not kept.
    """

    buffers: list[Array]
    stride: Int[Array, ""]

    @classmethod
    def blank(cls, packing: Packing, carry: Carry, slots: int) -> "Tape":
        return cls(allocate(packing.pack(carry[:2]), slots + 1), jnp.int32(1))

    @property
    def slots(self) -> int:
        return len(self.buffers[0]) - 1

    def record(self, packing: Packing, carry: Carry) -> "Tape":
        index = carry.control.index
        stride = jnp.where(index >= self.slots * self.stride, 2 * self.stride, self.stride)
        slot = jnp.where(index & (stride - 1) == 0, index % self.slots, self.slots)
        return Tape(write(self.buffers, slot, packing.pack(carry[:2])), stride)

    def before(self, packing: Packing, index: Int[Array, ""]) -> tuple[State, Control]:
        """The last checkpoint before step `index`."""
        kept = jnp.maximum(index - 1, 0) & -self.stride
        state, control = packing.unpack(read(self.buffers, kept % self.slots))
        return state, control._replace(index=kept)
