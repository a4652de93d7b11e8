"""Undo a divergence that holds quotients or roots of sums, by Ostrogradsky's method.

Over one denominator such a rate is N Π bᵉ, for a polynomial N and some sums b. A derivative lowers each
exponent by one, so the flux is P Π bᵉ⁺¹. With B = Π b, the polynomial P solves the linear equation

    B div P + Σ (e + 1) (B/b) P·∇b = N.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import reduce
from operator import mul

import sympy as sp

from msgen.algebra.calculus import Calculus, Flux, add_fluxes, lowered
from msgen.algebra.polynomial import ONE, ZERO, Number, Poly, generator, poly, term, times, total
from msgen.algebra.relations import express, monomials
from msgen.algebra.zero import vanishes

_MOST_CANDIDATES = 600


def quotient_flux(calculus: Calculus, rate: Poly) -> Flux | None:
    """Return F with div F = rate, if there is one that is made of the same quotients and roots."""
    sums = {g for g in rate.generators() if g.is_Add and calculus.varies(g)}
    if not sums:
        return None

    by_roots = defaultdict(list)
    for monomial, c in rate:
        roots = frozenset((g, e % 1) for g, e in monomial if g in sums and e % 1)
        by_roots[roots].append((monomial, c))
    fluxes = []
    for terms in by_roots.values():
        flux = _flux(calculus, *_over_one_denominator(Poly(terms), sums))
        if flux is None:
            return None
        fluxes.append(flux)
    whole = add_fluxes(*fluxes)
    return whole if vanishes(rate - calculus.divergence(whole)) else None


def _over_one_denominator(p: Poly, sums: set[sp.Expr]) -> tuple[Poly, dict[sp.Expr, Number]]:
    """Return N and the exponents e with p = N Π bᵉ. All the terms of p must hold the same roots."""
    exponents = {b: min(dict(monomial).get(b, 0) for monomial in p.terms) for b in sums & p.generators()}
    excess = p * term(frozenset((b, -e) for b, e in exponents.items() if e))
    return excess.replace({b: poly(b) for b in exponents}), exponents


def _flux(calculus: Calculus, numerator: Poly, exponents: Mapping[sp.Expr, Number]) -> Flux | None:
    """Return the flux P Π bᵉ⁺¹ of the rate N Π bᵉ, or None if there is no such P."""
    product = reduce(mul, map(poly, exponents), ONE)
    candidates = [(i, m) for i in calculus.directions for m in _candidates(calculus, numerator, product, i)]
    if len(candidates) > _MOST_CANDIDATES:
        return None

    gradient = [ZERO for _ in calculus.directions]  # Σ (e + 1) (B/b) ∇b
    for b, e in exponents.items():
        others = reduce(mul, (poly(other) for other in exponents if other != b), ONE)
        for i in calculus.directions:
            gradient[i] += others * calculus.D(poly(b), i) * (e + 1)
    images = [{0: product * calculus.D(m, i) + m * gradient[i]} for i, m in candidates]
    weights = express(calculus, {0: numerator}, images)
    if weights is None:
        return None

    factor = reduce(mul, (generator(b, e + 1) for b, e in exponents.items()), ONE)
    chosen = [(*candidates[j], weight) for j, weight in weights.items()]
    return tuple(factor * total(w * m for i, m, w in chosen if i == axis) for axis in calculus.directions)


def _candidates(calculus: Calculus, numerator: Poly, product: Poly, i: int) -> list[Poly]:
    """Return the monomials that Pⁱ may hold: a term of N with one derivative less, over a term of B."""
    integrated = {m for monomial in numerator.terms for m in lowered(calculus.variable_part(monomial), i)}
    found = set()
    for divisor in map(calculus.variable_part, product.terms):
        reciprocal = [(g, -e) for g, e in divisor]
        multiples = (m for m in integrated if all(dict(m).get(g, 0) >= e for g, e in divisor))
        found |= {times(m, reciprocal) for m in multiples}
    return monomials(found)
