"""Families of hard problems with known answers. Each answer is a closed form in NumPy.

A family's `f(t, y, p, xp)` works with NumPy or `jax.numpy`, on the list of the state's derivatives. Its first
two parameters are the ones that are differentiated; neither moves a discontinuity of `f`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm


@dataclass(frozen=True)
class Family:
    name: str
    f: Callable
    draw: Callable
    """From a random generator to the parameters, the start and the length of the span."""
    exact: Callable
    """From those to the final state. It is analytic in the first two parameters."""
    stiff: bool = False

    def gradient(self, p, y0, length):
        """Of the final value, by a complex step, which has no cancellation."""
        return np.array([self.exact(p + 1e-30j * e, y0, length)[0].imag * 1e30 for e in np.eye(len(p))[:2]])


def log_uniform(random, low, high):
    return 10 ** random.uniform(np.log10(low), np.log10(high))


def switched(order):
    """A force that comes on at a random time: as a jump, a steep wall, or a ramp between two kinks."""

    def f(t, y, p, xp):
        force, k, start, width = p
        ramp = xp.clip((t - start) / xp.where(width > 0, width, 1), 0, 1)
        return force * xp.where(width > 0, ramp, t > start) - k * y[0]

    def draw(random):
        width = random.choice([0, log_uniform(random, 1e-5, 1e-2), random.uniform(0.1, 1)])
        force, y0 = random.choice([0, 1, 1, 10]), random.choice([0, 1]) * random.normal(size=order)
        return [force, random.uniform(0.1, 2), random.uniform(0.1, 2.9), width], y0, 4.0

    def exact(p, y0, length):
        force, k, start, width = p
        # The state is followed by the ramp and by its slope.
        matrix = np.eye(order + 2, k=1, dtype=complex)
        matrix[order - 1, [0, order]] = -k, force
        y = expm(start * matrix) @ np.append(y0, [0, 0])
        if width != 0:
            y = expm(width * matrix) @ np.append(y[:order], [0, 1 / width])
        return (expm((length - start - width) * matrix) @ np.append(y[:order], [1, 0]))[:order]

    return Family(f"Jumps, walls and kinks, order {order}", f, draw, exact)


def floor():
    """A ball on a stiff floor: parabolas, joined by arcs of a sine."""

    def exact(p, y0, length):
        g, k = p[0], p[1] * p[2]
        fall, omega = np.sqrt(2 * y0[0] / g), np.sqrt(k)
        period = 2 * fall + 2 * (np.pi - np.arctan(fall * omega)) / omega
        phase = length - np.round((length / period).real) * period
        if abs(phase.real) <= fall.real:
            return np.array([y0[0] - g * phase**2 / 2, -g * phase])
        depth, angle = (
            np.sqrt((g / k) ** 2 + (g * fall / omega) ** 2),
            omega * (phase - np.sign(phase.real) * period / 2),
        )
        return np.array([-g / k - depth * np.cos(angle), depth * omega * np.sin(angle)])

    def draw(random):
        return (
            [random.uniform(5, 15), 1, log_uniform(random, 1e2, 1e5)],
            [random.uniform(0.5, 2), 0],
            random.uniform(1, 3),
        )

    return Family("A stiff floor", lambda t, y, p, xp: -p[0] - p[1] * p[2] * xp.minimum(y[0], 0), draw, exact)


def at_rest():
    def exact(p, y0, length):
        drive, damping, omega = p
        matrix = np.array([[0, 1, 0, 0], [-1, -damping, drive, 0], [0, 0, 0, omega], [0, 0, -omega, 0]])
        return (expm(length * matrix) @ np.append(y0, [0, 1]))[:2]

    def draw(random):
        return (
            [random.choice([0, 0, 1e-12, 1]), random.uniform(0.05, 1), random.uniform(1.5, 6)],
            [0, 0],
            random.uniform(10, 50),
        )

    return Family("At rest", lambda t, y, p, xp: p[0] * xp.sin(p[2] * t) - y[0] - p[1] * y[1], draw, exact)


def tracking():
    """Too stiff for an explicit method to take the steps that accuracy would allow."""

    def exact(p, y0, length):
        size, k = p[0], p[1] * p[2]
        steady = size * k * (k * np.cos([0, length]) + np.sin([0, length])) / (k**2 + 1)
        return np.array([steady[1] + (y0[0] - steady[0]) * np.exp(-k * length)])

    def draw(random):
        return (
            [random.choice([0, 1]), 1, log_uniform(random, 50, 2000)],
            [random.choice([0, 1])],
            random.uniform(2, 10),
        )

    return Family(
        "Steps limited by stability", lambda t, y, p, xp: p[1] * p[2] * (p[0] * xp.cos(t) - y[0]), draw, exact
    )


def abrupt():
    """A rate that jumps between mild and stiff, either way."""

    def exact(p, y0, length):
        source, scale, before, after, switch = p
        y = y0[0]
        for rate, duration in ((scale * before, switch), (scale * after, length - switch)):
            y = source / rate + (y - source / rate) * np.exp(-rate * duration)
        return np.array([y])

    def draw(random):
        rates = random.permutation([log_uniform(random, 1e3, 1e12), random.uniform(0.5, 2)])
        return [random.choice([0, 1, 1]), 1, *rates, random.uniform(0.2, 1.8)], [random.choice([0, 1])], 2.0

    def f(t, y, p, xp):
        return p[0] - p[1] * xp.where(t < p[4], p[2], p[3]) * y[0]

    return Family("Stiffness that jumps", f, draw, exact, stiff=True)


def fading():
    """A pull towards a cosine that fades away or grows, smoothly, by many orders of magnitude."""

    def f(t, y, p, xp):
        size, scale, first, fade = p
        return scale * first * xp.exp(-fade * t) * (size * xp.cos(t) - y[0]) - size * xp.sin(t)

    def exact(p, y0, length):
        size, scale, first, fade = p
        left = np.exp(scale * first * np.expm1(-fade * length) / fade)
        return np.array([size * np.cos(length) + (y0[0] - size) * left])

    def draw(random):
        stiffest, fade = log_uniform(random, 1e3, 1e10), random.uniform(4, 20)
        rates = [stiffest, fade] if random.random() < 0.7 else [1e-3, -np.log(1e3 * stiffest) / 8]
        return [random.choice([0, 1, 1]), 1, *rates], [random.choice([0, 1])], 8.0

    return Family("Stiffness that fades or grows", f, draw, exact, stiff=True)


FAMILIES = (*map(switched, (1, 2, 3, 4)), floor(), at_rest(), tracking(), abrupt(), fading())
