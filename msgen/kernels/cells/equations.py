"""The equations of a cell, evaluated.

A cell's unknowns are numbered: those at its left end, those inside it, those at its right end. Row n of
work.unknown holds the first two groups of cell n, and so runs on into the third.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from msgen.kernels.arrays import Buffer
from msgen.kernels.cells.ends import Sweep
from msgen.kernels.convergence import corrected, judge
from msgen.kernels.elimination import ONE, Row
from msgen.kernels.lanes import Index, Mask, Real, Whole
from msgen.kernels.method import Method
from msgen.kernels.system import At, StepWork
from msgen.kernels.tracing import Variable, loop, routine


@dataclass(frozen=True, eq=False)
class CellMathematics:
    nodes: list[float]  # of the tableau in space
    edge: int  # the unknowns at one end
    width: int  # the equations, and the unknowns without the right end
    component_of: list[int]
    watched: list[int]  # the unknowns whose convergence implies that of the rest
    gauges: list[tuple[int, int]]  # the condition of periodicity given up, and the unknown pinned instead
    sweep: Sweep | None
    linear_update: bool
    forces: Callable[..., Any]
    end_values: Callable[..., Any]
    stage_values: Callable[..., Any]
    changes: Callable[..., Any]
    cell_equations: Callable[..., Any]
    next_state: Callable[..., Any]


class CellWork(StepWork):
    spacing: Buffer  # Δx
    unknown: Buffer  # [cell, unknown]
    jumps: Buffer
    ends: Buffer  # ends · (the first end, the last end − the jump) = end_data[step]
    end_data: Buffer
    block: Buffer  # this and the next two are the sweeps' scratch
    front: Buffer
    factors: Buffer


class CellEquations(Method):
    mathematics: CellMathematics

    def this_step(self, work: CellWork) -> At:
        return At(**vars(super().this_step(work)), per_dx=1 / work.spacing[0])

    def read_cell(self, work: CellWork, step: At, n: Index) -> tuple[Any, ...]:
        """The arguments that the mathematics of cell n takes."""
        cell, count = self.mathematics, len(self.system.evolving)
        state = [[work.state[n, m * count + e] for e in range(count)] for m in range(len(cell.nodes))]
        stage, slope = cell.stage_values([work.unknown[n, j] for j in range(cell.width + cell.edge)], step)
        pointwise = [
            [cell.forces(z, self.this_point(work, step, n * len(row) + m, j)) for m, z in enumerate(row)]
            for j, row in enumerate(stage)
        ]
        force, hessian = ([[pair[part] for pair in row] for row in pointwise] for part in (0, 1))
        return state, cell.changes(stage, state, step), slope, force, hessian

    def linearise(self, work: CellWork, step: At, n: Index) -> list[Row]:
        """Jacobian · correction + residual = 0, in cell n."""
        residual, jacobian = self.mathematics.cell_equations(*self.read_cell(work, step, n)[1:], step)
        return [row | {ONE: value} for row, value in zip(jacobian, residual, strict=True)]

    def conditions(self, work: CellWork, k: Index) -> list[Row]:
        """The boundary conditions on the corrections, by unknown of the first end and then of the last."""
        edge, cells = self.mathematics.edge, work.state.shape[0]
        jumps = [work.jumps[a] for a in range(len(self.system.components))]
        rows = []
        for i, jump in enumerate(itertools.chain(*self.mathematics.end_values(jumps, self.this_step(work)))):
            row: Row = {j: work.ends[i, j] for j in range(2 * edge)}
            total = sum(factor * work.unknown[cells * (j // edge), j % edge] for j, factor in row.items())
            rows.append(row | {ONE: total - work.end_data[k, i] - row[edge + i] * jump})
        return rows

    @routine
    def finish_step(self, work: CellWork, rank: Index, k: Index) -> None:
        step = self.this_step(work)
        for n in loop(0, work.state.shape[0]):
            state = self.mathematics.next_state(*self.read_cell(work, step, n)[:4], step)
            for i, value in enumerate(itertools.chain(*state)):
                work.state[n, i] = value


class Corrector:
    """Applies Newton's corrections on the busy lanes, and judges them."""

    def __init__(self, cell: CellMathematics, work: CellWork, busy: Mask) -> None:
        self.cell, self.work, self.busy = cell, work, busy
        self.change, self.size = Variable(0.0), Variable(0.0)

    def apply(self, n: Whole, corrections: Row) -> None:
        change = size = 0.0
        for column, correction in corrections.items():
            value = self.work.unknown[n, column]
            self.work.unknown[n, column] = corrected(value, correction, self.busy)
            if column % self.cell.width in self.cell.watched:
                change, size = change + abs(correction), size + abs(value)
        self.change.value += change
        self.size.value += size

    def judge(self, patience: float, trust: Real = 1.0) -> None:
        """`trust` is NaN on the lanes whose corrections are worthless."""
        judge(self.work, trust * self.change.value, self.size.value, True, patience, slowest=0.6)
