"""Which fields say most about a solution, judged from the structure. Results carry this for the plots."""

from collections.abc import Iterable

import sympy as sp

from msgen.symbolic.structure import Structure


def highlights(structure: Structure, densities: Iterable[sp.Expr]) -> list[list[str]]:
    """The saved fields, without mere slopes, and with the two halves of a complex one together."""
    saved = {field.components[0]: field for field in structure.fields if not field.lifted}
    real = {a for a, field in saved.items() if len(field.components) == 1}
    partner = {a: b for density in densities for a, b in _pairs(structure, density) if {a, b} <= real}
    if not structure.coords:
        partner = {}  # at a single point their modulus would be all that is drawn, and it is constant
    hidden = _slopes(structure) | set(partner.values())
    return [
        [field.name, saved[partner[a]].name] if a in partner else [field.name]
        for a, field in saved.items()
        if a not in hidden
    ]


def _pairs(structure: Structure, density: sp.Expr) -> list[tuple[int, int]]:
    """Conjugate fields whose squares enter alike into a conserved sum of squares, as in p² + q²."""
    jet, M = structure.jet, structure.M
    if not set(jet.variables(density)) <= set(jet.z) or not density.is_polynomial(*jet.z):
        return []
    terms = sp.Poly(density, *jet.z).as_dict()
    if any(sum(powers) != 2 or 2 not in powers for powers in terms):
        return []
    weights = {powers.index(2): weight for powers, weight in terms.items()}
    coupled = {a: [b for b in range(jet.size) if M[a, b] != 0] for a in weights}
    return [
        (a, b)
        for a in weights
        for b in weights
        if a < b and coupled[a] == [b] and coupled[b] == [a] and weights[a] == weights[b]
    ]


def _slopes(structure: Structure) -> set[int]:
    """The auxiliary fields that a constraint such as v − pₓ = 0 gives."""
    found = set()
    for constraint in structure.constraints:
        places = sorted(structure.jet.variables(constraint).values(), key=lambda place: len(place[1]))
        if [len(directions) for _, directions in places] == [0, 1] and places[0][0] in structure.auxiliary:
            found.add(places[0][0])
    return found
