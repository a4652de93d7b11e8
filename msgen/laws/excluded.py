"""Means that the typed equations force to be zero, though the evolution form leaves them free.

The evolution form of (uₜ + f)ₓ = u is uₜ + f = ∂ₓ⁻¹u, which has solutions of any mean. Only those with ∫u = 0
solve the equation as it was typed. So a rate such as −γu refutes nothing.
"""

from msgen.algebra.calculus import field_part, places
from msgen.algebra.polynomial import Poly, term, total
from msgen.algebra.primitive import is_harmless
from msgen.algebra.relations import express
from msgen.laws.given import read_equations
from msgen.laws.system import System
from msgen.laws.translator import Translator


def rests_on_an_excluded_mean(system: System, rate: Poly) -> bool:
    """Tell whether a linear rate is a divergence plus Σ μⱼRⱼ, where Rⱼ = 0 are the typed equations.

    The weights μⱼ(t, x) that are tried are the terms of the rate's own coefficients.
    """
    calculus = system.calculus
    found = system.structure.origin.found
    if found is None or not system.structure.nonlocal_ or calculus.increments_in(rate):
        return False
    coefficients = calculus.euler(rate)
    if any(map(places, coefficients.values())):
        return False
    shapes = {calculus.variable_part(monomial) for c in coefficients.values() for monomial in c.terms}
    equations, _ = read_equations(Translator(system), found.equations)
    products = [term(shape) * equation for shape in shapes for equation in equations]
    weights = express(calculus, coefficients, [calculus.euler(p) for p in products])
    if not weights:
        return False
    rest = rate - total(weight * products[j] for j, weight in weights.items())
    return is_harmless(calculus, rest.where(lambda monomial: not field_part(monomial)))
