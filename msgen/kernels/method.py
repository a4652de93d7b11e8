"""The time loop, and what the steps of all methods share. Threads that share a member each have a `rank`."""

import itertools
from abc import ABC, abstractmethod
from typing import Any

from msgen.kernels.convergence import ALIVE, STATUS, start_judging
from msgen.kernels.lanes import Index, Mask, Real, Whole, where
from msgen.kernels.layout import Layout, share
from msgen.kernels.noise import sum_modes
from msgen.kernels.system import DT, POINTS, STEP, T_START, At, StepWork, System
from msgen.kernels.tracing import Variable, compiled, loop, routine, when, while_

# The phases of a step.
SOLVE = 1
FINISH = 2


class Method(ABC):
    """One time scheme on one space scheme, as traced code. `mathematics` is what was generated for it."""

    def __init__(self, system: System, mathematics: Any, layout: Layout, *options: Any) -> None:
        self.system = system
        self.mathematics = mathematics
        self.layout = layout
        self.options = options

    def __repr__(self) -> str:
        return f"{type(self).__name__}{(self.layout, *self.options)}"

    @abstractmethod
    def solve_step(self, work: Any, rank: Index, k: Index) -> None:
        """Find the stages of step k of this call, leaving the state as it is. Lanes that fail end STUCK."""

    @abstractmethod
    def finish_step(self, work: Any, rank: Index, k: Index) -> None:
        """Move the state to the end of the step."""

    @compiled
    def run_steps(self, work: StepWork, rank: Index, first: Index, last: Index, phases: Index) -> Index:
        """Take steps first, first + 1, ... Return `last`, or the step in which a lane got stuck."""
        k = Variable(first)
        end = Variable(last)
        for _ in while_(lambda: k.value < end.value):
            with when(has_flag(phases, SOLVE)):
                self.solve_step(work, rank, k.value)
                end.value = where((work.progress[STATUS] < 0).any(), k.value, end.value)
            with when(k.value < end.value):
                with when(has_flag(phases, FINISH)):
                    self.finish_step(work, rank, k.value)
                k.value += 1
        return k.value

    def this_step(self, work: Any) -> At:
        """What the mathematics needs to know and is the same at every point and stage."""
        noises = len(self.system.correlated)
        return At(
            t=work.clock[0],
            dt=work.settings[DT],
            per_dt=1 / work.settings[DT],
            rate=[work.clock[1 + k] for k in range(noises)],
            tilt=[work.clock[1 + noises + k] if self.system.area else 0.0 for k in range(noises)],
            parameters=[work.parameters[i] for i in range(len(self.system.defaults))],
            table=[work.now[i, 0] for i in range(len(self.system.tables))],  # for those of a parameter
        )

    def this_stage(self, work: StepWork, step: At, stage: int) -> At:
        """The same at one stage. With areas, the path is the parabola that has the step's ΔW and A."""
        at = At(**vars(step))
        node = self.system.time_nodes[stage]
        at.t = step.t + node * step.dt
        at.rate = [rate + (1 - 2 * node) * tilt for rate, tilt in zip(step.rate, step.tilt, strict=True)]
        at.table = [work.now[i, stage] for i in range(len(self.system.tables))]
        return at

    def this_point(self, work: StepWork, step: At, point: Whole, stage: int) -> At:
        system = self.system
        local = At(**vars(step) | {"rate": [*step.rate], "tilt": [*step.tilt]})
        for k in (k for k, correlated in enumerate(system.correlated) if correlated):
            local.rate[k] = work.noise[k, point]
            local.tilt[k] = work.noise[len(system.correlated) + k, point] if system.area else 0.0
        at = self.this_stage(work, local, stage)
        at.table = self._tables_at(work, point, at.table)
        at.profile = [work.profiles[i, point] for i in range(system.profile_count)]
        return at

    def _tables_at(self, work: StepWork, point: Whole, uniform: list[Real]) -> list[Real]:
        """Return the tables in x at a point, and the others as they are in `uniform`."""
        kinds = self.system.tables
        return [work.tables[i, point] if kind == "x" else uniform[i] for i, kind in enumerate(kinds)]

    @routine
    def start_clock(self, work: StepWork, k: Index) -> None:
        system = self.system
        dt = work.settings[DT]
        noises = len(self.system.correlated)
        work.clock[0] = work.settings[T_START] + (work.counters[STEP] + k).lanes() * dt
        for noise in range(noises - len(system.views_of)):
            work.clock[1 + noise] = work.increments[k, work.channels[noise]] / dt
            if system.area:
                work.clock[1 + noises + noise] = 6 * work.areas[k, work.channels[noise]] / dt
        for i, stage in itertools.product(range(len(system.tables)), range(len(system.time_nodes))):
            work.now[i, stage] = work.series[k, i, stage]
        start_judging(work, work.progress[ALIVE])

    @routine
    def tabulate(self, work: StepWork, rank: Index, k: Index) -> None:
        """The profiles, on the first step of a call, and the rates of the correlated noises."""
        at = self.this_step(work)
        uniform_tables = at.table
        with when(k.equals(0)):
            for point in loop(*share(work, rank, work.counters[POINTS])):
                at.x = [work.x[i, point] for i in range(self.system.dimension)]
                at.table = self._tables_at(work, point, uniform_tables)
                for i, value in enumerate(self.system.profiles(at)):
                    work.profiles[i, point] = value
        sum_modes(self.system, self.layout, work, rank, k)


def has_flag(flags: Index, flag: int) -> Mask:
    return (flags // flag % 2).equals(1)
