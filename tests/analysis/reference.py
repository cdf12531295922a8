"""A plain stepper and random methods, which share no code with the package's stepper or analysis."""

from math import comb, factorial

import mpmath as mp
import numpy as np
from hypothesis import strategies as st

import jaxmork as jm

seeds = st.integers(0, 2**31)


def secondary_weights(method):
    if method.secondary_weights is not None:
        return np.asarray(method.secondary_weights)
    times, n = np.append(method.nodes, 1.0), method.length
    return np.array(
        [[times ** (N - K) / factorial(N - K) if K <= N else 0 * times for K in range(n)] for N in range(n)]
    )


def stage_values(method, f, t, y, h):
    """Every row of the stage system, shape (s + 1, n, d). Here `y[N - 1]` is rank N."""
    nodes, w, secondary, ranks = (
        np.asarray(method.nodes),
        np.asarray(method.weights),
        secondary_weights(method),
        np.arange(len(y)),
    )
    start = np.einsum("nkj,nk,kd->jnd", secondary, h ** abs(ranks[:, None] - ranks), y)
    scale = np.array([h ** (N + 1) / factorial(N + 1) for N in ranks])
    values = start
    for _ in range(500):
        evaluations = np.array([f(t + node * h, value) for node, value in zip(nodes, values, strict=False)])
        values, previous = start + np.einsum("n,nji,id->jnd", scale, w, evaluations), values
        if np.abs(values - previous).max() < 1e-15 * max(1, np.abs(values).max()):
            return values
    raise AssertionError("The fixed-point iteration did not converge.")


def generic_problem(seed, n, reads=None, xp=np):
    """A nonlinear, non-autonomous f in three dimensions, and initial values by rank."""
    random = np.random.default_rng(seed)
    coupling, (rate, phase) = random.normal(size=(3, n, 3)), random.normal(size=(2, 3))
    coupling *= np.array([reads is None or k + 1 in reads for k in range(n)])[None, :, None] / 2
    return (lambda t, y: xp.sin(xp.einsum("dne,ne->d", coupling, y) + rate * t + phase)), random.normal(
        size=(n, 3)
    )


def random_method(seed, n, s=3, density=0.7, embedded=False):
    """Arbitrary weights of both kinds, on a random pattern."""
    random = np.random.default_rng(seed)
    pattern = random.uniform(size=(s + 1, s)) < density
    pattern[s, random.integers(s)] = True
    return jm.Method(
        random.uniform(size=s),
        random.uniform(-1, 1, size=(n, s + 1, s)) * pattern,
        random.uniform(0.2, 1, size=(n, n, s + 1)) * np.tri(n)[:, :, None],
        embedded_weights=random.uniform(size=(n, s)) if embedded else None,
    )


def random_consistent_method(seed, n, s=3):
    """A method whose rows are quadratures of random degrees, extended from a random length."""
    random = np.random.default_rng(seed)
    length, explicit = random.integers(1, n + 1), random.uniform() < 0.3
    nodes = (np.arange(s) + random.uniform(0.3, 0.9, size=s)) / s
    nodes[0] *= not explicit
    weights = np.zeros((length, s + 1, s))
    for N in range(1, length + 1):
        for j, time in enumerate([*nodes, 1.0]):
            used = j if explicit else s
            degree = max(min(used, 1), used - random.choice([0, 0, 1, 2]))
            moments = np.array([time ** (N + k) / comb(N + k, k) for k in range(degree)])
            powers, guess = nodes[:used] ** np.arange(degree)[:, None], random.normal(size=used)
            weights[N - 1, j, :used] = (
                guess + np.linalg.pinv(powers) @ (moments - powers @ guess) if used else []
            )
    return jm.Method(nodes, weights).extend(n)


def precise_matrix(method, z):
    """R with 60 digits, straight from the stage system."""
    n, s = len(z), method.stages
    method = method.truncate(n) if isinstance(method, jm.InfiniteMethod) else method.extend(n)
    w, taylor = np.asarray(method.weights), secondary_weights(method)
    with mp.workdps(60):
        alpha = np.array([mp.mpf(1)])
        for root in z:
            alpha = np.append(alpha, 0) + np.append(0, alpha * mp.mpc(complex(root)))
        q, right = mp.eye(s), mp.zeros(s, n)
        for k in range(n):
            q += alpha[k + 1] / mp.factorial(k + 1) * mp.matrix(w[k, :s].tolist())
            right -= alpha[k + 1] * mp.matrix(taylor[k, :, :s].T.tolist())
        result = mp.diag([1 / mp.factorial(k + 1) for k in range(n)]) * mp.matrix(w[:, s].tolist())
        return mp.matrix(taylor[:, :, s].tolist()) + result * q**-1 * right


def precise_radius(method, z):
    with mp.workdps(60):
        matrix = precise_matrix(method, z)
        return float(abs(matrix[0, 0]) if len(z) == 1 else max(map(abs, mp.eig(matrix, right=False))))


def row_sums(t, w, rank):
    for j in range(1, len(t)):
        w[rank, j, 1] += t[j] ** rank - w[rank, j].sum()


def consistency_of(family, explicit, s, j, N, seed, x=None):
    """Of stage `j` at rank `N`, for a random member of a family of Appendix C. Indices count from 1."""
    random, n = np.random.default_rng(seed), max(N, 3)
    x, t = random.uniform(0.7, 1.2) if x is None else x, np.append(0, random.uniform(0.05, 1, size=s))
    w = np.zeros((n + 1, s + 2, s + 1))
    w[1:, 1:, 1:] = random.uniform(0.2, 1, size=(n, s + 1, s)) * (np.tri(s + 1, s, -1) if explicit else 1)
    w[N, j, 1:] = family(N, x, t, w)
    times = np.tile(np.append(t[1:], x), (n, 1))
    times[N - 1, j - 1] = x
    secondary = [
        [(K <= R) * times[R] ** abs(R - K) / factorial(abs(R - K)) for K in range(n)] for R in range(n)
    ]
    method = jm.Method(t[1:], w[1:, 1:, 1:], secondary)
    # A stage's own time at rank N differs from its node, and Appendix C leaves out the conditions on that.
    reads = {k for k in range(1, n + 1) if j > s or k != N}
    return jm.analysis.consistency(method, n, reads)[j - 1, N - 1]
