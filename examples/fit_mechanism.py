"""Fit the friction of a slider-crank to noisy measurements of its piston, by Gauss-Newton."""

import jax
import jax.numpy as jnp

import jaxmork as jm

jax.config.update("jax_enable_x64", True)

CRANK, ROD, TIMES = 0.1, 0.3, jnp.linspace(0.0, 2.0, 80)
MASSES = jnp.array([2.0, 2.0, 0.5])


def links(q):
    """`q` holds the crank pin's two coordinates and the piston's one."""
    return jnp.stack([q[0] ** 2 + q[1] ** 2 - CRANK**2, (q[2] - q[0]) ** 2 + q[1] ** 2 - ROD**2])


def mechanism(t, y, top, friction):
    q, v = y["q"]
    gaps, reaction = jax.vjp(links, q)
    force = jnp.stack([0, -9.81 * MASSES[1], -friction * v[2]])
    return {"q": MASSES * top["q"] + reaction(y["tension"].value)[0] - force, "tension": gaps}


def piston(friction):
    state = jm.Jet(jnp.array([CRANK, 0, CRANK + ROD]), jnp.array([0.0, 2.0, 0.0]))
    y0 = {"q": state, "tension": jm.Algebraic(jnp.zeros(2))}
    return jm.solve(jm.Implicit(mechanism), (0.0, 2.0), y0, friction, ts=TIMES, rtol=1e-6).ys["q"][0][:, 2]


piston_and_slope = jax.jit(lambda friction: jax.jvp(piston, (friction,), (1.0,)))
measured = piston_and_slope(jnp.float64(0.8))[0] + 0.003 * jax.random.normal(jax.random.key(0), TIMES.shape)

friction = jnp.float64(0.6)
for _ in range(8):
    positions, slope = piston_and_slope(friction)
    friction += slope @ (measured - positions) / (slope @ slope)

print(f"Residual {jnp.std(measured - positions):.4f}, with noise of 0.0030")
print(f"Friction: fitted {friction:.3f}, true 0.8")
