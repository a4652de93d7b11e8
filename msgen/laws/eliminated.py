"""The equations solved for the differentials, without the auxiliary fields that have a formula.

In Itô's calculus, dz = a dt + Σ bₖ ∘ dWₖ reads dz = (a + ½ Σ bₖ′[bₖ]) dt + Σ bₖ dWₖ, where bₖ′[bₖ] is the
derivative of bₖ along itself.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import sympy as sp

from msgen.algebra.budget import within
from msgen.algebra.calculus import fields_in, variable
from msgen.algebra.polynomial import ZERO, Poly, poly
from msgen.algebra.zero import without_deltas
from msgen.laws.display.printing import over_modes
from msgen.laws.system import JUMP_WEIGHT, System
from msgen.laws.translator import Translator
from msgen.symbolic.notation import d, dt
from msgen.symbolic.structure import Structure

_WORK = 5_000_000


@dataclass(frozen=True)
class Eliminated:
    """The equations as a report shows them, in the user's symbols."""

    stratonovich: list[sp.Eq]
    ito: list[sp.Eq] | None  # None if the correction needs the differential of a field that has no formula
    formulas: list[sp.Eq]  # of the auxiliary fields that were eliminated
    constraints: list[sp.Eq]  # that are left
    undetermined: list[sp.Expr]  # the fields whose differentials have no local formula


def eliminated(form: Structure) -> Eliminated | None:
    """Solve an evolution form for its differentials. None if it is inconsistent, or grows too large."""
    if form.inconsistencies:
        return None
    return within(_WORK, lambda: _solve(Translator(System(form))))


def _solve(user: Translator) -> Eliminated:
    system = user.system
    increments = {a: _increments(system, a) for a in system.structure.evolving}
    undetermined = [a for a, row in increments.items() if any(map(system.calculus.increments_in, row))]
    increments = {a: row for a, row in increments.items() if a not in undetermined}

    stratonovich = []
    ito = []
    for components in _groups(system.structure, set(increments)):
        field = user.write(_joined([variable(a) for a in components]))
        by_part = [_joined([increments[a][part] for a in components]) for part in system.parts]
        right = user.by_parts(dict(enumerate(by_part)))
        if right != field.diff(system.structure.time) * dt:  # du = uₜ dt says nothing
            stratonovich.append(sp.Eq(d(field), right, evaluate=False))
            ito.append(_in_ito_form(user, field, by_part))
    return Eliminated(
        stratonovich,
        None if None in ito else ito,
        _formulas(user),
        _constraints(user),
        [system.structure.z[a] for a in undetermined],
    )


def _increments(system: System, a: int) -> list[Poly]:
    """Return the coefficient of each differential in that of component a, without the δ of any jump."""
    unknowns = (variable(system.calculus.increment(part, a)) for part in system.parts)
    return [system.eliminate(unknown).subs({JUMP_WEIGHT: ZERO}) for unknown in unknowns]


def _groups(structure: Structure, solved: set[int]) -> Iterator[tuple[int, ...]]:
    """Yield the solved components, with the two parts of a complex field together."""
    for field in structure.fields:
        if solved.issuperset(field.components):
            yield field.components
        else:
            yield from ((a,) for a in field.components if a in solved)


def _joined(parts: Sequence[Poly]) -> Poly:
    """Return p for one real part, and p + iq for two."""
    return parts[0] + parts[1] * poly(sp.I) if len(parts) == 2 else parts[0]


def _in_ito_form(user: Translator, field: sp.Expr, by_part: Sequence[Poly]) -> sp.Eq | None:
    """Return the equation of a field in Itô's calculus, or None if the correction has no local formula."""
    system = user.system
    drift = by_part[0]
    sums_over_modes = sp.S.Zero
    noises = {part: by_part[part] for part in system.parts[1:]}
    for part, kick in noises.items():
        correction = system.eliminate(system.calculus.d(kick, part))
        if system.calculus.increments_in(correction) or correction - without_deltas(correction):
            return None
        if not system.is_generic(part):
            drift += correction * Fraction(1, 2)
        elif correction:
            sums_over_modes += over_modes(user.write(correction)) / 2
    right = (user.write(drift) + sums_over_modes) * dt + user.by_parts(noises)
    return sp.Eq(d(field), right, evaluate=False)


def _formulas(user: Translator) -> list[sp.Eq]:
    """Return the formula of each auxiliary field that has one, unless the field is an abbreviation."""
    structure = user.structure
    abbreviations = {field.components[0] for field in structure.fields if field.abbreviates is not None}
    formulas = []
    for a in structure.auxiliary:
        value = user.system.simplify(variable(a))
        if a not in abbreviations and a not in fields_in(value):
            formulas.append(sp.Eq(structure.z[a], user.write(value), evaluate=False))
    return formulas


def _constraints(user: Translator) -> list[sp.Eq]:
    """Return the constraints that are left, without the parameters by which solving divided them."""
    numerators = (sp.numer(sp.together(constraint.expr())) for constraint in user.system.without_formulas)
    sides = (user.write(poly(numerator)) for numerator in numerators)
    return [sp.Eq(side, 0, evaluate=False) for side in sides if side != 0]
