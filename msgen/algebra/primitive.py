"""Undo a divergence: given R with E(R) = 0, find a flux F with div F = R."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import reduce
from operator import mul

import sympy as sp
from sympy.simplify.fu import TR8

from msgen.algebra.calculus import Calculus, Flux, add_fluxes, field_part, fields_in, lower, places, variable
from msgen.algebra.polynomial import ONE, ZERO, Monomial, Number, Poly, generator, partial, poly, term, total
from msgen.algebra.quotients import quotient_flux
from msgen.algebra.relations import express, monomials
from msgen.algebra.smoothness import is_continuous, is_singular
from msgen.algebra.zero import all_vanish, settle, vanishes, without_deltas

_MOST_CANDIDATES = 600


def is_divergence(calculus: Calculus, p: Poly) -> bool:
    return all_vanish(calculus.euler(p).values())


def at_rest(p: Poly, level: int = 0) -> Poly:
    """Return p where every field has one constant value."""
    return p.subs({s: ZERO if J else ONE * level for s, (_, J) in places(p).items()})


def is_regular(p: Poly, positive: bool = False) -> bool:
    """Tell whether p is continuous in the fields and their derivatives, or is so on one side of its poles.

    With `positive`, a field that stands alone in a denominator, a root or a logarithm is taken to be so.
    """
    found = places(p)
    factors = {item for monomial in p.terms for item in field_part(monomial)}
    alone = {g.args[0] if g.func is sp.log else g for g, e in factors if e < 0 or e % 1 or g.func is sp.log}
    signs = {s: sp.Dummy(positive=True) for s, (_, J) in found.items() if positive and not J and s in alone}
    powers = (sp.Pow(g.xreplace(signs), sp.Rational(e), evaluate=False) for g, e in factors)
    return all(is_continuous(power, frozenset((*found, *signs.values()))) for power in powers)


def is_harmless(calculus: Calculus, source: Poly) -> bool:
    """Any function of x is a divergence, but only a wave is that of something bounded."""
    return bool(vanishes(source)) or wave_flux(calculus, source) is not None


def wave_flux(calculus: Calculus, p: Poly) -> Flux | None:
    """Return a bounded flux for a source made of sines and cosines. None for any other source."""
    flux = [ZERO for _ in calculus.directions]
    for monomial, c in _without_products_of_waves(p):
        for i, x in enumerate(calculus.x):
            factors = [(g, e) for g, e in monomial if g.has(x)]
            wave = factors[0][0] if [e for _, e in factors] == [1] else None
            if not isinstance(wave, sp.sin | sp.cos):
                continue
            number = wave.args[0].diff(x)
            if not calculus.varies(number):
                flux[i] += term(monomial - {(wave, 1)}, c) * poly(-wave.diff(x) / number**2)
                break
        else:
            return None
    return tuple(flux)


def _without_products_of_waves(p: Poly) -> Poly:
    """Write sin x cos x as sin(2x)/2. Each round of SymPy's rule halves the number of factors."""
    for _ in range(3):
        if all(sum(e for g, e in monomial if isinstance(g, sp.sin | sp.cos)) <= 1 for monomial in p.terms):
            break
        p = total(poly(TR8(term(*item).expr())) for item in p)
    return p


def _degree(monomial: Monomial) -> Number | None:
    """Return the degree in the jet symbols, if the monomial is homogeneous in them by being a
    product of powers.
    """
    held = field_part(monomial)
    return sum(e for _, e in held) or None if all(g.is_Symbol for g, _ in held) else None


def averaged(p: Poly) -> Poly:
    """Return ∫₀¹ p(λz) dλ/λ, for p whose terms all have a degree."""
    return Poly((monomial, Fraction(c) / (_degree(monomial) or 1)) for monomial, c in p)


def primitive(calculus: Calculus, rate: Poly, hints: Sequence[Poly]) -> tuple[Flux, Poly] | None:
    """Return F and a source s without fields, for a rate div F + s whose Euler derivatives vanish.

    A flux in closed form is checked. Failing that, the homotopy formula F = ∫₀¹ B(λz) dλ/λ is left standing,
    with B from integration by parts. It holds only if the rate is continuous along the way: the rate at which
    a phase winds has no Euler derivative, and yet no flux.
    """
    rate = proper(rate)
    found = _closed_form(calculus, rate, hints) or _with_quotients(calculus, rate)
    if found is not None and (is_harmless(calculus, found[1]) or not is_regular(rate)):
        return found
    if found is not None and all(map(is_regular, found[0])):  # a flux x f(u) may take in the source
        return tuple(f - at_rest(f) for f in found[0]), at_rest(rate)
    for level in (0, 1):
        if is_regular(rate, positive=bool(level)):
            return _integral(calculus, rate, level), at_rest(rate, level)
    return None


def _closed_form(calculus: Calculus, rate: Poly, hints: Sequence[Poly]) -> tuple[Flux, Poly] | None:
    """Functions of the fields are matched by an ansatz, and their powers yield to the homotopy formula."""
    guess = _ansatz(calculus, rate, hints)
    if guess is None:
        return None
    rest = proper(settle(rate - calculus.divergence(guess)))
    flux = tuple(map(averaged, calculus.boundary(rest, {a: variable(a) for a in fields_in(rest)})))
    source = rest.where(lambda monomial: not field_part(monomial))
    return (add_fluxes(guess, flux), source) if vanishes(rest - source - calculus.divergence(flux)) else None


def _with_quotients(calculus: Calculus, rate: Poly) -> tuple[Flux, Poly] | None:
    """Return a flux made of the rate's own quotients and roots, and the terms without fields."""
    source = rate.where(lambda monomial: not field_part(monomial))
    flux = quotient_flux(calculus, rate - source)
    return None if flux is None else (flux, source)


def _integral(calculus: Calculus, rate: Poly, origin: int) -> Flux:
    """Return the homotopy along z₀ + λ(z − z₀), from the state z₀ in which every field equals the origin."""
    scale = sp.Dummy("s", positive=True)
    flux = []
    for b in calculus.boundary(rate, {a: variable(a) - ONE * origin for a in fields_in(rate)}):
        path = {s: scale * s + (0 if J else origin * (1 - scale)) for s, (_, J) in places(b).items()}
        flux.append(generator(sp.Integral(b.expr().xreplace(path) / scale, (scale, 0, 1))) if b else ZERO)
    return tuple(flux)


def proper(p: Poly) -> Poly:
    """Return p with each root of a product in one form: (uv)^(3/2) as u v (uv)^(1/2)."""
    roots = {g for g in p.generators() if g.is_Mul and len(poly(g)) == 1}
    groups = p.collected(lambda monomial: frozenset(item for item in monomial if item[0] in roots)).items()
    return total(reduce(mul, (generator(g, e % 1) * poly(g) ** (e // 1) for g, e in m), c) for m, c in groups)


def awkward(p: Poly) -> Poly:
    """Return the terms in the fields to which the homotopy formula does not apply."""
    return p.where(lambda monomial: field_part(monomial) and _degree(monomial) is None)


def _ansatz(calculus: Calculus, rate: Poly, hints: Sequence[Poly]) -> Flux | None:
    """Return a flux whose divergence has the same terms as the rate, apart from powers of the fields."""
    target = awkward(rate)
    if not target:
        return tuple(ZERO for _ in calculus.directions)
    functions = {g for p in (rate, *hints) for g in p.generators() if places(g)}
    functions |= {h for g in functions for s in g.free_symbols for h in partial(g, s).generators()}
    functions |= {sp.log(g) for monomial in target.terms for g, e in monomial if e == -1}
    functions = {g for g in functions if places(g) and not is_singular(g)}
    whole = [awkward(hint) * weight for hint in hints for weight in (poly(1), *map(poly, calculus.x))]
    found: list[set[Monomial]] = [set() for _ in calculus.directions]
    terms = target
    for _ in range(3):
        for i, known in enumerate(found):
            known |= set(_preimages(calculus, terms, functions, i))
        if sum(map(len, found)) > _MOST_CANDIDATES:
            break
        candidates = [(i, c) for i, known in enumerate(found) for c in monomials(known) + whole]
        images = [awkward(proper(calculus.D(c, i))) for i, c in candidates]
        weights = express(calculus, {0: target}, [{0: image} for image in images])
        if weights is not None:
            return tuple(
                total(w * candidates[j][1] for j, w in weights.items() if candidates[j][0] == i)
                for i in calculus.directions
            )
        terms = Poly((monomial, 1) for image in images for monomial in without_deltas(image).terms)
    return None


def _preimages(calculus: Calculus, p: Poly, functions: Iterable[sp.Expr], i: int) -> Iterable[Monomial]:
    """Yield monomials whose derivative in direction i has a term of p among its terms."""
    steps = [
        (term(calculus.variable_part(m)) ** -1) * generator(g)
        for g in (*functions, *filter(None, (lower(s, i) for s in places(p))))
        for m in calculus.D(generator(g), i).terms
    ]
    for monomial in p.terms:
        present = dict(monomial)
        for step in steps:
            if all(e > 0 or g in present or g.is_Add or g.is_Mul for m in step.terms for g, e in m):
                yield from (term(calculus.variable_part(monomial)) * step).terms
