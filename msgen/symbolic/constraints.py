"""The rows of the equations that hold no dz: one for each null vector of M."""

from dataclasses import dataclass
from functools import cache

import sympy as sp

from msgen.algebra.calculus import Calculus, total_derivative
from msgen.algebra.jet import Jet
from msgen.algebra.linear import null_space
from msgen.algebra.polynomial import poly
from msgen.algebra.rules import Rules, complexity
from msgen.algebra.zero import is_zero
from msgen.symbolic.action import Action
from msgen.symbolic.notation import dt
from msgen.symbolic.structure import Part
from msgen.symbolic.vocabulary import Vocabulary


@dataclass(frozen=True)
class Constraint:
    """The equations multiplied by a null vector n of M. `component` is the auxiliary one, where n is 1."""

    component: int
    null_vector: sp.ImmutableMatrix
    rows: tuple[sp.Expr, ...]  # n·(Kⁱ z_{,i} − force) in each part

    @property
    def part(self) -> int:
        """The first part whose row is not zero. The constraint is imposed as that part spells it."""
        return next((part for part, row in enumerate(self.rows) if row != 0), 0)

    @property
    def expression(self) -> sp.Expr:
        return self.rows[self.part]


def find_constraints(M: sp.Matrix, parts: list[Part], jet: Jet) -> list[Constraint]:
    """Return the constraint of each null vector n of M. Since nᵀM = 0, it holds no dz."""
    sides = [space_terms(part, jet) for part in parts]
    constraints = []
    for component, null_vector in null_space(M).items():
        rows = [null_vector.dot(side) for side in sides]
        cleaned = tuple(sp.S.Zero if is_zero(row) else row for row in rows)
        constraints.append(Constraint(component, null_vector, cleaned))
    return constraints


def space_terms(part: Part, jet: Jet) -> sp.Matrix:
    """Return Kⁱ z_{,i} − force − Σ_J D_J flux_J, for a noise as if it were the same at all points."""
    terms = sum((K * sp.Matrix(jet.slopes(i)) for i, K in enumerate(part.K)), -part.force)
    for J, column in part.fluxes:
        terms -= sp.Matrix([total_derivative(flux, jet, *J) for flux in column])
    return terms


def inconsistencies(
    constraints: list[Constraint], parts: list[Part], action: Action, vocabulary: Vocabulary
) -> list[str]:
    """Return a message for each row that cannot hold in all its parts at once."""
    jet = vocabulary.jet
    write = vocabulary.write
    differentials = (dt, *action.noises)

    @cache
    def imposed() -> Rules:
        relations = sorted((poly(c.expression) for c in constraints), key=complexity)
        return Rules(Calculus(jet), relations, [c.component for c in constraints])

    def follows(row: sp.Expr) -> bool:
        return row == 0 or imposed().implies(poly(row))

    messages = []
    for c in constraints:
        name = vocabulary.names[c.component]
        if sum(entry != 0 for entry in c.null_vector) > 1:
            name += f" (the combination {write(c.null_vector.dot(sp.Matrix(jet.z)))} of rows)"
        first = f"its {differentials[c.part]} part says {write(c.expression)} = 0"
        if c.expression != 0 and not jet.variables(c.expression):
            messages.append(f"The row of {name} is inconsistent: {first}, which no field can bring about.")
        for index, (part, row) in enumerate(zip(parts, c.rows, strict=True)):
            noise = differentials[index]
            if index != c.part and not follows(row):
                messages.append(
                    f"The row of {name} is inconsistent: {first}, but its {noise} part says {write(row)} = "
                    f"0. A row without d() must hold in each part, so {name} must enter the {noise} terms as "
                    f"it enters the {differentials[c.part]} terms, or not at all."
                )
            elif any(
                action.varies(index, jet.x[i]) and not follows(c.null_vector.dot(column))
                for J, column in [*(((i,), L) for i, L in enumerate(part.L)), *part.fluxes]
                for i in J
            ):
                messages.append(
                    f"The row of {name} is inconsistent: its {noise} part holds the slopes of the modes, so "
                    f"it differs from mode to mode. Write the {noise} terms without derivatives of {name}."
                )
    return messages
