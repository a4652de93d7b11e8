"""Find an action and forces for equations, and prove that they give the equations back.

Each form of the equations is tried with and without potentials, and the one with the fewest forces is kept.
A field u with ∂ₓφ = u enters the action as u dφ/2 + w(φₓ − u) dt, and one that nothing pairs with as π du.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import sympy as sp

from msgen.algebra.calculus import fields_in, lower, places, substitute, variable
from msgen.algebra.jet import place_of, symbol
from msgen.algebra.polynomial import ZERO, Number, Poly, generator, poly, term, total
from msgen.errors import InputError
from msgen.symbolic.arguments import declare, differences, whole_fields
from msgen.symbolic.derive import derive
from msgen.symbolic.inverse.equations import Column, Equations, Term, added, read_equations
from msgen.symbolic.inverse.evolution import derive_evolution, needs_own_form
from msgen.symbolic.inverse.forms import forms, with_partners
from msgen.symbolic.inverse.helmholtz import Division, Helmholtz
from msgen.symbolic.inverse.integration import antiderivative, lagrangian
from msgen.symbolic.inverse.ito import stratonovich
from msgen.symbolic.inverse.proof import Hidden, recovered, with_slopes
from msgen.symbolic.inverse.writing import Writer, without_rate_slopes
from msgen.symbolic.limits import check_size
from msgen.symbolic.notation import dt
from msgen.symbolic.structure import Forms, Found, Structure

_MOST_TO_MIX = 3  # with more fields than these, all have potentials or none


def from_equations(
    equations: Any, fields: Any, parameters: Any, ito: bool, name: str, weighted: bool = True
) -> Forms:
    """Return the forms with the fewest forces. Unless `weighted`, their M may not depend on x."""
    if not isinstance(ito, bool):
        raise InputError(f"`ito` must be True or False, but got {ito!r}.")
    sides = differences(equations)
    for side in sides:
        check_size(side)
    given = read_equations(sides, declare(sp.Tuple(*sides), whole_fields(fields), parameters))
    found, failure = Found(tuple(sides), ito, (), ()), None
    for division in _best_first(_divisions(stratonovich(given) if ito else given)):
        try:
            result = _forms(division, found, name)
            if weighted or not result.multisymplectic.M.has(*given.jet.x):
                return result
        except InputError as error:  # what the lift cannot take in the action, it may take as a force
            failure = failure or error
    names = ", ".join(name for a, name in enumerate(given.vocabulary.names) if given.orders[a])
    raise failure or InputError(
        f"The equations do not determine the differentials of {names}. Give one equation for each, written "
        "as Eq(d(u), F*dt + G*dW)."
    )


def _best_first(divisions: Iterator[Division]) -> Iterator[Division]:
    """One without forces is offered before the others are sought."""
    others = []
    for division in divisions:
        if division.forces:
            others.append(division)
        else:
            yield division
    yield from sorted(others, key=lambda division: len(division.forces))


def _divisions(given: Equations) -> Iterator[Division]:
    for equations in forms(given):
        for potentials in _potentials(equations):
            found = [*_divided(equations, potentials)]
            evolving = [r for r in equations.rows if equations.leading(r)]
            choices = [[r] for r in reversed(evolving) if len(evolving) > 1] + [evolving] * (not potentials)
            for rows in choices if not found else ():
                if wider := with_partners(equations, rows):
                    found += _divided(wider, potentials)
            yield from found


def _potentials(equations: Equations) -> Iterator[dict[int, int]]:
    yield {}
    real = [a for a, order in equations.orders.items() if order == 1 and not equations.is_complex(a)]
    sizes = range(len(real), 0, -1) if len(real) <= _MOST_TO_MIX else [len(real)]
    for size, i in itertools.product(sizes, range(equations.jet.dimension)):
        yield from (dict.fromkeys(chosen, i) for chosen in itertools.combinations(real, size))


def _divided(equations: Equations, potentials: dict[int, int]) -> Iterator[Division]:
    """The highest time derivatives must be in the action. Of (i − γ) dψ, it is enough that i dψ is."""
    leading = [t for t in equations.terms if equations.leaders(*t.rows.values())]
    if potentials and not all(_is_plain(equations, r, potentials) for r in equations.rows):
        return
    unrotated = [t for t in leading if _is_real_multiple(equations, t)]
    rotated = {r // 2 for t in leading if t not in unrotated for r in t.rows}
    enough = [t for t in leading if t not in unrotated or min(t.rows) // 2 not in rotated]
    choices = [enough, leading]
    if not all(map(equations.has_constant_leaders, equations.rows)):
        # The variation of ρ(u) uₜ²/2 holds other terms in uₜ too, and friction may be among those.
        choices += [
            [t for t in equations.terms if _velocities(equations, t) >= n or t in leading] for n in (2, 1)
        ]
    helmholtz = Helmholtz(equations, potentials)
    yield from filter(None, map(helmholtz.divide, dict.fromkeys(map(tuple, choices))))


def _velocities(equations: Equations, t: Term) -> Number:
    """Its degree in the time derivatives."""
    rates = {s for p in t.rows.values() for s, (_, J) in places(p).items() if equations.jet.dimension in J}
    return max(sum(n for g, n in monomial if g in rates) for p in t.rows.values() for monomial, _ in p)


def _is_plain(equations: Equations, r: int, potentials: dict[int, int]) -> bool:
    """Whether a row that advances a field with a potential advances no other, with constant coefficients."""
    advanced = {place_of(s)[0] for s in equations.leaders(equations.leading(r))}
    own = advanced & potentials.keys()
    return not own or (own == advanced and equations.has_constant_leaders(r))


def _is_real_multiple(equations: Equations, t: Term) -> bool:
    """Whether it is a real multiple of dψ for a complex ψ."""
    leaders = equations.leaders(t.rows[min(t.rows)])
    firsts = {f.components[0] for f in equations.vocabulary.fields if len(f.components) == 2}
    return min(t.rows) % 2 == 0 and all(
        place_of(s)[0] in firsts and len(place_of(s)[1]) == 1 for s in leaders
    )


def _forms(division: Division, found: Found, name: str) -> Forms:
    """Return the multisymplectic form and the evolution form that a division of the equations leads to."""
    hidden = Hidden(division)
    L, forces = _action_and_forces(hidden)
    structure = _structure(hidden, L, forces, found, name)
    if not needs_own_form(division, structure):
        return Forms(structure, structure)
    return Forms(structure, derive_evolution(division, _in_own_fields(L, hidden), forces, structure))


def _in_own_fields(L: Poly, hidden: Hidden) -> Poly:
    """Return the terms of a Lagrangian that hold no hidden field, once u stands for the slope of φ."""
    size = hidden.division.equations.jet.size
    return with_slopes(L, hidden).where(lambda monomial: all(a < size for a in fields_in(term(monomial))))


def _action_and_forces(hidden: Hidden) -> tuple[Poly, Column]:
    """Return the Lagrangian and the forces. A group whose Lagrangian is not found joins the forces."""
    division = hidden.division
    L, forces = ZERO, list(division.forces)
    whole = _lagrangian(added(division.groups), hidden)
    for group in division.groups if whole is None else ():
        part = _lagrangian(group, hidden)
        L, forces = (L, [*forces, group]) if part is None else (L + part, forces)
    return L + (whole or ZERO), added(forces)


def _structure(hidden: Hidden, L: Poly, column: Column, found: Found, name: str) -> Structure:
    """Return the multisymplectic form of a Lagrangian and a column of forces."""
    division = hidden.division
    equations = division.equations
    user = hidden.vocabulary
    writer = Writer(equations, user)
    action, applied, shown = writer.action(L) + _tying(hidden) * dt, {}, []
    for field in user.fields:
        rows = [column.get(a, ZERO) * poly(sp.Rational(1, len(field.components))) for a in field.components]
        if any(rows):
            a = field.components[0]
            key = user.component(hidden.potentials[a][0]) if a in hidden.potentials else field.user
            applied[key] = writer.expression(*rows)
            shown.append((hidden.owner(a), applied[key]))

    found = replace(found, forces=tuple(shown), recovered=recovered(action, applied, hidden, writer))
    parameters = {parameter.user: parameter.default for parameter in user.parameters}
    structure = derive(
        action, [f.user for f in user.fields], parameters, name, applied, bool(hidden.potentials)
    )
    own = len(equations.vocabulary.fields)
    fields = (
        replace(field, lifted=True, hidden=True) if own <= k < len(user.fields) else field
        for k, field in enumerate(structure.fields)
    )
    return replace(
        structure,
        fields=tuple(fields),
        potentials=tuple((phi, a, division.potentials[a]) for a, (phi, _) in hidden.potentials.items()),
        velocities=tuple(item for item in structure.velocities if item[0] < equations.jet.size),
        origin=replace(structure.origin, found=found),
    )


def _tying(hidden: Hidden) -> sp.Expr:
    """The terms w(φₓ − u) for the potentials, and λ(v − formula) for the fields that were eliminated."""
    directions, formulas = hidden.division.potentials, hidden.division.equations.formulas
    ties = [symbol(w) * (symbol(phi, directions[a]) - symbol(a)) for a, (phi, w) in hidden.potentials.items()]
    ties += [symbol(hidden.multipliers[a]) * (symbol(a) - value.expr()) for a, value in formulas]
    return hidden.vocabulary.write(sp.Add(*ties))


def _lagrangian(rows: Column, hidden: Hidden) -> Poly | None:
    """The row of a potential is −du + Dᵢ(δH/δu) + s(x), whose action is u dφ/2 − H + φ s."""
    equations, jet = hidden.division.equations, hidden.division.equations.jet
    rows, L, directions = dict(rows), ZERO, hidden.division.potentials
    for a, (phi, _) in hidden.potentials.items():
        row = rows.pop(a, ZERO)
        leading = row.where(lambda monomial: equations.leaders(term(monomial)))
        values = {s: generator(lower(s, jet.dimension)) for s in equations.leaders(leading)}
        flux, source = antiderivative(row - leading, jet, directions[a])
        if fields_in(source):
            return None
        L += variable(phi) * source + leading.subs(values) * variable(phi, jet.dimension) * poly(-sp.S.Half)
        rows |= {a: -flux} if flux else {}
    if (rest := lagrangian(rows, jet, set(filter(equations.is_complex, equations.fields)))) is None:
        return None
    L = with_slopes(without_rate_slopes(L + rest, equations), hidden, in_time=False)
    # Behind an operator it is Au that evolves, and the row of u is a constraint, which no noise may enter.
    leading = total(map(equations.leading, equations.rows))
    behind = fields_in(*(g for g in leading.generators() if g not in jet.slopes(jet.dimension)))
    slopes = {a: variable(phi, directions[a]) for a, (phi, _) in hidden.potentials.items() if a in behind}
    noisy = L.where(lambda monomial: term(monomial).expr().has(*equations.rates.values()))
    return L - noisy + substitute(noisy, jet, slopes)
