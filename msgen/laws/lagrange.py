"""Divergences modulo constraints Cⱼ that cannot be solved for a field, by Lagrange multipliers.

R is a divergence on the constraints exactly when some multipliers Λ give E(R − Σ Λⱼ Cⱼ) = 0 there. A proof
exhibits Λ. A refutation shows that these equations, linear in Λ and its derivatives, contradict each other
at one point of the constraints.
"""

import itertools
from collections.abc import Mapping, Sequence

import sympy as sp

from msgen.algebra.calculus import Calculus, fields_in, lowered, places, variable
from msgen.algebra.jet import SPARE_FIELD, Place, place_of
from msgen.algebra.polynomial import UNIT, ZERO, Poly, dot, poly, term, times, total
from msgen.algebra.relations import echelon, monomials
from msgen.algebra.rules import Rules
from msgen.algebra.witness import sample
from msgen.algebra.zero import vanishes

_MOST_MULTIPLIERS = 150  # for each constraint
_MOST_PROLONGATIONS = 8
_MOST_TERMS = 60_000


def multiples(calculus: Calculus, target: Mapping[int, Poly], constraints: Sequence[Poly]) -> list[Poly]:
    """Return products Λ·C whose Euler derivatives have terms in common with `target`."""
    products = []
    for constraint in constraints:
        fields = [a for a in fields_in(constraint) if a < calculus.size]
        found = {UNIT, *(m for a in fields for m in variable(a).terms)}
        for s, (field, J) in places(constraint).items():
            terms = {calculus.variable_part(m) for m in target.get(field, ZERO).terms}
            for i in J:
                terms = {lower for m in terms for lower in lowered(m, i)}
            for divisor in map(calculus.variable_part, constraint.diff(s).terms):
                inverse = [(g, -e) for g, e in divisor]
                found |= {times(m, inverse) for m in terms if all(dict(m).get(g, 0) >= e for g, e in divisor)}
        products += [m * constraint for m in monomials(found)[:_MOST_MULTIPLIERS]]
    return products


def no_multipliers(calculus: Calculus, rules: Rules, rate: Poly, constraints: Sequence[Poly]) -> bool:
    """Tell whether `rate` is certainly no divergence on the constraints, which `rules` must solve."""
    unknowns = [variable(SPARE_FIELD + j) for j in range(len(constraints))]
    varied = calculus.euler(rate - dot(unknowns, constraints), fields_in(rate, *constraints))
    if any(vanishes(rules.reduce(e)) is False for e in varied.values() if not _unknowns(e)):
        return True
    if not all(e.is_local() for e in (rate, *constraints)):
        return False  # the values at one point do not give those of a Fourier multiplier
    points = [_Point(rules, number, calculus.x if number == 2 else ()) for number in range(4)]
    layer: dict[Place, Poly] = {(field, ()): e for field, e in varied.items()} if constraints else {}
    equations: list[Poly] = []
    for _ in range(_MOST_PROLONGATIONS):
        equations += layer.values()
        if not layer or sum(map(len, equations)) > _MOST_TERMS:
            break
        for point in points:
            verdict = point.contradicts(equations)
            if verdict or (verdict is False and point.plain):
                break
        if verdict:
            return True
        layer = {
            (field, (*J, i)): calculus.D(e, i)
            for (field, J), e in layer.items()
            for i in calculus.directions[max(J, default=0) :]
        }
    return False


def _unknowns(p: Poly) -> list[sp.Symbol]:
    return [s for s, (field, _) in places(p).items() if field >= SPARE_FIELD]


class _Point:
    """A point of the jet space that satisfies the rules, with rational free coordinates."""

    def __init__(self, rules: Rules, number: int, zeros: Sequence[sp.Symbol]) -> None:
        self._rules = rules
        self._number = number
        self._values = dict.fromkeys(zeros, ZERO)
        self._rows: list[Poly] = []
        self.plain = True  # so far only polynomials were evaluated, and another point would do no better

    def _evaluate(self, p: Poly) -> Poly:
        self.plain &= all(g.is_Symbol for g in p.generators())
        for s in p.symbols() - self._values.keys() - set(_unknowns(p)):
            image = self._rules.reduce(poly(s))
            free = s in image.symbols()
            self._values[s] = poly(sample(s, self._number, whole=True)) if free else self._evaluate(image)
        return p.subs(self._values)

    def contradicts(self, equations: Sequence[Poly]) -> bool | None:
        """Tell whether no values of Λ and its derivatives satisfy the equations here. None if unclear."""
        if any(vanishes(self._evaluate(divisor)) is not False for divisor in self._rules.divisors):
            return None
        self._rows += map(self._evaluate, equations[len(self._rows) :])
        everything = Poly((monomial, 1) for row in self._rows for monomial in row.terms)
        unknown = everything.where(lambda monomial: any(g.free_symbols for g, _ in monomial))
        if any(len(monomial) > 1 for monomial in unknown.terms):
            return None  # an irrational coefficient, so the rank cannot be had exactly
        highest_first = sorted(unknown.terms, key=lambda m: [(-len(place_of(g)[1]), g.name) for g, _ in m])
        columns = [*highest_first, *(m for m in everything.terms if m not in unknown.terms)]
        index = dict(zip(columns, itertools.count()))
        reduced = echelon([{index[m]: Poly([(UNIT, c)]) for m, c in row} for row in self._rows], len(columns))
        return any(
            vanishes(total(term(columns[j]) * poly(c) for j, c in row.items())) is False
            for pivot, row in reduced.items()
            if pivot >= len(unknown)
        )
