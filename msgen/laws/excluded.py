"""Where the solutions of an equation (uₜ + f)ₓ + g = 0 differ from those of its evolution form.

The evolution form of (uₜ + f)ₓ = u is uₜ + f = ∂ₓ⁻¹u, which has solutions of any mean. Only those with ∫u = 0
solve the equation as it was typed. So a rate such as −γu refutes nothing.

The evolution form of (uₜ + f)ₓ = 0 is uₜ + f = 0, though any function of t could stand on the right. So a law
that is proved for it may fail on other solutions of the typed equation.
"""

from msgen.algebra.calculus import field_part, places
from msgen.algebra.polynomial import ZERO, Poly, term, total
from msgen.algebra.primitive import at_rest, is_divergence, is_harmless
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


def constant_of_integration(system: System, density: Poly) -> str:
    """Return a caveat if a proved law rests on the choice of a constant of integration, and otherwise ""."""
    found = system.structure.origin.found
    if found is None or not found.integrated:
        return ""
    # A function h(t) in the equation of u adds h δρ/δu to the rate.
    calculus = system.calculus
    variations = calculus.euler(system.simplify(density))
    affected = []
    for a in found.integrated:
        variation = variations.get(a, ZERO)
        if not (is_divergence(calculus, variation) and not at_rest(variation)):
            affected.append(a)
    if not affected:
        return ""
    return (
        f"The equations fix the time derivative of {system.names(affected)} only up to a function of t. The "
        "law needs that function to be 0, as it is in a run and for fields that decay."
    )
