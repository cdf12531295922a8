"""A second-order neural ODE: learn a pendulum's acceleration from a few of its swings."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxmork as jm

TIMES = jnp.linspace(0.0, 3.0, 10)


class Acceleration(eqx.Module):
    """It reads only the angle, so `solve` picks a Nyström method, which needs fewer evaluations."""

    network: eqx.nn.MLP

    def __call__(self, t, y, args):
        return self.network(y[0])


def swings(f, angles):
    return jax.vmap(lambda x: jm.solve(f, (0.0, 3.0), jm.Jet(x, 0.0), ts=TIMES, rtol=1e-4).ys[0])(angles)


def pendulum(t, y, args):
    return -jnp.sin(y[0])


def misfit(model, angles):
    return jnp.mean((swings(model, angles) - swings(pendulum, angles)) ** 2)


@eqx.filter_jit
def update(model, state, angles):
    loss, gradient = eqx.filter_value_and_grad(misfit)(model, angles)
    change, state = optimizer.update(gradient, state)
    return eqx.apply_updates(model, change), state, loss


model = Acceleration(eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=jax.random.key(0)))
optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 500))
state = optimizer.init(eqx.filter(model, eqx.is_array))
for step in range(501):
    model, state, loss = update(model, state, jnp.linspace(0.25, 2.0, 8))
    if step % 100 == 0:
        print(f"step {step:3}: error {jnp.sqrt(loss):.4f} rad")

angles = jnp.linspace(-2.0, 2.0, 41)
worst = abs(jax.vmap(model.network)(angles) + jnp.sin(angles)).max()
print(f"Largest error of the learnt acceleration: {worst:.3f}")
