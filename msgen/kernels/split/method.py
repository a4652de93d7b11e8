"""A split step: the linear and the pointwise flow, once or with areas twice, and the linear flow again.

That last flow is left pending, and joins the first one of the next step. So a stage costs one pair of
transforms, and the arithmetic does not depend on which steps are saved.
"""

import itertools
from functools import cached_property
from typing import Any

from msgen.kernels.arrays import Buffer
from msgen.kernels.complex import Complex, read_row, write_row
from msgen.kernels.lanes import Index, Real, Whole, compare, where
from msgen.kernels.layout import share
from msgen.kernels.method import FINISH, Method, has_flag
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.split.kicks import KickWeighting
from msgen.kernels.split.linear import AFTER, BEFORE, DRIVERS, POTENTIAL_MODES, LinearFlow, bent_path
from msgen.kernels.split.mathematics import SplitMathematics, SplitWork
from msgen.kernels.split.means import Averaging, JoinedFlows
from msgen.kernels.split.pointwise import Point, PointFlows, applied, lasting
from msgen.kernels.system import POINTS, STRICTNESS
from msgen.kernels.tracing import compiled, loop, routine, when

# Further phases of run_steps.
SET_UP = 4  # before the first step
CLOSE = 8  # to take the pending flow
GENERATORS = 16  # to tabulate the matrices for which the kicks are weighted


class SplitMethod(Method):
    """If the work has a `tangent`, that is carried along."""

    mathematics: SplitMathematics

    @cached_property
    def linear(self) -> LinearFlow:
        transform = Transform(self.layout, self.system.dimension, real=not self.mathematics.paired)
        return LinearFlow(self.system, self.mathematics, transform)

    @cached_property
    def potential_transform(self) -> Transform:
        return Transform(self.layout, self.system.dimension, name="source")

    @cached_property
    def weighting(self) -> KickWeighting:
        transform = Transform(
            self.layout, self.system.dimension, real=not self.mathematics.paired, name="kick"
        )
        return KickWeighting(self.linear, transform)

    @cached_property
    def averaging(self) -> Averaging:
        return Averaging(self.layout)

    @cached_property
    def joined_flows(self) -> JoinedFlows:
        return JoinedFlows(self, self.weighting, self.mathematics, self.averaging, self._z)

    @compiled
    def run_steps(self, work: SplitWork, rank: Index, first: Index, last: Index, phases: Index) -> Index:
        """Nothing is solved for, so all is done in the phase FINISH. A step that fails leaves NaN."""
        with when(has_flag(phases, SET_UP)):
            self.linear.tabulate_symbols(work, rank)
        if self.mathematics.kicks.fields:
            with when(has_flag(phases, GENERATORS)):
                self.weighting.tabulate_generators(work, rank)
        for k in loop(first, where(has_flag(phases, FINISH), last, first)):
            self.solve_step(work, rank, k)
            self.finish_step(work, rank, k)
        with when(has_flag(phases, CLOSE)):
            with when(rank.equals(0)):
                self._start_with_pending(work, len(self.mathematics.stages), 0.0, itertools.repeat(0.0))
            self._flow_linearly(work, rank, len(self.mathematics.stages))
        if not self.layout.by_member:
            with when(rank.equals(0)):  # whatever became of the padding is no failure
                for row in range(len(self.mathematics.rows)):
                    place = row, work.counters[POINTS] - 1
                    work.state[place] = where(compare(work.inside[0], ">", 0), work.state[place], 0.0)
        return last

    def solve_step(self, work: SplitWork, rank: Index, k: Index) -> None:
        with when(rank.equals(0)):
            self.start_clock(work, k)
            self._find_spans(work)
        self.layout.barrier(work)
        self.tabulate(work, rank, k)

    def finish_step(self, work: SplitWork, rank: Index, k: Index) -> None:
        flows = self.mathematics.flows
        for stage, program in enumerate(self.mathematics.stages):
            self._flow_linearly(work, rank, stage)
            if stage == 0 and self.mathematics.kicks.fields:
                self._find_kicks(work, rank)
                self.weighting(work, rank)
            # Flows share a pass over the points, up to the next one that needs fresh potentials.
            starts = [i for i, (flow, _) in enumerate(program) if i == 0 or flows[flow].nonlocal_]
            for first, last in itertools.pairwise([*starts, len(program)]):
                flow = flows[program[first][0]]
                is_joined = flow.nonlocal_ and flow.implicit
                if is_joined:
                    self.joined_flows.take(work, rank, stage, first)
                elif flow.nonlocal_:
                    self._find_potentials(work, rank, stage=stage)
                if first + is_joined < last:
                    self._flow_pointwise(work, rank, stage=stage, first=first + is_joined, last=last)
        self.layout.barrier(work)

    @routine
    def _find_spans(self, work: SplitWork) -> None:
        """The drift's durations are those between the Gauss points, at which the pointwise stages lie."""
        mathematics = self.mathematics
        step = self.this_step(work)
        nodes = self.system.time_nodes
        ats = [self.this_stage(work, step, stage) for stage in range(len(nodes))]
        speeds = zip(*map(mathematics.drivers.speeds, ats), strict=True)
        roughness = zip(*mathematics.drivers.roughness(ats[0]), strict=True)
        paths = [bent_path([*speed], step.dt, *rough) for speed, rough in zip(speeds, roughness, strict=True)]
        first, *inner, last = (
            ((end - start) * step.dt, [path[i] for path in paths])
            for i, (start, end) in enumerate(itertools.pairwise([0.0, *nodes, 1.0]))
        )
        self._start_with_pending(work, 0, *first)
        for stage, (duration, spans) in enumerate(inner, 1):
            for column, value in enumerate([duration / 2, duration / 2, *spans]):
                work.spans[stage, column] = value
        for column, value in enumerate([last[0], *last[1]]):
            work.pending[column] = value

    def _start_with_pending(self, work: SplitWork, stage: int, duration: Real, spans: Any) -> None:
        work.spans[stage, BEFORE] = work.pending[0]
        work.spans[stage, AFTER] = duration
        for j, span in zip(range(self.mathematics.drivers.count), spans, strict=False):
            work.spans[stage, DRIVERS + j] = work.pending[1 + j] + span

    def _flow_linearly(self, work: SplitWork, rank: Index, stage: int) -> None:
        self.linear(work, rank, stage)
        if hasattr(work, "tangent"):
            self.linear(work.replace(state=work.tangent, tangent=work.state), rank, stage, affine=False)
        if self.mathematics.uniform:  # the round-off of the transforms could grow from point to point
            self.averaging.level(work, rank, "state", self.mathematics.uniform)

    @routine
    def _flow_pointwise(self, work: SplitWork, rank: Index, stage: int, first: int, last: int) -> None:
        mathematics = self.mathematics
        step = self.this_step(work)
        rows = len(mathematics.rows)
        potentials = len(mathematics.potentials)
        flows = PointFlows(mathematics.flows, self._z, work.settings[STRICTNESS])
        for point in loop(*share(work, rank, work.counters[POINTS])):
            at = self.this_point(work, step, point, stage)
            at.potential = _column(work.potentials, potentials, point)
            at.kick = [work.kicks[row, point] for row in self.weighting.rows_at(stage)]
            state = _column(work.state, rows, point)
            tangent = self._tangent(work, point)
            changes = _column(work.tangent_potentials, potentials, point) if tangent else []
            for flow, duration in mathematics.stages[stage][first:last]:
                moved = flows.take(flow, Point(state, tangent + changes), lasting(at, duration * step.dt))
                state = moved.state
                tangent = moved.tangent
            for row, value in enumerate(state):
                work.state[row, point] = value
            for row, value in enumerate(tangent):
                work.tangent[row, point] = value

    @routine
    def _find_kicks(self, work: SplitWork, rank: Index) -> None:
        """Write the rates of the additive noises at every stage of this step."""
        step = self.this_step(work)
        for point in loop(*share(work, rank, work.counters[POINTS])):
            for stage in range(len(self.mathematics.stages)):
                rates = self.mathematics.kicks.rates(self.this_point(work, step, point, stage))
                for row, rate in zip(self.weighting.rows_at(stage), rates, strict=True):
                    work.kicks[row, point] = rate

    @routine
    def _find_potentials(self, work: SplitWork, rank: Index, stage: int) -> None:
        sources = self.mathematics.potentials.sources
        step = self.this_step(work)
        linearised = hasattr(work, "tangent")
        for point in loop(*share(work, rank, work.counters[POINTS])):
            at = self.this_point(work, step, point, stage)
            z = self._z(_column(work.state, len(self.mathematics.rows), point))
            for row, value in enumerate(sources.values(z, at)):
                work.potentials[row, point] = value
            changes = applied(sources.jacobian(z, at), self._tangent(work, point)) if linearised else []
            for row, value in enumerate(changes):
                work.tangent_potentials[row, point] = value
        self._respond(work, rank, "potentials")
        if linearised:
            self._respond(work, rank, "tangent_potentials")

    def _respond(self, work: SplitWork, rank: Index, name: str) -> None:
        """From sources to potentials, in the array with this name."""
        means = self.mathematics.potentials.means
        if len(means) == len(self.mathematics.potentials):
            self.averaging.level(work, rank, name, means)
            return
        values = getattr(work, name)
        transform = self.potential_transform
        spectrum = work.potential_spectrum
        count = len(self.mathematics.potentials)
        self.layout.barrier(work)
        transform.to_spectrum(work, rank, values, spectrum, count)
        for mode in loop(*share(work, rank, work.sizes[POTENTIAL_MODES])):
            at = self.linear.at_mode(work, work.potential_symbols, mode)
            for row, response in enumerate(self.mathematics.potentials.responses(at)):
                value = read_row(spectrum, row, mode) * (Complex(*response) * work.per_point[0])
                write_row(spectrum, row, mode, value=value)
        self.layout.barrier(work)
        transform.to_physical(work, rank, spectrum, values, count)

    def _tangent(self, work: SplitWork, point: Index) -> list[Real]:
        return _column(work.tangent, len(self.mathematics.rows), point) if hasattr(work, "tangent") else []

    def _z(self, state: list[Real]) -> list[Real]:
        """From the state's rows to the components."""
        by_component = dict(zip(self.mathematics.rows, state, strict=True))
        return [by_component.get(a, 0.0) for a in range(len(self.system.components))]


def _column(array: Buffer, rows: int, point: Whole) -> list[Real]:
    return [array[row, point] for row in range(rows)]
