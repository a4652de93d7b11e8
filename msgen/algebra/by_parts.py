"""Integration by parts, until the highest derivative in a product cannot be moved.

If the highest factor of a product is v = Dw, stands there once, and no other factor is higher than w, then

    v wⁿ R = D(wⁿ⁺¹ R)/(n + 1) − wⁿ⁺¹ DR/(n + 1),

and the last term holds only lower factors. Every derivative of a polynomial has such a term. So in one
dimension the result is a normal form: it is zero exactly for a divergence. In more dimensions it is only
shorter.
"""

from fractions import Fraction

import sympy as sp

from msgen.algebra.calculus import Calculus, lower
from msgen.algebra.jet import locate, place_of, symbol
from msgen.algebra.polynomial import Monomial, Poly, term, times, total


def is_plain(monomial: Monomial) -> bool:
    """Tell whether a monomial is a product of fields and their derivatives, and of nothing else."""
    return all(g.is_Symbol and locate(g) and exponent > 0 and exponent % 1 == 0 for g, exponent in monomial)


def movable(monomial: Monomial) -> tuple[sp.Symbol, sp.Symbol, int] | None:
    """Return v, w and the direction of D, if the formula above applies to a plain monomial."""
    if not monomial:
        return None
    powers = dict(monomial)
    highest = max(powers, key=_rank)
    if powers.pop(highest) != 1:
        return None
    for i in place_of(highest)[1]:
        below = lower(highest, i)
        if all(_rank(other) <= _rank(below) for other in powers):
            return highest, below, i
    return None


def _rank(s: sp.Symbol) -> tuple[int, int, tuple[int, ...]]:
    """Return the place of a jet symbol in an order that differentiation respects."""
    field, directions = place_of(s)
    return len(directions), field, directions


class ByParts:
    """Integrates by parts, and remembers what became of each monomial."""

    def __init__(self, calculus: Calculus) -> None:
        self._calculus = calculus
        self._known: dict[Monomial, Poly] = {}

    def __call__(self, p: Poly) -> Poly:
        """Return p less a divergence. Terms that are not a constant times a plain monomial stay."""
        groups = p.collected(self._calculus.variable_part)
        return total(constant * self._reduced(monomial) for monomial, constant in groups.items())

    def _reduced(self, monomial: Monomial) -> Poly:
        if monomial not in self._known:
            move = movable(monomial) if is_plain(monomial) else None
            self._known[monomial] = term(monomial) if move is None else self._moved(monomial, *move)
        return self._known[monomial]

    def _moved(self, monomial: Monomial, highest: sp.Symbol, below: sp.Symbol, i: int) -> Poly:
        raised = times(monomial, [(highest, -1), (below, 1)])
        count = dict(raised)[below]
        terms = []
        for factor, exponent in raised:
            if factor != below:
                field, directions = place_of(factor)
                differentiated = times(raised, [(factor, -1), (symbol(field, *directions, i), 1)])
                weight = -exponent if count == 1 else Fraction(-exponent, count)
                terms += [(m, c * weight) for m, c in self._reduced(differentiated)]
        return Poly(terms)
