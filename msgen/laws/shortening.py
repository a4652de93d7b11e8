"""A rate is fixed only up to a divergence, and a flux up to a curl. Choose the plainest of each."""

import sympy as sp

from msgen.algebra.calculus import Flux, lowered, places
from msgen.algebra.polynomial import Poly, term, times, total
from msgen.algebra.primitive import at_rest, is_regular
from msgen.algebra.relations import express, monomials
from msgen.laws.system import System

_MOST_TERMS = 600


def shortened(system: System, rate: Poly) -> Poly:
    """The rate with few of its terms, and with x integrated away by parts where that can be done."""
    calculus = system.calculus
    found = {calculus.variable_part(monomial) for monomial in rate.terms}
    found |= {
        lower
        for monomial in found
        for x in calculus.x
        if (x, 1) in monomial
        for i in calculus.directions
        for lower in lowered(times(monomial, [(x, -1)]), i)
    }
    if len(found) > _MOST_TERMS:
        return rate
    terms = monomials(found)
    if system.structure.forced:  # so that viscosity's u uₓₓ becomes −uₓ², whose sign can be seen
        steps = (calculus.D(term(n), i) for m in found for i in calculus.directions for n in lowered(m, i))
        found |= {calculus.variable_part(monomial) for step in steps for monomial in step.terms}
        terms = sorted(monomials(found), key=_order)
    terms.sort(key=lambda t: _holds_potential(system, t))
    weights = express(calculus, calculus.euler(rate), [calculus.euler(t) for t in terms])
    if weights is None or not (weights or system.structure.forced):
        return rate
    short = total(w * terms[j] for j, w in weights.items())
    return short + at_rest((rate - short).where(lambda monomial: is_regular(term(monomial))))


def without_curls(system: System, flux: Flux) -> Flux:
    """The same divergence from few of the terms. Those with a label go first, since it is not periodic."""
    calculus = system.calculus
    if len(flux) == 1 or sum(map(len, flux)) > _MOST_TERMS:
        return flux
    terms = [(i, m) for i, f in enumerate(flux) for m in monomials(set(map(calculus.variable_part, f.terms)))]
    terms.sort(key=lambda pair: _holds_potential(system, pair[1]))
    weights = express(calculus, {0: calculus.divergence(flux)}, [{0: calculus.D(m, i)} for i, m in terms])
    if weights is None:
        return flux
    return tuple(
        total(w * terms[j][1] for j, w in weights.items() if terms[j][0] == i) for i in calculus.directions
    )


def _order(p: Poly) -> tuple[bool, int]:
    """Whether it differentiates a noise's profile, and how often it differentiates a field."""
    return p.expr().has(sp.Derivative), max((len(J) for _, J in places(p).values()), default=0)


def _holds_potential(system: System, p: Poly) -> bool:
    return any(a in system.potentials and not J for a, J in places(p).values())
