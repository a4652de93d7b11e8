"""The search for an action that gives as much of some equations as possible.

The equations are rewritten in several ways, and each way is tried with and without potentials. Helmholtz's
condition divides it into variational terms and forces. The division with the fewest forces is built.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import sympy as sp

from msgen.algebra.calculus import fields_in, places
from msgen.algebra.jet import place_of
from msgen.algebra.polynomial import Number, term
from msgen.errors import InputError
from msgen.symbolic.arguments import declare, differences, whole_fields
from msgen.symbolic.inverse.building import build_forms
from msgen.symbolic.inverse.equations import Equations, Term, read_equations
from msgen.symbolic.inverse.helmholtz import Division, Helmholtz
from msgen.symbolic.inverse.ito import stratonovich
from msgen.symbolic.inverse.rewriting import rewritings, with_partners
from msgen.symbolic.limits import check_size
from msgen.symbolic.structure import Forms, Found

_MOST_TO_MIX = 3  # with more fields than these, all have potentials or none

Potentials = dict[int, int]  # each field that is the slope of a potential, and in which direction


def from_equations(
    equations: Any,
    fields: Any,
    parameters: Any,
    ito: bool,
    name: str,
    weighted: bool = True,
    writes_sums_out: bool = False,
) -> Forms:
    """Return the forms with the fewest forces. Unless `weighted`, their M may not depend on x."""
    if not isinstance(ito, bool):
        raise InputError(f"`ito` must be True or False, but got {ito!r}.")
    sides = differences(equations)
    for side in sides:
        check_size(side)
    vocabulary = declare(sp.Tuple(*sides), whole_fields(fields), parameters)
    given = replace(read_equations(sides, vocabulary), writes_sums_out=writes_sums_out)
    converted = stratonovich(given) if ito else given
    typed = Found(tuple(sides), ito, forces=(), recovered=(), writes_sums_out=writes_sums_out)
    typed = replace(typed, white=converted.white, periodic=tuple(sorted(converted.periodic)))

    first_failure = None
    for division in _best_first(_divisions(converted)):
        try:
            forms = build_forms(division, typed, name)
        except InputError as error:  # what the lift cannot take in the action, it may take as a force
            first_failure = first_failure or error
            continue
        if weighted or not forms.multisymplectic.M.has(*given.jet.x):
            return forms
    names = ", ".join(name for a, name in enumerate(vocabulary.names) if given.orders[a])
    raise first_failure or InputError(
        f"The equations do not determine the differentials of {names}. Give one equation for each, written "
        "as Eq(d(u), F*dt + G*dW)."
    )


def _best_first(divisions: Iterator[Division]) -> Iterator[Division]:
    """Yield the divisions by their number of forces. One with none comes before the others are sought."""
    with_forces = []
    for division in divisions:
        if division.forces:
            with_forces.append(division)
        else:
            yield division
    yield from sorted(with_forces, key=lambda division: len(division.forces))


def _divisions(given: Equations) -> Iterator[Division]:
    """Yield a division for each rewriting and each choice of potentials, with partners if it needs them."""
    for equations in rewritings(given):
        for potentials in _choices_of_potentials(equations):
            divisions = list(_divided(equations, potentials))
            yield from divisions or _divided_with_partners(equations, potentials)


def _divided_with_partners(equations: Equations, potentials: Potentials) -> list[Division]:
    """Return the divisions in which one equation has a partner, and then that in which all have one."""
    evolving = [r for r in equations.rows if equations.leading(r)]
    choices = [[r] for r in reversed(evolving)] if len(evolving) > 1 else []
    if not potentials:
        choices.append(evolving)
    divisions: list[Division] = []
    for rows in choices:
        wider = with_partners(equations, rows)
        if wider is not None:
            divisions += _divided(wider, potentials)
    return divisions


def _choices_of_potentials(equations: Equations) -> Iterator[Potentials]:
    """Yield no potentials first, and then ever fewer real first-order fields with one, in each direction."""
    yield {}
    if _is_divided_throughout(equations):
        return
    real = [a for a, order in equations.orders.items() if order == 1 and not equations.is_complex(a)]
    real = [a for a in real if a not in equations.vocabulary.uniform]
    sizes = range(len(real), 0, -1) if len(real) <= _MOST_TO_MIX else [len(real)]
    for size, direction in itertools.product(sizes, range(equations.jet.dimension)):
        for chosen in itertools.combinations(real, size):
            yield dict.fromkeys(chosen, direction)


def _is_divided_throughout(equations: Equations) -> bool:
    """Tell whether each term but the leaders is divided by a sum in all of three or more fields.

    Gilbert's m × dm leaves 1 + α²|m|² there once it is solved for dm. Potentials are then slow and in vain.
    """
    everything = set(equations.fields)
    for row in equations.whole.values():
        for monomial, _ in row.where(lambda monomial: not equations.leaders(term(monomial))):
            if not any(g.is_Add and n < 0 and fields_in(g) == everything for g, n in monomial):
                return False
    return len(everything) >= 3


def _divided(equations: Equations, potentials: Potentials) -> Iterator[Division]:
    """Yield the division for each choice of terms that the action must give, if there is one."""
    if potentials and not all(_suits_potentials(equations, r, potentials) for r in equations.rows):
        return
    helmholtz = Helmholtz(equations, potentials)
    for required in dict.fromkeys(map(tuple, _choices_of_required_terms(equations))):
        division = helmholtz.divide(required)
        if division is not None:
            yield division


def _choices_of_required_terms(equations: Equations) -> list[list[Term]]:
    """Return the sets of terms of which the action must give at least one.

    The highest time derivatives must be in the action. Of (i − γ) dψ, it is enough that i dψ is.
    """
    leading = [t for t in equations.terms if equations.leaders(*t.rows.values())]
    real_multiples = [t for t in leading if _is_real_multiple(equations, t)]
    with_other_terms = {r // 2 for t in leading if t not in real_multiples for r in t.rows}  # equations
    enough = [t for t in leading if t not in real_multiples or min(t.rows) // 2 not in with_other_terms]
    choices = [enough, leading]
    if not all(map(equations.has_constant_leaders, equations.rows)):
        # The variation of ρ(u) uₜ²/2 holds other terms in uₜ too, and friction may be among those.
        for degree in (2, 1):
            choices.append(
                [t for t in equations.terms if _degree_in_rates(equations, t) >= degree or t in leading]
            )
    return choices


def _degree_in_rates(equations: Equations, t: Term) -> Number:
    """Return the degree of a term in the time derivatives."""
    rates = {s for p in t.rows.values() for s, (_, J) in places(p).items() if equations.jet.dimension in J}
    return max(sum(n for g, n in monomial if g in rates) for p in t.rows.values() for monomial, _ in p)


def _suits_potentials(equations: Equations, r: int, potentials: Potentials) -> bool:
    """Tell whether a row that advances a field with a potential advances only such fields, and plainly."""
    advanced = {place_of(s)[0] for s in equations.leaders(equations.leading(r))}
    with_potential = advanced & potentials.keys()
    if not with_potential:
        return True
    return with_potential == advanced and equations.has_constant_leaders(r)


def _is_real_multiple(equations: Equations, t: Term) -> bool:
    """Tell whether a term is a real multiple of dψ, for a complex ψ."""
    first_row = min(t.rows)
    if first_row % 2 == 1:
        return False
    real_parts = {field.components[0] for field in equations.vocabulary.fields if len(field.components) == 2}
    leaders = map(place_of, equations.leaders(t.rows[first_row]))
    return all(a in real_parts and len(J) == 1 for a, J in leaders)
