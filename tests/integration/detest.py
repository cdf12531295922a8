"""The 25 non-stiff DETEST problems of Hull, Enright, Fellen and Sedgwick, SIAM J. Numer. Anal. 9 (1972)."""

import jax.numpy as jnp
import numpy as np

import jaxmork as jm
from examples.benchmarks.problems import Problem, kepler, orbit

PLANETS = np.array([9.54786104043e-4, 2.85583733151e-4, 4.37273164546e-5, 5.17759138449e-5, 2.77777777778e-6])
PLANET_STATES = np.array(
    [
        [3.42947415189, 3.35386959711, 1.35494901715, -0.557160570446, 0.505696783289, 0.230578543901],
        [6.64145542550, 5.97156957878, 2.18231499728, -0.415570776342, 0.365682722812, 0.169143213293],
        [11.2630437207, 14.6952576794, 6.27960525067, -0.325325669158, 0.189706021964, 0.0877265322780],
        [-30.1552268759, 1.65699966404, 1.43785752721, -0.0240476254170, -0.287659532608, -0.117219543175],
        [-21.1238353380, 28.4465098142, 15.3882659679, -0.176860753121, -0.216393453025, -0.0148647893090],
    ]
)


def outer_planets(t, y):
    x, others = y[0], 1 - np.eye(5)
    central = x / jnp.linalg.norm(x, axis=1, keepdims=True) ** 3
    apart = x[None] - x[:, None]
    mutual = apart / ((apart**2).sum(axis=2) + np.eye(5))[:, :, None] ** 1.5 - central[None]
    pulls = ((others * PLANETS[None])[:, :, None] * mutual).sum(axis=1)
    return 2.95912208286 * (pulls - (1.00000597682 + PLANETS)[:, None] * central)


def decay_chain(rates):
    matrix = np.diag(rates, -1) - np.diag([*rates, 0])
    return lambda t, y: matrix @ y, np.eye(10)[0]


def diffusion(size):
    return lambda t, y: jnp.diff(jnp.pad(y, 1), 2), np.eye(size)[0]


def b4(t, y):
    r = jnp.hypot(y[0], y[1])
    return jnp.array([-y[1] - y[0] * y[2] / r, y[0] - y[1] * y[2] / r, y[0] / r])


EQUATIONS = {
    "A1": (lambda t, y: -y, 1.0),
    "A2": (lambda t, y: -(y**3) / 2, 1.0),
    "A3": (lambda t, y: y * jnp.cos(t), 1.0),
    "A4": (lambda t, y: y / 4 * (1 - y / 20), 1.0),
    "A5": (lambda t, y: (y - t) / (y + t), 4.0),
    "B1": (lambda t, y: jnp.array([2 * y[0] * (1 - y[1]), y[1] * (y[0] - 1)]), np.array([1.0, 3])),
    "B2": (lambda t, y: jnp.array([y[1] - y[0], y[0] - 2 * y[1] + y[2], y[1] - y[2]]), np.array([2.0, 0, 1])),
    "B3": (lambda t, y: jnp.array([-y[0], y[0] - y[1] ** 2, y[1] ** 2]), np.array([1.0, 0, 0])),
    "B4": (b4, np.array([3.0, 0, 0])),
    "B5": (lambda t, y: jnp.array([y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]]), np.array([0.0, 1, 1])),
    "C1": decay_chain(np.ones(9)),
    "C2": decay_chain(np.arange(1.0, 10)),
    "C3": diffusion(10),
    "C4": diffusion(51),
    "C5": (outer_planets, jm.Jet(PLANET_STATES[:, :3], PLANET_STATES[:, 3:])),
    "E1": (
        lambda t, y: -y[1] / (t + 1) - (1 - 0.25 / (t + 1) ** 2) * y[0],
        jm.Jet(0.671396707141803, 0.0954005144474744),
    ),
    "E2": (lambda t, y: (1 - y[0] ** 2) * y[1] - y[0], jm.Jet(2.0, 0.0)),
    "E3": (lambda t, y: y[0] ** 3 / 6 - y[0] + 2 * jnp.sin(2.78535 * t), jm.Jet(0.0, 0.0)),
    "E4": (lambda t, y: 0.032 - 0.4 * y[1] ** 2, jm.Jet(30.0, 0.0)),
    "E5": (lambda t, y: jnp.sqrt(1 + y[1] ** 2) / (25 - t), jm.Jet(0.0, 0.0)),
}


def problems():
    listed = [Problem(name, lambda t, y, _, f=f: f(t, y), y0, 20.0) for name, (f, y0) in EQUATIONS.items()]
    return listed + [Problem(f"D{k + 1}", kepler().f, orbit(0.1 + 0.2 * k), 20.0, 1.0) for k in range(5)]
