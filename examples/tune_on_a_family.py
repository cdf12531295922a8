"""Tune a method on one family of problems, and try it on members that it has not seen.

The family is a driven, damped pendulum with random parameters and initial angles. The tuned method has the
stages, zeros and consistency of MORK4b, so a step costs the same.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmork as jm

jax.config.update("jax_enable_x64", True)


def pendulum(t, y, args):
    (angle, rate), (damping, frequency) = y, args
    return -jnp.sin(angle) - damping * rate + 0.2 * jnp.cos(frequency * t)


def error_on(seed, count=64):
    random = np.random.default_rng(seed)
    y0 = jm.Jet(random.uniform(-1.5, 1.5, count), np.zeros(count))
    args = (random.uniform(0.1, 0.4, count), random.uniform(0.3, 0.7, count))
    return jm.design.GlobalError(pendulum, (0.0, 10.0), y0, args, steps=25)


seen, unseen = error_on(seed=0), error_on(seed=1)
untuned = jm.methods.MORK4b().truncate(2)
found = jm.design.optimize(untuned, seen, steps=100)
if not found.success:
    raise SystemExit(found.message)

print(found.message)
print("Root mean square error    seen    unseen")
print(f"MORK4b                {found.history['objective'][0]:8.2e}  {unseen(untuned):8.2e}")
print(f"tuned                 {found.objective:8.2e}  {unseen(found.method):8.2e}")
