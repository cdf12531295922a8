"""Forward mode: run the loop again, for JAX to differentiate, with a `Probe` to control the derivatives."""

from functools import partial

import jax
from jax import lax
from jaxtyping import Array

from ...tracing.derivatives.programs import Differentiation
from ..loop.carry import Carry, Control
from ..loop.forward import Iterate, forward
from ..loop.integrator import Integrator
from .point import Inputs, Outputs
from .probe import Probe, with_finite_slopes


def probed_loop(
    x: Inputs, taking: Differentiation, sizes: Array | None, *, controlled: bool, differentiated: bool
) -> tuple[Integrator, Iterate, Carry]:
    """The integrator, the body of its loop and its first carry. JAX may go on to differentiate the loop."""
    integrator, moving, probe = x.prepared(taking, sizes), x.moving(taking), None
    state = integrator.started(x.state, x.control) if differentiated else x.state
    carry = Carry(state, lax.stop_gradient(x.control))
    if controlled:
        probed = x._replace(integrator=with_finite_slopes(x.integrator)).prepared(taking, sizes)
        y = x.state.y if any(jax.tree.leaves(moving.state.y)) else None
        probe = Probe.of(probed, moving.integrator, y, taking.order)
    if probe is None:
        return integrator, integrator.iterate, carry
    iterate = partial(probe.iterate, differentiated=integrator if differentiated else None)
    return integrator, iterate, probe.init(carry)


def push(
    x: Inputs, taking: Differentiation, sizes: Array | None, controlled: bool
) -> tuple[Outputs, Control]:
    """The outputs and the last control. Given `sizes` already suit a first derivative."""
    controlled = controlled and (sizes is None or taking.order > 1)
    loop = forward(*probed_loop(x, taking, sizes, controlled=controlled, differentiated=True))
    return Outputs.of(loop), loop.carry.control
