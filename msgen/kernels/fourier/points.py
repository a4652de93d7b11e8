"""The half of a sweep that works point by point: the forces, and the first guess of a step."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from msgen.kernels.convergence import STATUS, corrected
from msgen.kernels.fourier.mathematics import Collocation, FourierWork
from msgen.kernels.lanes import Index, Lanes, Real, maximum, where
from msgen.kernels.layout import share
from msgen.kernels.method import Method
from msgen.kernels.system import POINTS, TEAM
from msgen.kernels.tracing import Variable, loop, routine

CHANGE, MAGNITUDE, MOVED, MOVING, DERIVATIVES = range(5)  # the columns of work.partial


def weighted(weights: Sequence[Any], values: Sequence[Any], start: Any = 0) -> Any:
    return sum((value * weight for weight, value in zip(weights, values, strict=True)), start)


class AtPoints(Method):
    """Each frozen derivative has three columns from DERIVATIVES on: sum, maximum and minus minimum."""

    mathematics: Collocation

    @routine
    def measure_last_step(self, work: FourierWork, rank: Index) -> None:
        """Extrapolate it to its end, and gather what predict() and freeze() need to know."""
        m, step = self.mathematics, self.this_step(work)
        columns = range(DERIVATIVES, DERIVATIVES + 3 * len(m.frozen), 3)
        sums = {column: Variable(0.0) for column in (MOVED, MOVING, *columns)}
        peaks = {columns[i] + side: Variable(-math.inf) for i in m.centred for side in (1, 2)}
        onward = [last - first for first, last in zip(m.to_next[0], m.to_next[-1], strict=True)]
        for point in self._each_point(work, rank):
            guess = []
            for v, stages in enumerate(self._stages(work.stage, point)):
                guess.append(weighted(m.to_end, stages))
                work.guess[v, point] = guess[-1]
                sums[MOVED].value += self._on_grid(work, point, abs(stages[-1] - stages[0]))
                sums[MOVING].value += self._on_grid(work, point, abs(weighted(onward, stages)))
            at = self.this_point(work, step, point, m.stages // 2)
            derivatives = m.force_derivatives(*self._with_ramps(work, point, guess), at)
            for column, value in zip(columns, derivatives, strict=True):
                sums[column].value += self._on_grid(work, point, value)
            for i, (side, sign) in itertools.product(m.centred, [(1, 1), (2, -1)]):
                peak = peaks[columns[i] + side]
                peak.value = maximum(peak.value, self._on_grid(work, point, derivatives[i] * sign, -math.inf))
        for column, variable in (sums | peaks).items():
            work.partial[rank, column] = variable.value

    @routine
    def predict(self, work: FourierWork, rank: Index) -> None:
        """Carry the last step's polynomial on, unless it then runs away; in that case start from its end."""
        m, smooth = self.mathematics, self.total(work, MOVING) < 2 * self.total(work, MOVED)
        for point in self._each_point(work, rank):
            for v, stages in enumerate(self._stages(work.stage, point)):
                for j, weights in enumerate(m.to_next):
                    value = where(smooth, weighted(weights, stages), work.guess[v, point])
                    work.stage[v * m.stages + j, point] = value

    def freeze(self, work: FourierWork, i: int, per_point: Real) -> Real:
        """The mean suits the bulk of the points, and the middle of the range the worst of them."""
        column = DERIVATIVES + 3 * i
        mean = self.total(work, column) * per_point
        if i not in self.mathematics.centred:
            return mean
        return mean / 2 + (self.total(work, column + 1, maximum) - self.total(work, column + 2, maximum)) / 4

    @routine
    def evaluate(self, work: FourierWork, rank: Index, *, source: str) -> None:
        """Put the mixtures of the outputs, less their frozen part, in work.physical.

        The inputs are work.stage ("stage"), or the mixtures in work.physical, which then replace it on the
        busy lanes ("mixtures"). With "tangent" the outputs are linearised, and act on work.direction.
        """
        m, step, busy = self.mathematics, self.this_step(work), work.progress[STATUS] > 0
        change, size = Variable(0.0), Variable(0.0)
        for point in self._each_point(work, rank):
            inputs = self._stages(work.stage, point)
            if source == "mixtures":
                corrections = []
                for v, mixtures in enumerate(self._stages(work.physical, point)):
                    for j, weights in enumerate(m.from_mixtures):
                        correction = self._on_grid(work, point, weighted(weights, mixtures, -inputs[v][j]))
                        inputs[v][j] = corrected(inputs[v][j], correction, busy)
                        work.stage[v * m.stages + j, point] = inputs[v][j]
                        corrections.append(abs(correction))
                change.value += sum(corrections)
                size.value += m.stages * sum(abs(stages[-1]) for stages in inputs)
            operands, outputs = self._stages(work.direction, point) if source == "tangent" else inputs, []
            for j in range(m.stages):
                z, z_x = self._with_ramps(work, point, [stages[j] for stages in inputs])
                at = self.this_point(work, step, point, j)
                if source == "tangent":
                    values, derivatives = [0.0] * len(m.outputs), m.force_derivatives(z, z_x, at)
                else:
                    values, derivatives = m.forces(z, z_x, at), [0.0] * len(m.frozen)
                for i, (o, v) in enumerate(m.frozen):
                    values[o] += (derivatives[i] - work.frozen[rank, i]) * operands[v][j]
                outputs.append(values)
            rows = [
                weighted(w, [f[o] for f in outputs]) for o, each in enumerate(m.to_mixtures) for w in each
            ]
            for row, value in enumerate(rows + [0.0] * (len(rows) % 2)):
                work.physical[row, point] = value
        work.partial[rank, CHANGE], work.partial[rank, MAGNITUDE] = change.value, size.value

    def total(self, work: FourierWork, column: int, combine: Callable[..., Real] = Lanes.__add__) -> Real:
        """A sum or a maximum over all the points of a member, from each thread's part."""
        result = Variable(work.partial[0, column])
        for rank in loop(1, work.counters[TEAM]):
            result.value = combine(result.value, work.partial[rank, column])
        return result.value if self.layout.by_member else functools.reduce(combine, result.value.apart())

    def _each_point(self, work: FourierWork, rank: Index) -> Iterator[Index]:
        return loop(*share(work, rank, work.counters[POINTS]))

    def _on_grid(self, work: FourierWork, point: Index, value: Real, otherwise: float = 0.0) -> Real:
        return value if self.layout.by_member else where(work.on_grid[point] > 0, value, otherwise)

    def _stages(self, array: Any, point: Index) -> list[list[Real]]:
        """By input and stage."""
        r = self.mathematics.stages
        return [[array[v * r + j, point] for j in range(r)] for v in range(len(self.mathematics.inputs))]

    def _with_ramps(self, work: FourierWork, point: Index, inputs: list[Real]) -> tuple[Any, Any]:
        """The arguments z and z_x of the forces."""
        m, directions = self.mathematics, range(self.system.dimension)
        z, z_x = [0.0] * m.size, [[0.0] * m.size for _ in directions]
        for (a, direction), value in zip(m.inputs, inputs, strict=True):
            if direction is None:
                z[a] = value + sum(work.slopes[i, a] * work.ramp[i, point] for i in directions)
            else:
                z_x[direction][a] = value + work.slopes[direction, a]
        return z, z_x
