"""From Itô's noise to Stratonovich's: G dW = G ∘ dW − ½ Σₖ G′ₖ[δₖz] dt, where δₖz is the kick of mode k."""

from collections import defaultdict
from fractions import Fraction
from functools import cache

import sympy as sp

from msgen.algebra.calculus import derive, fields_in, places, total_derivative
from msgen.algebra.jet import place_of, symbol
from msgen.algebra.linear import inverse
from msgen.algebra.operators import Multiplier
from msgen.algebra.polynomial import ZERO, Monomial, Poly, exact, poly, term, total
from msgen.errors import InputError
from msgen.symbolic.action import read_modes
from msgen.symbolic.inverse.equations import Equations, Term
from msgen.symbolic.inverse.forms import solved, without_formulas
from msgen.symbolic.notation import Increment

_ROUND_OFF = 1e-13


def stratonovich(equations: Equations) -> Equations:
    """The equations with the terms added that make their noise Stratonovich's."""
    leading = [equations.leading(r) for r in equations.rows]
    if any(fields_in(p.diff(s)) for p in leading for s in equations.leaders(p)):
        equations = solved(equations) or equations
    plain = without_formulas(equations) or equations
    corrections = [t for noise in equations.rates for t in _corrections(plain, noise)]
    if not corrections:
        return equations
    terms = [t.mapped(lambda _, p: _without_squared_sines(p)) for t in equations.terms]
    return _without_round_off(equations.with_terms([*terms, *corrections]), equations.with_terms(terms))


def _corrections(equations: Equations, noise: Increment) -> list[Term]:
    jet, rate = equations.jet, equations.rates[noise]
    noisy = [t.mapped(lambda _, p: p.where(lambda m: term(m).expr().has(rate))) for t in equations.terms]
    # A field of second order is not kicked, but its velocity is.
    kicked = {
        t: [s for p in t.rows.values() for s, (a, J) in places(p).items() if _is_kicked(equations, a, J)]
        for t in noisy
    }
    if not any(kicked.values()):
        return []
    kicks, result = [_kick(equations, t) for t in noisy if t.rows], []
    for t, symbols in kicked.items():
        for kick in kicks if symbols else ():
            images = {}
            for s in symbols:
                a, J = place_of(s)
                if a not in kick:
                    raise _refusal(
                        t, "holds a field that has no d() and no formula. Write the noise without it"
                    )
                images[s] = total_derivative(kick[a], jet, *(i for i in J if i != jet.dimension))
            correction = {r: q * Fraction(-1, 2) for r, p in t.rows.items() if (q := derive(p, images))}
            if correction and noise.white:
                raise _refusal(
                    t,
                    "multiplies white noise by a field, so its Stratonovich form depends on the grid. Use "
                    "modes=msgen.fourier_modes(...), up to the wavenumber that you mean to resolve",
                )
            summed = {r: q for r, p in correction.items() if (q := _summed(p, noise, equations, t))}
            result += [Term(summed, t.written)] * bool(summed)
    return result


def _is_kicked(equations: Equations, a: int, J: tuple[int, ...]) -> bool:
    return J.count(equations.jet.dimension) >= equations.orders[a] - 1


def _kick(equations: Equations, t: Term) -> dict[int, Poly]:
    """The increment that one term of noise gives to each evolving field, or to its velocity."""
    jet = equations.jet
    rows = [r for r in equations.rows if equations.leading(r)]
    leaders = {a: symbol(a, *[jet.dimension] * n) for a, n in equations.orders.items() if n}
    found = set(equations.leaders(*map(equations.leading, rows)))
    if found != set(leaders.values()) or len(rows) != len(leaders):
        raise _refusal(t, "is in a system that is not solved for each d(field). Solve it for those")
    matrix = inverse(
        sp.Matrix([[equations.leading(r).diff(s).expr() for s in leaders.values()] for r in rows])
    )
    return {
        a: -total(poly(matrix[j, k]) * t.rows.get(r, ZERO) for k, r in enumerate(rows))
        for j, a in enumerate(leaders)
    }


def _summed(p: Poly, noise: Increment, equations: Equations, t: Term) -> Poly:
    """With each product of two rates as its sum over the modes, such as Σₖ σₖ σₖ′."""
    rate, modes = equations.rates[noise], read_modes(noise, equations.vocabulary) or (sp.S.One,)

    def rates(monomial: Monomial) -> Monomial:
        if any(isinstance(g, Multiplier) and g.has(rate) for g, _ in monomial):
            raise _refusal(t, "has a multiplier and a noise with modes. Use a noise for each mode")
        return frozenset(item for item in monomial if item[0].has(rate))

    return total(c * _mode_sum(term(m).expr(), rate, modes) for m, c in p.collected(rates).items())


@cache
def _mode_sum(product: sp.Expr, rate: sp.Expr, modes: tuple[sp.Expr, ...]) -> Poly:
    slopes = product.atoms(sp.Derivative)
    values = ({rate: mode} | {D: mode.diff(*D.variables) for D in slopes} for mode in modes)
    whole = _without_squared_sines(total(poly(product.xreplace(value)) for value in values))
    if not sp.Tuple(*modes).has(sp.Float):
        return whole
    return total(term(m) * poly(exact(sp.Float(float(c)))) for m, c in whole)


def _without_squared_sines(p: Poly) -> Poly:
    """With sin² as 1 − cos², so that the sum over a pair of Fourier modes is seen to be constant."""
    terms = []
    for monomial, c in p:
        sine = next((g for g, n in monomial if isinstance(g, sp.sin) and n == 2 and not places(g)), None)
        factor = poly(1 if sine is None else 1 - sp.cos(sine.args[0]) ** 2)
        terms.append(term(monomial - {(sine, 2)}, c) * factor)
    return total(terms)


def _without_round_off(corrected: Equations, given: Equations) -> Equations:
    """A drift typed with floats cancels the correction only to round-off, which must not become a force."""
    residue: dict[int, Poly] = defaultdict(Poly)
    for r, p in corrected.whole.items():
        typed = given.whole.get(r, ZERO).terms
        residue[r] = -Poly((m, c) for m, c in p if m in typed and abs(float(c / typed[m])) < _ROUND_OFF)
    rows = {r: p for r, p in residue.items() if p}
    return corrected.with_terms([*corrected.terms, Term(rows, sp.S.Zero)])


def _refusal(t: Term, reason: str) -> InputError:
    return InputError(f"The Itô term {t.written} {reason}, or type its Stratonovich form with ito=False.")
