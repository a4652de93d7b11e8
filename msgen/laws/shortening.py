"""A rate is fixed only up to a divergence, and a flux up to a curl. Choose the plainest of each."""

from collections.abc import Sequence

import sympy as sp

from msgen.algebra.calculus import Calculus, Flux, field_part, lowered, places
from msgen.algebra.polynomial import Monomial, Poly, poly, term, times, total
from msgen.algebra.primitive import at_rest, is_regular
from msgen.algebra.relations import express, monomials
from msgen.laws.system import System

_MOST_TERMS = 600
_MOST_DENOMINATORS = 6


def shortened(system: System, rate: Poly) -> Poly:
    """Return a rate that differs by a divergence, has few terms, and holds x as little as it can."""
    found = _terms_of(system.calculus, rate)
    if len(found) > _MOST_TERMS:
        return rate
    if system.structure.forced:
        short = _combination(system, rate, _with_derivatives_moved(system.calculus, found))
        return rate if short is None else short
    return _combination(system, rate, monomials(found)) or rate


def plainest(system: System, rate: Poly, density: Poly) -> Poly:
    """Return a rate that differs by a divergence: a multiple of the density, or one with low derivatives.

    The terms without fields stay as they are, so that the integral is the same on any period.
    """
    source = rate.where(lambda monomial: not field_part(monomial))
    rest = rate - source
    found = _terms_of(system.calculus, rest)
    if not is_regular(rest, positive=True) or len(found) > _MOST_TERMS:
        return rate
    for candidates in ([density], _with_derivatives_moved(system.calculus, found)):
        short = _combination(system, rest, candidates)
        if short is not None:
            return source + short
    return rate


def without_curls(system: System, flux: Flux) -> Flux:
    """Return a flux with the same divergence and few terms. A label may jump, so its terms go first."""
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


def _terms_of(calculus: Calculus, rate: Poly) -> set[Monomial]:
    """Return the monomials of the rate, and those that are left when a factor x is integrated away."""
    found = {calculus.variable_part(monomial) for monomial in rate.terms}
    without_x = [times(monomial, [(x, -1)]) for monomial in found for x in calculus.x if (x, 1) in monomial]
    return found | {lower for m in without_x for i in calculus.directions for lower in lowered(m, i)}


def _with_derivatives_moved(calculus: Calculus, found: set[Monomial]) -> list[Poly]:
    """Return the monomials and those that one integration by parts gives, the lowest derivatives first.

    So viscosity's u uₓₓ becomes −uₓ², whose sign can be seen.
    """
    steps = (calculus.D(term(n), i) for m in found for i in calculus.directions for n in lowered(m, i))
    moved = {calculus.variable_part(monomial) for step in steps for monomial in step.terms}
    return sorted(monomials(found | moved), key=_order)


def _combination(system: System, rate: Poly, candidates: Sequence[Poly]) -> Poly | None:
    """Return the rate, up to a divergence, in the earliest candidates that can give it. None if none can."""
    calculus = system.calculus
    candidates = sorted(candidates, key=lambda candidate: _holds_potential(system, candidate))
    weights = express(calculus, calculus.euler(rate), [calculus.euler(candidate) for candidate in candidates])
    if weights is None:
        return None
    short = total(weight * candidates[j] for j, weight in weights.items())
    dropped = (rate - short).where(lambda monomial: is_regular(term(monomial)))
    return short + at_rest(dropped)


def _order(p: Poly) -> tuple[bool, int]:
    """Return whether p differentiates a noise's profile, and how often it differentiates a field."""
    return p.expr().has(sp.Derivative), max((len(J) for _, J in places(p).values()), default=0)


def _holds_potential(system: System, p: Poly) -> bool:
    return any(a in system.potentials and not J for a, J in places(p).values())


def in_lowest_terms(system: System, p: Poly) -> Poly:
    """Return p with each coefficient in lowest terms, so that 1/(α(1 + 1/α)) has a value at α = 0.

    A sum over many denominators, as many modes give, is not put over a common one.
    """
    terms = []
    for shape, coefficient in p.collected(system.calculus.variable_part).items():
        sums = {g for monomial in coefficient.terms for g, exponent in monomial if g.is_Add and exponent < 0}
        if sums:
            whole = coefficient.expr()
            fractions = [whole] if len(sums) <= _MOST_DENOMINATORS else sp.Add.make_args(whole)
            coefficient = total(poly(sp.factor(sp.cancel(fraction))) for fraction in fractions)
        terms.append(term(shape) * coefficient)
    return total(terms)
