"""Where to look for growth in a sector."""

from math import pi
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from .growth import Points

RATIOS = (1.0, 0.9, 0.5, 0.1, 0.01)


def on_ray(angles: np.ndarray) -> np.ndarray:
    """Points of the unit circle; exactly on the imaginary axis at a right angle."""
    return np.where(np.abs(angles) == pi / 2, 0, np.cos(angles)) + 1j * np.sin(angles)


class Sector(NamedTuple):
    """The `z` whose entries have `|arg| ≤ alpha`; with `real`, only those of real problems."""

    alpha: float
    real: bool

    @classmethod
    def of(cls, alpha: float, real: bool) -> "Sector":
        if not 0 <= alpha <= pi / 2:
            raise ValueError(f"alpha must be an angle in radians from 0 to π/2, but it is {alpha!r}.")
        return cls(alpha, bool(real))

    def samples(self, n: int, count: int, decades: tuple[float, float]) -> Points:
        """Random points, many of them with roots that are repeated, conjugate, real or on the edge."""
        random = np.random.default_rng(0)
        spread = random.choice([0, 0.3, 2], size=(count, 1)) * random.uniform(size=(count, n))
        sizes = 10 ** (random.uniform(*decades, size=(count, 1)) + spread)
        angles = self.alpha * np.clip(random.uniform(-1.5, 1.5, size=(count, n)), -1, 1)
        z, kind = sizes * on_ray(angles), np.arange(count) % 6
        z[kind == 0] = sizes[kind == 0]
        z[kind == 1] = z[kind == 1, :1]
        paired = kind > 0 if self.real else kind == 2
        z[paired, 1::2] = z[paired, : n - 1 : 2].conj()
        if self.real:
            pairs = np.where(kind < 4, n // 2, random.integers(n // 2 + 1, size=count))
            z = np.where(np.arange(n) < 2 * pairs[:, None], z, np.abs(z))
        return z

    def edges(self, n: int) -> Complex[np.ndarray, "directions n"]:
        """Directions along the edge, where growth near `z = 0` begins: most readily at a repeated root."""
        edge = on_ray(np.array(self.alpha))
        if self.real:
            pairs = np.resize([edge, edge.conj()], n - n % 2)
            found = [np.append(pairs, [ratio] * (n % 2)) for ratio in RATIOS]
            found += [np.append(np.ones(n - 1), ratio) for ratio in RATIOS]
        else:
            found = [np.append([edge] * (n - 1), r * last) for r in RATIOS for last in (edge, edge.conj())]
        return np.unique(np.array(found, dtype=complex), axis=0)
