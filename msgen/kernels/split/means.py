"""Means over the box, and the flows that change the means which they hold.

Such a flow joins all the points, so it takes the midpoint rule at all of them together: h = f(z + h, m) Δt/2
with m = mean(g(z + h)). Each sweep makes one of Newton's steps at each point and then finds m anew. That
needs no transform. The rule is symplectic, and keeps linear and quadratic integrals.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msgen.kernels.internals import INT64
from msgen.kernels.lanes import Index, Real, compare, where
from msgen.kernels.layout import Layout, share
from msgen.kernels.method import Method
from msgen.kernels.split.kicks import KickWeighting
from msgen.kernels.split.mathematics import SplitMathematics, SplitWork
from msgen.kernels.split.pointwise import NEGLIGIBLE, applied, lasting, solved
from msgen.kernels.system import POINTS, At
from msgen.kernels.tracing import Variable, loop, routine, while_

_MOST_SWEEPS = 200
_TANGENT_SWEEPS = 60
_SETTLED = 1e-14  # a correction this small beside the terms that it comes from is round-off


@dataclass(frozen=True, eq=False)
class Averaging:
    """Every thread sums all the points in the same order, so a mean does not depend on how many there are."""

    layout: Layout

    def level(self, work: SplitWork, rank: Index, name: str, rows: Sequence[int]) -> None:
        """Replace some rows of the array with this name by their means."""
        self.layout.barrier(work)
        self.find(work, rank, name=name, rows=tuple(rows), into="means")
        self.layout.barrier(work)
        self._spread(work, rank, name=name, rows=tuple(rows))
        self.layout.barrier(work)

    @routine
    def find(
        self, work: SplitWork, rank: Index, name: str, rows: tuple[int, ...], into: str, sizes: bool = False
    ) -> None:
        """Write the means of some rows, or of their sizes. That of a constant is exact."""
        values = getattr(work, name)
        last = work.counters[POINTS] - 1
        for row in rows:
            first = 0.0 if sizes else values[row, 0]
            if not (self.layout.by_member or sizes):
                first = values[row, 0].apart()[0]
            running = Variable(0.0)
            for point in loop(0, last):
                running.value += abs(values[row, point]) if sizes else values[row, point] - first
            final = abs(values[row, last]) if sizes else values[row, last] - first
            if self.layout.by_member:
                total = running.value + final
            else:
                total = sum((running.value + where(compare(work.inside[0], ">", 0), final, 0.0)).apart())
            getattr(work, into)[rank, row] = first + total * work.per_point[0]

    @routine
    def _spread(self, work: SplitWork, rank: Index, name: str, rows: tuple[int, ...]) -> None:
        for point in loop(*share(work, rank, work.counters[POINTS])):
            for row in rows:
                getattr(work, name)[row, point] = work.means[rank, row]


@dataclass(frozen=True, eq=False)
class JoinedFlows:
    """`arguments` takes the state's rows to the components that the flows expect."""

    method: Method
    weighting: KickWeighting
    mathematics: SplitMathematics
    averaging: Averaging
    arguments: Callable[[list[Real]], list[Real]]

    def take(self, work: SplitWork, rank: Index, stage: int, place: int) -> None:
        """Take the flow at this place of a stage's program. The state is NaN if the sweeps do not settle."""
        flags = len(self.mathematics.rows)  # the row of work.halfway that marks the unsettled points
        self._begin(work, rank, stage=stage, place=place)
        self._average(work, rank, "potentials", "mean_sizes", sizes=True)
        count = Variable(Index(INT64(0)))
        for _ in while_(lambda: (work.unsettled[rank, flags] > 0).any() & (count.value < _MOST_SWEEPS)):
            self._average(work, rank, "potentials", "means")
            self._sweep(work, rank, stage=stage, place=place)
            self.method.layout.barrier(work)
            self.averaging.find(work, rank, name="halfway", rows=(flags,), into="unsettled", sizes=True)
            count.value += 1
        self.method.layout.barrier(work)
        if hasattr(work, "tangent"):
            self._take_tangent(work, rank, stage, place)
        self._finish(work, rank)

    def _take_tangent(self, work: SplitWork, rank: Index, stage: int, place: int) -> None:
        for row in self.mathematics.potentials.means:
            work.mean_sizes[rank, row] = 0.0  # the sizes have served, and give way to the tangent's means
        for _ in loop(0, _TANGENT_SWEEPS):
            self._sweep_tangent(work, rank, stage=stage, place=place, is_last=False)
            self._average(work, rank, "tangent_potentials", "mean_sizes")
        self._sweep_tangent(work, rank, stage=stage, place=place, is_last=True)

    def _average(self, work: SplitWork, rank: Index, name: str, into: str, sizes: bool = False) -> None:
        rows = tuple(self.mathematics.potentials.means)
        self.method.layout.barrier(work)
        self.averaging.find(work, rank, name=name, rows=rows, into=into, sizes=sizes)
        self.method.layout.barrier(work)

    @routine
    def _begin(self, work: SplitWork, rank: Index, stage: int, place: int) -> None:
        rows = range(len(self.mathematics.rows))
        work.unsettled[rank, len(rows)] = 1.0
        for point in loop(*share(work, rank, work.counters[POINTS])):
            for row in rows:
                work.halfway[row, point] = 0.0
            at = self._at(work, rank, point, stage, place)
            self._write_sources(work, point, [work.state[row, point] for row in rows], at)

    @routine
    def _sweep(self, work: SplitWork, rank: Index, stage: int, place: int) -> None:
        """Members that have settled are left as they are, so that each is independent of the others."""
        flow = self.mathematics.flows[self.mathematics.stages[stage][place][0]]
        rows = range(len(self.mathematics.rows))
        is_busy = work.unsettled[rank, len(rows)] > 0
        means = range(len(self.mathematics.potentials))
        mean_sizes = [abs(work.means[rank, row]) + work.mean_sizes[rank, row] for row in means]
        for point in loop(*share(work, rank, work.counters[POINTS])):
            at = self._at(work, rank, point, stage, place)
            state = [work.state[row, point] for row in rows]
            halfway = [work.halfway[row, point] for row in rows]
            middle = [z + h for z, h in zip(state, halfway, strict=True)]
            rates = flow.values(self.arguments(middle), at)
            jacobian = flow.jacobian(self.arguments(middle), at)
            residuals = [f * at.dt / 2 - h for f, h in zip(rates, halfway, strict=True)]
            sizes = [abs(z) for z in middle] + mean_sizes
            unsettled: Real = 0.0
            for row, correction in enumerate(solved(jacobian, at.dt / 2, residuals)):
                halfway[row] += where(is_busy, correction, 0.0)
                work.halfway[row, point] = halfway[row]
                terms = sum(abs(slope * at.dt) * sizes[j] for j, slope in jacobian[row].items())
                scale = abs(state[row]) + abs(halfway[row]) + terms + NEGLIGIBLE
                unsettled = where(compare(abs(correction), ">", _SETTLED * scale), 1.0, unsettled)
            work.halfway[len(rows), point] = where(is_busy, unsettled, 0.0)
            self._write_sources(work, point, [z + h for z, h in zip(state, halfway, strict=True)], at)

    @routine
    def _sweep_tangent(self, work: SplitWork, rank: Index, stage: int, place: int, is_last: bool) -> None:
        flow = self.mathematics.flows[self.mathematics.stages[stage][place][0]]
        potentials = self.mathematics.potentials
        rows = range(len(self.mathematics.rows))
        changes = [0.0] * len(rows) + [work.mean_sizes[rank, row] for row in range(len(potentials))]
        for point in loop(*share(work, rank, work.counters[POINTS])):
            at = self._at(work, rank, point, stage, place)
            z = self.arguments([work.state[row, point] + work.halfway[row, point] for row in rows])
            jacobian = flow.jacobian(z, at)
            pushes = applied(jacobian, changes)
            right = [work.tangent[row, point] + pushes[row] * at.dt / 2 for row in rows]
            middle = solved(jacobian, at.dt / 2, right)
            sources = applied(potentials.sources.jacobian(z, at), middle)
            for row in potentials.means:
                work.tangent_potentials[row, point] = sources[row]
            for row in rows if is_last else ():
                work.tangent[row, point] = 2 * middle[row] - work.tangent[row, point]

    @routine
    def _finish(self, work: SplitWork, rank: Index) -> None:
        rows = range(len(self.mathematics.rows))
        has_failed = work.unsettled[rank, len(rows)] > 0
        for point in loop(*share(work, rank, work.counters[POINTS])):
            for row in rows:
                work.state[row, point] += where(has_failed, math.nan, 2 * work.halfway[row, point])

    def _write_sources(self, work: SplitWork, point: Index, state: list[Real], at: At) -> None:
        potentials = self.mathematics.potentials
        sources = potentials.sources.values(self.arguments(state), at)
        for row in potentials.means:
            work.potentials[row, point] = sources[row]

    def _at(self, work: SplitWork, rank: Index, point: Index, stage: int, place: int) -> At:
        step = self.method.this_step(work)
        at = self.method.this_point(work, step, point, stage)
        at.potential = [work.means[rank, row] for row in range(len(self.mathematics.potentials))]
        at.kick = [work.kicks[row, point] for row in self.weighting.rows_at(stage)]
        return lasting(at, self.mathematics.stages[stage][place][1] * step.dt)
