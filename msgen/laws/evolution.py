"""The equations solved for the differentials, without the auxiliary fields that have a formula."""

from collections.abc import Sequence
from dataclasses import dataclass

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
class Evolution:
    stratonovich: list[sp.Eq]
    ito: list[sp.Eq] | None  # None if the correction needs the differential of a field that has no formula
    formulas: list[sp.Eq]  # of the auxiliary fields that were eliminated
    constraints: list[sp.Eq]  # that are left
    undetermined: list[sp.Expr]  # the fields whose differentials have no local formula


def evolution(structure: Structure) -> Evolution | None:
    """None if the equations are inconsistent, or grow too large."""
    return None if structure.inconsistencies else within(_WORK, lambda: _solve(Translator(System(structure))))


def _solve(user: Translator) -> Evolution:
    """dz = a dt + Σ bₖ ∘ dWₖ is dz = (a + ½ Σ bₖ′[bₖ]) dt + Σ bₖ dWₖ, with bₖ′ the Fréchet derivative."""
    system, structure, calculus = user.system, user.structure, user.system.calculus
    smooth = {JUMP_WEIGHT: ZERO}
    rates = {
        a: [system.eliminate(variable(calculus.increment(p, a))).subs(smooth) for p in system.parts]
        for a in structure.evolving
    }
    loose = [a for a, row in rates.items() if any(map(calculus.increments_in, row))]
    rates = {a: row for a, row in rates.items() if a not in loose}
    corrections = {
        a: [system.eliminate(calculus.d(row[p], p)) for p in system.parts[1:]] for a, row in rates.items()
    }
    every = [c for row in corrections.values() for c in row]
    closed = not any(calculus.increments_in(c) or len(without_deltas(c)) < len(c) for c in every)

    stratonovich, ito = [], []
    for components in (field.components for field in structure.fields):
        whole = len(components) == 2 and all(a in rates for a in components)
        for group in [components] if whole else [(a,) for a in components if a in rates]:
            left = user.write(_joined([variable(a) for a in group]))
            parts = dict(enumerate(map(_joined, zip(*(rates[a] for a in group), strict=True))))
            if (right := user.by_parts(parts)) == left.diff(structure.time) * dt:
                continue  # du = uₜ dt says nothing
            stratonovich.append(sp.Eq(d(left), right, evaluate=False))
            drift, sums = parts.pop(0), sp.S.Zero
            for p, c in enumerate(map(_joined, zip(*(corrections[a] for a in group), strict=True)), 1):
                if not system.is_generic(p):
                    drift += c * poly(sp.S.Half)
                elif c:
                    sums += over_modes(user.write(c)) / 2
            ito.append(sp.Eq(d(left), (user.write(drift) + sums) * dt + user.by_parts(parts), evaluate=False))

    abbreviations = {field.components[0] for field in structure.fields if field.abbreviates is not None}
    values = {a: system.simplify(variable(a)) for a in structure.auxiliary if a not in abbreviations}
    known = {structure.z[a]: user.write(v) for a, v in values.items() if a not in fields_in(v)}
    formulas = [sp.Eq(z, value, evaluate=False) for z, value in known.items()]
    left_over = (user.write(_cleared(c)) for c in system.without_formulas)
    constraints = [sp.Eq(c, 0, evaluate=False) for c in left_over if c != 0]
    undetermined = [structure.z[a] for a in loose]
    return Evolution(stratonovich, ito if closed else None, formulas, constraints, undetermined)


def _joined(parts: Sequence[Poly]) -> Poly:
    return parts[0] + parts[1] * poly(sp.I) if len(parts) == 2 else parts[0]


def _cleared(constraint: Poly) -> Poly:
    """Without the parameters by which it was divided when it was solved."""
    return poly(sp.numer(sp.together(constraint.expr())))
