"""A non-degenerate family from each of C.1 to C.13, typed as printed. Indices count from 1, as in the paper.

Each family gets the rank N, the time x = ξ, random nodes `t` and random weights `w` of ranks 1 to 3. It
overwrites those that it determines, and returns the weights of its stage at rank N.
"""

from math import factorial, sqrt

import numpy as np
import pytest

from tests.analysis.reference import consistency_of, row_sums


def c1(N, x, t, w):
    return [x**N]


def c2_11(N, x, t, w):
    w[1, 2, 1] = x * (t[2] - t[1]) / (x - t[1] * (1 + N))
    return x**N / (t[2] - t[1]) * np.array([t[2] - x / (1 + N), x / (1 + N) - t[1]])


def c3_111(N, x, t, w):
    a = (t[2] - t[1]) * (w[1, 3, 1] + w[1, 3, 2]) - (t[3] - t[1]) * w[1, 2, 1]
    first = x**N / (t[2] - t[1]) * (x / (1 + N) - t[1])
    last = x**N / a * (x / (1 + N) * (t[2] - t[1]) - (x / (1 + N) - t[1]) * w[1, 2, 1])
    return [
        x**N - first + last * (t[3] - t[2]) / (t[2] - t[1]),
        first - last * (t[3] - t[1]) / (t[2] - t[1]),
        last,
    ]


def c4_11110(N, x, t, w):
    t[1], t2, t3 = 0, t[2], t[3]
    d2, d3 = 2 * x - t2 * (2 + N), 2 * x - t3 * (2 + N)
    w[1, 2, 1], w[1, 3, 2] = t2, x * t3 * (t3 - t2) / (t2 * d2)
    w[1, 3, 1] = t3 - w[1, 3, 2]
    w[2, 3, 1] = t3 / d2 * (2 * x * (t3 - t2) + d3 / t2 * w[2, 2, 1]) - w[2, 3, 2]
    k = x ** (1 + N) / ((1 + N) * (2 + N))
    return [
        x**N - k * ((t3 + t2) * (2 + N) - 2 * x) / (t2 * t3),
        k * d3 / (t2 * (t2 - t3)),
        k * d2 / (t3 * (t3 - t2)),
    ]


def c5_11101111(N, x, t, w):
    t[1], t[3], t2, t4 = 0, t[2], t[2], t[4]
    row_sums(t, w, 1)
    d2, d4 = 2 * x - t2 * (2 + N), t4 * (2 + N) - 2 * x
    g = (x / t2 - d2 / (t4 * (t4 - t2)) * (w[1, 4, 3] + w[1, 4, 2])) / w[1, 3, 2]
    inner = 2 * x - w[2, 2, 1] * d4 / (t2 * (t4 - t2)) - g * (w[2, 3, 2] + w[2, 3, 1] - w[2, 2, 1])
    w[2, 4, 1] = t4 * (t4 - t2) / d2 * inner - w[2, 4, 3] - w[2, 4, 2]
    k = x ** (1 + N) / ((1 + N) * (2 + N))
    return [
        x**N - k / (t4 - t2) * (d4 / t2 + d2 / t4),
        k * (d4 / (t2 * (t4 - t2)) - g),
        k * g,
        k * d2 / (t4 * (t4 - t2)),
    ]


def c6_1110(N, x, t, w):
    p, t[1:] = w[1, 3, 2], [0, 2 * x / (3 + N), 2 * x / (3 + N), x]
    w[1, 2, 1], w[1, 3, 1] = t[2], t[2] - p
    w[1, 4, 1:4] = x * (1 - N) / 4, x / 4 * (3 + N - x * (1 + N) / p), x**2 * (1 + N) / (4 * p)
    q, r = x * N * (3 + N) / (4 * p), 3 + N - x / p
    w[2, 3, 1] = p / x * (x**2 * 4 / (3 + N) - r * w[2, 2, 1]) - w[2, 3, 2]
    w[2, 4, 1] = x**2 * (1 - N) / 2 + q * w[2, 3, 2]
    w[2, 4, 2] = x**2 * (1 + N) / 2 - q * w[2, 3, 2] - w[2, 4, 3]
    w[3, 4, 1] = x**3 * 3 * (1 + N) / (3 + N) - N * (3 + N) / 4 * r * w[3, 2, 1]
    w[3, 4, 1] -= q * (w[3, 3, 1] + w[3, 3, 2]) + w[3, 4, 2] + w[3, 4, 3]
    k = x**N / ((1 + N) ** 2 * (2 + N))
    return [x**N * N / (2 * (2 + N)), k * N * (3 + N) / 2 * r, k * x * N * (3 + N) / (2 * p), 2 * k]


def c7_c8_1(N, x, t, w):
    t[1] = w[1, 1, 1] = x / (1 + N)
    return [x**N]


def c9_c10_c11_11(N, x, t, w):
    row_sums(t, w, 1)
    return x**N / (t[1] - t[2]) * np.array([x / (1 + N) - t[2], t[1] - x / (1 + N)])


def c12_11(N, x, t, w):
    d = x - t[1] * (1 + N)
    t[2] = x / d * (2 * x / (2 + N) - t[1])
    row_sums(t, w, 2)
    w[1, 1, 1], coupled = t[1] - w[1, 1, 2], (x - t[2] * (1 + N)) * w[1, 1, 2]
    w[1, 2, 1:] = (x**2 / (2 + N) - coupled) / d, (x * (x / (2 + N) - t[1]) + coupled) / d
    second = x**N / (t[2] - t[1]) * (x / (1 + N) - t[1])
    return [x**N - second, second]


def c13_10(N, x, t, w):
    k, root = x / (3 + N), sqrt((1 + N) / (2 * (2 + N)))
    t[1:] = 2 * k * (1 - root), 2 * k * (1 + root)
    on, off = (
        (1 - N) / (2 * (1 + N)) * root,
        (5 + 3 * N) * sqrt(2 * (2 + N) * (1 + N)) / (4 * (2 + N) * (1 + N)),
    )
    w[1, 1:3, 1:] = k * np.array([[1 + on, 1 - off], [1 + off, 1 - on]])
    p, q = (1 - N) * sqrt(2 + N), (1 + N) * sqrt(2 * (1 + N))
    w[2, 1, 2] = (x**2 * 4 * sqrt(2 + N) / (2 + N) - w[2, 2, 1] * (p + q)) / (p - q)
    w[2, 1, 1], w[2, 2, 2] = t[1] ** 2 - w[2, 1, 2], t[2] ** 2 - w[2, 2, 1]
    cube, total = sqrt((1 + N) ** 3), w[3, 2].sum()
    missing = x**3 * 6 * factorial(N) / factorial(3 + N) - total
    w[3, 1, 1] = total - w[3, 1, 2] + 4 * cube / ((N - 1) * sqrt(2 * (2 + N)) + 2 * cube) * missing
    lean = (N - 1) * sqrt(2 * (2 + N)) / cube
    return [x**N / 4 * (2 + lean), x**N / 4 * (2 - lean)]


FAMILIES = {
    "C.1": (c1, True, 1, 2, 1),
    "C.2": (c2_11, True, 2, 3, 2),
    "C.3": (c3_111, True, 3, 4, 2),
    "C.4": (c4_11110, True, 3, 4, 3),
    "C.5": (c5_11101111, True, 4, 5, 3),
    "C.6": (c6_1110, True, 4, 5, 4),
    "C.7": (c7_c8_1, False, 1, 1, 2),
    "C.8": (c7_c8_1, False, 1, 2, 2),
    "C.9": (c9_c10_c11_11, False, 2, 1, 2),
    "C.10": (c9_c10_c11_11, False, 2, 2, 2),
    "C.11": (c9_c10_c11_11, False, 2, 3, 2),
    "C.12": (c12_11, False, 2, 3, 3),
    "C.13": (c13_10, False, 2, 3, 4),
}


@pytest.mark.parametrize("case", FAMILIES)
def test_members_have_exactly_the_stated_consistency(case):
    family, explicit, s, j, v = FAMILIES[case]
    # At rank 1 a stage's row is also its w[1], which these families fix separately.
    for N in range(1 if j > s else 2, 6):
        for seed in range(3):
            assert consistency_of(family, explicit, s, j, N, seed) == v
