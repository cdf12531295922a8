"""The misprinted families of Appendix C: each fails as printed, and holds once corrected.

The arguments are those of the families in test_appendix_c.py. A weight of stage 5 that a family leaves free
is read from `w[N, 5]`.
"""

import pytest

from tests.analysis.reference import consistency_of, row_sums


def settle(t, w, nodes, **entries):
    """Set the nodes and some weights of rank 1, such as `w32=0`, and make its rows sum to the nodes."""
    t[1:] = 0, *nodes
    for name, value in entries.items():
        w[1, int(name[1]), int(name[2])] = value
    row_sums(t, w, 1)


def set_w241(w, total):
    w[2, 4, 1] = total - w[2, 4, 2] - w[2, 4, 3]


def c5_100(N, x, t, w, printed):
    settle(t, w, [0, 2 * x / (2 + N), 2 * x / (2 + N)])
    p, b2 = w[1, 4, 3], w[N, 5, 2]
    term = 2 * b2 * p * w[2, 2, 1] * (1 + N) / (1 if printed else x ** (1 + N))
    set_w241(w, 4 * p * x / (2 + N) - term - (p * (2 + N) / x - 1) * w[2, 3].sum())
    k = x**N / (2 * (1 + N))
    return [k * N - b2, b2, k * (2 + N - x / p), k * x / p]


def c5_110100(N, x, t, w, printed):
    settle(t, w, [2 * x / (2 + N), 0, 2 * x / (2 + N)], w32=0)
    p, b3 = w[1, 4, 2], w[N, 5, 3]
    second = (4 if printed else 1) * ((2 + N) * p / x - 1) * w[2, 2, 1]
    set_w241(w, 4 * p * x / (2 + N) - second - b3 * 2 * p * (1 + N) / x ** (1 + N) * w[2, 3].sum())
    b2, b4 = (2 if printed else 0.5) * x**N / (1 + N) * (2 + N - x / p), x ** (1 + N) / (2 * (1 + N) * p)
    return [x**N - b2 - b3 - b4, b2, b3, b4]


def c5_110110(N, x, t, w, printed):
    t2, t4, b3 = t[2], t[4], w[N, 5, 3]
    d = 2 * x - t2 * (2 + N)
    settle(t, w, [t2, 0, t4], w32=0, w42=x * t4 * (t4 - t2) / (t2 * d))
    bracket = 2 * x - (t4 * (2 + N) - 2 * x) / (t2 * (t4 - t2)) * w[2, 2, 1]
    bracket -= (1 + N) * (2 + N) * b3 / x ** (1 + N) * w[2, 3].sum()
    set_w241(w, t4 * (t4 - t2) * (d if printed else 1 / d) * bracket)
    k = x ** (1 + N) / ((1 + N) * (t4 - t2))
    b2, b4 = k / t2 * (t4 - 2 * x / (2 + N)), k / t4 * (2 * x / (2 + N) - t2)
    return [x**N - b2 - b3 - b4, b2, b3, b4]


def c5_1110100(N, x, t, w, printed):
    settle(t, w, [2 * x / (2 + N), 2 * x / (2 + N), 0], w32=0)
    p, b3, first = w[1, 4, 2] + w[1, 4, 3], w[N, 5, 3], w[2, 2, 1]
    third = b3 * (1 + N) / x ** (1 + N) * (w[2, 3].sum() - first)
    set_w241(w, 2 * p * (2 * x / (2 + N) - (2 + N) / (2 * x) * first - third))
    k = x**N / (2 * (1 + N))
    return [k * N * (1 - x / (2 * p)) if printed else k * (N - x / p), k * (2 + N) - b3, b3, k * x / p]


def c5_111101(N, x, t, w, printed):
    t2, t3, t4, b4, k = t[2], t[3], t[4], w[N, 5, 4], x ** (1 + N) / (1 + N)
    p = x * t3 * (t3 - t2) / (t2 * (2 * x - t2 * (2 + N)))
    settle(t, w, [t2, t3, t4], w32=p, w42=p * t4 * (t4 - t2) / (t3 * (t3 - t2)) - w[1, 4, 3] * t3 / t2)
    parts = k / (t2 * (t3 - t2)) * (t3 - 2 * x / (2 + N)), b4 * t4 * (t4 - t3) / (t2 * (t3 - t2))
    b2, b3 = sum(parts), (k * (2 * x / (2 + N) - t2) - b4 * t4 * (t4 - t2)) / (t3 * (t3 - t2))
    middle = parts[1] * w[2, 2, 1] - parts[0] if printed else -b2 * w[2, 2, 1]
    set_w241(w, (2 * k * x / (2 + N) + middle - b3 * w[2, 3].sum()) / b4)
    return [x**N - b2 - b3 - b4, b2, b3, b4]


def c5_111111(N, x, t, w, printed):
    t[1], t2, t3, t4 = 0, t[2], t[3], t[4]
    row_sums(t, w, 1)
    d2, d3 = 2 * x - t2 * (2 + N), t3 * (2 + N) - 2 * x
    a = w[1, 4, 3] * t3**2 * (t3 - t2) + t2 * (w[1, 4, 2] * t3 * (t3 - t2) - w[1, 3, 2] * t4 * (t4 - t2))
    b = x * t3 * (t3 - t2) - w[1, 3, 2] * t2 * d2
    third, ratio = w[2, 3, 2] + w[2, 3, 1], t4 * (t4 - t2) / (t3 * (t3 - t2))
    w[2, 4, 1] = a / b * (2 * x - d3 / (t2 * (t3 - t2)) * w[2, 2, 1] - d2 / (t3 * (t3 - t2)) * third)
    w[2, 4, 1] += ratio * third - w[2, 4, 3] - w[2, 4, 2]
    w[2, 4, 1] -= (ratio if printed else t4 * (t4 - t3) / (t2 * (t3 - t2))) * w[2, 2, 1]
    k = x ** (1 + N) / ((1 + N) * (2 + N))
    return [
        x**N - k / (t2 * t3) * ((t3 + t2) * (2 + N) - 2 * x + (t4 - t2) * (t4 - t3) * b / a),
        k / (t2 * (t3 - t2)) * (d3 + b / a * t4 * (t4 - t3)),
        k / (t3 * (t3 - t2)) * (d2 - b / a * t4 * (t4 - t2)),
        k * b / a,
    ]


def closed(w, b2, b3, b4, total, printed):
    """With ξ = 0: the weights of stage 5, after setting `w[2, 4]` to sum to the printed or the true total."""
    set_w241(w, total if printed else -(b2 * w[2, 2, 1] + b3 * w[2, 3].sum()) / b4)
    return [-b2 - b3 - b4, b2, b3, b4]


def c5_00110(N, x, t, w, printed):
    settle(t, w, [t[2], 0, t[4]], w32=0)
    w[2, 3, 1] = 0 if printed else -w[2, 3, 2]  # Printed as equal to its own negative.
    return [-w[N, 5, 3], 0, w[N, 5, 3], 0]


def c5_01000(N, x, t, w, printed):
    settle(t, w, [0, 0, 0])
    b2, b3, b4 = w[N, 5, 2:]
    return closed(w, b2, b3, b4, (b3 * w[2, 3].sum() - b2 * w[2, 2, 1]) / b4, printed)


def c5_01001(N, x, t, w, printed):
    settle(t, w, [0, t[3], 0], w43=0)
    b2, _, b4 = w[N, 5, 2:]
    set_w241(w, -b2 / b4 * w[2, 2, 1])
    return [-b2 + (b4 if printed else -b4), b2, 0, b4]


def c5_0101(N, x, t, w, printed):
    settle(t, w, [0, t[3], t[3]], w43=0)
    b2, _, b4 = w[N, 5, 2:]
    return closed(w, b2, -b4, b4, -b2 / b4 * w[2, 2, 1] - w[2, 3].sum(), printed)


def c5_011000(N, x, t, w, printed):
    b3, b4 = w[N, 5, 3:]
    settle(t, w, [t[2], 0, 0], w42=-b3 / b4 * w[1, 3, 2])
    return closed(w, 0, b3, b4, b3 / b4 * w[2, 3].sum(), printed)


def c5_011011(N, x, t, w, printed):
    b3, b4 = w[N, 5, 3:]
    settle(t, w, [t[2], 0, t[2]], w42=-b3 / b4 * w[1, 3, 2])
    return closed(w, -b4, b3, b4, w[2, 2, 1] + b3 / b4 * w[2, 3].sum(), printed)


def c5_011100(N, x, t, w, printed):
    b3, b4 = w[N, 5, 3:]
    settle(t, w, [t[2], t[2], 0], w42=-b3 / b4 * w[1, 3, 2] - w[1, 4, 3])
    return closed(w, -b3, b3, b4, b3 / b4 * (w[2, 2, 1] + w[2, 3].sum()), printed)


def c5_011101(N, x, t, w, printed):
    b3, b4 = w[N, 5, 3:]
    settle(t, w, [t[2]] * 3, w42=-b3 / b4 * w[1, 3, 2] - w[1, 4, 3])
    return closed(w, -b3 - b4, b3, b4, ((b3 + b4) * w[2, 2, 1] + b3 * w[2, 3].sum()) / b4, printed)


def c5_01111(N, x, t, w, printed):
    t2, t3, t4, b4 = t[2], t[3], t[4], w[N, 5, 4]
    p, q = t4 * (t3 - t4) / (t2 * (t3 - t2)), t4 * (t2 - t4) / (t3 * (t2 - t3))
    settle(t, w, [t2, t3, t4], w42=q * w[1, 3, 2] - w[1, 4, 3] * t3 / t2)
    return closed(w, -b4 * p, -b4 * q, b4, p * w[2, 2, 1] - q * w[2, 3].sum(), printed)


def equal_nodes(N, t, w, node, inner_sign, outer_sign):
    """Two families of C.6 that differ in their node, and in which sign is misprinted."""
    t[1:], w[1, 2, 1], w[1, 3, 1], w[1, 4, 1] = node, 0, -w[1, 3, 2], -w[1, 4, 2] - w[1, 4, 3]
    (b2, b3, b4), ratio = w[N, 5, 2:], w[2, 2, 1] / w[1, 4, 3]
    w[2, 3, 1] = -(b3 / b4 * w[1, 3, 2] + inner_sign * w[1, 4, 2]) * ratio - w[2, 3, 2]
    set_w241(w, (outer_sign * b3 * (b3 / b4 * w[1, 3, 2] + w[1, 4, 2]) * ratio - b2 * w[2, 2, 1]) / b4)
    w[3, 4, 1] -= w[3, 4].sum() + (b2 * w[3, 2, 1] + b3 * w[3, 3].sum()) / b4
    return [-b2 - b3 - b4, b2, b3, b4]


def c6_00000110(N, x, t, w, printed):
    return equal_nodes(N, t, w, 0, -1 if printed else 1, 1)


def c6_00001011(N, x, t, w, printed):
    return equal_nodes(N, t, w, t[2], 1, -1 if printed else 1)


def c6_000011001(N, x, t, w, printed):
    t[1:], w[2:4, 2, 1] = t[2], 0
    w[1, 2, 1] *= printed  # Its case says that this is not 0, and its solution that it is.
    return [-w[N, 5, 2], w[N, 5, 2], 0, 0]


def c6_0000111110(N, x, t, w, printed):
    t[1:], (b3, b4) = t[2], w[N, 5, 3:]
    w[1, 4, 1], w[1, 4, 3], w[1, 3, 2], w[1, 3, 1] = 0, -w[1, 4, 2], 0, w[1, 2, 1]
    w[2, 4, 1:3], w[2, 3, 1] = (
        (b3 * w[2, 3, 2] / b4, -b3 * w[2, 3, 2] / b4 - w[2, 4, 3]),
        w[2, 2, 1] - w[2, 3, 2],
    )
    w[3, 4, 1] = b3 / b4 * (w[3, 2, 1] - w[3, 3].sum()) - w[3, 4, 2] - (0 if printed else w[3, 4, 3])
    w[3, 4, 3] = w[3, 4, 1] if printed else w[3, 4, 3]  # The last minus sign is printed as "=".
    return [-b4, -b3, b3, b4]


def c6_010110100(N, x, t, w, printed):
    t[2], t[3:], (b2, _, b4) = t[1], 0, w[N, 5, 2:]
    w[1, 2, 1] = w[1, 4, 3] = w[2, 4, 3] = 0
    w[1, 3:5, 1:3] = -w[1, 3, 2], w[1, 3, 2]
    w[2, 2, 1] *= printed  # That this must vanish is not printed.
    for rank in (2, 3):
        w[rank, 3, 1] = w[rank, 4].sum() + b2 / b4 * w[rank, 2, 1] - w[rank, 3, 2]
    return [-b2, b2, -b4, b4]


def c6_0111100(N, x, t, w, printed):
    t[3] = t[1]
    return [0, 0, 0, w[N, 5, 4] * printed]  # Nor is it that the last weight vanishes.


REGULAR = [c5_100, c5_110100, c5_110110, c5_1110100, c5_111101, c5_111111]
DEGENERATE = [
    c5_00110, c5_01000, c5_01001, c5_0101, c5_011000, c5_011011, c5_011100, c5_011101, c5_01111,
    c6_00000110, c6_00001011, c6_000011001, c6_0000111110, c6_010110100, c6_0111100,
]  # fmt: skip


@pytest.mark.parametrize("family", REGULAR + DEGENERATE)
def test_a_family_fails_as_printed_and_holds_once_corrected(family):
    def found(N, printed):
        x = None if family in REGULAR else 0.0
        return consistency_of(lambda *member: family(*member, printed), True, 4, 5, N, seed=N, x=x)

    stated = 3 if family.__name__.startswith("c5") else 4
    for N in (1, 3):
        assert found(N, printed=True) < stated <= found(N, printed=False)
