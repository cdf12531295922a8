"""A pendulum on a cart that an electric motor drives: two second-order equations and a first-order one."""

import jax
import jax.numpy as jnp

import jaxmork as jm

jax.config.update("jax_enable_x64", True)

CART, BOB, LENGTH, GRAVITY = 1.0, 0.2, 0.5, 9.81
INDUCTANCE, RESISTANCE, MOTOR = 0.1, 1.0, 2.0


def f(t, y, voltage):
    (_, speed), (angle, rate), current = y["cart"], y["pendulum"], y["current"]
    sin, cos, supply = jnp.sin(angle), jnp.cos(angle), voltage * jnp.sin(3 * t)
    push = (MOTOR * current + BOB * sin * (LENGTH * rate**2 + GRAVITY * cos)) / (CART + BOB * sin**2)
    return {
        "cart": push,
        "pendulum": -(push * cos + GRAVITY * sin) / LENGTH,
        "current": (supply - RESISTANCE * current - MOTOR * speed) / INDUCTANCE,
        "work": supply * current - RESISTANCE * current**2,
    }


def energy(y):
    (_, speed), (angle, rate) = y["cart"], y["pendulum"]
    bob = LENGTH * (LENGTH * rate**2 / 2 + (speed * rate - GRAVITY) * jnp.cos(angle))
    return (CART + BOB) * speed**2 / 2 + BOB * bob + INDUCTANCE * y["current"] ** 2 / 2


y0 = {"cart": jm.Jet(0.0, 0.0), "pendulum": jm.Jet(0.5, 0.0), "current": 0.0, "work": 0.0}
sol = jm.solve(f, (0.0, 10.0), y0, 2.0)
tighter = jm.solve(f, (0.0, 10.0), y0, 2.0, rtol=1e-13)

y = sol.y
print(f"{sol.method} took {sol.stats['num_steps']} steps and {sol.stats['num_evals']} evaluations.")
print(f"At t = {sol.t}: the cart is at {y['cart'][0]:.6f} m and the pendulum at {y['pendulum'][0]:.6f} rad.")
gaps = jax.tree.map(lambda a, b: abs(a - b), y, tighter.y)
print(f"Error against a much tighter solve: {max(jax.tree.leaves(gaps)):.1e}")
print(f"Error in the balance of energy:     {abs(energy(y) - energy(y0) - y['work']):.1e}")
