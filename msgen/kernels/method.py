"""The time loop, and what the steps of all methods share. Threads that share a member each have a `rank`."""

from abc import ABC, abstractmethod
from typing import Any

from msgen.kernels.convergence import ALIVE, STATUS, start_judging
from msgen.kernels.lanes import Index, Mask, Whole, where
from msgen.kernels.layout import Layout, share
from msgen.kernels.noise import sum_modes
from msgen.kernels.system import DT, POINTS, STEP, At, StepWork, System
from msgen.kernels.tracing import Variable, compiled, loop, routine, when, while_

SOLVE, FINISH = 1, 2  # the phases of a step


class Method(ABC):
    """One time scheme on one space scheme, as traced code. `mathematics` is what was generated for it."""

    def __init__(self, system: System, mathematics: Any, layout: Layout, *options: Any) -> None:
        self.system, self.mathematics, self.layout, self.options = system, mathematics, layout, options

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
        k, end = Variable(first), Variable(last)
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
        """What the mathematics needs to know and is the same at every point."""
        return At(
            t=work.clock[0],
            dt=work.settings[DT],
            per_dt=1 / work.settings[DT],
            rate=[work.clock[1 + k] for k in range(len(self.system.correlated))],
            parameters=[work.parameters[i] for i in range(len(self.system.defaults))],
        )

    def this_point(self, work: StepWork, step: At, point: Whole, stage: int) -> At:
        system = self.system
        at = At(**vars(step), profile=[work.profiles[i, point] for i in range(system.profile_count)])
        at.t = step.t + system.time_nodes[stage] * step.dt
        at.rate = [work.noise[k, point] if system.correlated[k] else rate for k, rate in enumerate(step.rate)]
        return at

    @routine
    def start_clock(self, work: StepWork, k: Index) -> None:
        work.clock[0] = (work.counters[STEP] + k).lanes() * work.settings[DT]
        for noise in range(len(self.system.correlated)):
            work.clock[1 + noise] = work.increments[k, work.channels[noise]] / work.settings[DT]
        start_judging(work, work.progress[ALIVE])

    @routine
    def tabulate(self, work: StepWork, rank: Index, k: Index) -> None:
        """The profiles, on the first step of a call, and the rates of the correlated noises."""
        at = self.this_step(work)
        with when(k.equals(0)):
            for point in loop(*share(work, rank, work.counters[POINTS])):
                at.x = [work.x[i, point] for i in range(self.system.dimension)]
                for i, value in enumerate(self.system.profiles(at)):
                    work.profiles[i, point] = value
        sum_modes(self.system, work, rank, k)


def has_flag(flags: Index, flag: int) -> Mask:
    return (flags // flag % 2).equals(1)
