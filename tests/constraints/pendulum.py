"""A pendulum in Cartesian coordinates at each index, and in its angle."""

import jax.numpy as jnp

import jaxmork as jm

ANGLE, RATE = 1.0, 0.5
POINT = {"gravity": 9.81, "length": 1.5, "angle": ANGLE}


def cartesian(index):
    def f(t, y, p):
        (q, v), tension = y["q"], y["tension"].value
        a = -tension * q - jnp.array([0, 1], q.dtype) * p["gravity"]
        return {"q": a, "tension": (q @ a + v @ v, q @ v, q @ q - p["length"] ** 2)[index - 1]}

    return f


def angular(t, y, p):
    return -p["gravity"] / p["length"] * jnp.sin(y[0])


def from_angle(y, p):
    """The Cartesian state for a `Jet` of the angle, which may have leading axes."""
    (angle, rate), length = y, p["length"]
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    q, v = jnp.stack([sin, -cos], axis=-1), jnp.stack([rate * cos, rate * sin], axis=-1)
    tension = rate**2 + p["gravity"] / length * cos
    return {"q": jm.Jet(length * q, length * v), "tension": jm.Algebraic(tension)}


def start(p):
    """Consistent, but for a poor guess at the tension."""
    return from_angle(jm.Jet(p["angle"], RATE), p) | {"tension": jm.Algebraic(0.0)}


def by_angle(p, t1, **options):
    """The same motion from an explicit solve, which shares no code with the constrained one's steps."""
    y0, method = jm.Jet(p["angle"], RATE), jm.methods.Tsit5()
    return jm.solve(angular, (0, t1), y0, p, method=method, rtol=1e-12, atol=1e-12, **options)
