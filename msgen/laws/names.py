"""Names for the laws that no symmetry names. Each is read off the density, so it says what the law is.

integral_u        the density is u. Without space that is total_u.
square_u_v        a sum of the squares of u and v
product_u_v       a sum of products of two fields
mass              a sum of the squared moduli of complex fields, with positive weights
momentum          its lowest terms are Im(ψ* ψₓ) or uₜuₓ, summed over the fields
energy            its kinetic terms are positive: see `energy_scale`
order2_degree4    any other polynomial, by its highest derivative and its highest degree
invariant         any other
"""

import itertools
import math
import re
from collections.abc import Collection
from fractions import Fraction

import sympy as sp

from msgen.algebra.by_parts import is_plain
from msgen.algebra.calculus import field_part, fields_in, places, variable, vary
from msgen.algebra.operators import WAVENUMBERS, Multiplier, generic
from msgen.algebra.polynomial import ONE, UNIT, Monomial, Poly, generator, poly, term, total
from msgen.laws.ansatz import degree_of, derivatives_in, order_of
from msgen.laws.system import System


def word(name: str) -> str:
    """Return a name as it can stand in that of a variable."""
    return re.sub(r"\W+", "_", name).strip("_")


def by_density(system: System, density: Poly) -> str:
    """Return a name that describes the terms of a density."""
    shapes = {system.calculus.variable_part(monomial) for monomial in density.terms} - {UNIT}
    degrees = set(map(degree_of, shapes))
    if all(map(is_plain, shapes)):
        undifferentiated = [shape for shape in shapes if not derivatives_in(shape)]
        fields = fields_in(*map(term, undifferentiated))
        listed = "_".join(word(system.structure.names[a]) for a in sorted(fields))
        if degrees == {1} and fields:  # the derivatives in it add nothing to the integral
            return f"integral_{listed}" if system.calculus.x else f"total_{listed}"
        if degrees == {2} and len(undifferentiated) == len(shapes):
            return f"square_{listed}" if all(len(shape) == 1 for shape in shapes) else f"product_{listed}"
    return f"order{order_of(density)}_degree{max(degrees)}" if is_polynomial(density) else "invariant"


def is_described(name: str) -> bool:
    """Tell whether a name from `by_density` lists the terms of its density."""
    return name.startswith(("integral", "total", "square", "product"))


def is_polynomial(density: Poly) -> bool:
    """Tell whether a density is a polynomial in the fields, their derivatives and multipliers of them."""
    factors = {item for monomial in density.terms for item in field_part(monomial)}
    return all(is_plain(frozenset([item])) or isinstance(item[0], Multiplier) for item in factors)


def named(system: System, density: Poly, taken: Collection[str]) -> tuple[str, Poly]:
    """Return the name of a law, and its density with the customary factor. `taken` names are not given."""
    density = _without_denominators(system, density)
    recognised = [
        ("mass", _mass_scale(system, density)),
        *_momentum_scales(system, density),
        ("energy", energy_scale(system, density)),
    ]
    for name, scale in recognised:
        if scale is not None and name not in taken:
            return name, density * scale
    first = _lowest_terms(density).ordered()
    highest = max(first, key=lambda item: derivatives_in(item[0]))
    return by_density(system, density), density * (1 / Fraction(highest[1]))


def near_rest(density: Poly) -> Poly:
    """Return the density with 1 + pε for each root or quotient (1 + ε)ᵖ, where ε is zero at rest."""

    def factor(base: sp.Expr, exponent: int | Fraction) -> Poly:
        if base.is_Add and places(base) and poly(base).terms.get(UNIT) == 1:
            return ONE + (poly(base) - ONE) * exponent
        return generator(base, exponent)

    expanded = total(math.prod((factor(*item) for item in m), start=ONE * c) for m, c in density)
    return expanded.where(field_part) or density


def energy_scale(system: System, density: Poly) -> Fraction | None:
    """Return the factor that makes a density an energy with a kinetic term ½f², or None if it is none.

    Without an action, a law is called the energy if it is positive in the way that an energy is. Its terms
    f², h f² and f N(f) all have one sign, and no product of two different factors has as many derivatives as
    they have. A cubic term with fewer derivatives, as u v² beside uₓ², is a potential and may have any sign.
    A mere sum of the squares of the fields is not called so, since an enstrophy is one too, unless those
    fields are a velocity without divergence.
    """
    if is_described(by_density(system, density)) and not _is_solenoidal(system, fields_in(density)):
        return None
    expanded = near_rest(density)
    signs = {monomial: _sign_as_a_square(system, monomial, c) for monomial, c in expanded}
    squares = expanded.where(signs.get)
    most = max(map(derivatives_in, squares.terms), default=0)
    squares = squares.where(lambda monomial: degree_of(monomial) != 3 or derivatives_in(monomial) == most)
    if not squares or len({signs[monomial] for monomial in squares.terms}) > 1:
        return None
    linear = [m for m in expanded.terms if is_plain(field_part(m)) and degree_of(m) == 1]
    if linear and all(degree_of(monomial) > 2 for monomial in squares.terms):  # as v − v u², which is odd
        return None
    crossed = (m for m in expanded.terms if not signs[m] and is_plain(field_part(m)) and degree_of(m) == 2)
    if any(derivatives_in(monomial) >= most for monomial in crossed):
        return None
    kinetic, c = max(squares.ordered(), key=lambda item: (derivatives_in(item[0]), len(field_part(item[0]))))
    return signs[kinetic] / abs(2 * Fraction(c))


def _is_solenoidal(system: System, fields: set[int]) -> bool:
    """Tell whether a constraint says that these fields, in some order, are a vector with no divergence."""
    if len(fields) != len(system.calculus.x):
        return False
    orders = itertools.permutations(fields)
    return any(system.holds(system.calculus.divergence(map(variable, vector))) for vector in orders)


def _sign_as_a_square(system: System, monomial: Monomial, c: int | Fraction) -> int:
    """Return the sign of a term f², h f², f²/h or f N(f) at the default parameters, and 0 for any other."""
    factors = dict(field_part(monomial))
    weight = term(monomial - field_part(monomial), c).expr()
    operators = [g for g in factors if isinstance(g, Multiplier)]
    if operators:
        node = operators[0]
        if factors != {node: 1, node.argument: 1}:
            return 0
        weight *= generic(node.symbol).xreplace(dict.fromkeys(WAVENUMBERS, sp.S.One))
    else:
        squared = [g for g, exponent in factors.items() if exponent == 2 and g.is_Symbol]
        others = [(g, exponent) for g, exponent in factors.items() if g not in squared[:1]]
        is_depth = all(g in system.calculus.jet.z and abs(exponent) == 1 for g, exponent in others)
        if not squared or len(others) > 1 or not is_depth:
            return 0
    value = weight.xreplace(
        {parameter.symbol: parameter.default for parameter in system.structure.parameters}
    )
    return 1 if value.is_positive else -1 if value.is_negative else 0


def _complex_fields(system: System) -> list[tuple[int, ...]]:
    return [field.components for field in system.structure.fields if len(field.components) == 2]


def _mass_scale(system: System, density: Poly) -> Fraction | None:
    """Return the factor that makes the smallest nⱼ in Σ nⱼ|ψⱼ|² 1, or None if the density is no such sum."""
    moduli = [variable(p) ** 2 + variable(q) ** 2 for p, q in _complex_fields(system)]
    weights = _weights(density, moduli)
    if weights is None or not all(weights) or min(weights) < 0 < max(weights):
        return None
    return 1 / min(weights, key=abs)


def _momentum_scales(system: System, density: Poly) -> list[tuple[str, Fraction | None]]:
    """Return the name and the factor, if the lowest terms are Σ cⱼ Im(ψⱼ* ∂ᵢψⱼ), or Σ cⱼ uⱼₜ ∂ᵢuⱼ."""
    found: list[tuple[str, Fraction | None]] = []
    for i in system.calculus.directions:
        pairs = _complex_fields(system)
        currents = [variable(p) * variable(q, i) - variable(q) * variable(p, i) for p, q in pairs]
        currents += [poly(velocity) * variable(a, i) for a, velocity in system.structure.velocities]
        weights = _weights(_lowest_terms(near_rest(density)), [p for p in currents if p])
        if weights is not None and all(weights):
            found.append((momentum_name(system, i), 1 / weights[0]))
    return found


def momentum_name(system: System, i: int) -> str:
    coords = system.structure.coords
    return "momentum" if len(coords) == 1 else f"momentum_{word(str(coords[i]))}"


def _weights(density: Poly, parts: list[Poly]) -> list[Fraction] | None:
    """Return the numbers w with density = Σ wⱼ partⱼ, or None. The parts must have no term in common."""
    firsts = [part.ordered()[0] for part in parts]
    weights = [Fraction(density.terms.get(monomial, 0), c) for monomial, c in firsts]
    rest = density - total(part * weight for part, weight in zip(parts, weights, strict=True))
    return None if rest else weights


def without_phase(system: System, density: Poly) -> Poly:
    """Return the mean of a polynomial over the phase of the complex fields, if that keeps its integral.

    So p qₓ becomes (p qₓ − q pₓ)/2, which is ½ Im(ψ* ψₓ). If R turns the phase, then 1 + R²/n² removes the
    terms that vary as exp(±inθ), and keeps those that do not vary.
    """
    jet = system.calculus.jet
    turn: dict[int, Poly] = {}
    for p, q in _complex_fields(system):
        turn |= {p: -variable(q), q: variable(p)}
    if not is_polynomial(density) or system.calculus.euler(vary(density, jet, turn)):
        return density
    for n in range(1, int(max(map(degree_of, density.terms))) + 1):
        density += vary(vary(density, jet, turn), jet, turn) * Fraction(1, n**2)
    return density


def _lowest_terms(density: Poly) -> Poly:
    lowest = min(map(degree_of, density.terms))
    return density.where(lambda monomial: degree_of(monomial) == lowest)


def common_factor(system: System, density: Poly) -> sp.Expr:
    """Return the function of the parameters that multiplies all the terms of a density, without a number."""
    coefficients = [sp.together(c.expr()) for c in density.collected(system.calculus.variable_part).values()]
    numerator = sp.gcd_list([sp.numer(c) for c in coefficients])
    denominator = sp.gcd_list([sp.denom(c) for c in coefficients])
    _, factor = sp.factor(numerator / denominator).as_coeff_Mul()
    return factor


def _without_denominators(system: System, density: Poly) -> Poly:
    """Return a multiple of the density in which no coefficient is divided by a parameter."""
    groups = density.collected(system.calculus.variable_part)
    coefficients = {monomial: sp.together(c.expr()) for monomial, c in groups.items()}
    common = sp.lcm_list([sp.denom(c) for c in coefficients.values()])
    return total(term(monomial) * poly(sp.cancel(c * common)) for monomial, c in coefficients.items())
