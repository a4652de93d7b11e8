"""The half of a sweep that works point by point: the forces, and the first guess of a step."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from msgen.kernels.arrays import Buffer
from msgen.kernels.convergence import STATUS, corrected
from msgen.kernels.fourier.mathematics import DECAY, GROWTH, Collocation, FourierWork
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, Lanes, Real, Whole, maximum, where
from msgen.kernels.layout import share
from msgen.kernels.method import Method
from msgen.kernels.spectral.lines import shuffle
from msgen.kernels.system import POINTS, TEAM
from msgen.kernels.tracing import Variable, loop, routine


def weighted(weights: Sequence[Any], values: Sequence[Any], start: Any = 0) -> Any:
    return sum((value * weight for weight, value in zip(weights, values, strict=True)), start)


def finite_or_zero(value: Real) -> Real:
    """A derivative such as that of u log u at 0 only steers the iteration, which can do without it."""
    return where(abs(value) < math.inf, value, 0.0) if isinstance(value, Lanes) else value


class AtPoints(Method):
    mathematics: Collocation

    @routine
    def measure_last_step(self, work: FourierWork, rank: Index) -> None:
        """Extrapolate it to its end, and gather what the guess and the frozen values of this one need."""
        m, step, shrink = self.mathematics, self.this_step(work), [1 / g for g in self.growth(work)]
        found = {name: Variable(0.0) for name in m.columns if name[0] in ("moved", "moving", "sum", "terms")}
        for n in (n for n, (_, i) in enumerate(m.freezings) if i in m.centred):
            found |= {("highest", n): Variable(-math.inf), ("lowest", n): Variable(-math.inf)}
        found |= {
            ("magnitude", n): Variable(0.0) for row, column in m.gradients.values() for n in row + column
        }
        onward = [last - first for first, last in zip(m.to_next[0], m.to_next[-1], strict=True)]
        for point in self.each_point(work, rank):
            guess, derivatives = [], {}
            for v, stages in enumerate(self.by_stage(work.stage, point)):
                guess.append(weighted(m.to_end, stages))
                work.guess[v, point] = guess[-1]
                found["moved",].value += self.on_grid(work, point, abs(stages[-1] - stages[0]))
                found["moving",].value += self.on_grid(work, point, abs(weighted(onward, stages)))
            for j in sorted({j for j, _ in m.freezings}):
                z, z_x = self._arguments(work, point, [value * shrink[j] for value in guess])
                derivatives[j] = m.force_derivatives(z, z_x, self.this_point(work, step, point, j))
            for n, (j, i) in enumerate(m.freezings):
                value, (o, v) = finite_or_zero(derivatives[j][i]), m.frozen[i]
                found["sum", n].value += self.on_grid(work, point, value)
                if ("magnitude", n) in found:
                    found["magnitude", n].value += self.on_grid(work, point, abs(value))
                found["terms", o].value += self.on_grid(work, point, abs(value * guess[v]))
                for name, sign in [("highest", 1), ("lowest", -1)] if i in m.centred else []:
                    peak = found[name, n]
                    peak.value = maximum(peak.value, self.on_grid(work, point, value * sign, -math.inf))
        self.publish(work, rank, found)

    @routine
    def predict(self, work: FourierWork, rank: Index) -> None:
        """Carry the last step's polynomial on, unless it then runs away; in that case start from its end."""
        m, smooth = self.mathematics, self.total(work, "moving") < 2 * self.total(work, "moved")
        for point in self.each_point(work, rank):
            for v, stages in enumerate(self.by_stage(work.stage, point)):
                for j, weights in enumerate(m.to_next):
                    value = where(smooth, weighted(weights, stages), work.guess[v, point])
                    work.stage[v * m.stages + j, point] = value

    def freeze(self, work: FourierWork, rank: Index) -> None:
        """The mean suits the bulk of the points, and the middle of the range the worst of them."""
        for n, (_, i) in enumerate(self.mathematics.freezings):
            value = self.total(work, "sum", n) * work.per_point[0]
            if i in self.mathematics.centred:
                highest, lowest = (self.total(work, end, n, combine=maximum) for end in ("highest", "lowest"))
                value = value / 2 + (highest - lowest) / 4
            work.frozen[rank, n] = value * work.couples[i]

    @routine
    def evaluate(self, work: Any, rank: Index, *, source: str) -> None:
        """Put the mixtures of the outputs, less their frozen part, in work.physical.

        The inputs are work.stage ("stage"), or the mixtures in work.physical, which then replace it on the
        busy lanes ("mixtures"). With "tangent" the outputs are linearised, and act on work.direction.
        """
        m, step, busy = self.mathematics, self.this_step(work), work.progress[STATUS] > 0
        growth, shrink = self.growth(work), [1 / g for g in self.growth(work)]
        measured = {"stage": ["force"], "mixtures": ["change", "size"], "tangent": []}[source]
        found = {name: Variable(0.0) for name in m.columns if name[0] in measured}
        for point in self.each_point(work, rank):
            inputs = self.by_stage(work.stage, point)
            if source == "mixtures":
                corrections = self.corrections(work, point, inputs, found)
                for v, j in ((v, j) for v in range(len(inputs)) for j in range(m.stages)):
                    inputs[v][j] = corrected(inputs[v][j], corrections[v][j], busy)
                    work.stage[v * m.stages + j, point] = inputs[v][j]
            operands, outputs = self.by_stage(work.direction, point) if source == "tangent" else inputs, []
            for j in range(m.stages):
                z, z_x = self._arguments(work, point, [stages[j] * shrink[j] for stages in inputs])
                at, first = self.this_point(work, step, point, j), j * len(m.frozen) * m.by_stage
                values, derivatives = [0.0] * len(m.outputs), [0.0] * len(m.frozen)
                if source == "tangent":
                    derivatives = [finite_or_zero(value) for value in m.force_derivatives(z, z_x, at)]
                else:
                    values = [value * growth[j] for value in m.forces(z, z_x, at)]
                for o, value in enumerate(values) if source == "stage" else ():
                    found["force", o].value += self.on_grid(work, point, abs(value))
                for i, (o, v) in enumerate(m.frozen):
                    values[o] += (derivatives[i] - work.frozen[rank, first + i]) * operands[v][j]
                outputs.append(values)
            rows = [
                weighted(w, [f[o] for f in outputs]) for o, each in enumerate(m.to_mixtures) for w in each
            ]
            for row, value in enumerate(rows):
                work.physical[row, point] = value
        self.publish(work, rank, found)

    def corrections(
        self, work: FourierWork, point: Index, inputs: list[list[Real]], found: Mapping[Any, Variable]
    ) -> list[list[Real]]:
        """What the sweep just made adds to the inputs. Its size, and that of the sum, go into `found`."""
        m = self.mathematics
        corrections = [
            [
                self.on_grid(work, point, weighted(w, mixtures, -old))
                for w, old in zip(m.unmixing, own, strict=True)
            ]
            for mixtures, own in zip(self.by_stage(work.physical, point), inputs, strict=True)
        ]
        for g, group in enumerate(m.groups):
            found["change", g].value += sum(abs(value) for v in group for value in corrections[v])
            found["size", g].value += m.stages * sum(abs(inputs[v][-1] + corrections[v][-1]) for v in group)
        return corrections

    @routine
    def decay_stages(self, work: FourierWork, rank: Index) -> None:
        """Bring the stages to the scale of the next step, whose integrating factor starts from 1 again."""
        for point in self.each_point(work, rank):
            for row in range(len(self.mathematics.inputs) * self.mathematics.stages):
                work.stage[row, point] *= work.factor[DECAY]

    def growth(self, work: FourierWork) -> list[Real]:
        """The integrating factor at each stage."""
        m = self.mathematics
        return [work.factor[GROWTH + j] if m.damping else 1.0 for j in range(m.stages)]

    def publish(self, work: FourierWork, rank: Index, found: Mapping[Any, Variable]) -> None:
        for name, variable in found.items():
            work.partial[rank, self.mathematics.columns[name]] = variable.value

    def total(self, work: FourierWork, *name: Any, combine: Callable[..., Real] = Lanes.__add__) -> Real:
        """A sum or a maximum over a whole member. A barrier must lie between its publication and this."""
        return self.reduced(work, work.partial, self.mathematics.columns[name], combine)

    def reduced(
        self, work: FourierWork, parts: Buffer, column: Whole, combine: Callable[..., Real] = Lanes.__add__
    ) -> Real:
        if self.layout.by_member:
            return parts[0, column]
        result = Variable(parts[0, column])
        for rank in loop(1, work.counters[TEAM]):
            result.value = combine(result.value, parts[rank, column])
        value = result.value
        for bit in range(LANES.bit_length() - 1):
            value = combine(value, shuffle(value, value, [lane ^ 1 << bit for lane in range(LANES)]))
        return value

    def each_point(self, work: FourierWork, rank: Index) -> Iterator[Index]:
        return loop(*share(work, rank, work.counters[POINTS]))

    def on_grid(self, work: FourierWork, point: Index, value: Real, otherwise: float = 0.0) -> Real:
        return value if self.layout.by_member else where(work.on_grid[point] > 0, value, otherwise)

    def by_stage(self, array: Buffer, point: Index) -> list[list[Real]]:
        """The rows of an array at one point, by input and stage."""
        r = self.mathematics.stages
        return [[array[v * r + j, point] for j in range(r)] for v in range(len(self.mathematics.inputs))]

    def _arguments(self, work: FourierWork, point: Index, inputs: list[Real]) -> tuple[Any, Any]:
        """z and z_x, with the ramps."""
        m, directions = self.mathematics, range(self.system.dimension)
        z, z_x = [0.0] * m.size, [[0.0] * m.size for _ in directions]
        for (a, direction), value in zip(m.inputs, inputs, strict=True):
            if direction is None:
                z[a] = value + sum(work.slopes[i, a] * work.ramp[i, point] for i in directions)
            else:
                z_x[direction][a] = value + work.slopes[direction, a]
        return z, z_x
