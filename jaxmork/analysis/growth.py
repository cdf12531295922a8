"""Where along a half-line the spectral radius passes 1, told apart from rounding."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import polynomial

from ..tableau.infinite import AnyMethod
from .arguments import known, tolerance
from .extended import extended_excess
from .linear import LinearStep, shifted_eigenvalues, shortest

Steps = Float[np.ndarray, " points"]
Points = Complex[np.ndarray, "*batch n"]

RECHECKS = 64
SMALLEST, LARGEST, POINTS_PER_DECADE = 1e-7, 1e8, 64


class Growth:
    """`ρ(R(z)) − 1` for one method and length, and how much of it errors in the weights could explain."""

    def __init__(self, method: AnyMethod, n: int, what: str, tol: float | None = None) -> None:
        known(method, n, what)
        self.step = LinearStep.of(shortest(method, n, tol))
        self.is_classical = len(self.step.main) == 1
        # An n-fold eigenvalue moves by the n-th root of a perturbation, so only a jitter far above rounding
        # moves it visibly further than rounding does.
        self.jitter = max(tolerance(method, tol), 1024 * np.finfo(float).eps)
        random = np.random.default_rng(0)
        self.copies = [self._jittered(random) for _ in range(3)]

    def _jittered(self, random: np.random.Generator) -> LinearStep:
        main, secondary, blocks = self.step
        # Ones are exact, and moving them would hide everything that happens at small z.
        moved = np.where(secondary == 1, 0, self.jitter * random.normal(size=secondary.shape))
        return LinearStep(
            main * (1 + self.jitter * random.normal(size=main.shape)), secondary * (1 + moved), blocks
        )

    def excess(self, z: Points, step: LinearStep | None = None) -> np.ndarray:
        """`ρ − 1`, to relative accuracy near `z = 0`; NaN at a pole."""
        shifted = shifted_eigenvalues(step or self.step, z)
        with np.errstate(all="ignore"):
            return ((2 * shifted.real + np.abs(shifted) ** 2) / (np.abs(1 + shifted) + 1)).max(axis=-1)

    def measure(self, z: Points) -> tuple[np.ndarray, np.ndarray]:
        """The excess and its uncertainty. Both comparisons of one with the other are false at a pole."""
        excess = self.excess(z)
        with np.errstate(invalid="ignore"):
            spread = np.max([np.abs(self.excess(z, copy) - excess) for copy in self.copies], axis=0)
        return excess, 2 * spread + self.jitter * np.minimum(1, np.abs(z).max(axis=-1))

    def grows(self, z: Points) -> np.ndarray:
        """Where `ρ > 1` beyond doubt."""
        return np.greater(*self.measure(z))

    def first_growth(self, z: Points, excess: np.ndarray, doubt: np.ndarray) -> int | None:
        """The first of these points with `ρ > 1` beyond doubt, both in float64 and in long decimals."""
        suspects = np.flatnonzero(excess > doubt)
        if len(suspects) > RECHECKS:
            clearest = np.argsort((excess / doubt)[suspects])[-RECHECKS // 2 :]
            suspects = np.union1d(suspects[: RECHECKS // 2], suspects[clearest])
        return next((int(k) for k in suspects if extended_excess(self.step, z[k]) > doubt[k]), None)

    def gap(self, z: Points) -> np.ndarray:
        """The smallest distance between two eigenvalues."""
        values = shifted_eigenvalues(self.step, z)
        first, second = np.triu_indices(values.shape[-1], 1)
        return np.abs(values[..., first] - values[..., second]).min(axis=-1)

    def poles(self) -> Complex[np.ndarray, " poles"]:
        """Where the resolvent of length 1 is singular."""
        a = self.step.main[0]
        values = np.concatenate([np.linalg.eigvals(a[np.ix_(block, block)]) for block in self.step.blocks])
        return -1 / values[np.abs(values) > 1e-7 * np.abs(values).max()].astype(complex)

    def crossings(self, root: complex) -> Steps:
        """Every `h` at which `|R(h root)|` may pass 1, for a classical method: `R = P / Q`, and these are the
        roots of `|Q|² − |P|²`."""
        (a,), ((start,),) = self.step.main, self.step.secondary
        series, powers = [start[-1]], start[:-1]
        for _ in powers:
            series.append(-a[-1] @ powers)
            powers = -a[:-1] @ powers
        q = np.zeros(len(series))
        q[: len(self.poles()) + 1] = np.poly(1 / self.poles()).real
        p = np.convolve(q, series)[: len(q)]
        turn = (root / abs(root)) ** np.arange(len(q))
        squared = [np.convolve(c * turn, np.conj(c * turn)).real for c in (q, p)]
        difference = polynomial.polytrim(squared[0] - squared[1], 1e-200)
        found = np.abs(polynomial.polyroots(difference))
        return found[(found > SMALLEST) & (found < LARGEST**2)] / abs(root)


def _peaks(function: Callable[[Steps], np.ndarray], steps: Steps, prominence: np.ndarray | float) -> Steps:
    """`steps`, and more that close in on the highest local maxima of the function."""
    values = function(steps)
    middle, sides = values[1:-1], np.stack([values[:-2], values[2:]])
    stands_out = middle - sides.min(axis=0) > np.broadcast_to(prominence, values.shape)[1:-1]
    peaks = np.flatnonzero((middle >= sides.max(axis=0)) & stands_out)
    peaks = peaks[np.argsort(-middle[peaks])[:32]]
    low, high, visited = steps[peaks], steps[peaks + 2], [steps]
    for _ in range(12 if len(peaks) else 0):
        visited.append(np.linspace(low, high, 9, axis=1))
        best = np.clip(np.argmax(function(visited[-1]), axis=1), 1, 7)
        low, high = (visited[-1][np.arange(len(best)), best + side] for side in (-1, 1))
    return np.unique(np.concatenate([part.ravel() for part in visited]))


def steps_along(growth: Growth, z: Complex[np.ndarray, " n"]) -> Steps:
    """Increasing steps that show every stretch of growth of a classical method, and sample any other's."""
    sizes = np.abs(z[z != 0]) if z.any() else np.ones(1)
    low, high = np.log10(SMALLEST / sizes.max()), np.log10(LARGEST / sizes.min())
    steps = np.logspace(low, high, int(POINTS_PER_DECADE * (high - low)))
    if growth.is_classical:
        edges = np.unique(np.concatenate([steps[-1:], *map(growth.crossings, np.unique(z[z != 0]))]))
        return np.unique(np.concatenate([steps, edges, (edges[1:] + edges[:-1]) / 2, 2 * edges[-1:]]))
    points = steps[:, None] * z
    if (first := growth.first_growth(points, *growth.measure(points))) is not None:
        steps = steps[: first + POINTS_PER_DECADE // 2]
    # Two eigenvalues that meet near the unit circle can leave it for a stretch far narrower than the grid.
    steps = _peaks(lambda h: -growth.gap(h[..., None] * z) / np.minimum(1, h * sizes.max()), steps, 1e-3)
    return _peaks(lambda h: growth.excess(h[..., None] * z), steps, growth.measure(steps[:, None] * z)[1])


def _first(holds: Callable[[Steps], np.ndarray], low: float, high: float) -> float:
    """Where a property that is false at `low` and true at `high` begins."""
    for _ in range(10):
        steps = np.linspace(low, high, 17)
        index = 1 + int(np.argmax(np.append(holds(steps[1:-1]), True)))
        low, high = steps[index - 1], steps[index]
    return float(low)


def limit_along(growth: Growth, z: Complex[np.ndarray, " n"]) -> float:
    """The largest `H` with no growth on `(0, H]`."""
    steps = steps_along(growth, z)
    excess, doubt = growth.measure(steps[:, None] * z)
    if (end := growth.first_growth(steps[:, None] * z, excess, doubt)) is None:
        return np.inf
    if end == 0:
        return 0.0
    visible = _first(lambda h: growth.grows(h[:, None] * z), steps[end - 1], steps[end])
    before, its_doubt = growth.measure(0.95 * visible * z)
    decaying = np.flatnonzero(excess[:end] < -doubt[:end])
    is_gradual = before > its_doubt / 8
    if not is_gradual and before >= -its_doubt:
        return visible  # ρ was 1, as for a symplectic method, and left it abruptly.
    if not len(decaying):
        return 0.0  # Growth like a power of h, hidden by rounding at first.
    return _first(lambda h: growth.excess(h[:, None] * z) > 0, steps[decaying[-1]], steps[end])
