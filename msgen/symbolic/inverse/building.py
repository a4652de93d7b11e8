"""From a division of the equations into variational terms and forces, to the two forms of a model.

The equations are E = 0, and the division has a constant matrix Λ for which most terms of ΛE are variations.
Integrating those gives the Lagrangian. It may need *hidden* fields, which the user never sees:

- A field u with a *potential* φ, where ∂ₓφ = u, enters the action as u dφ/2 + w(φₓ − u) dt. The Lagrange
  multiplier w is hidden too.
- A field u that nothing pairs with gets a *partner* π, and enters as π du.

The action is written out as a user would write it, and is then derived like any other.
"""

from dataclasses import replace

import sympy as sp

from msgen.algebra.calculus import fields_in, lower, substitute, variable
from msgen.algebra.jet import symbol
from msgen.algebra.polynomial import ZERO, Poly, generator, poly, term, total
from msgen.symbolic.derive import derive
from msgen.symbolic.inverse.equations import Column, Equations, added
from msgen.symbolic.inverse.evolution import derive_evolution, needs_own_form
from msgen.symbolic.inverse.helmholtz import Division
from msgen.symbolic.inverse.integration import antiderivative, lagrangian
from msgen.symbolic.inverse.proof import Hidden, recovered, with_hidden_fields, with_slopes
from msgen.symbolic.inverse.writing import Writer, without_rate_slopes
from msgen.symbolic.notation import dt
from msgen.symbolic.structure import Forms, Found, Structure


def build_forms(division: Division, typed: Found, name: str) -> Forms:
    """Return the multisymplectic form and the evolution form. `typed` records what the user typed."""
    typed = replace(typed, integrated=division.equations.integrated)
    hidden = Hidden(division)
    L, forces = _lagrangian_and_forces(hidden)
    structure = _multisymplectic_form(hidden, L, forces, typed, name)
    if not needs_own_form(division, structure):
        return Forms(structure, structure)
    evolution = derive_evolution(division, _in_own_fields(L, hidden), forces, structure)
    return Forms(structure, evolution)


def _in_own_fields(L: Poly, hidden: Hidden) -> Poly:
    """Return the terms of a Lagrangian that hold no hidden field, once u stands for the slope of φ."""
    size = hidden.division.equations.jet.size
    return with_slopes(L, hidden).where(lambda monomial: all(a < size for a in fields_in(term(monomial))))


def _lagrangian_and_forces(hidden: Hidden) -> tuple[Poly, Column]:
    """Return the Lagrangian and the forces. A group whose Lagrangian is not found joins the forces."""
    division = hidden.division
    whole = _lagrangian(added(division.groups), hidden)
    if whole is not None:
        return whole, added(division.forces)
    L = ZERO
    forces = list(division.forces)
    for group in division.groups:
        share = _lagrangian(group, hidden)
        if share is None:
            forces.append(group)
        else:
            L += share
    return L, added(forces)


def _lagrangian(rows: Column, hidden: Hidden) -> Poly | None:
    """Return the Lagrangian whose variations are the rows, or None if it cannot be integrated.

    The row of a field u with a potential is −du + Dᵢ(δH/δu) + s(x). Its Lagrangian is u dφ/2 − H + φ s.
    """
    equations = hidden.division.equations
    jet = equations.jet
    gradients = dict(rows)  # what is left to integrate, once the potentials' own terms are taken out
    L = ZERO
    for a, (phi, _) in hidden.potentials.items():
        row = gradients.pop(a, ZERO)
        # Part the row as leading + Dᵢ(flux) + source. For KdV these are −uₜ, −3u² − uₓₓ and the noise.
        leading = row.where(lambda monomial: equations.leaders(term(monomial)))
        flux, source = antiderivative(row - leading, jet, hidden.division.potentials[a])
        if fields_in(source):
            return None
        undifferentiated = {s: generator(lower(s, jet.dimension)) for s in equations.leaders(leading)}
        momentum = leading.subs(undifferentiated) * poly(-sp.S.Half)
        L += variable(phi) * source + momentum * variable(phi, jet.dimension)
        if flux:
            gradients[a] = -flux
    complex_parts = {a for a in equations.fields if equations.is_complex(a)}
    rest = lagrangian(gradients, jet, complex_parts)
    if rest is None:
        return None
    L = with_slopes(without_rate_slopes(L + rest, equations), hidden, in_time=False)
    return _with_noise_on_potentials(L, hidden)


def _with_noise_on_potentials(L: Poly, hidden: Hidden) -> Poly:
    """Return L with φₓ for u in its noise terms, if an operator A acts on du.

    It is then Au that evolves. The row of u is a constraint, which no noise may enter.
    """
    equations = hidden.division.equations
    under_operators = _under_operators(equations)
    slopes = {
        a: variable(phi, hidden.division.potentials[a])
        for a, (phi, _) in hidden.potentials.items()
        if a in under_operators
    }
    noisy = L.where(lambda monomial: term(monomial).expr().has(*equations.rates.values()))
    return L - noisy + substitute(noisy, equations.jet, slopes)


def _under_operators(equations: Equations) -> set[int]:
    """Return the fields on whose differentials a derivative or a multiplier acts."""
    leading = total(map(equations.leading, equations.rows))
    plain = equations.jet.slopes(equations.jet.dimension)
    return fields_in(*(g for g in leading.generators() if g not in plain))


def _multisymplectic_form(hidden: Hidden, L: Poly, forces: Column, typed: Found, name: str) -> Structure:
    """Return the Structure of the action and the forces, with the invented fields marked as hidden."""
    division = hidden.division
    equations = division.equations
    vocabulary = hidden.vocabulary
    writer = Writer(equations, vocabulary)
    action = writer.action(L) + _constraint_terms(hidden) * dt
    applied, by_owner = _written_forces(forces, hidden, writer)
    proof = recovered(action, applied, hidden, writer)

    unknowns = [field.user for field in vocabulary.fields]
    defaults = {parameter.user: parameter.default for parameter in vocabulary.parameters}
    structure = derive(action, unknowns, defaults, name, applied, momenta=bool(hidden.potentials))
    return replace(
        with_hidden_fields(structure, equations.vocabulary, vocabulary),
        potentials=tuple((phi, a, division.potentials[a]) for a, (phi, _) in hidden.potentials.items()),
        velocities=tuple((a, value) for a, value in structure.velocities if a < equations.jet.size),
        origin=replace(structure.origin, found=replace(typed, forces=tuple(by_owner), recovered=proof)),
    )


def _written_forces(
    forces: Column, hidden: Hidden, writer: Writer
) -> tuple[dict[sp.Expr, sp.Expr], list[tuple[sp.Expr, sp.Expr]]]:
    """Return the forces in the user's symbols, twice.

    First each stands under the field whose variation it joins, which may be hidden. Then each stands after
    the user's field in whose equation it was typed.
    """
    vocabulary = hidden.vocabulary
    applied = {}
    by_owner = []
    for field in vocabulary.fields:
        share = poly(sp.Rational(1, len(field.components)))  # δ/δψ̄ is (δ/δp + i δ/δq)/2
        rows = [forces.get(a, ZERO) * share for a in field.components]
        if not any(rows):
            continue
        a = field.components[0]
        varied = vocabulary.component(hidden.potentials[a][0]) if a in hidden.potentials else field.user
        applied[varied] = writer.expression(*rows)
        by_owner.append((hidden.owner(a), applied[varied]))
    return applied, by_owner


def _constraint_terms(hidden: Hidden) -> sp.Expr:
    """Return w(φₓ − u) for each potential, plus λ(v − formula) for each field that was eliminated."""
    terms = []
    for a, (phi, w) in hidden.potentials.items():
        terms.append(symbol(w) * (symbol(phi, hidden.division.potentials[a]) - symbol(a)))
    for a, formula in hidden.division.equations.formulas:
        terms.append(symbol(hidden.multipliers[a]) * (symbol(a) - formula.expr()))
    return hidden.vocabulary.write(sp.Add(*terms))
