"""Find where a ball with air drag lands, by an event, and use the gradient to throw it farthest."""

import jax
import jax.numpy as jnp

import jaxmork as jm

jax.config.update("jax_enable_x64", True)


def ball(t, y, drag):
    return jnp.array([0.0, -9.81]) - drag * jnp.linalg.norm(y[1]) * y[1]


ground = jm.Event(lambda t, y, drag: y[0][1], direction=-1)


def distance(angle, drag):
    y0 = jm.Jet(jnp.zeros(2), 30 * jnp.array([jnp.cos(angle), jnp.sin(angle)]))
    sol = jm.solve(ball, (0.0, jnp.inf), y0, drag, events=ground)
    return sol.y[0][0], sol.t


throw = jax.jit(jax.value_and_grad(distance, has_aux=True))
for drag in (0.0, 0.02):
    angle = 0.3
    for _ in range(100):
        (reach, time), slope = throw(float(angle), drag)
        angle += 0.003 * slope
    print(f"drag {drag}: best at {jnp.degrees(angle):.2f}°, lands {reach:.2f} m away after {time:.2f} s")
print(f"Without drag, theory gives 45° and {30**2 / 9.81:.2f} m.")
