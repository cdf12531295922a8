"""Coordinates on a design space: a flat vector of unknowns, and the method that it stands for."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..tableau.arrays import as_numbers, namespace
from ..tableau.formulas import taylor_weights
from ..tableau.method import Method, row_patterns, rows
from .projection import Vector
from .requirements import Requirements, requirements_for
from .space import Space, broadcast_mask, pattern_of

Arrays = dict[str, np.ndarray]
PATTERNS = {
    "weights": "pattern",
    "secondary_weights": "secondary_pattern",
    "embedded_weights": "embedded_pattern",
}


@dataclass(frozen=True, eq=False)
class Chart:
    """Each dict is keyed by the arguments of `Method`.

    Attributes:
        values: The starting arrays, which also hold the entries that never change.
        patterns: The entries that are not structural zeros.
        places: Where each entry is in the vector of unknowns, or -1. Tied entries share a place.
    """

    values: Arrays
    patterns: Arrays
    places: Arrays
    node_range: tuple[float, float]
    required: Requirements

    def _units(self, name: str) -> np.ndarray:
        """Secondary weights shrink like Taylor coefficients. In these units one learning rate suits all."""
        units = np.ones(self.values[name].shape)
        if name == "secondary_weights":
            units *= np.maximum(
                taylor_weights(np.ones(1), len(units)), np.tri(len(units), k=-1).T[:, :, None]
            )
        return units

    def coordinates(self, values: Arrays) -> Float[np.ndarray, " unknowns"]:
        x = np.zeros(1 + max(places.max() for places in self.places.values()))
        for name, places in self.places.items():
            x[places[places >= 0]] = (values[name] / self._units(name))[places >= 0]
        return x

    def method(self, x: Any, labels: Mapping[str, Any] | None = None) -> Method:
        """The method at `x`; by default labelled with the orders that are required of it."""
        xp, required = namespace(x), self.required
        arrays: dict[str, Any] = {
            name: xp.where(places >= 0, x[np.maximum(places, 0)] * self._units(name), self.values[name])
            for name, places in self.places.items()
        }
        arrays |= {keyword: self.patterns[name] for name, keyword in PATTERNS.items() if name in arrays}
        return Method(**arrays, **(labels or required.labels(required.order, required.embedded_order)))

    @property
    def node_places(self) -> np.ndarray:
        return self.places["nodes"][self.places["nodes"] >= 0]

    def residuals(self, x: Vector, sight: Any = 1.0) -> Float[Array, " conditions"]:
        """The requirements, and how far each free node is outside its range."""
        nodes, (low, high) = x[self.node_places], self.node_range
        outside = jax.nn.relu(nodes - high) - jax.nn.relu(low - nodes)
        return jnp.concatenate([self.required.residuals(self.method(x), sight), outside])


def chart_around(space: Space, start: Method, *, blank: bool = False) -> Chart:
    """The chart of `space` at `start`. A `blank` start only gives the shapes, and nothing is inherited."""
    required = requirements_for(space, start.length, None if blank else start)
    values, patterns = _arrays(space, start, required)
    unread = [rank not in required.reads for rank in range(1, start.length + 1)]
    if blank:
        patterns["weights"][unread, :-1] = False
    free = _free_entries(space, values, patterns)
    free["weights"][unread, :-1] = False
    _pin_nodes(space, values, free)
    if "secondary_weights" in values:
        _pin_taylor_terms(values, patterns, free, required.consistency)
    reuse = space.reuse_last_stage
    if reuse is None:
        reuse = not blank and _reuses_last_stage(start, required.reads)
    read = [rank - 1 for rank in sorted(required.reads)]
    if reuse:
        _make_room_for_reuse(values, patterns, free, read)
    if required.max_blindness < np.inf:
        _pin_ends(values["nodes"], free["nodes"], space.node_range or (0.0, 1.0))
    places = _number(free)
    for arrays in (values, patterns, places) if reuse else ():
        arrays["weights"][read, -2] = arrays["weights"][read, -1]
        if "secondary_weights" in arrays:
            arrays["secondary_weights"][read, :, -2] = arrays["secondary_weights"][read, :, -1]
    values = {name: np.where(patterns[name], array, 0.0) for name, array in values.items()}
    node_range = space.node_range or (min(0.0, *values["nodes"]), max(1.0, *values["nodes"]))
    return Chart(values, patterns, places, (float(node_range[0]), float(node_range[1])), required)


def _arrays(space: Space, start: Method, required: Requirements) -> tuple[Arrays, Arrays]:
    """The starting value and the pattern of each array that the designed method will have."""
    n, s = start.length, start.stages
    (main, secondary), (main_pattern, secondary_pattern) = rows(start), row_patterns(start)
    if space.structure is not None:
        main_pattern, secondary_pattern = pattern_of(space.structure, n, s), np.tri(n, dtype=bool)[:, :, None]
        secondary_pattern = np.broadcast_to(secondary_pattern, secondary.shape)
    arrays = {
        "nodes": (np.asarray(start.nodes, dtype=float), np.ones(s, dtype=bool)),
        "weights": (main[:, : s + 1], main_pattern[:, : s + 1]),
    }
    if start.secondary_weights is not None or "secondary_weights" in (space.free or ()):
        arrays["secondary_weights"] = secondary[:, :, : s + 1], secondary_pattern[:, :, : s + 1]
    if required.embedded_order is not None:
        inherit = space.structure is None and start.embedded_weights is not None
        arrays["embedded_weights"] = main[:, -1], main_pattern[:, -1] if inherit else np.ones((n, s), bool)
        if start.embedded_secondary_weights is not None:
            arrays["embedded_secondary_weights"] = secondary[:, :, -1], np.tri(n, dtype=bool)
    values, patterns = ({name: pair[k].copy() for name, pair in arrays.items()} for k in (0, 1))
    return values, patterns


def _free_entries(space: Space, values: Arrays, patterns: Arrays) -> Arrays:
    names = list(values) if space.free is None else space.free
    masks = dict(names) if isinstance(names, Mapping) else dict.fromkeys(names, True)
    if missing := set(masks) - set(values):
        raise ValueError(f"free names {missing.pop()!r}, but there is none. Pass embedded_order=.")
    if "embedded_weights" in masks and "embedded_secondary_weights" in values:
        masks["embedded_secondary_weights"] = True
    free = {
        name: broadcast_mask(masks.get(name, False), pattern.shape, f"free[{name!r}]") & pattern
        for name, pattern in patterns.items()
    }
    # By default a stage that uses no evaluation stays where it is: usually at the start of the step.
    uses = np.asarray(patterns["weights"].any(axis=(0, 2)))
    if space.nodes is None and masks.get("nodes") is True:
        free["nodes"] &= uses[:-1]
    if masks.get("secondary_weights") is True:
        free["secondary_weights"] &= uses[None, None]
    return free


def _pin_nodes(space: Space, values: Arrays, free: Arrays) -> None:
    if space.nodes is None:
        return
    if np.array(space.nodes, dtype=object).shape != values["nodes"].shape:
        raise ValueError(f"nodes needs a number or None for each of the {len(values['nodes'])} stages.")
    for stage, node in enumerate(space.nodes):
        if node is not None:
            values["nodes"][stage], free["nodes"][stage] = as_numbers(node, "A pinned node"), False


def _pin_ends(nodes: np.ndarray, free: np.ndarray, node_range: tuple[float, float]) -> None:
    """An estimate sees nothing before the first node or after the last, so put free ones at 0 and 1."""
    for end, sign, outermost in ((0.0, -1, 0), (1.0, 1, -1)):
        reached = (sign * (nodes[~free] - end) >= 0).any()
        if not reached and free.any() and node_range[0] <= end <= node_range[1]:
            stage = np.flatnonzero(free)[np.argsort(nodes[free], kind="stable")[outermost]]
            nodes[stage], free[stage] = (max if end else min)(nodes[stage], end), False


def _pin_taylor_terms(values: Arrays, patterns: Arrays, free: Arrays, consistency: tuple[int, ...]) -> None:
    """Fix the secondary weights that the consistency determines, so that they come out exact."""
    name = "secondary_weights"
    for k, v in enumerate(consistency):
        free[name][k, k] = False
        for term in range(k + 1 + min(v, 0)):
            entry = (k, k - term, -1)
            values[name][entry], patterns[name][entry], free[name][entry] = 1 / factorial(term), True, False


def _reuses_last_stage(method: Method, reads: frozenset[int]) -> bool:
    (main, secondary), s = rows(method), method.stages
    nodes, read = np.asarray(method.nodes), [rank - 1 for rank in reads]
    return bool(
        (nodes[0], nodes[-1]) == (0, 1)
        and not main[read, 0].any()
        and not main[read, s, -1].any()
        and (main[read, s - 1] == main[read, s]).all()
        and (secondary[read, :, s - 1] == secondary[read, :, s]).all()
    )


def _make_room_for_reuse(values: Arrays, patterns: Arrays, free: Arrays, read: list[int]) -> None:
    """Put the first stage at the initial values, and leave the last one with nothing of its own."""
    if len(values["nodes"]) < 2 or patterns["weights"][read, 0].any():
        raise ValueError("reuse_last_stage needs two stages or more, and a first stage that is explicit.")
    values["nodes"][[0, -1]], free["nodes"][[0, -1]] = (0.0, 1.0), False
    patterns["weights"][read, :, -1] = free["weights"][read, :, -1] = free["weights"][read, -2] = False
    if "secondary_weights" in values:
        values["secondary_weights"][:, :, 0] = taylor_weights(np.zeros(1), len(values["weights"]))[:, :, 0]
        free["secondary_weights"][:, :, 0] = free["secondary_weights"][read, :, -2] = False


def _number(free: Arrays) -> Arrays:
    places, used = {}, 0
    for name, mask in free.items():
        places[name] = np.full(mask.shape, -1)
        places[name][mask] = used + np.arange(mask.sum())
        used += int(mask.sum())
    if not used:
        raise ValueError("Nothing in this design space is free. Check free=, nodes= and structure=.")
    return places
