"""The terms from which the direct search builds a density.

The *degree* of a term is the number of fields in it, and its *order* is that of its highest derivative. Each
list starts with the simplest terms, since the search uses the earliest that will do.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction

import sympy as sp

from msgen.algebra.budget import spend
from msgen.algebra.by_parts import is_plain, movable
from msgen.algebra.calculus import field_part, fields_in, places, variable
from msgen.algebra.jet import place_of, symbol
from msgen.algebra.means import dimension_of_mean
from msgen.algebra.operators import Multiplier, nodes
from msgen.algebra.polynomial import ONE, UNIT, Monomial, Number, Poly, generator, poly, sort_key, term, times
from msgen.laws.system import System
from msgen.laws.translator import Translator

_WORK_FOR_A_TERM = 20


def degree_of(monomial: Monomial) -> Number:
    """Return the number of fields in a product. A function of the fields, such as sin u, counts as one."""

    def degree(factor: sp.Expr) -> Number:
        return max(map(degree_of, poly(factor.argument).terms)) if isinstance(factor, Multiplier) else 1

    return sum(degree(factor) * exponent for factor, exponent in field_part(monomial))


def order_of(p: Poly) -> int:
    """Return the order of the highest derivative in p."""
    return max((len(directions) for _, directions in places(p).values()), default=0)


def derivatives_in(monomial: Monomial) -> int:
    """Return the number of derivatives in all the factors together, which is 3 for uₓuₓₓ."""
    return sum(order_of(generator(factor)) * int(max(exponent, 1)) for factor, exponent in monomial)


def own_fields(system: System) -> list[int]:
    """Return what a density may hold: the user's components and their velocities, if without a formula."""
    structure = system.structure
    given = [a for field in structure.fields if not field.lifted for a in field.components]
    added = [field.components[0] for field in structure.fields if field.lifted and field.abbreviates is None]
    fields = [*given, *(a for a in added if a in structure.evolving)]
    return [a for a in fields if a not in system.multipliers and a in fields_in(system.simplify(variable(a)))]


def count_polynomials(system: System, order: int, degree: int) -> int:
    """Return the number of monomials up to this order and degree, before any are found to be divergences."""
    factors = len(own_fields(system)) * math.comb(order + len(system.calculus.x), order)
    return math.comb(factors + degree, degree) - 1


def polynomials(system: System, order: int, degree: int) -> list[Poly]:
    """Return the monomials up to this order and degree."""
    found = (_products(system, n, order, n * order) for n in range(1, degree + 1))
    return _in_order(itertools.chain(*found))


def quadratics(system: System) -> list[Poly]:
    """Return the terms of degree 1 and 2. Each operator N of the equations adds the terms u N(v)."""
    sides = _right_sides(system)
    most = _derivatives_in_a_quadratic(system, sides)
    found = {*_products(system, 1, 0, 0), *_products(system, 2, most, most)}
    operators = {node.symbol for side in sides for node in nodes(sp.Tuple(*side.generators()))}
    for operator in itertools.filterfalse(
        dimension_of_mean, operators
    ):  # ∫u mean(v) is a product of integrals
        for monomial in _products(system, 2, most, most, reduced=False):
            first, second = (factor for factor, exponent in monomial for _ in range(int(exponent)))
            bare, other = sorted((first, second), key=lambda s: place_of(s)[::-1])
            if not place_of(bare)[1]:
                product = generator(bare) * poly(Multiplier(operator, other))
                found |= set(map(system.calculus.variable_part, product.terms))
    return _in_order(found)


def _derivatives_in_a_quadratic(system: System, sides: Sequence[Poly]) -> int:
    """Return as many as a linear term has, or the square of what is under d(), or up to 2 for others."""
    terms = [monomial for side in sides for monomial in side.terms]
    counts = [derivatives_in(m) if degree_of(m) == 1 else min(derivatives_in(m), 2) for m in terms]
    advanced = (Translator(system).unlifted(variable(a)) for a in system.structure.evolving)
    return max(0, *counts, *(2 * order_of(p) for p in advanced))


def energy_terms(system: System) -> list[Poly]:
    """Return the quadratic terms, and the others that an energy of these equations may hold.

    A term of degree n in a Hamiltonian puts terms of degree n − 1 or more into the equations, with at least
    as many derivatives. Where such a term has q derivatives and the dispersion has r > q, completing the
    square gives a term of degree 2n − 2 with 2q − r derivatives, as |ψ|⁶ in the derivative NLS equation.
    """
    sides = _right_sides(system)
    shapes = {system.calculus.variable_part(monomial) for side in sides for monomial in side.terms}
    sizes = {(math.ceil(degree_of(shape)) + 1, derivatives_in(shape)) for shape in shapes}
    dispersion = max((count for degree, count in sizes if degree == 2), default=0)
    sizes |= {(2 * degree - 2, 2 * count - dispersion) for degree, count in sizes if count < dispersion}

    found = {monomial for p in quadratics(system) for monomial in p.terms}
    for n in range(3, max((degree for degree, _ in sizes), default=0) + 1):
        most = max(count for degree, count in sizes if degree >= n)
        found |= set(_products(system, n, most, most))
    for shape in shapes:
        if not is_plain(shape) and system.calculus.t not in term(shape).symbols():
            found |= _antiderivatives(system, shape)
    return _in_order(found | _over_the_discriminant(system))


def _right_sides(system: System) -> list[Poly]:
    """Return the terms in dt and the constraints, with abbreviations and slopes written out."""
    rows = [system.F[0][a] for a in system.structure.evolving]
    user = Translator(system)
    return [user.unlifted(system.simplify(row)) for row in (*rows, *system.without_formulas)]


def _rates(system: System) -> dict[int, Poly]:
    """Return the coefficient of dt in the differential of each evolving field."""
    increments = {a: variable(system.calculus.increment(0, a)) for a in system.structure.evolving}
    rules = system.solutions.rules
    return {a: system.simplify(rules.reduce(rate, implicit=False)) for a, rate in increments.items()}


def _products(
    system: System, degree: int, order: int, derivatives: int, reduced: bool = True
) -> Iterator[Monomial]:
    """Yield the products of `degree` factors, each of at most this order, with at most so many derivatives.

    If `reduced`, those that integration by parts turns into others are left out.
    """
    directions = system.calculus.directions
    slopes = [J for n in range(order + 1) for J in itertools.combinations_with_replacement(directions, n)]
    fields = own_fields(system)
    factors = [(symbol(a, *J), len(J)) for J in slopes for a in fields]

    def extended(start: int, missing: int, left: int) -> Iterator[Monomial]:
        if missing == 0:
            spend(_WORK_FOR_A_TERM)
            yield UNIT
            return
        for index, (factor, count) in enumerate(factors[start:], start):
            if count * missing <= left:
                yield from (times(rest, [(factor, 1)]) for rest in extended(index, missing - 1, left - count))

    return (monomial for monomial in extended(0, degree, derivatives) if not reduced or not movable(monomial))


def _antiderivatives(system: System, shape: Monomial) -> set[Monomial]:
    """Return terms whose variation may give a term of the equations that is no plain polynomial.

    Its derivatives are taken off, so that m mₓ/h gives m²/h. Then it is multiplied by a field, or is
    differentiated, which turns sin u into cos u and the slope cos x of a bottom into sin x.
    """
    calculus = system.calculus
    fields = own_fields(system)
    bare = ONE
    for factor, exponent in shape:
        if factor in places(factor):
            factor = symbol(place_of(factor)[0])
        bare *= generator(factor, exponent)
    if not fields_in(bare) <= set(fields):
        return set()

    profiles = [g for g in bare.generators() if isinstance(g, sp.Derivative)]
    variants = [bare, bare.replace({g: generator(g.expr) for g in profiles})]
    variants += [bare.diff(x) for x in calculus.x]
    if bare.is_local():
        variants += [bare.diff(symbol(a)) for a in fields_in(bare)]
    guesses = [variant * factor for variant in variants for factor in (ONE, *map(variable, fields))]
    poles = [factor for factor, exponent in shape if exponent < 0 and factor in calculus.jet.z]
    guesses += [generator(z) * generator(sp.log(z)) for z in poles]
    found = {calculus.variable_part(monomial) for guess in guesses for monomial in guess.terms}
    return {monomial for monomial in found if field_part(monomial)}


def _over_the_discriminant(system: System) -> set[Monomial]:
    """Return the quadratics over √Δ, for two fields on a line whose characteristic speeds differ by √Δ.

    For a string in Minkowski space, which is Born and Infeld's equation, √Δ is the Lorentz factor.
    """
    rates = _rates(system)
    if len(system.calculus.x) != 1 or len(rates) != 2:
        return set()
    a, b = rates
    if _order_in(rates[a], b) + _order_in(rates[b], a) != 2:  # then the equations are dispersive
        return set()
    symbols = _principal_part(rates)
    discriminant = sp.together((symbols[0][0] - symbols[1][1]) ** 2 + 4 * symbols[0][1] * symbols[1][0])
    held = list(places(discriminant))
    if not held or not fields_in(discriminant) <= set(rates) or not discriminant.is_rational_function():
        return set()
    _, factors = sp.sqf_list(sp.numer(discriminant).expand(), *held)
    radicand = sp.Mul(*(factor for factor, multiplicity in factors if multiplicity % 2))
    at_rest = radicand.xreplace(dict.fromkeys(held, sp.S.Zero))
    if at_rest == 0 or not places(radicand):
        return set()
    root = generator(sp.expand(radicand / at_rest), Fraction(-1, 2))
    pairs = itertools.combinations_with_replacement([ONE, *map(generator, held)], 2)
    return {monomial for first, second in pairs for monomial in (first * second * root).terms}


def _order_in(p: Poly, field: int) -> int:
    return max((len(directions) for a, directions in places(p).values() if a == field), default=0)


def _principal_part(rates: Mapping[int, Poly]) -> Sequence[Sequence[sp.Expr]]:
    """Return the coefficient of the highest derivative of each field in each rate."""

    def coefficient(rate: Poly, field: int) -> sp.Expr:
        own = [s for s, (a, _) in places(rate).items() if a == field]
        return rate.diff(own[-1]).expr() if own else sp.S.Zero

    return [[coefficient(rate, field) for field in rates] for rate in rates.values()]


def _in_order(found: Iterable[Monomial]) -> list[Poly]:
    """Sort by degree. Squares come first, so that an energy is written |∇ψ|² and not −ψΔψ."""

    def simplicity(monomial: Monomial) -> tuple:
        is_square = all(exponent == 2 for _, exponent in monomial)
        is_local = term(monomial).is_local()
        kind = 0 if is_plain(monomial) else 1 if not is_local else 2
        return (
            kind == 2,
            degree_of(monomial),
            kind,
            not is_square,
            derivatives_in(monomial),
            sort_key(monomial),
        )

    return [term(monomial) for monomial in sorted(set(found), key=simplicity)]
