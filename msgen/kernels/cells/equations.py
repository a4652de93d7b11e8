"""The equations of a cell, evaluated.

A cell's unknowns are numbered: those at its left end, those inside it, those at its right end. Row n of
work.unknown holds the first two groups of cell n, and so runs on into the third.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from msgen.kernels.arrays import Buffer
from msgen.kernels.cells.ends import CellSweep
from msgen.kernels.elimination import ONE, Row
from msgen.kernels.lanes import Index, Real, where
from msgen.kernels.method import Method
from msgen.kernels.system import At, StepWork
from msgen.kernels.tracing import loop, routine, when
from msgen.kernels.units import Tie


@dataclass(frozen=True, eq=False)
class CellMathematics:
    nodes: list[float]  # this and the next are of the tableau in space
    quadrature: list[float]
    time_weights: list[list[float]]  # the rows of a, and then b, of the tableau in time
    nodal: list[int]  # for each value at an end, the component that it stands for
    weighted: bool  # whether those values depend on x or t
    unknowns: list[tuple[int, int]]  # the time stage and the component of each
    singular: list[int]  # the entries of the Hessian that may be infinite where the forces are not
    watched: list[int]  # the unknowns whose convergence implies that of the rest
    families: list[int]  # of each component. Each family converges on its own scale.
    ties: list[Tie]
    gauges: list[tuple[int, int]]  # the condition of periodicity given up, and the unknown pinned instead
    moving: list[int]  # the evolving components whose jumps move
    tied: list[int]  # the components whose jumps are unknowns
    sweep: CellSweep | None
    linear_update: bool
    damping: Any
    commuting: Any  # CommutingFlows, if some noises must do without their areas
    forces: Callable[..., Any]
    weights: Callable[..., Any]
    nodal_values: Callable[..., Any]
    nodal_jumps: Callable[..., Any]
    stage_values: Callable[..., Any]
    slopes: Callable[..., Any]
    changes: Callable[..., Any]
    cell_equations: Callable[..., Any]
    next_state: Callable[..., Any]
    ramp_equations: Callable[..., Any]
    next_jumps: Callable[..., Any]
    potential_slopes: Callable[..., Any]
    tie_sizes: Callable[..., Any]

    @property
    def edge(self) -> int:
        """The number of unknowns at one end."""
        return len(self.nodal) * (1 + max(stage for stage, _ in self.unknowns))

    @property
    def width(self) -> int:
        """The number of equations, and of unknowns without the right end."""
        return len(self.unknowns) - self.edge


class CellWork(StepWork):
    spacing: Buffer  # Δx
    unknown: Buffer  # [cell, unknown]
    units: Buffer  # [unknown]
    factor: Buffer  # the integrating factor: its rate, its stretch, its decay, and its value at each stage
    periodic: Buffer  # 1 or 0
    jumps: Buffer  # [component], of those that stay
    moving: Buffer  # the jumps that move
    ends: Buffer  # ends · (the first end, the last end − the jump) = end_data[step] + end_state
    end_data: Buffer  # [step, row]: for each row of `ends`, and then for each of `end_update`
    end_state: Buffer  # [condition]: the q of a condition that holds a rate, and otherwise 0
    end_update: Buffer  # what a step takes from each q. It has no rows unless some condition holds a rate.
    block: Buffer  # this and the next two are the sweeps' scratch
    front: Buffer
    factors: Buffer


class CellEquations(Method):
    mathematics: CellMathematics

    def this_step(self, work: CellWork) -> At:
        at = super().this_step(work)
        stages = range(len(self.system.time_nodes))
        at.per_dx = 1 / work.spacing[0]
        at.stage_rate = [self.this_stage(work, at, j).rate for j in stages]
        if self.mathematics.damping:
            at.damping, at.stretch, at.decay, *at.growth = (work.factor[i] for i in range(3 + len(stages)))
        return at

    def read_cell(self, work: CellWork, step: At, n: Index) -> tuple[Any, ...]:
        """Return the state of cell n, and the arguments that its equations take."""
        cell = self.mathematics
        count = len(self.system.evolving)
        stages = range(len(self.mathematics.nodes))
        state = [[work.state[n, m * count + e] for e in range(count)] for m in stages]
        unknown = [work.unknown[n, j] for j in range(len(cell.unknowns))]
        points = [
            [self.this_point(work, step, n * len(stages) + m, j) for m in stages]
            for j in range(len(self.system.time_nodes))
        ]
        at = At(**vars(step), weight=[list(map(cell.weights, row)) for row in points])
        stage = cell.stage_values(unknown, at)
        slope = cell.slopes(unknown, at)

        def forces(z: list[Real], slopes: list[Real], point: At) -> Any:
            force, hessian = cell.forces(z, [dict(zip(cell.nodal, slopes, strict=True))], point)
            for i in cell.singular:  # as for ψ log|ψ| at 0. Any slope leads Newton's method away from there.
                hessian[i] = where(abs(hessian[i]) < math.inf, hessian[i], 0.0)
            return force, hessian

        pointwise = [list(map(forces, *rows)) for rows in zip(stage, slope, points, strict=True)]
        force, hessian = ([[pair[part] for pair in row] for row in pointwise] for part in (0, 1))
        return state, cell.changes(stage, state, at), slope, force, hessian, at

    def linearise(self, work: CellWork, step: At, n: Index) -> list[Row]:
        """Return the equations Jacobian · correction + residual = 0 of cell n."""
        residual, jacobian = self.mathematics.cell_equations(*self.read_cell(work, step, n))
        return [row | {ONE: value} for row, value in zip(jacobian, residual, strict=True)]

    def conditions(self, work: CellWork, k: Index) -> list[Row]:
        """Return the boundary conditions on the corrections. Their columns are (side, unknown)."""
        cell = self.mathematics
        step = self.this_step(work)
        rows = []
        values, jumps, moving = self._at_ends(work, step)
        columns = list(itertools.product((0, 1), range(cell.edge)))
        for i in range(cell.edge):
            row: Row = {column: work.ends[i, j] for j, column in enumerate(columns)}
            total = sum(factor * value for factor, value in zip(row.values(), values, strict=True))
            rows.append(row | {ONE: total - work.end_data[k, i] - work.end_state[i % len(cell.nodal)]})
        residual, jacobian = cell.ramp_equations(jumps, moving, step)
        for i, value in residual.items():  # on a periodic row of cells, work.ends leaves these empty
            rows[i][ONE] += work.periodic[0] * value
            for j, factor in jacobian[i].items():
                rows[i][0, j] -= work.periodic[0] * factor
                rows[i][1, j] += work.periodic[0] * factor
        return rows

    def _at_ends(self, work: CellWork, step: At) -> tuple[list[Real], list[Real], list[Real]]:
        """Return the values at both ends less the fixed jumps, their differences, and the moving jumps."""
        cell = self.mathematics
        jumps = cell.nodal_jumps([work.jumps[a] for a in range(len(self.system.components))], step)
        first = [work.unknown[0, j] for j in range(cell.edge)]
        last = [work.unknown[work.state.shape[0], j] - jump for j, jump in enumerate(jumps)]
        differences = [b - a for a, b in zip(first, last, strict=True)]
        return first + last, differences, [work.moving[e] for e in range(len(cell.moving))]

    @routine
    def finish_step(self, work: CellWork, rank: Index, k: Index) -> None:
        cell = self.mathematics
        step = self.this_step(work)
        for n in loop(0, work.state.shape[0]):
            for i, value in enumerate(itertools.chain(*cell.next_state(*self.read_cell(work, step, n)))):
                work.state[n, i] = value
        values, jumps, moving = self._at_ends(work, step)
        for e, jump in enumerate(cell.next_jumps(jumps, moving, step)):
            work.moving[e] = jump
        for row in loop(0, work.end_update.shape[0]):
            loss = sum(work.end_update[row, j] * value for j, value in enumerate(values))
            work.end_state[row] += work.end_data[k, cell.edge + row] - loss
        if cell.damping:  # after a step of strong decay, the stages would start the next one far too high
            steep = abs(step.damping * step.dt) > 1
            with when(steep.any()):
                for n in loop(0, work.unknown.shape[0]):
                    for j in loop(0, cell.width):
                        work.unknown[n, j] *= where(steep, step.decay, 1.0)
