"""Butcher and Nyström tableaus, as they are printed in books, turned into main weights."""

from typing import Any

import numpy as np

from .arrays import as_numbers, is_traced, namespace

# Numbers with their pattern. They travel together because a traced entry hides whether it is zero.
Entries = tuple[Any, np.ndarray]


def _possibly_nonzero(values: Any, numbers: Any) -> np.ndarray:
    if not is_traced(values):
        return numbers != 0
    if isinstance(values, list | tuple):
        return np.array([is_traced(x) or as_numbers(x, "An entry") != 0 for x in values], dtype=bool)
    return np.ones(numbers.shape, dtype=bool)


def vector(values: Any, what: str, stages: int | None = None) -> Entries:
    """One row, in which fractions, strings and tracers may be mixed."""
    if is_traced(values) and isinstance(values, list | tuple):
        values = [as_numbers(x, what) for x in values]
    numbers = as_numbers(values, what)
    if numbers.ndim != 1 or stages not in (None, len(numbers)):
        expected = "be a list of numbers" if stages is None else f"have one entry for each of {stages} stages"
        raise ValueError(f"{what} must {expected}, but its shape is {numbers.shape}.")
    return numbers, _possibly_nonzero(values, numbers)


def square(values: Any, what: str, stages: int) -> list[Entries]:
    """The rows of a stage matrix. Short rows end in zeros, and an empty first row may be left out."""
    try:
        given = [vector(row, f"Row {j} of {what}") for j, row in enumerate(values)]
    except TypeError:
        raise ValueError(f"{what} must be a matrix or a list of rows, but it is {values!r}.") from None
    lengths = [len(row) for row, _ in given]
    if lengths == list(range(1, stages)):
        given.insert(0, vector([], what))
    if len(given) != stages or max(lengths, default=0) > stages:
        raise ValueError(
            f"With {stages} stages, {what} must have {stages} rows of at most {stages} entries, or the "
            f"{stages - 1} rows below its diagonal. Its rows have lengths {lengths}."
        )
    return [
        (namespace(row).pad(row, (0, stages - len(row))), np.pad(nonzero, (0, stages - len(row))))
        for row, nonzero in given
    ]


def stacked(parts: list[Entries], factors: Any = None) -> Entries:
    """Stack along a new first axis, each part times its factor."""
    factors = [1] * len(parts) if factors is None else factors
    numbers = [factor * part for factor, (part, _) in zip(factors, parts, strict=True)]
    return namespace(numbers).stack(numbers), np.stack([nonzero for _, nonzero in parts])


def butcher(a: Any, b: Any, c: Any, embedded_b: Any) -> dict[str, Any]:
    """The arguments of `Method` for a Butcher tableau."""
    result = vector(b, "b")
    s = len(result[0])
    if s == 0:
        raise ValueError("b must have one entry for each stage, but it is empty.")
    weights, pattern = stacked([stacked([*square(a, "a", s), result])])
    nodes = weights[0, :s].sum(axis=1) if c is None else vector(c, "c", s)[0]
    arguments = {"nodes": nodes, "weights": weights, "pattern": pattern}
    if embedded_b is not None:
        estimate = stacked([vector(embedded_b, "embedded_b", s)])
        arguments["embedded_weights"], arguments["embedded_pattern"] = estimate
    return arguments


def nystrom(a: Any, a_velocity: Any, b: tuple[Any, Any], c: Any, embedded: tuple[Any, Any]) -> dict[str, Any]:
    """The arguments of `Method` for a Nyström tableau; `b` and `embedded` are (position, velocity)."""
    nodes = vector(c, "c")[0]
    s = len(nodes)
    factorials = (1, 2)  # The main weights of rank N multiply h^N / N!.
    velocity = square([[]] * s if a_velocity is None else a_velocity, "a_velocity", s)
    ranks = [
        stacked([*velocity, vector(b[1], "b_velocity", s)]),
        stacked([*square(a, "a", s), vector(b[0], "b_position", s)]),
    ]
    weights, pattern = stacked(ranks, factorials)
    arguments = {"nodes": nodes, "weights": weights, "pattern": pattern}
    if a_velocity is None:
        arguments["reads"] = {2}
    if (embedded[0] is None) != (embedded[1] is None):
        raise ValueError(
            "Give both embedded_b_position and embedded_b_velocity, or neither. "
            "If the pair estimates only the position, pass b_velocity as embedded_b_velocity."
        )
    if embedded[0] is not None:
        ranks = [vector(embedded[1], "embedded_b_velocity", s), vector(embedded[0], "embedded_b_position", s)]
        arguments["embedded_weights"], arguments["embedded_pattern"] = stacked(ranks, factorials)
    return arguments
