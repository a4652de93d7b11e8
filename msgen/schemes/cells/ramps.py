"""The conditions that close a periodic row of cells where a potential's jump moves.

The jumps of a potential and of its partner are unknowns at each stage. Like any difference of two solutions,
they obey the equations that hold those fields undifferentiated, and these replace their periodicity.
"""

from itertools import product

import sympy as sp

from msgen.algebra.chain import derivative
from msgen.schemes.analysis.equations import varying_symbols
from msgen.schemes.analysis.linear import split_linear
from msgen.schemes.analysis.potentials import MovingJump, potentials_of
from msgen.schemes.cells.cell import Cell
from msgen.schemes.symbols import Row, entry
from msgen.schemes.time_step import Terms


class Ramps:
    """jump[i] is the unknown i of the last end less that of the first, and state[e] the jump of moving[e].

    tied                the components whose jumps are unknowns
    residual, jacobian  by the condition of periodicity that each replaces
    next_jumps          the state after the step
    """

    def __init__(self, cell: Cell, pins: list[tuple[int, int]]) -> None:
        self._cell, nodal = cell, cell.nodal.components
        self.moving = [a for a, _ in potentials_of(cell.structure).moving_components]
        self.next_jumps: list[sp.Expr] = [entry("state", e) for e in range(len(self.moving))]
        self.tied, self.residual = list[int](), dict[int, sp.Expr]()
        for potential in potentials_of(cell.structure).moving_jumps:
            spare = [b for b, a in enumerate(nodal) if a in potential.components and b not in dict(pins)]
            if len(spare) != len(potential.rows) or not set(potential.components) <= set(nodal):
                continue
            self.tied += potential.components
            for j, (b, a) in product(range(cell.step.stages.count), zip(spare, potential.rows, strict=True)):
                self.residual[j * len(nodal) + b] = cell.step.residual(j, *self._over_step(potential, a))
            for a in set(self.moving) & set(potential.components):
                self.next_jumps[self.moving.index(a)] = cell.step.end(*self._over_step(potential, a))
        jumps = [entry("jump", i) for i in range(cell.edge)]
        self.jacobian: dict[int, Row] = {
            row: {i: derivative(value, jump) for i, jump in enumerate(jumps) if value.has(jump)}
            for row, value in self.residual.items()
        }

    def _over_step(self, potential: MovingJump, a: int) -> tuple[list[sp.Expr], sp.Expr, Terms]:
        cell, structure, nodal = self._cell, self._cell.structure, self._cell.nodal.components
        jumps = [
            {b: entry("jump", j * len(nodal) + nodal.index(b)) for b in potential.components}
            for j in range(cell.step.stages.count)
        ]

        def force(gradient: dict[sp.Symbol, sp.Expr], j: int) -> sp.Expr:
            total = sp.Add(*(gradient.get(structure.jet.z[b], 0) * jump for b, jump in jumps[j].items()))
            return total.xreplace(cell.step.rates[j])

        terms = [
            (term.weights, [force(gradient, j) for j in range(len(jumps))])
            for term, gradient in zip(cell.terms, cell.gradients, strict=True)
            if term.row == a
        ]
        if a not in structure.evolving:
            return [], sp.S.Zero, terms
        start = entry("state", self.moving.index(a)) if a in self.moving else sp.S.Zero
        mu = cell.mu[structure.evolving.index(a), :]
        values = [sum(mu[b] * jump for b, jump in at_stage.items()) for at_stage in jumps]
        return [cell.step.change(j, value, start) for j, value in enumerate(values)], start, terms

    def slopes(self) -> dict[int, sp.Expr]:
        """By place in the state, the slope that a linear constraint gives a potential, as φₓ = u does."""
        structure, found = self._cell.structure, {}
        jet, varying = structure.jet, varying_symbols(structure)
        for (e, a), constraint in product(enumerate(self.moving), structure.constraints):
            slope = jet.symbol(a, 0)
            linear, rest = split_linear(constraint, {slope, *(jet.z[b] for b in structure.evolving)}, varying)
            if slope in linear and rest == 0:
                found[e] = -constraint.xreplace({slope: 0}) / linear[slope]
        return found
