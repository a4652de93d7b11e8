"""The time loop of a model without space.

One member is only a few numbers, so one call steps many *vectors* of members. The loop over the vectors is
the inner one: they do not depend on each other, and the processor works on several at once.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from msgen.kernels.arrays import Buffer, Work
from msgen.kernels.lanes import Index, Mask, Real, compare, where
from msgen.kernels.system import DT, T_START, At, System
from msgen.kernels.tracing import compiled, loop, when


class OrdinaryWork(Work):
    """The last index of most arrays is the vector of members."""

    settings: Buffer
    parameters: Buffer  # [parameter, vector]
    constants: Buffer  # [row, vector]: what `OrdinaryMethod.constants` has tabulated
    increments: Buffer  # [step, noise, vector]
    areas: Buffer
    series: Buffer  # [step, table, stage, vector]: the tables in t
    state: Buffer  # [component, vector]: μ where it evolves, and elsewhere a guess for the next step
    largest: Buffer  # [vector]: the largest value that the iteration has met in each member's state
    failed_at: Buffer  # [vector]: the step at which each member failed, or −1
    matrix: Buffer  # [row, column]: the equations of Newton's method, for one vector at a time
    tangent: Buffer  # [component, vector]: only while a step is linearised


@dataclass(frozen=True, eq=False, repr=False)
class OrdinaryMethod(ABC):
    """One time scheme with the mathematics that was generated for it, as traced code."""

    system: System

    def __repr__(self) -> str:
        return type(self).__name__

    @property
    def unknowns(self) -> int:
        """How many equations Newton's method solves at once."""
        return 0

    @abstractmethod
    def constants(self, at: At, dt: float) -> NDArray:
        """Return the numbers that depend on the parameters and on Δt alone, as (rows, members or 1)."""

    def needed_areas(self, areas: NDArray, at: At) -> Any:
        """Return the areas, with 0 in place of those that the step must leave out."""
        return areas

    @abstractmethod
    def step(self, work: OrdinaryWork, vector: Index, stages: Sequence[At]) -> list[Real]:
        """Return the state of one vector after a step, with NaN in a lane whose step cannot be taken.

        If the work has a tangent, move that too.
        """

    @compiled
    def run_steps(self, work: OrdinaryWork, steps_before: Index) -> None:
        """Take a step for each row of the increments."""
        for k in loop(0, work.increments.shape[0]):
            for vector in loop(0, work.state.shape[1]):
                alive = work.failed_at[vector] < 0
                with when(alive.any()):
                    stages = self._stages(work, vector, k, steps_before + k)
                    before = self.system.barriers(self.state_of(work.state, vector), stages[0])
                    state = self.step(work, vector, stages)
                    finite = are_finite(state)
                    for old, new in zip(before, self.system.barriers(state, stages[0]), strict=True):
                        finite = finite & ~compare(old * new, "<", 0)  # it has leapt over a pole
                    for a, value in enumerate(state):
                        work.state[a, vector] = where(finite, value, math.nan)
                    number = (steps_before + k + 1).lanes()
                    work.failed_at[vector] = where(alive & ~finite, number, work.failed_at[vector])

    def state_of(self, rows: Buffer, vector: Index) -> list[Real]:
        """Return every component of the state, or of the tangent."""
        return [rows[a, vector] for a in range(len(self.system.components))]

    def _components(self, rows: list[Real]) -> list[Real]:
        """Return every component, given the evolving ones."""
        by_component = dict(zip(self.system.evolving, rows, strict=True))
        return [by_component.get(a, 0.0) for a in range(len(self.system.components))]

    def _stages(self, work: OrdinaryWork, vector: Index, k: Index, step: Index) -> list[At]:
        """Return where each stage of a step stands. With areas, the path is the parabola through ΔW and A."""
        system = self.system
        dt = work.settings[DT]
        per_dt = 1 / dt
        start = work.settings[T_START] + step.lanes() * dt
        parameters = [work.parameters[i, vector] for i in range(len(system.defaults))]
        noises = range(len(system.correlated))
        rates = [work.increments[k, noise, vector] * per_dt for noise in noises]
        tilts = [6 * work.areas[k, noise, vector] * per_dt if system.area else 0.0 for noise in noises]
        stages = []
        for stage, node in enumerate(system.time_nodes):
            at = At(t=start + node * dt, dt=dt, per_dt=per_dt, parameters=parameters)
            at.rate = [rate + (1 - 2 * node) * tilt for rate, tilt in zip(rates, tilts, strict=True)]
            at.table = [work.series[k, i, stage, vector] for i in range(len(system.tables))]
            stages.append(at)
        return stages


def are_finite(values: Sequence[Real]) -> Mask:
    """Tell for each lane whether all the values are finite."""
    return compare(sum(abs(value) for value in values), "<", math.inf)
