"""One step of Krogstad's exponential Runge–Kutta method, for dμ/dt = A μ + N(μ, t) in each mode.

With h = Δt, with φ for φ(hA), and with φ′ for φ(hA/2), the stages and the update are

    U₁ = μ₀                                              N₁ = N(U₁, 0)
    U₂ = exp(hA/2) μ₀ + (h/2) φ₁′ N₁                     D₂ = N(U₂, h/2) − N₁
    U₃ = U₂ + h φ₂′ D₂                                   D₃ = N(U₃, h/2) − N₁
    U₄ = exp(hA) μ₀ + h φ₁ N₁ + 2h φ₂ D₃                 D₄ = N(U₄, h) − N₁
    μ₁ = exp(hA) μ₀ + h φ₁ N₁ + h (2φ₂ − 4φ₃)(D₂ + D₃) + h (4φ₃ − φ₂) D₄.

At a steady state all the D vanish, and every stage is μ₀. The additive noises join U₂ and U₃ with what they
add over half a step, and U₄ and μ₁ with what they add over all of it: see kicks.py.

Under an integrating factor these formulas hold for μ as that factor alone would carry it to the middle of the
step. So μ₀ and N₁ are carried forward by half a step, N₄ is carried back, and U₄ and μ₁ forward again.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

from msgen.kernels.arrays import Array, Buffer
from msgen.kernels.exponential.kicks import OVER_HALF, OVER_WHOLE, SPREAD
from msgen.kernels.exponential.mathematics import ExponentialWork, Semilinear, Variables
from msgen.kernels.exponential.modes import Arrangement, Mode
from msgen.kernels.exponential.weights import HALF, STORED_WEIGHTS, WHOLE, as_matrix, krogstad_weights
from msgen.kernels.lanes import Index, Real, Whole, where
from msgen.kernels.layout import share
from msgen.kernels.method import FINISH, Method, has_flag
from msgen.kernels.spectral.mirrors import keep_real
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.system import POINTS, TEAM, At
from msgen.kernels.tracing import Variable, compiled, loop, routine, when

# Further phases of run_steps, each of which stops short of taking the step.
BEGIN = 4  # find the step's speeds and kicks
PREPARE = 8  # compute what all steps share
START, MIDDLE, END, MEAN = range(4)  # the nodes of a step, and the last row of work.speeds
OLD_STATE, SECOND_GAP, THIRD_GAP, NEW_STATE = range(4)  # work.sizes
MOST_STRIKES = 3  # unstable steps, at which a member fails
_VIOLENT = 4


class ExponentialMethod(Method):
    """Its one option says whether the components have jumps across the box."""

    mathematics: Semilinear

    @cached_property
    def arrangement(self) -> Arrangement:
        return Arrangement(self.system, self.mathematics)

    @cached_property
    def transform(self) -> Transform:
        return Transform(self.layout, self.system.dimension)

    @property
    def jumping(self) -> bool:
        return bool(self.options[0])

    @compiled
    def run_steps(
        self, work: ExponentialWork, rank: Index, first: Index, last: Index, phases: Index
    ) -> Index:
        """Nothing is solved for, so all is done in the phase FINISH. A step that fails leaves NaN."""
        for k in loop(first, last):
            self.solve_step(work, rank, k)
            with when(has_flag(phases, PREPARE)):
                self._tabulate_weights(work, rank)
                self._transform_sources(work, rank)
            with when(has_flag(phases, FINISH)):
                self.finish_step(work, rank, k)
            self.layout.barrier(work)
        return last

    def solve_step(self, work: ExponentialWork, rank: Index, k: Index) -> None:
        """Find all that depends on the path but not on the state."""
        kicks = self.mathematics.kicks
        scatters = work.scatters[0].equals(1)
        with when(rank.equals(0)):
            self.start_clock(work, k)
            self._find_speeds(work)
            if kicks and kicks.steady:
                with when(scatters):
                    self._scatter_kicks(work, k)
        self.layout.barrier(work)
        if kicks and kicks.alone:
            with when(~scatters):
                self.tabulate(work, rank, k)
        else:
            self.tabulate(work, rank, k)
        if kicks:
            with when(~scatters):
                self._evaluate_kicks(work, rank)
                count = len(kicks.slots) * self.arrangement.kick_parts
                self._to_spectrum(work, rank, "kicks", work.physical, work.kick_modes, count)

    def finish_step(self, work: ExponentialWork, rank: Index, k: Index) -> None:
        if self.mathematics.averages:
            self._tabulate_weights(work, rank)
        self._first_stage(work, rank)
        self._transform_stage(work, rank, START)
        self._second_stage(work, rank)
        self._transform_stage(work, rank, MIDDLE)
        self._third_stage(work, rank)
        self._transform_stage(work, rank, MIDDLE)
        self._fourth_stage(work, rank)
        self._transform_stage(work, rank, END)
        self._update(work, rank)
        self.layout.barrier(work)
        with when(rank.equals(0)):
            keep_real(work, rows=len(self.mathematics.rows))
            self._judge(work)

    # The stages, mode by mode

    @routine
    def _first_stage(self, work: ExponentialWork, rank: Index) -> None:
        for mode in self._each_mode(work, rank, START):
            state = mode.projected(mode.read(work.state))
            if self.mathematics.projector:
                mode.write(work.state, state)
            mode.start_stage(state)

    @routine
    def _second_stage(self, work: ExponentialWork, rank: Index) -> None:
        spans = self._spans(work, START)
        size = Variable(0.0)
        for mode, following in self._each_mode_twice(work, rank, START, MIDDLE):
            state = mode.read(work.state)
            rate = mode.rate()
            size.value += state.size()
            if self.arrangement.factors.width:
                factor = mode.factor(spans)
                state = mode.times(factor, state)
                rate = mode.times(factor, rate)
                mode.write(work.state, state)
            stage = mode.weighted(HALF, "propagator", state) + mode.weighted(HALF, "of_first", rate)
            stage += mode.kicks(OVER_HALF)
            mode.write_rate(work.first_rate, rate)
            mode.write(work.partial, stage)
            if self.arrangement.spreads:
                stage += mode.kicks(SPREAD)
            following.start_stage(stage)
        work.sizes[rank, OLD_STATE] = size.value

    @routine
    def _third_stage(self, work: ExponentialWork, rank: Index) -> None:
        size = Variable(0.0)
        for mode in self._each_mode(work, rank, MIDDLE):
            change = mode.rate() - mode.read_rate(work.first_rate)
            gap = mode.weighted(HALF, "of_change", change)
            size.value += gap.size()
            mode.write_rate(work.second_change, change)
            stage = mode.read(work.partial) + gap
            if self.arrangement.spreads:
                stage -= mode.kicks(SPREAD)
            mode.start_stage(stage)
        work.sizes[rank, SECOND_GAP] = size.value

    @routine
    def _fourth_stage(self, work: ExponentialWork, rank: Index) -> None:
        spans = self._spans(work, END)
        size = Variable(0.0)
        for mode, following in self._each_mode_twice(work, rank, MIDDLE, END):
            first_rate = mode.read_rate(work.first_rate)
            second_change = mode.read_rate(work.second_change)
            change = mode.rate() - first_rate
            size.value += mode.weighted(HALF, "of_change", change - second_change).size()

            shared = mode.weighted(WHOLE, "propagator", mode.read(work.state))
            shared += mode.weighted(WHOLE, "of_first", first_rate) + mode.kicks(OVER_WHOLE)
            mode.write(work.partial, shared + mode.weighted(WHOLE, "of_middle", second_change + change))
            factor = mode.factor(spans)
            mode.keep_factor(factor)
            following.start_stage(mode.times(factor, shared + mode.weighted(WHOLE, "of_change", change)))
        work.sizes[rank, THIRD_GAP] = size.value

    @routine
    def _update(self, work: ExponentialWork, rank: Index) -> None:
        spans = self._spans(work, END)
        size = Variable(0.0)
        for mode in self._each_mode(work, rank, END):
            factor = mode.kept_factor()
            rate = mode.times(mode.inverse_factor(factor, spans), mode.rate())
            change = rate - mode.read_rate(work.first_rate)
            state = mode.times(factor, mode.read(work.partial) + mode.weighted(WHOLE, "of_last", change))
            size.value += state.size()
            mode.write(work.state, state)
        work.sizes[rank, NEW_STATE] = size.value

    @routine
    def _judge(self, work: ExponentialWork) -> None:
        """Fail a member whose steps are unstable, long before its values would overflow.

        U₂ and U₃ are two attempts at the middle of the step, and N₃ gives a third. For a mode on which N acts
        as λ, each gap between attempts is hλ/2 times the one before, and the step is stable up to |hλ| = 2.8.
        So a step is unstable if the state grows while the gaps grow too, and outgrow the state itself. One
        such step may be a start from rest, or a rare large increment, so it takes several. But a step in
        which each attempt dwarfs the one before fails at once, while the state is still worth examining.
        """
        old, second, third, new = (self._total(work, measure) for measure in range(4))
        is_unstable = (third > second) & (third > old) & (new > old)
        is_violent = (third > _VIOLENT * second) & (third > _VIOLENT * old) & (new > _VIOLENT * third)
        before = work.strikes[0] if self.layout.by_member else work.strikes[0, 0]
        strikes = before + where(is_violent, MOST_STRIKES, where(is_unstable, 1.0, 0.0))
        work.strikes[0] = strikes
        work.state[0, 0] += where(strikes >= MOST_STRIKES, math.nan, 0.0)

    def _total(self, work: ExponentialWork, measure: int) -> Real:
        """Return a sum over all the modes of a member."""
        if self.layout.by_member:
            return work.sizes[0, measure]
        total = Variable(0.0)
        for rank in loop(0, work.counters[TEAM]):
            total.value += work.sizes[rank, measure]
        return sum(total.value.apart())

    # From a stage to its outputs

    def _transform_stage(self, work: ExponentialWork, rank: Index, node: int) -> None:
        """Take the first level's inputs to the points, and bring back the outputs of every level."""
        arrangement = self.arrangement
        for number, level in enumerate(self.mathematics.levels):
            group = f"level{number}"
            spectrum = _rows_from(work.spectrum, 2 * arrangement.spectrum_starts[number])
            if number > 0:
                self._form_inputs(work, rank, level=number, node=node)
            if level.inputs:
                self.layout.barrier(work)
                physical = _rows_from(work.physical, arrangement.physical_starts[number])
                self.transform.to_physical(_routed(work, group), rank, spectrum, physical, len(level.inputs))
            self._evaluate_outputs(work, rank, level=number, node=node)
            outputs = _rows_from(work.physical, arrangement.first_output_row)
            self._to_spectrum(work, rank, group, outputs, spectrum, len(level.outputs))

    @routine
    def _form_inputs(self, work: ExponentialWork, rank: Index, level: int, node: int) -> None:
        for mode in self._each_mode(work, rank, node):
            mode.form_inputs(level, mode.read(work.stage))

    @routine
    def _evaluate_outputs(self, work: ExponentialWork, rank: Index, level: int, node: int) -> None:
        levels = self.mathematics.levels[: level + 1]
        inputs = [item for each in levels for item in each.inputs.items()]

        def outputs(at_node: Callable[[int], At], point: Index) -> list[Real]:
            at = at_node(node)
            at.input = {}
            for row, (n, variables) in enumerate(inputs):
                at.input[n] = work.physical[row, point] + self._on_ramps(work, point, variables)
            return levels[-1].evaluate(at)

        self._fill_points(work, rank, self.arrangement.first_output_row, outputs)

    def _on_ramps(self, work: ExponentialWork, point: Index, variables: Variables) -> Real:
        """Return what the ramps add to an input, of which only the periodic part is transformed."""
        total: Real = 0.0
        if not self.jumping:
            return total
        for component, directions, weight in variables:
            for i in range(self.system.dimension):
                if not directions:
                    total += weight * work.slopes[i, component] * (work.x[i, point] - work.origin[i])
                elif directions == (i,):
                    total += weight * work.slopes[i, component]
        return total

    def _fill_points(
        self,
        work: ExponentialWork,
        rank: Index,
        first_row: int,
        values: Callable[[Callable[[int], At], Index], list[Real]],
    ) -> None:
        """Write values to rows of work.physical, scaled so that their transforms are their coefficients."""
        step = self.this_step(work)
        scale = work.per_point[0]
        for point in loop(*share(work, rank, work.counters[POINTS])):

            def at_node(node: int, point: Index = point) -> At:
                return self.this_point(work, step, point, node)

            for row, value in enumerate(values(at_node, point), first_row):
                work.physical[row, point] = scale * value

    def _to_spectrum(
        self, work: ExponentialWork, rank: Index, group: str, physical: Buffer, spectrum: Buffer, rows: int
    ) -> None:
        self.layout.barrier(work)
        self.transform.to_spectrum(_routed(work, group), rank, physical, spectrum, rows)

    # What does not depend on the state

    @routine
    def _find_speeds(self, work: ExponentialWork) -> None:
        step = self.this_step(work)
        by_node = [
            self.mathematics.speeds(self.this_stage(work, step, node)) for node in (START, MIDDLE, END)
        ]
        for j, values in enumerate(zip(*by_node, strict=True)):
            for row, value in enumerate([*values, _simpson_mean(values)]):
                work.speeds[row, j] = value

    def _spans(self, work: ExponentialWork, node: int) -> list[Real]:
        """Return the integral of each speed over the half of the step that lies beside its START or END."""
        dt = self.this_step(work).dt
        spans = []
        for j in range(self.mathematics.speed_count):
            near, middle, far = (work.speeds[row, j] for row in (node, MIDDLE, END - node))
            spans.append(dt * (5 * near + 8 * middle - far) / 24)
        return spans

    @routine
    def _tabulate_weights(self, work: ExponentialWork, rank: Index) -> None:
        table = self.arrangement.weights
        for mode in self._each_mode(work, rank, MIDDLE):
            blocks = self.mathematics.linear(mode.at)
            # The update's weights have one place for both spans, so those of the whole step must come last.
            for halves in loop(1, 3):
                time = mode.at.dt * halves.lanes() / 2
                start = (halves - 1) * WHOLE
                places = [start, start + 1, start + 2, STORED_WEIGHTS - 2, STORED_WEIGHTS - 1]
                for b in (b for b, block in enumerate(blocks) if block):
                    weights = krogstad_weights(as_matrix(blocks[b]), time, self.arrangement.sizes[b])
                    for place, matrix in zip(places, weights, strict=True):
                        table.write(work.weights, mode.index, place, b, matrix)

    def _transform_sources(self, work: ExponentialWork, rank: Index) -> None:
        count = len(self.mathematics.source_slots)
        if count:
            self._fill_points(work, rank, 0, lambda at_node, _: self.mathematics.sources(at_node(START)))
            self._to_spectrum(work, rank, "sources", work.physical, work.source_modes, count)

    @routine
    def _evaluate_kicks(self, work: ExponentialWork, rank: Index) -> None:
        """Write the mean over the step of each kick's rate, and with areas its tilt."""
        kicks = self.mathematics.kicks
        assert kicks is not None
        first_node = self.system.time_nodes[START]

        def parts(at_node: Callable[[int], At], point: Index) -> list[Real]:
            rows = []
            for values in zip(*(kicks.evaluate(at_node(node)) for node in (START, MIDDLE, END)), strict=True):
                tilt = (values[START] - values[END]) / (2 - 4 * first_node)
                rows += [_simpson_mean(values), tilt][: self.arrangement.kick_parts]
            return rows

        self._fill_points(work, rank, 0, parts)

    @routine
    def _scatter_kicks(self, work: ExponentialWork, k: Index) -> None:
        """Fill work.kick_modes from the few entries that each Brownian motion has there."""

        def place_of(entry: Index, part: int) -> tuple[Whole, ...]:
            row = work.kick_entries[entry, 1] + 2 * part
            place = work.kick_entries[entry, 2]
            return (row, place) if self.layout.by_member else (row, 0, place)

        parts = range(self.arrangement.kick_parts)
        for entry in loop(0, work.kick_entries.shape[0]):
            for part in parts:
                work.kick_modes[place_of(entry, part)] = 0.0
        for entry in loop(0, work.kick_entries.shape[0]):
            channel = work.kick_entries[entry, 0]
            for part in parts:
                number = 6 * work.areas[k, channel] if part else work.increments[k, channel]
                work.kick_modes[place_of(entry, part)] += number * work.kick_amplitudes[entry]

    def _each_mode(self, work: ExponentialWork, rank: Index, node: int) -> Iterator[Mode]:
        """Turn to each of this thread's modes, with the speeds of one node."""
        for mode, _ in self._each_mode_twice(work, rank, node, node):
            yield mode

    def _each_mode_twice(self, work: ExponentialWork, rank: Index, *nodes: int) -> Iterator[list[Mode]]:
        """Turn to each mode as it is at two nodes: that of the latest stage, and that of the next."""
        speeds = range(self.mathematics.speed_count)
        ats = [self.this_step(work) for _ in nodes]
        for at, node in zip(ats, nodes, strict=True):
            at.speed = [work.speeds[node, j] for j in speeds]
            at.mean_speed = [work.speeds[MEAN, j] for j in speeds]
        for index in loop(*share(work, rank, work.k.shape[1])):
            yield [Mode(self.arrangement, work, index, at, self.jumping) for at in ats]


def _simpson_mean(values: Sequence[Real]) -> Real:
    return (values[START] + 4 * values[MIDDLE] + values[END]) / 6


def _rows_from(array: Buffer, row: int) -> Buffer:
    return Array.at(array.address(row, 0, 0), array.shape)


def _routed(work: ExponentialWork, group: str) -> ExponentialWork:
    """Return the work with the parities of one group of rows. All groups share one compiled transform."""
    return work.replace(
        transform_factors=getattr(work, f"{group}_factors"), transform_rows=getattr(work, f"{group}_rows")
    )
