"""Between the user's fields and those that `from_equations` invents to find an action.

Noether's theorem needs the action, and so a symmetry must say how the potentials change. Its density must
then be brought back to the user's fields, since only there can it be decided.
"""

from collections.abc import Mapping

import sympy as sp

from msgen.algebra.calculus import (
    euler,
    fields_in,
    lowered,
    places,
    substitute,
    total_derivative,
    variable,
    with_slope_as,
)
from msgen.algebra.polynomial import ZERO, Poly, poly, term, total
from msgen.algebra.primitive import is_divergence
from msgen.algebra.relations import express, monomials
from msgen.algebra.rules import Rules
from msgen.algebra.zero import vanishes
from msgen.errors import InputError
from msgen.laws.system import System
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import vocabulary_of


def invented_fields(action: Structure) -> set[int]:
    """Return the components that have no value in the user's fields: potentials, multipliers and partners."""
    return {
        a for field in action.fields if field.lifted and field.definition is None for a in field.components
    }


def in_own_fields(form: Structure, expression: sp.Expr) -> sp.Expr:
    """Return a user's expression without the fields that only the action has, which `model.fields` lists."""
    action = form.multisymplectic
    if action is None or not expression.has(*(field.user for field in action.fields if field.lifted)):
        return expression
    vocabulary = vocabulary_of(action)
    ours = _written_out(action, poly(vocabulary.read(expression)))
    invented = sorted(fields_in(ours) & invented_fields(action))
    if invented:
        own = ", ".join(field.name for field in action.fields if not field.lifted)
        raise InputError(
            f"{expression} holds {', '.join(action.names[a] for a in invented)}, which only the action that "
            f"was found has. The equations give it no value. Write the expression in {own}."
        )
    return vocabulary.write(ours.expr())


def with_potentials_changed(system: System, changes: Mapping[int, sp.Expr]) -> dict[int, sp.Expr] | None:
    """Return the changes with that of each potential: if φₓ = u, then δφ is an antiderivative of δu.

    The result is None if some δu is no derivative of a local expression.
    """
    action = system.structure
    slopes = {u: variable(potential, i) for potential, u, i in action.potentials}
    completed = dict(changes)
    for potential, u, i in action.potentials:
        if u in changes and potential not in changes:
            change = _antiderivative(system, substitute(poly(changes[u]), action.jet, slopes), i)
            if change is None:
                return None
            completed[potential] = _written_out(action, change).expr()
    return completed


def own_density(system: System, density: Poly) -> Poly | None:
    """Return a density in the user's fields and their velocities that differs by a divergence.

    The result is None if there is none, or if it is itself a divergence and so says nothing.
    """
    action = system.structure
    jet = action.jet
    added = {a for field in action.fields if field.lifted for a in field.components}
    formulas = Rules(system.calculus, system.without_formulas, added, implicit=False)
    density = _without_slopes(action, formulas.reduce(system.simplify(density)))
    idle = [a for a in fields_in(density) & added if vanishes(euler(density, jet, a))]
    density = substitute(density, jet, dict.fromkeys(idle, ZERO))
    if is_divergence(system.calculus, density):
        return None
    density = _written_out(action, density)
    for potential, u, i in action.potentials:
        density = _by_parts(system, density, potential, u, i)
    second_order = dict(action.velocities)
    is_instant = all(jet.dimension not in J or a in second_order for a, J in places(density).values())
    return density if is_instant and not fields_in(density) & invented_fields(action) else None


def _written_out(action: Structure, p: Poly) -> Poly:
    """Return p with its definition for each field of the lift, and with u for the slope φₓ of a potential."""
    vocabulary = vocabulary_of(action)
    defined = [field for field in action.fields if field.definition is not None]
    definitions = {field.components[0]: poly(vocabulary.read(field.definition)) for field in defined}
    return _without_slopes(action, substitute(p, action.jet, definitions))


def _without_slopes(action: Structure, p: Poly) -> Poly:
    """Return p with u for the slope φₓ of each potential."""
    for potential, u, i in action.potentials:
        p = with_slope_as(p, potential, i, u)
    return p


def _by_parts(system: System, density: Poly, potential: int, u: int, i: int) -> Poly:
    """Return the density with −u g in place of φ ∂ᵢg, if that is how it holds the potential."""
    jet = system.calculus.jet
    terms = density.where(lambda monomial: potential in fields_in(term(monomial)))
    factor = euler(terms, jet, potential)
    is_linear = potential not in fields_in(factor)
    if not is_linear or any(jet.dimension in J for _, J in places(terms).values()):
        return density
    g = _antiderivative(system, factor, i)
    return density if g is None else density - terms - variable(u) * g


def _antiderivative(system: System, p: Poly, i: int) -> Poly | None:
    """Return g with ∂ᵢg = p, if it is made of p's terms with a derivative less or with a factor xⁱ more."""
    calculus = system.calculus
    terms = {calculus.variable_part(monomial) for monomial in p.terms}
    candidates = monomials({lower for monomial in terms for lower in lowered(monomial, i)})
    candidates += [poly(calculus.x[i]) * candidate for candidate in monomials(terms)]
    slopes = [{0: total_derivative(candidate, calculus.jet, i)} for candidate in candidates]
    weights = express(calculus, {0: p}, slopes)
    return None if weights is None else total(weight * candidates[j] for j, weight in weights.items())
