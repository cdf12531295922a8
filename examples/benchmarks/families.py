"""Families of hard problems with known answers. Each answer is a closed form in NumPy.

A family's `f(t, y, p, xp)` works with NumPy or `jax.numpy`, on the list of the state's derivatives. Its first
parameters are the ones that are differentiated; none of them moves a discontinuity of `f`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

SIZE = 32
"""The variables of a `large` family."""


@dataclass(frozen=True)
class Family:
    name: str
    f: Callable
    draw: Callable
    """From a random generator to the parameters, the start and the length of the span."""
    exact: Callable
    """From those to the final state. It is analytic in the parameters that are differentiated."""
    stiff: bool = False
    moving: int = 2
    """How many parameters are differentiated."""
    cuts: tuple[int, ...] = ()
    """Where the parameters are split into leaves. With cuts, the functions get a list of arrays as `p`."""
    start: Callable = lambda p, y0, xp: y0
    """The first state, if it depends on the parameters. It gets them as one array."""
    event: tuple[Callable, Callable] | None = None
    """A condition that rises through zero or becomes true, and its reset. Both are called like `f`."""
    implicit: bool = False
    """Whether `f` is a residual, whose list `y` ends with the highest derivative."""
    large: bool = False
    """Whether the state is too large for forward sensitivities, so that gradients run the loop backwards."""

    def leaves(self, p, xp):
        return xp.split(p, self.cuts) if self.cuts else p

    def gradient(self, p, y0, length):
        """Of the final state's first entry, by a complex step, which has no cancellation."""
        steps = 1e-30j * np.eye(len(p))[: self.moving]
        return np.array([self.exact(p + step, y0, length).flat[0].imag * 1e30 for step in steps])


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


def ball():
    """A ball that loses speed at each bounce. The span ends in flight."""

    def draw(random):
        g, restitution, height = random.uniform(5, 15), random.uniform(0.6, 1), random.uniform(0.5, 2)
        flights = 2 * restitution ** np.arange(1, random.integers(2, 9))
        length = np.sqrt(2 * height / g) * (1 + flights.sum() - random.uniform(0.1, 0.9) * flights[-1])
        return [g, restitution, random.choice([0, -3])], [height, 0], length

    def exact(p, y0, length):
        g, restitution, level = p
        speed = restitution * np.sqrt(2 * g * y0[0])
        left = length - np.sqrt(2 * y0[0] / g)
        while (left - 2 * speed / g).real > 0:
            left, speed = left - 2 * speed / g, restitution * speed
        return np.array([level + speed * left - g * left**2 / 2, speed - g * left])

    return Family(
        "Resets: a bouncing ball",
        lambda t, y, p, xp: -p[0],
        draw,
        exact,
        start=lambda p, y0, xp: xp.stack([y0[0] + p[2], y0[1]]),
        event=(lambda t, y, p, xp: p[2] - y[0], lambda t, y, p, xp: [y[0], -p[1] * y[1]]),
    )


def cell():
    """A cell that fires at a threshold, a mode that stays off, and traces that count its spikes and fade.

    The reset tests the threshold again. The span ends between two spikes.
    """
    rates = np.linspace(0.1, 2, SIZE - 2)

    def f(t, y, p, xp):
        return xp.concatenate([p[0] - y[0][:1], 0 * y[0][1:2], -rates.astype(y[0].dtype) * y[0][2:]])

    def reset(t, y, p, xp):
        return [xp.where(y[0][0] >= p[1], xp.concatenate([0 * y[0][:1], y[0][1:2], y[0][2:] + 1]), y[0])]

    def draw(random):
        level = log_uniform(random, 0.3, 3)
        drive = level * random.uniform(1.2, 4)
        periods = random.integers(1, 12) + random.uniform(0.1, 0.9)
        return [drive, level], np.zeros((1, SIZE)), periods * np.log(drive / (drive - level))

    def exact(p, y0, length):
        period = np.log(p[0] / (p[0] - p[1]))
        ages = length - period * np.arange(1, length // period.real + 1)
        return np.array([[p[0] * (1 - np.exp(-ages[-1])), 0, *np.exp(-np.outer(rates, ages)).sum(axis=1)]])

    event = (lambda t, y, p, xp: (y[0][1] > 0) | (y[0][0] >= p[1]), reset)
    return Family(f"Resets: a spiking cell, {SIZE} variables", f, draw, exact, event=event, large=True)


def bead():
    """A bead that slows down on a ring, in first-order form: position, velocity and tension, at index 3."""

    def f(t, y, p, xp):
        (q, v, tension), top = xp.split(y[0], (2, 4)), y[1]
        return xp.concatenate([top[:2] - v, top[2:4] + tension * q + p[0] * v, (q @ q - p[2] ** 2)[None]])

    def state(radius, angle, spin, xp):
        x, z = radius * xp.cos(angle), radius * xp.sin(angle)
        return xp.stack([x, z, -spin * z, spin * x, spin**2])[None]

    def exact(p, y0, length):
        drag, spin, radius = p
        return state(radius, y0 - spin * np.expm1(-drag * length) / drag, spin * np.exp(-drag * length), np)

    def draw(random):
        p = [random.uniform(0.05, 1), random.choice([0, 1, 1]) * random.uniform(1, 4), random.uniform(0.5, 2)]
        return p, random.uniform(0, 6), random.uniform(1, 4)

    def start(p, y0, xp):
        return state(p[2], y0, p[1], xp)

    return Family("Constraints: index 3", f, draw, exact, stiff=True, start=start, implicit=True)


def mixed():
    """`x' = s sin ωt − z` with `z = kx` hidden in a cubic. Both equations and both unknowns are mixed."""
    bases = np.array([[[1, 1], [1, -1]], [[1, -1], [0, 1]], [[2, 1], [-1, 1]], [[1, 1], [1, -2]]])

    def f(t, y, p, xp):
        (source, k, omega), rows, columns = p[:3], p[3:7].reshape(2, 2), p[7:].reshape(2, 2)
        (x, z), rate = (columns * y[0][None]).sum(axis=1), (columns[0] * y[1]).sum()
        equations = xp.stack([rate + z - source * xp.sin(omega * t), z + z**3 - k * x - (k * x) ** 3])
        return (rows * equations[None]).sum(axis=1)

    def start(p, x, xp):
        a, b, c, d = p[7:]
        return xp.stack([d - b * p[1], a * p[1] - c])[None] * x / (a * d - b * c)

    def exact(p, x, length):
        source, k, omega = p[:3]
        matrix = np.array([[-k, source, 0], [0, 0, omega], [0, -omega, 0]])
        return start(p, (expm(length * matrix) @ np.array([x, 0, 1]))[0], np)

    def draw(random):
        p = [random.choice([0, 1]), log_uniform(random, 0.5, 100), random.uniform(1, 4)]
        return [*p, *random.choice(bases, 2).ravel()], random.choice([0, 0.7]) / p[1], random.uniform(1, 3)

    name = "Constraints: a singular mass that is not diagonal"
    return Family(name, f, draw, exact, stiff=True, start=start, implicit=True)


def balanced():
    """An oscillator driven by a difference of two leaves, which starts at a parameter, mostly at rest.

    The parameters are an unused one, the two of the difference, the centre, the start, and fixed ones.
    """

    def f(t, y, p, xp):
        a, b, centre, _, (damping, omega) = p
        return (a[1] - b[0]) * xp.sin(omega * t) + centre[0] - y[0] - damping * y[1]

    def exact(p, y0, length):
        _, a, b, centre, first, damping, omega = p
        matrix = np.array([[0, 1, 0, 0], [-1, -damping, a - b, 0], [0, 0, 0, omega], [0, 0, -omega, 0]])
        return (expm(length * matrix) @ np.array([first - centre, 0, 0, 1]))[:2] + np.array([centre, 0])

    def draw(random):
        values = random.choice([0, 0.5, 0.9]) + random.choice([0, 0, 0, 1]) * random.normal(size=5)
        return [*values, random.uniform(0.05, 1), random.uniform(1.5, 6)], 0, random.uniform(10, 50)

    def start(p, y0, xp):
        return xp.stack([p[4], y0])

    name = "Several parameters: equal, in several leaves"
    return Family(name, f, draw, exact, moving=5, cuts=(2, 3, 4, 5), start=start)


def rod(stiff):
    """Heat in a rod, mostly cold at first, which is warmed at one end by a difference of two leaves."""
    first, modes = np.eye(SIZE)[0], np.pi * np.arange(1, SIZE + 1) / (SIZE + 1)
    shapes = np.sqrt(2 / (SIZE + 1)) * np.sin(np.outer(np.arange(1, SIZE + 1), modes))

    def f(t, y, p, xp):
        a, b, (conductivity, omega) = p
        flow = conductivity * xp.diff(xp.pad(y[0], 1), 2)
        return flow + (a - b) * xp.sin(omega * t) * first.astype(flow.dtype)

    def exact(p, y0, length):
        a, b, conductivity, omega = p
        rate, angle = conductivity * (2 - 2 * np.cos(modes)), omega * length
        left = np.exp(-rate * length)
        wave = (rate * np.sin(angle) - omega * (np.cos(angle) - left)) / (rate**2 + omega**2)
        return (y0 @ shapes * left + (a - b) * shapes[0] * wave) @ shapes.T

    def draw(random):
        values = random.choice([0, 0.5, 0.9]) + random.choice([0, 0, 1]) * random.normal(size=2)
        conductivity = log_uniform(random, 10, 1e3) if stiff else log_uniform(random, 0.01, 2)
        y0 = random.choice([0, 0, 1]) * random.normal(size=(1, SIZE))
        return [*values, conductivity, random.uniform(1.5, 6)], y0, random.uniform(2, 20)

    name = f"Several parameters: a {'stiff ' * stiff}rod, {SIZE} variables"
    return Family(name, f, draw, exact, stiff, moving=3, cuts=(1, 2), large=True)


SCALAR = (*map(switched, (1, 2, 3, 4)), floor(), at_rest(), tracking(), abrupt(), fading())
"""One equation in one variable, with one array of parameters."""
STRUCTURED = (ball(), cell(), bead(), mixed(), balanced(), rod(stiff=False), rod(stiff=True))
FAMILIES = (*SCALAR, *STRUCTURED)
