"""Seeded stiff reaction networks, written out as the scalar code that a model exporter produces.

The code reads `y[i]` and `p[j]`, and has one line for each reaction and one sum for each species. It takes
`exp`, `log` and `array` from its last argument, so every solver gets the same function.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, combinations_with_replacement, product

import numpy as np


@dataclass(frozen=True, eq=False)
class Network:
    name: str
    source: str
    y0: np.ndarray
    p: np.ndarray
    """The rate constants, one for each reaction. The other constants are literals in the code."""
    ts: np.ndarray
    species: int
    """How many of the first states are concentrations."""

    @cached_property
    def rates(self):
        """`rates(t, y, p, xp)`."""
        names = {}
        exec(compile(self.source, f"<{self.name}>", "exec"), names)
        return names["rates"]


def _sum(terms):
    """The code of a sum, from pairs of a coefficient and a name."""
    parts = [f"{'+-'[int(c < 0)]} {f'{abs(c)!r} * ' * (abs(c) != 1)}{name}" for c, name in terms if c]
    return " ".join(parts).removeprefix("+ ") or "0.0"


def _product(species):
    return " * ".join(f"y[{i}]" for i in species)


class _Writer:
    def __init__(self, species):
        self.lines, self.constants, self.changes = [], [], [Counter() for _ in range(species)]

    def react(self, used, made, constant, law=None):
        """Add a reaction whose rate is `constant` times `law`, or by default follows mass action."""
        j = len(self.constants)
        self.constants.append(constant)
        self.lines.append(f"r{j} = p[{j}] * {law or _product(used)}")
        for i in used:
            self.changes[i][f"r{j}"] -= 1
        for i in made:
            self.changes[i][f"r{j}"] += 1

    def sums(self):
        return [_sum((count, name) for name, count in change.items()) for change in self.changes]

    def source(self, sums):
        lines = [*self.lines, *(f"d{i} = {code}" for i, code in enumerate(sums))]
        lines.append(f"return xp.array([{', '.join(f'd{i}' for i in range(len(sums)))}])")
        return "\n    ".join(["def rates(t, y, p, xp):", *lines]) + "\n"


def _decades(rng, low, high):
    return float(10 ** rng.uniform(low, high))


def _saturating(rng, i, power=1):
    """Michaelis and Menten's law, or at a higher power Hill's."""
    half = round(_decades(rng, -1, -0.3), 3)
    return (
        f"y[{i}] / ({half} + y[{i}])"
        if power == 1
        else f"y[{i}]**{power} / ({half}**{power} + y[{i}]**{power})"
    )


def _module(writer, rng, members, signal, carrier):
    """A cascade of three kinases, the last of which induces a chain of products that turns off the first.

    `members` are the kinases at rest, their active forms, two complexes, and the chain.
    """
    rest, active, complexes, chain = members[:3], members[3:6], members[6:8], members[8:]
    charged, spent = carrier
    writer.react(
        [rest[0]], [active[0]], _decades(rng, -0.5, 0.5), f"y[{signal}] * {_saturating(rng, rest[0])}"
    )
    writer.react([rest[0]], [active[0]], _decades(rng, -2, -1))
    for kinase, target, result, both in zip(active, rest[1:], active[1:], complexes, strict=False):
        binding = _decades(rng, 2, 5)
        writer.react([kinase, target], [both], binding)
        writer.react([both], [kinase, target], binding * _decades(rng, -1, 0))
        writer.react([both, charged], [kinase, result, spent], _decades(rng, 0, 1))
        writer.react([result], [target], _decades(rng, -0.7, -0.2), _saturating(rng, result))
    writer.react([], [chain[0]], _decades(rng, -0.7, 0), _saturating(rng, active[2], int(rng.choice([2, 4]))))
    for i in chain:
        writer.react([i], [i + 1] if i + 1 in chain else [], _decades(rng, -1, -0.3))
    writer.react([active[0], chain[-1]], [rest[0], chain[-1]], _decades(rng, 0, 1))


def signalling(species, seed=0):
    """Modules of about ten species, which act on their neighbours and draw on a few shared carriers.

    The totals of each kinase and carrier are conserved, and each chain has a saturating source and a linear
    sink, so every concentration is bounded.
    """
    rng, writer = np.random.default_rng([seed, species]), _Writer(species)
    hubs = 2 * max(1, round(np.log10(species)) - 1)
    carriers, y0 = np.arange(hubs).reshape(-1, 2).tolist(), np.zeros(species)
    modules = [m.tolist() for m in np.array_split(np.arange(hubs, species), (species - hubs) // 9)]
    for charged, spent in carriers:
        y0[charged] = 1
        writer.react([spent], [charged], len(modules) / len(carriers) * _decades(rng, -0.3, 0.3))
    for index, members in enumerate(modules):
        y0[members[:3]] = rng.uniform(0.5, 2, 3)
        carrier, upstream = carriers[rng.integers(len(carriers))], modules[max(0, index - 4) : index]
        signal = upstream[rng.integers(len(upstream))][5] if upstream else carrier[0]
        _module(writer, rng, members, signal, carrier)
        # Crosstalk comes from a neighbour, and now and then from anywhere.
        for _ in range(2):
            sources = modules if rng.random() < 0.05 else modules[max(0, index - 2) : index + 3]
            enzyme, level = sources[rng.integers(len(sources))][rng.integers(3, 6)], rng.integers(3)
            before, after = rng.permutation([members[level], members[level + 3]]).tolist()
            writer.react([before, enzyme], [after, enzyme], _decades(rng, -3, -0.5))
    source, ts = writer.source(writer.sums()), np.linspace(0, 30, 51)
    return Network(f"Signalling, {species}", source, y0, np.array(writer.constants), ts, species)


_RADICALS = [(0, 1, 0), (0, 0, 1), (0, 1, 1), (0, 1, 2), (1, 3, 0)]
_FUEL, _OXYGEN, _WATER, _DIOXIDE = (1, 4, 0), (0, 0, 2), (0, 2, 1), (1, 0, 2)
"""A formula counts the atoms of carbon, hydrogen and oxygen."""


def _formulas(rng, count):
    common = [*_RADICALS, _FUEL, _OXYGEN, _WATER, _DIOXIDE, (0, 2, 0), (0, 2, 2), (1, 0, 1)]
    others = [f for f in product((1, 2, 3), range(9), range(3)) if f[1] <= 2 * f[0] + 2 and f not in common]
    others.sort(key=lambda formula: formula[0] + rng.uniform(0, 1.5))
    return np.array([*common, *others][:count])


def _balanced(rng, atoms, exchanges, associations):
    """Reactions that conserve the atoms, as pairs of reactants and products. Most involve a radical."""
    sides = {}
    for pair in combinations_with_replacement(range(len(atoms)), 2):
        sides.setdefault(tuple(atoms[list(pair)].sum(0)), []).append(pair)
    swaps = [both for group in sides.values() for both in combinations(group, 2)]
    joins = [(pair, (i,)) for i, formula in enumerate(atoms) for pair in sides.get(tuple(formula), [])]

    def draw(reactions, count):
        # Small molecules come first, and react the most.
        weights = np.array([np.prod([(2.0 + min(side)) ** -2 for side in both]) for both in reactions])
        return [reactions[i] for i in rng.choice(len(reactions), count, False, weights / weights.sum())]

    return draw(swaps, exchanges) + draw(joins, associations)


def _enthalpies(rng, atoms):
    """Over the gas constant, in thousands of kelvin. Bonds and oxidation lower them."""
    carbon, hydrogen, oxygen = atoms.T
    bonds, burnt = atoms.sum(1) - 1, np.minimum(oxygen, 2 * carbon + hydrogen / 2)
    return np.round(-20 * bonds - 12 * burnt + 4 * (hydrogen % 2) + rng.normal(0, 1.5, len(atoms)), 3)


def combustion(species=53, reactions=325, seed=0):
    """A fuel that ignites in a closed vessel, with the size and the coupling of GRI-Mech but invented data.

    The last species is inert, and after it comes the temperature, in thousands of kelvin. The reverse rates
    follow from the Gibbs energies. Atoms and energy are conserved, so every state is bounded.
    """
    rng, writer = np.random.default_rng([seed, species]), _Writer(species)
    atoms = _formulas(rng, species - 1)
    enthalpy, entropy = _enthalpies(rng, atoms).tolist(), rng.normal(6, 0.5, len(atoms)).round(3).tolist()
    capacity = [*(1.5 * atoms.sum(1)).tolist(), 3.0]
    writer.lines += [f"T = y[{species}]", "log_T = xp.log(T)"]
    writer.lines.append(f"M = {_sum((1, f'y[{i}]') for i in range(species))}")
    writer.lines += [f"g{i} = {h} / T - {s}" for i, (h, s) in enumerate(zip(enthalpy, entropy, strict=True))]
    heats = []
    for j, sides in enumerate(_balanced(rng, atoms, reactions - reactions // 8, reactions // 8)):
        # The forward direction is the one that gives off heat.
        made, used = sorted(sides, key=lambda side: sum(enthalpy[i] for i in side))
        signed = [*((1, i) for i in used), *((-1, i) for i in made)]
        heats.append((round(sum(sign * enthalpy[i] for sign, i in signed), 3), f"r{j}"))
        reverse = f"xp.exp({_sum((-sign, f'g{i}') for sign, i in signed)}) * {_product(made)}"
        law = f"xp.exp({rng.uniform(-1, 2):.2f} * log_T - {rng.uniform(0, 8):.2f} / T)"
        if len(used) != len(made):
            colliders = [(round(rng.uniform(0.5, 5), 2), f"y[{i}]") for i in rng.choice(12, 4, False)]
            law += f" * ({_sum([(1, 'M'), *colliders])})"
        writer.react(used, made, _decades(rng, 3, 7), f"{law} * ({_product(used)} - {reverse})")
    heating = f"({_sum(heats)}) / ({_sum((c, f'y[{i}]') for i, c in enumerate(capacity))})"
    y0, index = np.zeros(species + 1), atoms.tolist().index
    y0[[index(list(_FUEL)), index(list(_OXYGEN)), -2, -1]] = 0.1, 0.2, 0.7, 1.0
    source, ts = writer.source([*writer.sums(), heating]), np.linspace(0, 0.01, 51)
    return Network(f"Combustion, {species}", source, y0, np.array(writer.constants), ts, species)
