"""Divergences whose integrals over a period are not zero, because their fluxes hold something that jumps.

A potential φ that the user declared may jump. So does φₜ, or the multiplier y that stands for it, if a source
has a mean: in an action for KdV, y obeys yₓ = source + divergence. Such a jump is said to *move*.
"""

import itertools
from functools import lru_cache
from typing import NamedTuple

from msgen.algebra.calculus import euler, field_part, fields_in, with_slope_as
from msgen.algebra.jet import SPARE_FIELD
from msgen.algebra.polynomial import ZERO, Poly
from msgen.algebra.primitive import is_divergence, is_harmless
from msgen.algebra.zero import vanishes
from msgen.laws.system import System


class _Slope(NamedTuple):
    """A relation ∂ᵢy + ... = 0, which gives the slope of a multiplier or of an increment y."""

    field: int
    direction: int
    relation: Poly


def leaks(system: System, rate: Poly) -> set[int]:
    """Return the fields whose jumps change the integral of a divergence.

    Without potentials the solutions are periodic, and only a term c ∂ᵢy counts: it is a source in disguise.
    """
    moving = _moving(system)
    if not system.shiftable and not moving:
        return set()
    rate = system.solutions.rules.reduce(rate, implicit=False)
    if system.shiftable:
        return _leaks(system, rate, system.shiftable | {slope.field for slope in moving})
    return {slope.field for slope in moving if _constant_factor(system, rate, slope.field, slope.direction)}


def with_sources(system: System, rate: Poly) -> Poly:
    """Return the same rate on solutions, with the source that moves a jump in place of the slope yₓ."""
    for slope in _moving(system):
        reduced = system.solutions.rules.reduce(rate, implicit=False)
        factor = _constant_factor(system, reduced, slope.field, slope.direction)
        if factor:
            rate = reduced - factor * slope.relation
    return rate


@lru_cache(16)
def _slopes(system: System) -> list[_Slope]:
    """Return each relation that gives the slope of a multiplier or of an increment."""
    if not system.multipliers and (system.has_action or not system.implicit):
        return []
    rules = system.solutions.rules
    slopes = []
    for relation in rules.remaining():
        relation = rules.reduce(relation, implicit=False)
        unknowns = [y for y in sorted(fields_in(relation)) if y in system.multipliers or y >= system.size]
        for y, i in itertools.product(unknowns, system.calculus.directions):
            factor = _constant_factor(system, relation, y, i)
            if factor:
                slopes.append(_Slope(y, i, relation * factor**-1))
    return slopes


@lru_cache(16)
def _moving(system: System) -> list[_Slope]:
    """Return the slopes whose jumps a source moves. In a plane even a wave has a mean along some lines."""

    def moves(relation: Poly) -> bool:
        if len(system.calculus.x) > 1 and not all(map(field_part, relation.terms)):
            return True
        return not _is_bounded(system, relation) or bool(_leaks(system, relation, system.shiftable))

    return [slope for slope in _slopes(system) if moves(slope.relation)]


def _leaks(system: System, rate: Poly, jumping: set[int]) -> set[int]:
    """Return those of the jumping fields through which the integral of the rate leaks.

    A jump that can move may differ from line to line. A fixed one meets only its factor's mean on a face.
    """
    directions = system.calculus.directions
    by_line = {slope.direction for slope in _slopes(system)} if len(directions) > 1 else {0}
    leaking = set()
    for a, i in itertools.product(sorted(jumping & fields_in(rate)), directions):
        factor = _factor(system, rate, a, i)
        is_tight = vanishes(factor) if i in by_line else _is_bounded(system, factor)
        if not is_tight:
            leaking.add(a)
    return leaking


def _factor(system: System, rate: Poly, field: int, i: int) -> Poly:
    """Return ∂Fⁱ/∂z for a rate div F: its variation by the slope of z, taken as a field of its own."""
    return euler(with_slope_as(rate, field, i, SPARE_FIELD), system.calculus.jet, SPARE_FIELD)


def _constant_factor(system: System, rate: Poly, field: int, i: int) -> Poly:
    """Return ∂Fⁱ/∂z if it is a constant, and otherwise zero."""
    factor = _factor(system, rate, field, i)
    return factor if system.calculus.is_constant(factor) else ZERO


def _is_bounded(system: System, p: Poly) -> bool:
    """Tell whether p is a divergence without a source."""
    source = p.where(lambda monomial: not field_part(monomial))
    return is_divergence(system.calculus, p) and is_harmless(system.calculus, source)
