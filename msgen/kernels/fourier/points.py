"""The part of Fourier collocation that works point by point: the outputs, the sources and the first guess."""

import math
from collections.abc import Callable, Iterator, Sequence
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

Sums = dict[tuple[Any, ...], Variable]  # one thread's part of some of Collocation.columns
ByStage = list[list[Real]]  # at one point, the value of each input or output at each stage


def weighted(weights: Sequence[Any], values: Sequence[Any], start: Any = 0) -> Any:
    """Return start + Σ weights[i] values[i]."""
    return sum((value * weight for weight, value in zip(weights, values, strict=True)), start)


def finite_or_zero(value: Real) -> Real:
    """Drop a derivative such as that of u log u at 0. It only steers the iteration, which can do without."""
    return where(abs(value) < math.inf, value, 0.0) if isinstance(value, Lanes) else value


class AtPoints(Method):
    """The routines that loop over the points. Under damping, an input at stage j is stored times gⱼ."""

    mathematics: Collocation

    @routine
    def measure_last_step(self, work: FourierWork, rank: Index) -> None:
        """Extrapolate the last step to its end, and sum up what `predict` and `freeze` need to know."""
        scheme = self.mathematics
        sums = self.new_sums("moved", "moving", "sum", "terms")
        for n, (_, derivative) in enumerate(scheme.freezings):
            if derivative in scheme.centred:
                sums["highest", n] = Variable(-math.inf)
                sums["lowest", n] = Variable(-math.inf)  # with its sign changed
        for row, column in scheme.constraint_gradients.values():
            sums |= {("magnitude", n): Variable(0.0) for n in row + column}
        onward = [last - first for first, last in zip(scheme.to_next[0], scheme.to_next[-1], strict=True)]
        step = self.this_step(work)
        shrink = [1 / growth for growth in self.growth(work)]

        for point in self.each_point(work, rank):
            guess = []
            for v, stages in enumerate(self.by_stage(work.stage, point)):
                guess.append(weighted(scheme.to_end, stages))
                work.guess[v, point] = guess[v]
                sums["moved",].value += self.on_grid(work, point, abs(stages[-1] - stages[0]))
                sums["moving",].value += self.on_grid(work, point, abs(weighted(onward, stages)))
            derivatives = {}
            for j in sorted({stage for stage, _ in scheme.freezings}):
                z, z_x = self._arguments(work, point, [value * shrink[j] for value in guess])
                derivatives[j] = scheme.output_derivatives(z, z_x, self.this_point(work, step, point, j))
            for n, (j, derivative) in enumerate(scheme.freezings):
                value = finite_or_zero(derivatives[j][derivative])
                of_output, by_input = scheme.frozen[derivative]
                sums["sum", n].value += self.on_grid(work, point, value)
                sums["terms", of_output].value += self.on_grid(work, point, abs(value * guess[by_input]))
                if ("magnitude", n) in sums:
                    sums["magnitude", n].value += self.on_grid(work, point, abs(value))
                if derivative in scheme.centred:
                    for peak, signed in [(sums["highest", n], value), (sums["lowest", n], -value)]:
                        peak.value = maximum(peak.value, self.on_grid(work, point, signed, -math.inf))
        self.publish(work, rank, sums)

    @routine
    def predict(self, work: FourierWork, rank: Index) -> None:
        """Guess the stages from the last step's polynomial. If that runs away, take the last step's end."""
        is_smooth = self.total(work, "moving") < 2 * self.total(work, "moved")
        for point in self.each_point(work, rank):
            for v, stages in enumerate(self.by_stage(work.stage, point)):
                for j, weights in enumerate(self.mathematics.to_next):
                    value = where(is_smooth, weighted(weights, stages), work.guess[v, point])
                    work.stage[v * len(stages) + j, point] = value

    def freeze(self, work: FourierWork, rank: Index) -> None:
        """Choose one value of each derivative for all of space.

        The mean suits the bulk of the points, and the middle of the range suits the worst of them. A centred
        derivative is frozen halfway between the two.
        """
        for n, (_, derivative) in enumerate(self.mathematics.freezings):
            value = self.total(work, "sum", n) * work.per_point[0]
            if derivative in self.mathematics.centred:
                highest = self.total(work, "highest", n, combine=maximum)
                minus_lowest = self.total(work, "lowest", n, combine=maximum)
                value = value / 2 + (highest - minus_lowest) / 4
            work.frozen[rank, n] = value * work.couples[derivative]

    @routine
    def evaluate_sources(self, work: FourierWork, rank: Index) -> None:
        """Put the mixtures of the sources in work.physical."""
        scheme = self.mathematics
        step = self.this_step(work)
        growths = self.growth(work)
        for point in self.each_point(work, rank):
            by_stage = []
            for j, growth in enumerate(growths):
                values = scheme.source_terms(self.this_point(work, step, point, j))
                by_stage.append([value * growth for value in values])
            for row, value in enumerate(mixed(scheme.source_mixing, by_stage)):
                work.physical[row, point] = value

    @routine
    def evaluate(self, work: FourierWork, rank: Index, *, corrects: bool) -> None:
        """Put the mixtures of the outputs, less their frozen part, in work.physical.

        The inputs are work.stage. With `corrects`, that is first replaced, on the lanes that are still busy,
        by the new inputs whose mixtures are in work.physical.
        """
        scheme = self.mathematics
        step = self.this_step(work)
        is_busy = work.progress[STATUS] > 0
        growths = self.growth(work)
        shrink = [1 / growth for growth in growths]
        divergence_mixing = [scheme.output_mixing[output] for output, _ in scheme.divergences]
        sums = self.new_sums("divergence", *(["change", "size"] if corrects else ["value"]))

        for point in self.each_point(work, rank):
            inputs = self.by_stage(work.stage, point)
            if corrects:
                for v, corrections in enumerate(self.corrections(work, point, inputs, sums)):
                    for j, correction in enumerate(corrections):
                        inputs[v][j] = corrected(inputs[v][j], correction, is_busy)
                        work.stage[v * scheme.stages + j, point] = inputs[v][j]

            outputs = []
            divergences = []
            for j, growth in enumerate(growths):
                z, z_x = self._arguments(work, point, [stages[j] * shrink[j] for stages in inputs])
                at = self.this_point(work, step, point, j)
                values = [value * growth for value in scheme.output_terms(z, z_x, at)]
                divergences.append([value * growth for value in scheme.divergence_terms(z, z_x, at)])
                if not corrects:
                    for o, value in enumerate(values):
                        sums["value", o].value += self.on_grid(work, point, abs(value))
                for derivative, (o, v) in enumerate(scheme.frozen):
                    values[o] -= self._frozen(work, rank, derivative, j) * inputs[v][j]
                outputs.append(values)

            for row, value in enumerate(mixed(scheme.output_mixing, outputs)):
                work.physical[row, point] = value
            for row, value in enumerate(mixed(divergence_mixing, divergences)):
                sums["divergence", *divmod(row, scheme.mixtures)].value += self.on_grid(work, point, value)
        self.publish(work, rank, sums)

    @routine
    def evaluate_tangent(self, work: Any, rank: Index) -> None:
        """Do as `evaluate` does, with the outputs linearised about work.stage to act on work.direction."""
        scheme = self.mathematics
        step = self.this_step(work)
        shrink = [1 / growth for growth in self.growth(work)]
        for point in self.each_point(work, rank):
            inputs = self.by_stage(work.stage, point)
            direction = self.by_stage(work.direction, point)
            outputs = []
            for j in range(scheme.stages):
                z, z_x = self._arguments(work, point, [stages[j] * shrink[j] for stages in inputs])
                derivatives = scheme.output_derivatives(z, z_x, self.this_point(work, step, point, j))
                values: list[Real] = [0.0] * len(scheme.outputs)
                for derivative, (o, v) in enumerate(scheme.frozen):
                    rest = finite_or_zero(derivatives[derivative]) - self._frozen(work, rank, derivative, j)
                    values[o] += rest * direction[v][j]
                outputs.append(values)
            for row, value in enumerate(mixed(scheme.output_mixing, outputs)):
                work.physical[row, point] = value
        self.publish(work, rank, self.new_sums("divergence"))  # Newton's method needs no exact derivative

    def corrections(self, work: FourierWork, point: Index, inputs: ByStage, sums: Sums) -> ByStage:
        """Return what the latest iteration adds to the inputs. Its size, and theirs, go into the sums."""
        scheme = self.mathematics
        corrections = []
        for mixtures, stages in zip(self.by_stage(work.physical, point), inputs, strict=True):
            changes = [weighted(w, mixtures, -old) for w, old in zip(scheme.unmixing, stages, strict=True)]
            corrections.append([self.on_grid(work, point, change) for change in changes])
        for g, group in enumerate(scheme.groups):
            sums["change", g].value += sum(abs(value) for v in group for value in corrections[v])
            last_stages = [inputs[v][-1] + corrections[v][-1] for v in group]
            sums["size", g].value += scheme.stages * sum(map(abs, last_stages))
        return corrections

    @routine
    def decay_stages(self, work: FourierWork, rank: Index) -> None:
        """Bring the stages to the scale of the next step, whose integrating factor starts from 1 again."""
        for point in self.each_point(work, rank):
            for row in range(len(self.mathematics.inputs) * self.mathematics.stages):
                work.stage[row, point] *= work.factor[DECAY]

    def growth(self, work: FourierWork) -> list[Real]:
        """Return the integrating factor g at each stage."""
        if not self.mathematics.damping:
            return [1.0] * self.mathematics.stages
        return [work.factor[GROWTH + j] for j in range(self.mathematics.stages)]

    def new_sums(self, *kinds: str) -> Sums:
        """Return a variable that is 0 for each column of these kinds."""
        return {name: Variable(0.0) for name in self.mathematics.columns if name[0] in kinds}

    def publish(self, work: FourierWork, rank: Index, sums: Sums) -> None:
        """Put this thread's part of some sums where the other threads can read it."""
        for name, variable in sums.items():
            work.partial[rank, self.mathematics.columns[name]] = variable.value

    def total(self, work: FourierWork, *name: Any, combine: Callable[..., Real] = Lanes.__add__) -> Real:
        """Return a sum or a maximum over a whole member. A barrier must lie between `publish` and this."""
        return self.reduced(work, work.partial, self.mathematics.columns[name], combine)

    def reduced(
        self, work: FourierWork, parts: Buffer, column: Whole, combine: Callable[..., Real] = Lanes.__add__
    ) -> Real:
        """Combine a column over the threads, and over the lanes if they hold the points of one member."""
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
        """Return the value, but `otherwise` in the lanes that lie beyond the last point."""
        return value if self.layout.by_member else where(work.on_grid[point] > 0, value, otherwise)

    def by_stage(self, array: Buffer, point: Index) -> ByStage:
        """Return the rows of an array at one point, by input and stage."""
        r = self.mathematics.stages
        return [[array[v * r + j, point] for j in range(r)] for v in range(len(self.mathematics.inputs))]

    def _frozen(self, work: FourierWork, rank: Index, derivative: int, stage: int) -> Real:
        """Return the value at which a derivative is frozen for one stage."""
        first = stage * len(self.mathematics.frozen) if self.mathematics.by_stage else 0
        return work.frozen[rank, first + derivative]

    def _arguments(self, work: FourierWork, point: Index, inputs: list[Real]) -> tuple[Any, Any]:
        """Return z and z_x for the generated functions, with the ramps added to the inputs."""
        size = self.mathematics.size
        directions = range(self.system.dimension)
        z = [0.0] * size
        z_x = [[0.0] * size for _ in directions]
        for (a, direction), value in zip(self.mathematics.inputs, inputs, strict=True):
            if direction is None:
                z[a] = value + sum(work.slopes[i, a] * work.ramp[i, point] for i in directions)
            else:
                z_x[direction][a] = value + work.slopes[direction, a]
        return z, z_x


def mixed(mixing: list[list[list[float]]], by_stage: list[list[Real]]) -> list[Real]:
    """Return the mixtures of the first term, then those of the next, from all terms' values at each stage."""
    return [
        weighted(weights, [values[term] for values in by_stage])
        for term, matrix in enumerate(mixing)
        for weights in matrix
    ]
