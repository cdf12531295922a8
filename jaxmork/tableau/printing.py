"""A method as text: one tableau for each rank."""

from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from .operations import Tableau


def number(value: float) -> str:
    """A small fraction if the value is one, and six digits otherwise."""
    if np.isfinite(value):
        fraction = Fraction(float(value)).limit_denominator(9999)
        if abs(value - fraction) <= 1e-15 * abs(value) and abs(fraction.numerator) < 100_000:
            return str(fraction)
    return f"{value:.6g}"


def rank_list(ranks: Iterable[int]) -> str:
    """Such as "{2}" or "{1, 2}"."""
    return "{" + ", ".join(map(str, sorted(ranks))) + "}"


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def aligned(cells: list[list[str]]) -> list[str]:
    """Lines of equal width, with each column flush right. Empty columns take no room."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(c.rjust(w) for c, w in zip(row, widths, strict=True) if w) for row in cells]


def _matrix(values: np.ndarray, pattern: np.ndarray, stages: int) -> list[str]:
    # Structural zeros are blank in the stages, as in a Butcher tableau.
    shown = pattern | (np.arange(len(pattern)) >= stages)[:, None]
    return aligned(np.where(shown, np.vectorize(number, [str])(values), "").tolist())


def _rank_lines(tableau: Tableau, rank: int, with_secondary: bool) -> list[str]:
    (main, secondary), (pattern, secondary_pattern), s = tableau.arrays, tableau.patterns, len(tableau.nodes)
    labels = [*map(number, tableau.nodes), "", "embedded"][: main.shape[1]]
    panels = [aligned([[label] for label in labels]), _matrix(main[rank - 1], pattern[rank - 1], s)]
    if with_secondary:
        panels.append(_matrix(secondary[rank - 1, :rank].T, secondary_pattern[rank - 1, :rank].T, s))
    lines = [" | ".join(parts).rstrip() for parts in zip(*panels, strict=True)]
    lines.insert(s, "-+-".join("-" * len(panel[0]) for panel in panels))
    return ["", f"rank {rank}" + (" (nodes | main | secondary)" if with_secondary else ""), *lines]


def as_text(tableau: Tableau, *, with_secondary: bool, labels: tuple, infinite: bool = False) -> str:
    """The heading and the tableaus. `labels` are the name, the order and the embedded order."""
    name, order, embedded_order = labels
    length = len(tableau.arrays[0])
    facts = [plural(len(tableau.nodes), "stage"), "infinite length" if infinite else f"length {length}"]
    if order is not None:
        facts.append(f"declared order {order}" + ("" if embedded_order is None else f"({embedded_order})"))
    if tableau.reads is not None:
        facts.append(f"only for an f that reads ranks {rank_list(tableau.reads)}")
    lines = [f"{name or 'Method'}: {', '.join(facts)}"]
    for rank in range(1, length + 1):
        lines += _rank_lines(tableau, rank, with_secondary)
    return "\n".join(lines + ["", "..."] * infinite)
