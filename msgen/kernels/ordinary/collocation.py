"""A Runge–Kutta step of a model without space.

The stage equations are those of schemes/time_step.py, with the integrating factor g of damping.py. In terms
of the *changes* cⱼ = gⱼ μⱼ − μ₀ they read

    Σⱼ difference[i, j] cⱼ / (θ Δt) = driveᵢ,
    driveᵢ = Σⱼ weights[i, j] gⱼ Fⱼ + γ Σⱼ drift[i, j] (cⱼ + μ₀),

and a constraint is F = 0 at every stage. A fixed-point iteration comes first, since it needs no Jacobian.
Newton's method takes the members for which that fails, as it does in a stiff step, and all those of a model
with constraints. Each lane stops by its own values, so no member's result depends on its neighbours.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import Buffer
from msgen.kernels.lanes import Index, Mask, Real, compare, is_number, maximum, where
from msgen.kernels.ordinary.method import OrdinaryMethod, OrdinaryWork, are_finite
from msgen.kernels.system import TOLERANCE, At
from msgen.kernels.tracing import Variable, loop, when, while_

StageRows = list[list[Real]]  # a list for each stage, by component or by force

_PATIENCE = 8.0  # the relative correction of the fixed-point iteration must stay below this times 2⁻ᵏ
_STALLED = 1e-13  # a relative correction below this one that no longer falls is round-off
_NEWTON_LIMIT = 40
_NEARLY_SOLVED = 1e-10  # Newton's method squares a relative residual, which takes this one below round-off
_DECAYED = 1e-14  # of a member's largest value: a correction that is too small to matter
_TINY = 1e-290  # below this size, doubles are about to lose their digits


@dataclass(frozen=True, eq=False, repr=False)
class OrdinaryCollocation(OrdinaryMethod):
    forces: Callable[[list[Real], At], list[Real]]
    jacobian: Callable[[list[Real], At], list[dict[int, Real]]]  # of each force, by component
    rows: list[int]  # for each force, the component in whose equation it stands
    weights: list[list[list[float]]]  # for each force, [i][j]. The last row is that of the update.
    drift: list[list[float]]  # the weights of the terms in dt
    difference: list[list[float]]
    inverse_difference: list[list[float]]
    update: list[float]
    damping: Any  # a Damping, or None
    commuting: Any  # CommutingFlows, or None

    @property
    def unknowns(self) -> int:
        return len(self.update) * len(self.system.components)

    def constants(self, at: At, dt: float) -> NDArray:
        """Return γ, θ, the decay and each gⱼ, if there is uniform damping."""
        if self.damping is None:
            return np.zeros((0, 1))
        factor = self.damping.factor(at, dt, self.damping.has_white_noise(at))
        return np.vstack(factor)

    def needed_areas(self, areas: NDArray, at: At) -> Any:
        if self.commuting is None:
            return areas
        return self.commuting.needed_areas(areas, at, np.arange(len(self.system.correlated) + 1))

    def step(self, work: OrdinaryWork, vector: Index, stages: Sequence[At]) -> list[Real]:
        step = _CollocationStep(self, work, vector, stages)
        has_constraints = len(self.system.evolving) < len(self.system.components)
        unsolved = are_finite(step.start) if has_constraints else step.iterate()
        with when(unsolved.any()):
            step.solve_by_newton(unsolved)
        if hasattr(work, "tangent"):
            step.move_tangent()
        return step.end()


class _CollocationStep:
    """One step of one vector of members. Its unknowns are the changes, and the auxiliary fields."""

    def __init__(
        self, method: OrdinaryCollocation, work: OrdinaryWork, vector: Index, stages: Sequence[At]
    ) -> None:
        self.method = method
        self.work = work
        self.vector = vector
        self.stages = stages
        self.evolving = method.system.evolving
        self.components = range(len(method.system.components))
        self.start = method.state_of(work.state, vector)
        self.rate: Real = 0.0
        self.stretch: Real = 1.0
        self.decay: Real = 1.0
        self.growth: list[Real] = [1.0] * len(stages)
        if method.damping is not None:
            rows = [work.constants[row, vector] for row in range(3 + len(stages))]
            self.rate, self.stretch, self.decay, *self.growth = rows
        self.duration = self.stretch * stages[0].dt
        self.per_duration = 1 / self.duration
        self.unknowns = [[Variable(value) for value in self._first_guess()] for _ in stages]

    def iterate(self) -> Mask:
        """Solve the stage equations by fixed-point iteration, and return the lanes in which that fails."""
        busy = Variable(where(are_finite(self.start), 1.0, 0.0))
        failed = Variable(0.0)
        envelope = Variable(_PATIENCE)
        last = Variable(math.inf)
        older = Variable(math.inf)
        for _ in while_(lambda: (busy.value > 0).any()):
            active = busy.value > 0
            unknowns = self._current()
            residuals = self._residuals(unknowns, self._forces(unknowns), self.start)
            error: Real = 0.0
            for a in self.components:
                column = [residual[a] for residual in residuals]
                corrections = [
                    -self.duration * _weighted(row, column) for row in self.method.inverse_difference
                ]
                for stage, correction in zip(self.unknowns, corrections, strict=True):
                    stage[a].value += where(active, correction, 0.0)
                size = abs(self.start[a]) + sum(abs(stage[a].value) for stage in self.unknowns) + _TINY
                error += sum(map(abs, corrections)) / size

            stalled = compare(error, "<", _STALLED) & compare(error, ">=", older.value)
            settled = compare(error, "<=", self.work.settings[TOLERANCE]) | stalled
            hopeful = compare(error, "<=", envelope.value * len(self.components))
            failed.value = where(active & ~settled & ~hopeful, 1.0, failed.value)
            busy.value = where(active & ~settled & hopeful, 1.0, 0.0)
            envelope.value *= 0.5
            older.value = last.value
            last.value = error
        return failed.value > 0

    def solve_by_newton(self, lanes: Mask) -> None:
        """Solve the stage equations afresh in some lanes. Those in which that fails become NaN."""
        for stage in self.unknowns:
            for unknown, guess in zip(stage, self._first_guess(), strict=True):
                unknown.value = where(lanes, guess, unknown.value)
        busy = Variable(where(lanes, 1.0, 0.0))
        count = Variable(0.0)
        last = Variable(0.0)  # the size of the latest correction
        for _ in while_(lambda: ((busy.value > 0) & (count.value < _NEWTON_LIMIT)).any()):
            active = busy.value > 0
            unknowns = self._current()
            residuals = self._residuals(unknowns, self._forces(unknowns), self.start)
            sizes = self._write_matrix(unknowns)
            corrections = self._solve(residuals)
            error: Real = 0.0
            total: Real = 0.0
            for j, a in product(range(len(self.stages)), self.components):
                self.unknowns[j][a].value += where(active, corrections[j][a], 0.0)
                error += abs(residuals[j][a]) / (sizes[j][a] + _TINY)
                total += abs(corrections[j][a])
            last.value = total
            busy.value = where(active & compare(error, ">", _NEARLY_SOLVED), 1.0, 0.0)
            count.value += 1

        # In a solution that has decayed, the round-off of a force such as exp(z) − 1 is all that is left.
        lost = (busy.value > 0) & ~(last.value <= _DECAYED * self.work.largest[self.vector])
        for stage in self.unknowns:
            for unknown in stage:
                unknown.value = where(lost, math.nan, unknown.value)

    def end(self) -> list[Real]:
        """Return the state after the step."""
        unknowns = self._current()
        sizes = [self.work.largest[self.vector], *(abs(self.start[a]) for a in self.evolving)]
        self.work.largest[self.vector] = reduce(maximum, sizes)
        return self._end(unknowns, self._forces(unknowns), self.start)

    def move_tangent(self) -> None:
        """Carry the tangent through the step, whose equations are linear in all but the forces."""
        tangent = self.method.state_of(self.work.tangent, self.vector)
        unknowns = self._current()
        jacobians = self._jacobians(unknowns)
        zeros = [[0.0 for _ in self.components] for _ in self.stages]
        self._write_matrix(unknowns)
        changes = self._solve(self._residuals(zeros, self._varied_forces(jacobians, zeros, tangent), tangent))
        image = self._end(changes, self._varied_forces(jacobians, changes, tangent), tangent)
        for a in self.evolving:
            self.work.tangent[a, self.vector] = image[a]

    def _first_guess(self) -> list[Real]:
        return [0.0 if a in self.evolving else self.start[a] for a in self.components]

    def _current(self) -> StageRows:
        return [[unknown.value for unknown in stage] for stage in self.unknowns]

    def _z(self, j: int, unknowns: list[Real], start: list[Real]) -> list[Real]:
        """Return the components at stage j. Where M holds auxiliary fields, they are taken out of μ."""
        z = [0.0 if a in self.evolving else unknowns[a] for a in self.components]
        shares = self.method.system.carried(z, self.stages[j])
        for a, share in zip(self.evolving, shares, strict=True):
            z[a] = (start[a] + unknowns[a]) * (1 / self.growth[j]) - share
        return z

    def _forces(self, unknowns: StageRows) -> StageRows:
        return [
            self.method.forces(self._z(j, unknowns[j], self.start), at) for j, at in enumerate(self.stages)
        ]

    def _jacobians(self, unknowns: StageRows) -> list[list[dict[int, Real]]]:
        jacobian = self.method.jacobian
        return [jacobian(self._z(j, unknowns[j], self.start), at) for j, at in enumerate(self.stages)]

    def _varied_forces(self, jacobians: Any, unknowns: StageRows, start: list[Real]) -> StageRows:
        """Return by how much the forces change, to first order, if the unknowns and μ₀ change by so much."""
        forces = []
        for j, jacobian in enumerate(jacobians):
            z = self._z(j, unknowns[j], start)
            forces.append([sum(slope * z[b] for b, slope in row.items()) for row in jacobian])
        return forces

    def _drives(self, i: int, unknowns: StageRows, forces: StageRows, start: list[Real]) -> list[Real]:
        """Return the right side of stage i for each component, or with i = r that of the update."""
        method = self.method
        drives: list[Real] = [0.0 for _ in self.components]
        for a in self.evolving:
            drives[a] = self.rate * _weighted(method.drift[i], [stage[a] + start[a] for stage in unknowns])
        for f, a in enumerate(method.rows):
            values = [growth * stage[f] for growth, stage in zip(self.growth, forces, strict=True)]
            drives[a] += _weighted(method.weights[f][i], values)
        return drives

    def _residuals(self, unknowns: StageRows, forces: StageRows, start: list[Real]) -> StageRows:
        residuals = []
        for i, difference in enumerate(self.method.difference):
            residual = [-drive for drive in self._drives(i, unknowns, forces, start)]
            for a in self.evolving:
                residual[a] += self.per_duration * _weighted(difference, [stage[a] for stage in unknowns])
            residuals.append(residual)
        return residuals

    def _end(self, unknowns: StageRows, forces: StageRows, start: list[Real]) -> list[Real]:
        """Return μ₁, and the auxiliary fields of the last stage, from which the next search starts."""
        drives = self._drives(len(self.stages), unknowns, forces, start)
        end = list(unknowns[-1])
        for a in self.evolving:
            change = _weighted(self.method.update, [stage[a] for stage in unknowns])
            end[a] = self.decay * (start[a] + (change + self.duration * drives[a]))
        return end

    def _write_matrix(self, unknowns: StageRows) -> StageRows:
        """Write the derivatives A of the residuals by the unknowns, and return each row's Σ |A| |z|."""
        matrix = self.work.matrix
        count = len(self.components)
        for row in loop(0, self.method.unknowns):
            for column in loop(0, self.method.unknowns):
                matrix[row, column] = 0.0
        jacobians = self._jacobians(unknowns)
        no_start = [0.0] * count
        sizes = [[0.0] * count for _ in self.stages]
        for j, b in product(range(len(self.stages)), self.components):
            unit = [[0.0] * count for _ in self.stages]
            unit[j][b] = 1.0
            slopes = self._residuals(unit, self._varied_forces(jacobians, unit, no_start), no_start)
            size = abs(unknowns[j][b]) + (abs(self.start[b]) if b in self.evolving else 0.0)
            for i, a in product(range(len(self.stages)), self.components):
                slope = slopes[i][a]
                if not is_number(slope, 0):
                    # At a point such as z = 0 for √z the slope is infinite, and the iteration does without.
                    slope = where(compare(abs(slope), "<", math.inf), slope, 0.0)
                    matrix[i * count + a, j * count + b] = slope
                    sizes[i][a] += abs(slope) * size
        return sizes

    def _solve(self, residuals: StageRows) -> StageRows:
        """Return the x with A x = −residuals, for the matrix that was written last."""
        matrix = self.work.matrix
        size = self.method.unknowns
        count = len(self.components)
        for row in range(size):
            matrix[row, size] = -residuals[row // count][row % count]
        solve_in_place(matrix, size)
        return [[matrix[j * count + a, size] for a in self.components] for j in range(len(self.stages))]


def _weighted(weights: Sequence[float], values: Sequence[Real]) -> Real:
    return sum(weight * value for weight, value in zip(weights, values, strict=True))


def solve_in_place(matrix: Buffer, size: int) -> None:
    """Solve the equations whose right side is the last column, and leave the solution there.

    It is Gauss's elimination. Each lane swaps two rows wherever that gives it the larger pivot.
    """
    for column in loop(0, size):
        for row in loop(column + 1, size):
            with when(compare(matrix[row, column], "!=", 0).any()):
                swaps = abs(matrix[row, column]) > abs(matrix[column, column])
                pivot = where(swaps, matrix[row, column], matrix[column, column])
                below = where(swaps, matrix[column, column], matrix[row, column])
                factor = where(compare(below, "==", 0), 0.0, below / pivot)
                for j in loop(column, size + 1):
                    upper = where(swaps, matrix[row, j], matrix[column, j])
                    lower = where(swaps, matrix[column, j], matrix[row, j])
                    matrix[column, j] = upper
                    matrix[row, j] = lower - factor * upper
    for from_end in loop(0, size):
        row = size - 1 - from_end
        rest = Variable(matrix[row, size])
        for j in loop(row + 1, size):
            rest.value -= matrix[row, j] * matrix[j, size]
        matrix[row, size] = rest.value / matrix[row, row]
