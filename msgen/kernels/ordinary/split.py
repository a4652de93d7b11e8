"""A split step of a model without space: the linear flow, with the other flows at the Gauss points."""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import NDArray

from msgen.kernels.lanes import Index, Real
from msgen.kernels.ordinary.matrices import LinearTerms, matrix_exponentials
from msgen.kernels.ordinary.method import OrdinaryMethod, OrdinaryWork
from msgen.kernels.split.mathematics import PointMap
from msgen.kernels.split.pointwise import Point, PointFlows, lasting
from msgen.kernels.system import STRICTNESS, At

_OUTER_STRETCH, _INNER_STRETCH = range(2)  # before the first stage or after the last, and between two


@dataclass(frozen=True, eq=False, repr=False)
class OrdinarySplit(OrdinaryMethod):
    """The rows of the flows and of the linear terms are the evolving components."""

    linear: LinearTerms
    flows: list[PointMap]
    programs: list[list[tuple[int, float]]]  # the flows of each stage, with their shares of the step

    def constants(self, at: At, dt: float) -> NDArray:
        """Return exp(τA) for the stretches τ that the stages cut a step into."""
        first = self.system.time_nodes[0]
        matrices = self.linear.matrices(at) * dt
        return self.linear.tabulated(
            [matrix_exponentials(share * matrices) for share in (first, 1 - 2 * first)]
        )

    def step(self, work: OrdinaryWork, vector: Index, stages: Sequence[At]) -> list[Real]:
        evolving = self.system.evolving
        state = [work.state[a, vector] for a in evolving]
        tangent = [work.tangent[a, vector] for a in evolving] if hasattr(work, "tangent") else []
        point = Point(state, tangent)
        flows = PointFlows(self.flows, self._components, work.settings[STRICTNESS])
        for stage, (program, at) in enumerate(zip(self.programs, stages, strict=True)):
            point = self._flow_linearly(work, vector, _INNER_STRETCH if stage else _OUTER_STRETCH, point)
            for flow, share in program:
                point = flows.take(flow, point, lasting(at, share * at.dt))
        point = self._flow_linearly(work, vector, _OUTER_STRETCH, point)
        for a, value in zip(evolving, point.tangent, strict=False):
            work.tangent[a, vector] = value
        return self._components(point.state)

    def _flow_linearly(self, work: OrdinaryWork, vector: Index, stretch: int, point: Point) -> Point:
        state = self.linear.times(work.constants, vector, stretch, point.state)
        if not point.tangent:
            return Point(state, [])
        return Point(state, self.linear.times(work.constants, vector, stretch, point.tangent))
