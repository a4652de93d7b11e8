"""A user's own equations as relations on the jet space, one for each part of each equation."""

from collections.abc import Iterable, Sequence

import sympy as sp

from msgen.algebra.calculus import places
from msgen.algebra.expressions import collect
from msgen.algebra.polynomial import Poly, poly
from msgen.algebra.relations import express
from msgen.errors import InputError
from msgen.laws.translator import Translator
from msgen.symbolic.action import by_differential, velocities_in
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.notation import Increment, dt
from msgen.symbolic.views import directions_of


def read_equations(user: Translator, equations: Iterable[sp.Expr]) -> tuple[list[Poly], list[list[Poly]]]:
    """Return the relations and, for each part, the terms that the multipliers which they leave
    out add to the rows.

    An auxiliary or lifted field that the equations leave out is defined by its own row of the model.
    """
    sides = [_read(user, side) for side in equations]
    structure = user.structure
    system = user.system
    hidden = {a for field in structure.fields if field.hidden for a in field.components}
    mentioned = {a for a, _ in user.jet.variables(sp.Tuple(*sides)).values()}
    lifted = {a for field in structure.fields if field.lifted for a in field.components}
    if not mentioned & lifted:
        sides = [user.with_velocities(side) for side in sides]
    relations = [r for side in sides for real in real_parts(side) for r in _by_part(user, real) if r]

    omitted = sorted((lifted | set(structure.auxiliary)) - mentioned)
    constraints = dict(zip(structure.auxiliary, structure.constraints, strict=True))
    rows = {a for a in omitted if a in lifted - hidden and any(system.M[a])}
    # A hidden field's own row is the user's equation. The row that holds its differential defines it.
    rows |= {b for a in hidden & {*omitted} for b, entry in enumerate(system.M[a]) if entry}
    for a in sorted(set(system.multipliers) - mentioned - lifted):
        # One row that holds a multiplier bare defines it. Any others are for the given equations to imply.
        holding = [b for b, F in enumerate(system.F[0]) if b not in rows and (a, ()) in places(F).values()]
        rows.update(holding[:1])
    relations += [poly(constraints[a]) for a in omitted if a in constraints and a not in rows]
    # A hidden multiplier is given by the row of the user's auxiliary field that it ties down.
    bare = [structure.jet.z[a] for a in hidden & {*omitted} & constraints.keys()]
    relations += [poly(c) for a, c in constraints.items() if a in mentioned and c.has(*bare)]
    eliminated = not mentioned & set(system.multipliers)
    rough = [system.rough_terms(part if eliminated else 0) for part in system.parts]
    relations += [system.rows(part)[a] + rough[part][a] for part in system.parts for a in sorted(rows)]
    return relations, rough


def are_as_found(user: Translator, equations: Sequence[sp.Expr]) -> bool:
    """Tell whether they are, up to constant mixing, the very equations from which the action was found."""
    found = user.structure.origin.found
    if found is None or found.ito:
        return False

    def columns(sides: Iterable[sp.Expr]) -> list[dict[sp.Expr, Poly]]:
        parts = (part for side in sides for part in real_parts(_read(user, side)))
        return [{n: poly(c) for n, c in collect(part, part.atoms(Increment)).items()} for part in parts]

    ours = columns(found.equations)
    theirs = columns(equations)
    pairs = ((row, others) for rows, others in ((ours, theirs), (theirs, ours)) for row in rows)
    return all(express(user.system.calculus, row, others) is not None for row, others in pairs)


def _read(user: Translator, side: sp.Expr) -> sp.Expr:
    ours = user.vocabulary.read(side)
    # With no differential it is a constraint, or a noiseless equation such as uₜ = uₓₓ.
    return ours if ours.has(Increment) else ours * dt


def _by_part(user: Translator, side: sp.Expr) -> list[Poly]:
    """f dt with f = c·zₜ + g is c·dz + g dt, so that each dW part holds c·η too."""
    system = user.system
    slopes = [s for s in side.atoms(Increment) if s.noise in user.differentials]
    views = list(dict.fromkeys([*user.differentials, *slopes]))
    coefficients = by_differential(side, tuple(views), user.vocabulary)
    terms = collect(coefficients[0], velocities_in(coefficients[0], user.jet))
    drift = terms.pop(sp.S.One, sp.S.Zero)
    for monomial, coefficient in terms.items():
        if not monomial.is_Symbol:
            raise InputError(
                f"The term {user.vocabulary.write(coefficient * monomial)} is not linear in the "
                "differentials of the fields. Write it in first-order form, with model.fields."
            )
    increments = sp.Add(*(coefficient * monomial for monomial, coefficient in terms.items()))
    relations = [user.with_increments(increments, p) for p in system.parts]
    relations[0] += poly(drift)
    for view, coefficient in zip(views[1:], coefficients[1:], strict=True):
        profile = system.profiles[views.index(view.noise)]
        slope = system.calculus.D(profile, *directions_of(view, user.vocabulary))
        relations[views.index(view.first_view)] += slope * poly(coefficient)
    return relations
