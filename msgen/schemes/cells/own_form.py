"""The user's own equations brought to first order in space, for problems that the action's form cannot take.

The action of uₜ + uₓ = 0 differentiates a potential of u and not u itself, so no value of u can be set at an
end. The evolution form has no potentials. With its derivatives carried out, and an abbreviation for each
slope that is differentiated again, it reads

    M dz = Σ_parts force(z, zₓ) d(part),

which a row of cells can collocate. It comes from no action, so the cells keep no 2-form law.
"""

from dataclasses import replace
from functools import lru_cache

import sympy as sp

from msgen.algebra.calculus import substitute, total_derivative
from msgen.algebra.jet import Jet, symbol
from msgen.symbolic.constraints import find_constraints
from msgen.symbolic.forces import FirstOrder
from msgen.symbolic.inverse.evolution import with_equations
from msgen.symbolic.structure import Part, Structure
from msgen.symbolic.translate import vocabulary_of


@lru_cache(maxsize=32)
def first_order_form(evolution: Structure) -> Structure | None:
    """Return an evolution form without fluxes, whose forces hold only fields and their first slopes.

    None says that there is no such form: a noise with modes stands under a derivative, or a term is nonlocal.
    """
    if evolution.nonlocal_ or any(n.modes is not None and n.part.fluxes for n in evolution.noises):
        return None
    # The abbreviations that do not evolve come last. They are written out, and chosen anew.
    written_out = {
        field.components[0]: field.abbreviates
        for field in evolution.fields
        if field.abbreviates is not None and field.components[0] in evolution.auxiliary
    }
    kept = tuple(field for field in evolution.fields if field.components[0] not in written_out)
    vocabulary = replace(vocabulary_of(evolution), fields=kept)
    size = vocabulary.jet.size
    first_order = FirstOrder({}, evolution.M[:size, :size])

    def lowered(column: sp.Matrix) -> list[sp.Expr]:
        return [first_order(substitute(entry, evolution.jet, written_out)) for entry in column[:size]]

    sides = [lowered(_carried_out(part, evolution.jet)) for part in evolution.parts]
    applied = [lowered(part.applied) for part in evolution.parts]
    for definition, value in zip(first_order.definitions, first_order.values, strict=True):
        sides[0].append(symbol(vocabulary.jet.size) - value)
        vocabulary = vocabulary.with_abbreviation(definition)

    jet = vocabulary.jet
    M = sp.ImmutableMatrix(sp.diag(evolution.M[:size, :size], sp.zeros(jet.size - size)))
    parts = [_part(*columns, jet) for columns in zip(sides, applied, strict=True)]
    return with_equations(evolution, vocabulary, M, parts, find_constraints(M, parts, jet))


def _carried_out(part: Part, jet: Jet) -> sp.Matrix:
    """Return force + Σ_J D_J flux_J. Gauss's quadrature is exact for u uₓ, so that still conserves ∫u."""
    side = sp.Matrix(part.force)
    for J, column in part.fluxes:
        side += sp.Matrix([total_derivative(flux, jet, *J) for flux in column])
    return side


def _part(side: list[sp.Expr], applied: list[sp.Expr], jet: Jet) -> Part:
    """Return the part with this right side. The rows that it does not reach are zero."""

    def column(entries: list[sp.Expr]) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix([*entries, *[0] * (jet.size - len(entries))])

    K = sp.ImmutableMatrix.zeros(jet.size)
    return Part(L=(column([]),), H=sp.S.Zero, K=(K,), force=column(side), applied=column(applied))
