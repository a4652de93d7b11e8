"""Undo the Euler operator and the total derivative. Every result is checked by doing them again."""

from fractions import Fraction
from functools import lru_cache, partial

import sympy as sp
from sympy.integrals.manualintegrate import manualintegrate

from msgen.algebra.calculus import (
    euler,
    fields_in,
    lower,
    places,
    slope,
    total_derivative,
    variable,
)
from msgen.algebra.jet import Jet, locate, place_of, symbol
from msgen.algebra.means import means_in, varies_in_space
from msgen.algebra.operators import WAVENUMBERS, Multiplier, is_constant, nodes, unguarded
from msgen.algebra.polynomial import ZERO, Monomial, Poly, generator, multiplied, poly, sort_key, term, total
from msgen.algebra.zero import vanishes
from msgen.symbolic.inverse.equations import Column, added

_MOST_STEPS = 60
_MOST_OPERATIONS = 120  # in an integrand that SymPy is given


def lagrangian(rows: Column, jet: Jet, paired: set[int]) -> Poly | None:
    """Return L with δL/δzᵃ = rows[a], or None.

    Fields that are `paired` into complex ones are treated alike.
    """

    def is_symmetric(a: int, monomial: Monomial) -> bool:
        nonlocal_ = any(isinstance(g, Multiplier) for g, _ in monomial)
        return nonlocal_ or bool(paired & {a, *fields_in(term(monomial))})

    of_means, rows = _functions_of_means(rows, jet)
    polynomial = {a: p.where(lambda monomial: _degree(monomial) is not None) for a, p in rows.items()}
    for by_formula in ({a: p.where(partial(is_symmetric, a)) for a, p in polynomial.items()}, polynomial):
        start = _homotopy(by_formula, jet)
        rest = _peeled(_less_variation(rows, start, jet), jet)
        if rest is not None:
            return of_means + start + rest
    return None


def _functions_of_means(rows: Column, jet: Jet) -> tuple[Poly, Column]:
    """Return the terms Φ(m) of a Lagrangian that are functions of means m = mean(g), and the rows left over.

    The variation of Φ(m) is Φ′(m) δg/δz, so Φ′ is read off as the factor of a term of δg/δz.
    """

    def size(column: Column) -> int:
        return sum(map(len, column.values()))

    L = ZERO
    means = set().union(*(means_in(g) for p in rows.values() for g in p.generators()))
    for node in sorted(means, key=sp.default_sort_key):
        piece = _function_of_mean(node, rows, jet)
        left = rows if piece is None else _less_variation(rows, piece, jet)
        if piece is not None and size(left) < size(rows):
            L += piece
            rows = left
    return L, rows


def _function_of_mean(node: Multiplier, rows: Column, jet: Jet) -> Poly | None:
    """Return the Φ that one term of the rows asks for, or None if there is no such term or no closed form."""

    def in_space(monomial: Monomial) -> Monomial:
        return frozenset(item for item in monomial if varies_in_space(item[0]))

    a = min(fields_in(node), default=None)
    variation = ZERO if a is None else euler(poly(node.argument), jet, a)
    if a is None or not variation:
        return None
    shape, weight = min(variation.collected(in_space).items(), key=lambda item: sort_key(item[0]))
    factor = (rows.get(a, ZERO).collected(in_space).get(shape, ZERO) * weight**-1).expr()
    if not factor.has(node):
        return None
    masks = {other: sp.Dummy(real=True) for other in {node, *nodes(factor)}}
    found = integral(poly(factor.xreplace(masks)), masks[node])
    return None if found is None else poly(found.expr().xreplace({s: other for other, s in masks.items()}))


def _less_variation(rows: Column, L: Poly, jet: Jet) -> Column:
    left = added([rows, {a: -euler(L, jet, a) for a in fields_in(L)}])
    return {a: p for a, p in left.items() if not vanishes(p)}


def _degree(monomial: Monomial) -> int | None:
    """Return the degree in the fields, if it is a polynomial in them and their multipliers."""
    degree = 0
    for g, n in (item for item in monomial if places(item[0])):
        own = (
            _degree(next(iter(poly(g.argument).terms))) if isinstance(g, Multiplier) else g.is_Symbol or None
        )
        if own is None or n < 0 or n.denominator != 1:
            return None
        degree += own * int(n)
    return degree


def _homotopy(rows: Column, jet: Jet) -> Poly:
    """Return ∫₀¹ z·R(λz) dλ for polynomial rows, integrated by parts to spread its derivatives evenly."""
    L = total(
        variable(a) * term(m, c * Fraction(1, 1 + (_degree(m) or 0))) for a, p in rows.items() for m, c in p
    )
    while True:
        uneven = [(s, m, c) for m, c in L.ordered() for s, n in m if n == 1 and _stands_out(s, m)]
        if not uneven:
            break
        s, monomial, c = uneven[0]
        J = place_of(s)[1]
        i = max(reversed(J), key=J.count)
        L -= total_derivative(term(monomial - {(s, 1)}, c) * generator(lower(s, i)), jet, i)
    return L


def _stands_out(s: sp.Expr, monomial: Monomial) -> bool:
    place = locate(s) if s.is_Symbol else None
    if place is None or any(isinstance(g, Multiplier) for g, _ in monomial):
        return False
    others = places(term(monomial - {(s, 1)})).values()
    return len(place[1]) >= 2 + max((len(J) for _, J in others), default=0)


def _peeled(rows: Column, jet: Jet) -> Poly | None:
    """The coefficient of a highest derivative is a second derivative of L. Integrate it, and go on."""
    L = ZERO
    for _ in range(_MOST_STEPS):
        if not rows:
            return L
        entries = [(a, s, J) for a, p in rows.items() for s, (_, J) in places(p).items() if J]
        order = max((len(J) for _, _, J in entries), default=0)
        highest = sorted(((a, s) for a, s, J in entries if len(J) == order), key=lambda e: place_of(e[1]))
        diagonal = [
            (a, s) for a, s in highest if place_of(s)[0] == a and place_of(s)[1][::2] == place_of(s)[1][1::2]
        ]
        if highest:
            pieces = [_piece(rows[a], a, s) for a, s in diagonal[:1] or highest]
        else:
            pieces = [integral(rows[min(rows)], symbol(min(rows)))]
        options = [(_less_variation(rows, piece, jet), piece) for piece in pieces if piece]
        if not options:
            break
        rows, piece = min(options, key=lambda option: sum(map(len, option[0].values())))
        L += piece
    return None


def _piece(row: Poly, a: int, s: sp.Symbol) -> Poly | None:
    b, J = place_of(s)
    c = slope(row, s)
    first = symbol(b, *J[::2])
    second = symbol(a, *J[1::2])
    once = None if s in c.symbols() else integral(c, second)
    if once is None:
        return None
    twice = integral(once, first)
    weight = Fraction((-1) ** len(J[1::2]), 2 if a == b and first != second else 1)
    return None if twice is None else twice * weight


def integral(p: Poly, s: sp.Symbol) -> Poly | None:
    """Return ∫p ds in closed form, with multipliers held fixed."""

    def holding(monomial: Monomial) -> Monomial:
        return frozenset((g, n) for g, n in monomial if g.has(s) and not isinstance(g, Multiplier))

    result = ZERO
    for monomial, c in p.collected(holding).items():
        n = dict(monomial).get(s, 0)
        if monomial <= {(s, n)} and n != -1:
            result += c * generator(s, n + 1) * (1 / Fraction(n + 1))
            p -= c * term(monomial)
    if not p:
        return result
    integrand = sp.factor_terms(sp.powsimp(p.expr()))
    if sp.count_ops(integrand) > _MOST_OPERATIONS or integrand.has(Multiplier):
        return None

    def by_terms() -> sp.Expr | None:
        pieces = [(c, _by_rules(term(monomial).expr(), s)) for monomial, c in p.collected(holding).items()]
        return None if any(f is None for _, f in pieces) else sp.Add(*(c.expr() * f for c, f in pieces))

    for attempt in (lambda: _by_substitution(integrand, s), by_terms, lambda: _by_rules(integrand, s)):
        found = attempt()
        if found is not None and vanishes(slope(poly(found), s) - p):
            return result + poly(found)
    return None


def _by_substitution(integrand: sp.Expr, s: sp.Symbol) -> sp.Expr | None:
    """Integrate f(ρ) ∂ρ/∂s, where ρ is a sum such as p² + q² or 1 + uₓ², or a modulus |s|."""
    rho = sp.Dummy(positive=True)
    if integrand.has(sp.Abs(s)):
        inner = sp.powsimp(integrand.xreplace({sp.Abs(s): rho, sp.sign(s): sp.S.One, s: rho}))
        found = _by_rules(inner, rho)
        if found is not None and integrand.xreplace({s: -s}) == integrand:  # then the integral is odd
            found = s * sp.Add(*(sp.powsimp(piece / rho) for piece in sp.Add.make_args(found)))
        return None if found is None else found.xreplace({rho: sp.Abs(s)})
    inside = (f for f in integrand.atoms(sp.Pow, sp.Function) if not f.is_polynomial(s))
    for base in sorted({base for f in inside for base in f.atoms(sp.Add)}, key=sp.default_sort_key):
        c = base.coeff(s, 2)
        rest = base.coeff(s, 0)
        if c != 0 and sp.expand(base - c * s**2 - rest) == 0:
            inner = sp.factor_terms(sp.expand_mul(integrand / (2 * c * s)).subs(s**2, (rho - rest) / c))
            inner = sp.powsimp(inner.replace(lambda e: e.is_Add, sp.expand_mul))
            found = None if inner.has(s) else _by_rules(inner, rho)
            if found is not None:
                return found.xreplace({rho: base})
    return None


@lru_cache(256)
def _by_rules(integrand: sp.Expr, s: sp.Symbol) -> sp.Expr | None:
    """Integrate for generic values of the other symbols."""
    try:
        found = manualintegrate(integrand, s)
    except (NotImplementedError, sp.PolynomialError, TypeError, ValueError):
        return None
    for cases in found.atoms(sp.Piecewise):
        if isinstance(cases.args[0].cond, sp.Ne):
            found = found.xreplace({cases: cases.args[0].expr})
    return None if found.has(sp.Integral, sp.I) else found


def antiderivative(p: Poly, jet: Jet, i: int) -> tuple[Poly, Poly]:
    """Return Q and a remainder, with p = DᵢQ + remainder.

    The remainder holds no field if p is a derivative.
    """
    Q = ZERO
    for operator in {g.symbol for g in p.generators() if isinstance(g, Multiplier)}:
        own = [g for g in p.generators() if isinstance(g, Multiplier) and g.symbol == operator]
        factors = {g: slope(p, g) for g in own}
        inside = total(c * poly(g.argument) for g, c in factors.items() if is_constant(c.expr()))
        inner, rest = antiderivative(inside, jet, i)
        Q = Q + multiplied(operator, inner)
        p = p - multiplied(operator, inside - rest)
        if operator.xreplace({WAVENUMBERS[i]: sp.S.Zero}) == 0:
            Q = Q + multiplied(over_wavenumber(operator, i), rest)
            p = p - multiplied(operator, rest)

    def rank(s: sp.Symbol) -> tuple[int, int, str]:
        return place_of(s)[1].count(i), len(place_of(s)[1]), s.name

    done: set[sp.Symbol] = set()
    while True:
        pending = [s for s in places(p) if lower(s, i) and all(rank(s) < rank(other) for other in done)]
        if not pending:
            break
        s = max(pending, key=rank)
        done.add(s)
        high = [other for other in places(p) if rank(other)[0] >= rank(s)[0]]
        c = Poly((m, n) for m, n in slope(p, s) if term(m).symbols().isdisjoint(high))
        piece = integral(c, lower(s, i))
        if piece:
            Q = Q + piece
            p = p - total_derivative(piece, jet, i)
    source = p.where(lambda monomial: not places(term(monomial)))
    return Q, source if vanishes(p - source) else p


def over_wavenumber(operator: sp.Expr, i: int) -> sp.Expr:
    """Return the symbol of ∂ᵢ⁻¹N, which is zero where kᵢ is."""
    k = WAVENUMBERS[i]
    unit = sp.S.One if operator.has(sp.I) else sp.I
    quotient = sp.expand_mul(unguarded(operator, [k]) / (sp.I * k * unit))
    return unit * sp.Piecewise((0, sp.Eq(k, 0)), (quotient, True))
