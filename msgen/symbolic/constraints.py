"""The rows of the equations that hold no dz: one for each null vector of M."""

from dataclasses import dataclass

import sympy as sp

from msgen.algebra.calculus import is_zero, partial
from msgen.algebra.jet import Jet
from msgen.algebra.linear import null_space
from msgen.symbolic.action import Action
from msgen.symbolic.notation import dt
from msgen.symbolic.structure import Part
from msgen.symbolic.vocabulary import Vocabulary


@dataclass(frozen=True)
class Constraint:
    component: int
    null_vector: sp.ImmutableMatrix
    rows: tuple[sp.Expr, ...]  # n·(Kⁱ z_{,i} − force) in each part

    @property
    def part(self) -> int:
        return next((part for part, row in enumerate(self.rows) if row != 0), 0)

    @property
    def expression(self) -> sp.Expr:
        return self.rows[self.part]


def find_constraints(M: sp.Matrix, parts: list[Part], jet: Jet) -> list[Constraint]:
    sides = [space_terms(part, jet) for part in parts]
    return [
        Constraint(free, vector, tuple(sp.S.Zero if is_zero(row) else row for row in map(vector.dot, sides)))
        for free, vector in null_space(M).items()
    ]


def space_terms(part: Part, jet: Jet) -> sp.Matrix:
    """Kⁱ z_{,i} − force."""
    return sum((K * sp.Matrix(jet.slopes(i)) for i, K in enumerate(part.K)), -part.force)


def inconsistencies(
    constraints: list[Constraint], parts: list[Part], action: Action, vocabulary: Vocabulary
) -> list[str]:
    """A message for each row that cannot hold in all its parts at once."""
    jet, write, differentials = vocabulary.jet, vocabulary.write, (dt, *action.noises)
    imposed = _Relations([c.expression for c in constraints], [c.component for c in constraints], jet)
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
            if index != c.part and not imposed.imply(row):
                messages.append(
                    f"The row of {name} is inconsistent: {first}, but its {noise} part says {write(row)} = "
                    f"0. A row without d() must hold in each part, so {name} must enter the {noise} terms as "
                    f"it enters the {differentials[c.part]} terms, or not at all."
                )
            elif any(
                action.varies(index, x) and not imposed.imply(c.null_vector.dot(L))
                for x, L in zip(jet.x, part.L, strict=True)
            ):
                messages.append(
                    f"The row of {name} is inconsistent: its {noise} part holds the slopes of the modes, so "
                    f"it differs from mode to mode. Write the {noise} terms without derivatives of {name}."
                )
    return messages


class _Relations:
    """Constraints, each solved for a symbol that it holds linearly, where there is one."""

    def __init__(self, relations: list[sp.Expr], auxiliary: list[int], jet: Jet) -> None:
        self.relations, self.auxiliary, self.jet = relations, auxiliary, jet

    def imply(self, row: sp.Expr) -> bool:
        if row == 0 or any(self._divides(relation, row) for relation in self.relations):
            return True
        pending, unsolved = list(self.relations), list[sp.Expr]()
        while pending:
            relation = pending.pop(0)
            if solution := self._solve(relation):
                row = row.xreplace(solution)
                pending, unsolved = ([r.xreplace(solution) for r in group] for group in (pending, unsolved))
            else:
                unsolved.append(relation)
        return is_zero(row) or any(self._divides(relation, row) for relation in unsolved)

    def _divides(self, relation: sp.Expr, row: sp.Expr) -> bool:
        symbols = self.jet.variables(relation).keys()
        if not symbols or not symbols <= row.free_symbols or is_zero(relation):
            return False
        return not self.jet.variables(sp.denom(sp.cancel(row / relation)))

    def _solve(self, relation: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
        places = self.jet.variables(relation)
        for symbol in sorted(places, key=lambda s: (places[s][0] not in self.auxiliary, len(places[s][1]))):
            slope = partial(relation, symbol)
            if not self.jet.variables(slope) and not is_zero(slope):
                rest = relation.xreplace({symbol: 0})
                if is_zero(relation - slope * symbol - rest):
                    return {symbol: -rest / slope}
        return {}
