"""A user's own equations as relations on the jet space, one for each part of each equation."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp

from msgen.algebra.calculus import places
from msgen.algebra.expressions import collect
from msgen.algebra.polynomial import Poly, poly
from msgen.errors import InputError
from msgen.laws.translator import Translator
from msgen.symbolic.action import by_differential, velocities_in
from msgen.symbolic.arguments import as_expression
from msgen.symbolic.complexes import real_parts
from msgen.symbolic.notation import Increment, dt


def read_equations(user: Translator, equations: Iterable[sp.Expr]) -> tuple[list[Poly], list[list[Poly]]]:
    """The relations and, for each part, the terms that the multipliers which they leave out add to the rows.

    An auxiliary or lifted field that the equations leave out is defined by its own row of the model.
    """
    sides = [_read(user, side) for side in equations]
    structure, system = user.structure, user.system
    mentioned = {a for a, _ in user.jet.variables(sp.Tuple(*sides)).values()}
    lifted = {a for field in structure.fields if field.lifted for a in field.components}
    if not mentioned & lifted:
        sides = [user.with_velocities(side) for side in sides]
    relations = [r for side in sides for real in real_parts(side) for r in _by_part(user, real) if r]

    omitted = sorted((lifted | set(structure.auxiliary)) - mentioned)
    constraints = dict(zip(structure.auxiliary, structure.constraints, strict=True))
    rows = {a for a in omitted if a in lifted and any(system.M[a])}
    for a in sorted(set(system.multipliers) - mentioned - lifted):
        # One row that holds a multiplier bare defines it. Any others are for the given equations to imply.
        holding = [b for b, F in enumerate(system.F[0]) if b not in rows and (a, ()) in places(F).values()]
        rows.update(holding[:1])
    relations += [poly(constraints[a]) for a in omitted if a in constraints and a not in rows]
    eliminated = not mentioned & set(system.multipliers)
    rough = [system.rough_terms(part if eliminated else 0) for part in system.parts]
    relations += [system.rows(part)[a] + rough[part][a] for part in system.parts for a in sorted(rows)]
    return relations, rough


def differences(equations: Any) -> list[sp.Expr]:
    """Whatever was given as `equations`, as expressions that equal zero."""
    if isinstance(equations, sp.Eq | sp.Expr) and not isinstance(equations, sp.MatrixBase):
        equations = [equations]
    if isinstance(equations, str | Mapping) or not isinstance(equations, Iterable | sp.MatrixBase):
        raise InputError(
            f"`equations` must be a list of Eq, or of expressions equal to zero, but got {equations!r}."
        )
    result = []
    for equation in equations:
        if isinstance(equation, bool) or equation is sp.true or equation is sp.false:
            if equation is sp.true:  # Eq(f, f), which says nothing
                continue
            raise InputError(
                f"An equation came as {equation}. Write it as Eq(left, right) or left - right, not with ==."
            )
        difference = equation.lhs - equation.rhs if isinstance(equation, sp.Eq) else equation
        entries = difference if isinstance(difference, sp.MatrixBase) else [difference]
        result += [as_expression(entry, "An equation") for entry in entries]
    return result


def _slopes(user: Translator) -> dict[Increment, tuple[int, int]]:
    """A stand-in for each ∂ᵢdW, with its part and direction."""
    system = user.system
    pairs = ((part, i) for part in system.parts[1:] for i in system.calculus.directions)
    return {Increment(f"{user.differentials[part]},{i}"): (part, i) for part, i in pairs}


def _read(user: Translator, side: sp.Expr) -> sp.Expr:
    coords = user.structure.coords
    slopes = {sp.Derivative(user.differentials[p], coords[i]): s for s, (p, i) in _slopes(user).items()}
    ours = user.vocabulary.read(side.xreplace(slopes))
    # With no differential it is a constraint, or a noiseless equation such as uₜ = uₓₓ.
    return ours if ours.has(Increment) else ours * dt


def _by_part(user: Translator, side: sp.Expr) -> list[Poly]:
    """f dt with f = c·zₜ + g is c·dz + g dt, so that each dW part holds c·η too."""
    system, slopes = user.system, _slopes(user)
    coefficients = by_differential(side, (*user.differentials, *slopes), user.vocabulary)
    terms = collect(coefficients[0], velocities_in(coefficients[0], user.jet))
    drift = terms.pop(sp.S.One, sp.S.Zero)
    for monomial, coefficient in terms.items():
        if not monomial.is_Symbol:
            raise InputError(
                f"The term {user.vocabulary.write(coefficient * monomial)} is not linear in the "
                "differentials of the fields. Write it in first-order form, with model.fields."
            )
    increments = sp.Add(*(coefficient * monomial for monomial, coefficient in terms.items()))
    own = [drift, *coefficients[1 : len(system.parts)]]
    relations = [
        user.with_increments(increments, p) + system.profiles[p] * poly(own[p]) for p in system.parts
    ]
    for (part, i), coefficient in zip(slopes.values(), coefficients[len(system.parts) :], strict=True):
        relations[part] += system.calculus.D(system.profiles[part], i) * poly(coefficient)
    return relations
