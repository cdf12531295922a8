"""A progress bar, fed from inside the compiled loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ...tracing.members import batch_max
from ..loop.carry import Control
from ..loop.integrator import Integrator


class ProgressBar:
    """Shows the share of the span that the slowest member of a batch has covered."""

    def __init__(self) -> None:
        self._bar: Any = None

    def _show(self, percent: Any, finished: Any) -> None:
        from tqdm.auto import tqdm  # Slow to import, and rarely wanted.

        if self._bar is None:
            self._bar = tqdm(total=100, desc="solve", bar_format="{l_bar}{bar}| {elapsed}<{remaining}")
        self._bar.update(max(int(percent) - self._bar.n, 0))
        if finished:
            self._bar.close()
            self._bar = None

    def __call__(self, integrator: Integrator, before: Control, after: Control) -> None:
        def left(control: Control) -> Int[Array, ""]:
            span = integrator.span
            reached = integrator.controller.ending(integrator.tstops, control.progress).position
            share = jnp.nan_to_num((reached - span.start) / (span.end - span.start), nan=1.0)
            return batch_max(100 - jnp.floor(100 * share).astype(jnp.int32))

        remaining, finished = left(after), ~batch_max(integrator.running(after))
        changed = finished | (remaining != left(before))
        lax.cond(changed, lambda: jax.debug.callback(self._show, 100 - remaining, finished), lambda: None)
