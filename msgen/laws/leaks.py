"""Divergences whose integrals over a period are not zero, because their fluxes hold something that jumps.

A potential φ may jump. So does φₜ, or the multiplier that stands for it, if a source has a mean: in KdV that
field y obeys yₓ = source + divergence.
"""

import itertools
from functools import lru_cache

from msgen.algebra.calculus import euler, field_part, fields_in, with_slope_as
from msgen.algebra.jet import SPARE_FIELD
from msgen.algebra.polynomial import Poly
from msgen.algebra.primitive import is_divergence, is_harmless
from msgen.algebra.zero import vanishes
from msgen.laws.system import System


def leaks(system: System, rate: Poly) -> set[int]:
    """The fields whose jumps change the integral of a divergence."""
    if not system.shiftable:
        return set()
    rate = system.solutions.rules.reduce(rate, implicit=False)
    return _leaks(system, rate, system.shiftable | {y for y, _, _ in _moving(system)})


def is_no_divergence(system: System, rate: Poly) -> bool:
    """Whether a rate is certainly none in the user's own fields, which the hidden ones do not restrict."""
    own = {a for field in system.structure.fields if not field.lifted for a in field.components}
    varied = system.calculus.euler(system.simplify(with_sources(system, rate)))
    tied = any(fields_in(c) <= own for c in system.without_formulas)
    if tied or not fields_in(*varied.values()) | varied.keys() <= own:
        return False
    return any(vanishes(e) is False for e in varied.values())


def with_sources(system: System, rate: Poly) -> Poly:
    """The same on solutions, with the source that moves a jump in place of the slope yₓ of what jumps."""
    for y, i, relation in _moving(system):
        reduced = system.solutions.rules.reduce(rate, implicit=False)
        if (factor := _factor(system, reduced, y, i)) and system.calculus.is_constant(factor):
            rate = reduced - factor * relation
    return rate


@lru_cache(16)
def _slopes(system: System) -> list[tuple[int, int, Poly]]:
    """Each multiplier or increment whose slope a relation gives, with the direction and that relation."""
    calculus, found = system.calculus, []
    for relation in system.solutions.rules.remaining() if system.shiftable and system.multipliers else ():
        relation = system.solutions.rules.reduce(relation, implicit=False)
        for y in sorted(fields_in(relation)):
            for i in calculus.directions if y in system.multipliers or y >= system.size else ():
                if (factor := _factor(system, relation, y, i)) and calculus.is_constant(factor):
                    found.append((y, i, relation * factor**-1))
    return found


@lru_cache(16)
def _moving(system: System) -> list[tuple[int, int, Poly]]:
    """Those whose jumps a source moves. In two dimensions even a wave has a mean along some lines."""

    def moves(relation: Poly) -> bool:
        source = len(system.calculus.x) > 1 and not all(map(field_part, relation.terms))
        return source or not _is_bounded(system, relation) or bool(_leaks(system, relation, system.shiftable))

    return [slope for slope in _slopes(system) if moves(slope[2])]


def _leaks(system: System, rate: Poly, jumping: set[int]) -> set[int]:
    """A jump that can move may differ from line to line. A fixed one meets its factor's mean on a face."""
    directions, found = system.calculus.directions, set()
    by_line = {i for _, i, _ in _slopes(system)} if len(directions) > 1 else {0}
    for a, i in itertools.product(sorted(jumping & fields_in(rate)), directions):
        factor = _factor(system, rate, a, i)
        if not (vanishes(factor) if i in by_line else _is_bounded(system, factor)):
            found.add(a)
    return found


def _factor(system: System, rate: Poly, field: int, i: int) -> Poly:
    """∂Fⁱ/∂z for a rate div F: its variation by the slope of z, taken as a field of its own."""
    return euler(with_slope_as(rate, field, i, SPARE_FIELD), system.calculus.jet, SPARE_FIELD)


def _is_bounded(system: System, p: Poly) -> bool:
    """Whether p is a divergence without a source."""
    source = p.where(lambda monomial: not field_part(monomial))
    return is_divergence(system.calculus, p) and is_harmless(system.calculus, source)
