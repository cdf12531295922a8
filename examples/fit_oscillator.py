"""Fit the frequency, damping and initial position of an oscillator to noisy measurements, with Optax."""

import jax
import jax.numpy as jnp
import optax

import jaxmork as jm

TIMES = jnp.linspace(0.0, 10.0, 100)


def oscillator(t, y, p):
    return -(p["frequency"] ** 2) * y[0] - p["damping"] * y[1]


def positions(p):
    return jm.solve(oscillator, (0.0, 10.0), jm.Jet(p["start"], 0.0), p, ts=TIMES).ys[0]


truth = {"frequency": 2.0, "damping": 0.3, "start": 1.0}
measured = positions(truth) + 0.03 * jax.random.normal(jax.random.key(0), TIMES.shape)
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 400))


@jax.jit
def update(p, state):
    loss, gradient = jax.value_and_grad(lambda p: jnp.mean((positions(p) - measured) ** 2))(p)
    change, state = optimizer.update(gradient, state)
    return optax.apply_updates(p, change), state, loss


p = {"frequency": jnp.float32(1.6), "damping": jnp.float32(0.8), "start": jnp.float32(0.5)}
state = optimizer.init(p)
for _ in range(400):
    p, state, loss = update(p, state)

print(f"Residual {jnp.sqrt(loss):.3f}, with noise of 0.030")
for name, value in truth.items():
    print(f"{name:>9}: fitted {p[name]:.3f}, true {value}")
