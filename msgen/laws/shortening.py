"""A rate is fixed only up to a divergence, and a flux up to a curl. Choose the plainest of each."""

from msgen.algebra.calculus import Flux, lowered, places
from msgen.algebra.polynomial import Poly, times, total
from msgen.algebra.primitive import source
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
    terms = sorted(monomials(found), key=lambda term: _holds_potential(system, term))
    weights = express(calculus, calculus.euler(rate), [calculus.euler(term) for term in terms])
    if not weights:
        return rate
    short = total(w * terms[j] for j, w in weights.items())
    return short + source(rate - short)


def without_curls(system: System, flux: Flux) -> Flux:
    """The same divergence from few of the terms. Those with a label go first, since it is not periodic."""
    calculus = system.calculus
    if len(flux) == 1 or sum(map(len, flux)) > _MOST_TERMS:
        return flux
    terms = [(i, m) for i, f in enumerate(flux) for m in monomials(set(map(calculus.variable_part, f.terms)))]
    terms.sort(key=lambda term: _holds_potential(system, term[1]))
    weights = express(calculus, {0: calculus.divergence(flux)}, [{0: calculus.D(m, i)} for i, m in terms])
    if weights is None:
        return flux
    return tuple(
        total(w * terms[j][1] for j, w in weights.items() if terms[j][0] == i) for i in calculus.directions
    )


def _holds_potential(system: System, term: Poly) -> bool:
    return any(a in system.potentials and not J for a, J in places(term).values())
