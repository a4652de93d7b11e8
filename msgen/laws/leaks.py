"""Divergences whose integrals over a period are not zero, because their fluxes hold something that jumps.

A potential φ may jump. So does φₜ, or the multiplier that stands for it, if a source has a mean: in KdV that
field y obeys yₓ = source + divergence.
"""

from functools import lru_cache

from msgen.algebra.calculus import euler, field_part, fields_in, with_slope_as
from msgen.algebra.jet import SPARE_FIELD
from msgen.algebra.polynomial import Poly
from msgen.algebra.primitive import is_divergence, is_harmless
from msgen.laws.system import System


def leaks(system: System, rate: Poly) -> dict[int, Poly]:
    """The fields whose jumps change the integral of a divergence, each with its factor in the flux."""
    if not system.shiftable:
        return {}
    rate = system.solutions.rules.reduce(rate, implicit=False)
    return _leaks(system, rate, system.shiftable | {y for y, _, _ in _moving(system)})


def with_sources(system: System, rate: Poly) -> Poly:
    """The same on solutions, with the source that moves a jump in place of the slope yₓ of what jumps."""
    for y, i, relation in _moving(system):
        reduced = system.solutions.rules.reduce(rate, implicit=False)
        if (factor := _factor(system, reduced, y, i)) and system.calculus.is_constant(factor):
            rate = reduced - factor * relation
    return rate


@lru_cache(16)
def _moving(system: System) -> list[tuple[int, int, Poly]]:
    """Each field whose jump a source moves, with the direction, and the relation that gives its slope."""
    calculus, found = system.calculus, []
    for relation in system.solutions.rules.remaining() if system.shiftable and system.multipliers else ():
        relation = system.solutions.rules.reduce(relation, implicit=False)
        if _is_bounded(system, relation) and not _leaks(system, relation, system.shiftable):
            continue
        for y in sorted(fields_in(relation)):
            for i in calculus.directions if y in system.multipliers or y >= system.size else ():
                if (factor := _factor(system, relation, y, i)) and calculus.is_constant(factor):
                    found.append((y, i, relation * factor**-1))
    return found


def _leaks(system: System, rate: Poly, jumping: set[int]) -> dict[int, Poly]:
    fields, directions = sorted(jumping & fields_in(rate)), system.calculus.directions
    factors = ((a, _factor(system, rate, a, i)) for a in fields for i in directions)
    return {a: factor for a, factor in factors if not _is_bounded(system, factor)}


def _factor(system: System, rate: Poly, field: int, i: int) -> Poly:
    """∂Fⁱ/∂z for a rate div F: its variation by the slope of z, taken as a field of its own."""
    return euler(with_slope_as(rate, field, i, SPARE_FIELD), system.calculus.jet, SPARE_FIELD)


def _is_bounded(system: System, p: Poly) -> bool:
    """Whether p is a divergence without a source."""
    source = p.where(lambda monomial: not field_part(monomial))
    return is_divergence(system.calculus, p) and is_harmless(system.calculus, source)
