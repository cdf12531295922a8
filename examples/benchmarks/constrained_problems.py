"""Four problems of the Test Set for IVP Solvers, and a bar in finite elements.

The data and the final values are those of F. Mazzia and C. Magherini, Test Set for Initial Value Problem
Solvers, release 2.4, University of Bari, 2008. Each model takes `xp`, so that a peer gets it in symbols.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmork as jm


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    equation: Any
    y0: Any
    t1: float
    final: np.ndarray
    """In the order of `jax.tree.leaves(y0)`."""
    residual: Callable
    """`residual(xp, t, y, rate)` of the first-order form."""
    positions: int
    """How many of the first entries have index 1."""
    method: str = "auto"
    basis: np.ndarray | None = None
    """If the mass matrix hides which unknowns are algebraic: columns in which those are the last."""


def _amplifier_currents(xp, t, u):
    """What leaves each of the eight nodes, other than through a capacitor."""
    first, second = 1e-6 * (xp.exp((u[1] - u[2]) / 0.026) - 1), 1e-6 * (xp.exp((u[4] - u[5]) / 0.026) - 1)
    return xp.array(
        [
            (u[0] - 0.1 * xp.sin(200 * np.pi * t)) / 1000,
            (2 * u[1] - 6) / 9000 + 0.01 * first,
            u[2] / 9000 - first,
            (u[3] - 6) / 9000 + 0.99 * first,
            (2 * u[4] - 6) / 9000 + 0.01 * second,
            u[5] / 9000 - second,
            (u[6] - 6) / 9000 + 0.99 * second,
            u[7] / 9000,
        ]
    )


def amplifier():
    """Index 1, with a mass matrix of rank 5."""
    ends = np.eye(8)[[0, 2, 3, 5, 6]] - np.eye(9, 8)[[1, 8, 4, 8, 7]]
    capacitance = ends.T @ np.diag(1e-6 * np.arange(1, 6)) @ ends

    def residual(xp, t, u, rate, _=None):
        return capacitance @ rate + _amplifier_currents(xp, t, u)

    final = [-0.005562145012262709, 3.006522471903042, 2.849958788608128, 2.926422536206241]
    final += [2.704617865010554, 2.761837778393145, 4.770927631616772, 1.236995868091548]
    y0, equation = np.array([0.0, 3, 3, 6, 3, 3, 6, 0]), jm.Implicit(partial(residual, jnp))
    basis = np.linalg.inv(np.vstack([ends, np.eye(8)[[1, 4, 7]]]))
    return Problem("Transistor amplifier", equation, y0, 0.2, np.array(final), residual, 8, "stiff", basis)


def _akzo(xp, c, complex_):
    root = xp.sqrt(xp.maximum(c[1], 1e-30))
    r1, r2, r3 = 18.7 * c[0] ** 4 * root, 0.58 * c[2] * c[3], 0.58 / 34.4 * c[0] * c[4]
    r4, r5, inflow = 0.09 * c[0] * c[3] ** 2, 0.42 * complex_**2 * root, 3.3 * (0.9 / 737 - c[1])
    rates = [r2 - 2 * r1 - r3 - r4, inflow - r4 - (r1 + r5) / 2, r1 - r2 + r3, r3 - r2 - 2 * r4, r2 - r3 + r5]
    return xp.array(rates), 115.83 * c[0] * c[3] - complex_


def akzo():
    """Index 1, with one species in equilibrium."""

    def residual(xp, t, y, rate):
        rates, balance = _akzo(xp, y, y[5])
        return xp.array([*(rate[:5] - rates), balance])

    final = [0.1150794920661702, 0.001203831471567715, 0.1611562887407974, 0.0003656156421249283]
    final += [0.01708010885264404, 0.004873531310307455]
    y0 = np.array([0.444, 0.00123, 0, 0.007, 0]), jm.Algebraic(0.0)
    return Problem(
        "Akzo Nobel", lambda t, y, _: _akzo(jnp, y[0], y[1].value), y0, 180.0, np.array(final), residual, 6
    )


def _first_order(model, count, xp, t, y, rate):
    """For a mechanism with `count` coordinates."""
    q, v = y[:count], y[count : 2 * count]
    return xp.concatenate([rate[:count] - v, *model(xp, t, q, v, rate[count : 2 * count], y[2 * count :])])


def _mechanism(name, model, y0, t1, final):
    equation = jm.Implicit(lambda t, y, top, _: model(jnp, t, *y[0], top[0], y[1].value))
    count = len(y0[0][0])
    return Problem(name, equation, y0, t1, np.array(final), partial(_first_order, model, count), count)


def _axis(xp, t, q, v, a, multipliers):
    height = 0.1 * xp.sin(10 * t)
    left, right, wheel = q[:2], q[2:], xp.array([xp.sqrt(1 - height**2), height])

    def spring(x):
        return (0.5 / xp.sqrt(x @ x) - 1) * x

    rod = 2 * multipliers[1] * (left - right)
    forces = xp.concatenate([spring(left) + multipliers[0] * wheel + rod, spring(right - wheel) - rod])
    constraints = xp.array([wheel @ left, (left - right) @ (left - right) - 1])
    return 5e-4 * (a + np.array([0.0, 1, 0, 1])) - forces, constraints


def car_axis():
    """Index 3, with a constraint that moves."""
    y0 = jm.Jet(np.array([0, 0.5, 1, 0.5]), np.array([-0.5, 0, -0.5, 0])), jm.Algebraic(np.zeros(2))
    final = [0.04934557842755629, 0.4969894602303324, 1.041742524885400, 0.3739110272652214]
    final += [-0.07705836840321485, 0.007446866596327776, 0.01755681574942899, 0.7703410437794031]
    return _mechanism("Car axis", _axis, y0, 3.0, [*final, -0.004736886750784630, -0.001104680411345730])


def _two_links(coupling, slope, inner, outer, rates, accelerations):
    """The torques of two hinged links, whose mass matrix is `[[inner + 2c, outer + c], [.., outer]]`.

    `c` is the `coupling`, and `slope` its derivative in the angle of the hinge.
    """
    (base, hinge), (a, b) = rates, accelerations
    return (
        (inner + 2 * coupling) * a + (outer + coupling) * b + slope * hinge * (hinge + 2 * base),
        (outer + coupling) * a + outer * b - slope * base**2,
    )


def _squeezer_torques(xp, sin, cos, v, a):
    """Inertia, less the motor and the spring."""
    rod, arm = 0.00365 * 0.0115**2 + 4.41e-7, 0.00706 * 0.00579**2 + 5.667e-7
    crank = 0.04325 * 0.00092**2 + 0.00365 * 0.007**2 + 2.194e-6 + rod
    upper = 0.00706 * 0.04**2 + 0.0705 * (0.02308**2 + 0.00916**2) + 1.169e-5 + arm
    lower = 0.00706 * 0.04**2 + 0.05498 * (0.01228**2 + 0.00449**2) + 1.912e-5 + arm
    k, c = 0.00365 * 0.0115 * 0.007, 0.00706 * 0.04 * 0.00579
    t0, t1 = _two_links(-k * cos[1], k * sin[1], crank, rod, (v[0], v[1]), (a[0], a[1]))
    t4, t3 = _two_links(c * sin[3], c * cos[3], upper, arm, (v[4], v[3]), (a[4], a[3]))
    t6, t5 = _two_links(-c * sin[5], -c * cos[5], lower, arm, (v[6], v[5]), (a[6], a[5]))
    lever_x, lever_y = 0.02 * cos[2] + 0.018 * sin[2], 0.02 * sin[2] - 0.018 * cos[2]
    x, y = lever_x - 0.03635 - 0.014, lever_y + 0.03273 - 0.072
    spring = 4530 * (1 - 0.07785 / xp.sqrt(x * x + y * y)) * (y * lever_x - x * lever_y)
    t2 = (0.02373 * (0.01874**2 + 0.01043**2) + 5.255e-6) * a[2] + spring
    return xp.array([t0 - 0.033, t1, t2, t3, t4, t5, t6])


def _squeezer(xp, t, q, v, a, multipliers):
    """Three chains of links end at the tip of the crank's rod. A link is a vector that turns by one angle."""
    angles = q + _RELATIVE @ q
    sin, cos = xp.sin(angles), xp.cos(angles)
    x, y = _LINKS[0] * cos - _LINKS[1] * sin, _LINKS[0] * sin + _LINKS[1] * cos
    gaps = xp.stack([_LOOPS @ x, _LOOPS @ y], axis=1) - _ANCHORS
    moments = x * (multipliers[1::2] @ _LOOPS) - y * (multipliers[::2] @ _LOOPS)
    return _squeezer_torques(xp, xp.sin(q), xp.cos(q), v, a) + moments + moments @ _RELATIVE, gaps.ravel()


_RELATIVE = np.zeros((7, 7))
_RELATIVE[[1, 3, 5], [0, 4, 6]] = 1
_LINKS = np.array([[0.007, -0.028, 0, 0, -0.04, -0.02, 0], [0, 0, 0.035, 0.02, 0, 0, 0.04]])
_LOOPS = np.array([[1.0, 1, 1, 0, 0, 0, 0], [1, 1, 0, 1, 1, 0, 0], [1, 1, 0, 0, 0, 1, 1]])
_ANCHORS = np.array([[-0.03635, 0.03273], [-0.06934, -0.00227], [-0.06934, -0.00227]])


def andrews():
    """Andrews' squeezing mechanism: index 3, seven angles and six constraints."""
    q = [-0.06171389001427645, 0, 0.4552798191630704, 0.2226683901658859, 0.4873649795438426]
    y0 = (
        jm.Jet(np.array([*q, -0.2226683901658859, 1.230547444549821]), np.zeros(7)),
        jm.Algebraic(np.zeros(6)),
    )
    final = [15.81077119629904, -15.75637105984298, 0.04082224013073101, -0.5347301163226948]
    final += [0.5244099658805304, 0.5347301163226948, 1.048080741042263]
    final += [1139.920302151208, -1424.379294994111, 11.03291221937134, 19.29337464421385]
    final += [0.5735699284790808, -19.29337464421385, 0.3231791658026955]
    final += [199.1753333731910, -29.75531228015052, 23.06654119098399, 31.45271365475927]
    return _mechanism(
        "Andrews' mechanism", _squeezer, y0, 0.03, [*final, 22.64249232082739, 11.61740700019673]
    )


TEST_SET = (amplifier, akzo, car_axis, andrews)


def bar(size, t1=1.0):
    """A clamped bar in linear elements with a consistent mass matrix: the equation, its start and its end."""

    def residual(t, y, top, _):
        inertia = top + jnp.diff(jnp.pad(top, 1), 2) / 6
        return inertia - (size + 1) ** 2 * jnp.diff(jnp.pad(y[0], 1), 2)

    # Each sine is a mode of the discrete bar.
    angles = np.pi * np.array([1, 3]) / (size + 1)
    modes, bend = np.sin(np.outer(np.arange(1, size + 1), angles)) * [1, 0.2], 4 * np.sin(angles / 2) ** 2
    frequencies = (size + 1) * np.sqrt(bend / (1 - bend / 6))
    return jm.Implicit(residual), jm.Jet(modes.sum(axis=1), np.zeros(size)), modes @ np.cos(frequencies * t1)
