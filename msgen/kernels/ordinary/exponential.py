"""Krogstad's exponential step for a model without space. exponential/method.py gives its formulas."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.exponential.kicks import SPREAD, kick_responses
from msgen.kernels.lanes import Index, Real
from msgen.kernels.ordinary.matrices import LinearTerms, phi_functions
from msgen.kernels.ordinary.method import OrdinaryMethod, OrdinaryWork
from msgen.kernels.system import At

# The tabulated functions of A. The first three are those of half a step.
_HALF_FLOW, _HALF_FIRST, _HALF_CHANGE, _FLOW, _FIRST, _CHANGE, _MIDDLE, _LAST, _FUNCTIONS = range(9)
_HALF, _WHOLE = range(2)

Column = list[Real]


@dataclass(frozen=True, eq=False, repr=False)
class OrdinaryExponential(OrdinaryMethod):
    """The rows of all columns are the evolving components."""

    linear: LinearTerms
    rest: Callable[[Column, At], Column]
    kicked: list[int]  # the additive noises
    kick_columns: Callable[[At], list[Column]]

    @property
    def _parts(self) -> int:
        """A kick has a weight for its rate, and with areas one for its tilt."""
        return 1 + self.system.area

    def constants(self, at: At, dt: float) -> NDArray:
        """Return Krogstad's weights, and then the kicks' by noise, stretch, part and row."""
        generators = self.linear.matrices(at) * dt
        half_flow, half_phi1, half_phi2, _ = phi_functions(generators / 2)
        flow, phi1, phi2, phi3 = phi_functions(generators)
        half = [half_flow, dt / 2 * half_phi1, dt * half_phi2]
        whole = [flow, dt * phi1, 2 * dt * phi2, dt * (2 * phi2 - 4 * phi3), dt * (4 * phi3 - phi2)]
        tables = [self.linear.tabulated(half + whole)]
        for entries in self.kick_columns(at):
            columns = np.stack([np.broadcast_to(entry, len(generators)) for entry in entries], axis=1)
            row = next(i for i, entry in enumerate(entries) if np.ndim(entry) or entry)
            responses = kick_responses(generators.astype(complex), columns.astype(complex), row, self._parts)
            tables.append(dt * responses[:SPREAD].real.transpose(0, 3, 2, 1).reshape(-1, len(generators)))
        return np.concatenate(tables)

    def step(self, work: OrdinaryWork, vector: Index, stages: Sequence[At]) -> list[Real]:
        def times(function: int, values: Column) -> Column:
            return self.linear.times(work.constants, vector, function, values)

        start, middle, end = stages
        state = [work.state[a, vector] for a in self.system.evolving]
        first = self.rest(self._components(state), start)

        def change(values: Column, at: At) -> Column:
            return [
                new - old for new, old in zip(self.rest(self._components(values), at), first, strict=True)
            ]

        kick = self._kick(work, vector, stages, _HALF)
        second = _added(times(_HALF_FLOW, state), times(_HALF_FIRST, first), kick)
        second_change = change(second, middle)
        third_change = change(_added(second, times(_HALF_CHANGE, second_change)), middle)
        kick = self._kick(work, vector, stages, _WHOLE)
        euler = _added(times(_FLOW, state), times(_FIRST, first), kick)
        last_change = change(_added(euler, times(_CHANGE, third_change)), end)
        corrections = times(_MIDDLE, _added(second_change, third_change)), times(_LAST, last_change)
        return self._components(_added(euler, *corrections))

    def _kick(self, work: OrdinaryWork, vector: Index, stages: Sequence[At], stretch: int) -> Column:
        """Return what the additive noises add over half of the step, or over all of it."""
        size = self.linear.size
        start, middle, _ = stages
        total: Column = [0.0] * size
        for number, noise in enumerate(self.kicked):
            tilt = (start.rate[noise] - middle.rate[noise]) / (1 - 2 * self.system.time_nodes[0])
            for part, value in enumerate([middle.rate[noise], tilt][: self._parts]):
                first = (
                    _FUNCTIONS * len(self.linear.pattern)
                    + ((2 * number + stretch) * self._parts + part) * size
                )
                for row in range(size):
                    total[row] += work.constants[first + row, vector] * value
        return total


def _added(*columns: Column) -> Column:
    return [sum(entries) for entries in zip(*columns, strict=True)]
