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
        self._cell = cell
        potentials = potentials_of(cell.structure)
        self.moving = [a for a, _ in potentials.moving_components]
        self.next_jumps: list[sp.Expr] = [entry("state", e) for e in range(len(self.moving))]
        self.tied: list[int] = []
        self.residual: dict[int, sp.Expr] = {}
        for potential in potentials.moving_jumps:
            self._add(potential, pinned={row for row, _ in pins})
        jumps = [entry("jump", i) for i in range(cell.edge)]
        self.jacobian: dict[int, Row] = {
            row: {i: derivative(value, jump) for i, jump in enumerate(jumps) if value.has(jump)}
            for row, value in self.residual.items()
        }

    def _add(self, potential: MovingJump, pinned: set[int]) -> None:
        """Put the equations of a potential's jumps in the rows of periodicity that no gauge has taken."""
        step = self._cell.step
        nodal = self._cell.nodal.components
        spare = [b for b, a in enumerate(nodal) if a in potential.components and b not in pinned]
        if len(spare) != len(potential.rows) or not set(potential.components) <= set(nodal):
            return
        self.tied += potential.components
        for j, (b, a) in product(range(step.stages.count), zip(spare, potential.rows, strict=True)):
            self.residual[j * len(nodal) + b] = step.residual(j, *self._over_step(potential, a))
        for a in set(self.moving) & set(potential.components):
            self.next_jumps[self.moving.index(a)] = step.end(*self._over_step(potential, a))

    def _over_step(self, potential: MovingJump, a: int) -> tuple[list[sp.Expr], sp.Expr, Terms]:
        """Return the changes, the start and the forces in the jump of the equation of component a."""
        cell = self._cell
        structure = cell.structure
        nodal = cell.nodal.components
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
        """Return, by place in the state, the slope that a constraint like φₓ = u gives each potential."""
        structure = self._cell.structure
        jet = structure.jet
        varying = varying_symbols(structure)
        found = {}
        for (e, a), constraint in product(enumerate(self.moving), structure.constraints):
            slope = jet.symbol(a, 0)
            linear, rest = split_linear(constraint, {slope, *(jet.z[b] for b in structure.evolving)}, varying)
            if slope in linear and rest == 0:
                found[e] = -constraint.xreplace({slope: 0}) / linear[slope]
        return found
