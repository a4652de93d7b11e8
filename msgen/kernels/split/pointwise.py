"""The flows at one point, and the tangent that they carry along.

A flow without a closed form is first tried in one stride. Where that proves inaccurate, the point takes the
flow again in midpoint substeps whose error is controlled. Their lengths are the stride over powers of two, so
they do not change with a small change of the state, and the map stays symplectic. Each lane chooses its own
substeps from its own state, so its result does not depend on the others.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msgen.kernels.elimination import ONE, eliminate
from msgen.kernels.internals import INT64
from msgen.kernels.lanes import Index, Mask, Real, compare, is_number, maximum, minimum, sqrt, where
from msgen.kernels.split.mathematics import PointMap
from msgen.kernels.system import At
from msgen.kernels.tracing import Variable, when, while_

Jacobian = list[dict[int, Real]]
_NEWTON_STEPS = 30
_SMALL = 1e-9  # Newton's method squares a relative correction, which takes this one below round-off
NEGLIGIBLE = 1e-290  # below this size, doubles are about to lose their digits
_STRIDE_TOLERANCE = 3e-4  # the relative error that one stride may have
_SHARE_OF_CHANGE = 1e-3  # its error must also be this small beside its change, or many strides would add up
_SUBSTEP_TOLERANCE = 1e-6  # and that of a substep, of which there may be many
_MOST_SUBSTEPS = 2**16
_SHORTEST_SUBSTEP = 2.0**-48  # as a fraction of the stride. A solution that needs less is blowing up.


@dataclass(frozen=True)
class Point:
    """The rows of the state at one point, and of the tangent if there is one, followed by its potentials."""

    state: list[Real]
    tangent: list[Real]


@dataclass(frozen=True, eq=False)
class PointFlows:
    """The flows of a model. `arguments` takes the state's rows to the components that the flows expect."""

    flows: Sequence[PointMap]
    arguments: Callable[[list[Real]], list[Real]]
    strictness: Real  # divides every tolerance. A check raises it, so that it shortens the substeps too.

    def take(self, number: int, start: Point, at: At) -> Point:
        """Return the point after the time at.dt. It is NaN if the flow cannot be followed that far."""
        flow = self.flows[number]
        if not flow.implicit:
            return self._stride(flow, start, at)
        end = start
        for part, fraction in flow.first_try or [(number, 1.0)]:
            end = self._stride(self.flows[part], end, lasting(at, fraction * at.dt))
        error = self._error(flow, start.state, end.state, at, at.dt, start.state, _STRIDE_TOLERANCE)
        inaccurate = ~(error <= 1) & _all_finite(start.state)
        result = _ChangingPoint(end)
        with when(inaccurate.any()):
            result.move_to(self._in_substeps(flow, start, at, inaccurate), inaccurate)
        return result.value

    def _stride(self, flow: PointMap, start: Point, at: At) -> Point:
        """Take a flow in its closed form, or in one step of the midpoint rule."""
        if not flow.implicit:
            z = self.arguments(start.state)
            tangent = applied(flow.jacobian(z, at), start.tangent) if start.tangent else []
            return Point(flow.values(z, at), tangent)
        halfway = self._halfway(flow, start.state, at)
        state = [z + 2 * h for z, h in zip(start.state, halfway, strict=True)]
        if not start.tangent:
            return Point(state, [])
        middle = [z + h for z, h in zip(start.state, halfway, strict=True)]
        changes = solved(flow.jacobian(self.arguments(middle), at), at.dt / 2, start.tangent)
        return Point(state, [2 * m - z for m, z in zip(changes, start.tangent, strict=False)])

    def _in_substeps(self, flow: PointMap, start: Point, at: At, lanes: Mask) -> Point:
        """Follow a vector field for the time at.dt in the given lanes."""
        current = _ChangingPoint(Point(start.state, start.tangent[: len(start.state)]))
        remaining = Variable(where(lanes, 1.0, 0.0))  # this and the next are fractions of at.dt
        length = Variable(0.25)
        count = Variable(Index(INT64(0)))
        # A field that decays far within the stride need not be followed to all its digits.
        floors = [_SUBSTEP_TOLERANCE * abs(z) for z in start.state]

        def busy() -> Mask:
            return (remaining.value > 0) & (length.value >= _SHORTEST_SUBSTEP)

        for _ in while_(lambda: busy().any() & (count.value < _MOST_SUBSTEPS)):
            active = busy()
            before = current.value
            fraction = where(active, minimum(length.value, remaining.value), 0.0)
            substep = lasting(at, fraction * at.dt)
            after = self._stride(flow, before, substep)
            sizes = [abs(z) + floor for z, floor in zip(before.state, floors, strict=True)]
            error = self._error(flow, before.state, after.state, substep, at.dt, sizes, _SUBSTEP_TOLERANCE)
            accepted = active & (error <= 1)
            current.move_to(after, accepted)
            remaining.value -= where(accepted, fraction, 0.0)
            length.value *= where(active, _next_length(error), 1.0)
            count.value += 1
        end = current.value
        return Point([where(remaining.value > 0, math.nan, z) for z in end.state], end.tangent)

    def _error(
        self,
        flow: PointMap,
        start: list[Real],
        end: list[Real],
        at: At,
        stride: Real,
        sizes: list[Real],
        tolerance: float,
    ) -> Real:
        """Return the error of a step from z₀ to z₁ in the time τ = at.dt, in units of what is tolerated.

        The error is the defect z₁ − z₀ − τ (f₀ + 4f + f₁)/6 of Simpson's rule, with f taken in the middle of
        the cubic through both ends. That is the true error of a short step, and more than that of a stiff
        one. A wrong root of Newton's method has a large defect too.

        Each field is judged on its own scale: its size, and how far the terms of its rate could move it.
        """
        first = flow.values(self.arguments(start), at)
        last = flow.values(self.arguments(end), at)
        bends = [(f0 - f1) * at.dt for f0, f1 in zip(first, last, strict=True)]
        middle = [(z0 + z1) / 2 + bend / 8 for z0, z1, bend in zip(start, end, bends, strict=True)]
        central = flow.values(self.arguments(middle), at)
        jacobian = flow.jacobian(self.arguments(end), at)
        reach = abs(stride) / (1 + abs(stride) * _fastest_rate(jacobian))
        error: Real = 0.0
        for i, row in enumerate(jacobian):
            if is_number(first[i], 0):
                continue
            defect = end[i] - start[i] - (first[i] + 4 * central[i] + last[i]) * at.dt / 6
            terms = abs(last[i]) + sum(abs(slope * end[j]) for j, slope in row.items())
            # At a point such as u = 0 for √u the slopes are not finite, and say nothing of the scale.
            motion = where(terms * reach < math.inf, terms * reach, 0.0)
            scale = abs(sizes[i]) + motion + NEGLIGIBLE
            change = abs(end[i] - start[i]) / scale
            tolerated = minimum(tolerance, _SUBSTEP_TOLERANCE + _SHARE_OF_CHANGE * change)
            # Across a sharp bend the defect could be small by chance.
            error = maximum(error, (abs(defect) / tolerated + abs(bends[i])) / scale)
            leaps = self._leaps_over_zero(flow, i, start, end, (first[i], last[i]), at)
            error = where((leaps > 0) & (change > tolerance), math.inf, error)
        return error * self.strictness

    def _leaps_over_zero(
        self, flow: PointMap, i: int, start: list[Real], end: list[Real], rates: tuple[Real, Real], at: At
    ) -> Real:
        """Return 1 where field i changes sign in a step although its rate all but stops at zero, and else 0.

        A rate such as −u/(K + u) is the same on both sides of a narrow stretch around u = 0, at which the
        solution comes to rest. No sample of the step need fall into that stretch, so the rate is taken there.
        """
        first, last = rates
        leaps = Variable(0.0)
        crosses = compare(minimum(-start[i] * end[i], first * last), ">", 0)
        with when(crosses.any()):
            share = start[i] / (start[i] - end[i])
            crossing = [z0 + share * (z1 - z0) for z0, z1 in zip(start, end, strict=True)]
            crossing[i] = where(crosses, 0.0, start[i])  # a plain 0 would raise in a rate that holds 1/u
            rate = flow.values(self.arguments(crossing), at)[i]
            slows = compare(2 * rate * first, "<", minimum(first * first, first * last))
            leaps.value = where(crosses, where(slows, 1.0, 0.0), 0.0)
        return leaps.value

    def _halfway(self, flow: PointMap, state: list[Real], at: At) -> list[Real]:
        """Return h with h = f(z + h) Δt/2, by Newton's method. It is NaN where that fails."""
        halfway = [Variable(0.0) for _ in state]
        busy = Variable(1.0)
        count = Variable(Index(INT64(0)))
        for _ in while_(lambda: (busy.value > 0).any() & (count.value < _NEWTON_STEPS)):
            middle = [z + h.value for z, h in zip(state, halfway, strict=True)]
            field = flow.values(self.arguments(middle), at)
            jacobian = flow.jacobian(self.arguments(middle), at)
            residuals = [f * at.dt / 2 - h.value for f, h in zip(field, halfway, strict=True)]
            active = busy.value > 0
            unsettled = 0.0
            for i, correction in enumerate(solved(jacobian, at.dt / 2, residuals)):
                if is_number(field[i], 0):
                    continue
                halfway[i].value += where(active, correction, 0.0)
                # Each field is judged on its own scale, and on that of the terms that may cancel in its rate.
                terms = sum(abs(value * middle[j] * at.dt) for j, value in jacobian[i].items())
                scale = abs(state[i]) + abs(halfway[i].value) + terms + NEGLIGIBLE
                unsettled = where(abs(correction) > _SMALL * scale, 1.0, unsettled)
            busy.value = where(active, unsettled, 0.0)
            count.value += 1
        return [where(busy.value > 0, math.nan, h.value) for h in halfway]


class _ChangingPoint:
    """A point that carries over from one turn of a loop to the next, or out of a branch."""

    def __init__(self, point: Point) -> None:
        self._state = [Variable(z) for z in point.state]
        self._tangent = [Variable(z) for z in point.tangent]

    @property
    def value(self) -> Point:
        return Point([z.value for z in self._state], [z.value for z in self._tangent])

    def move_to(self, point: Point, lanes: Mask) -> None:
        for variable, z in zip(self._state + self._tangent, point.state + point.tangent, strict=True):
            variable.value = where(lanes, z, variable.value)


def applied(jacobian: Jacobian, tangent: Sequence[Real]) -> list[Real]:
    return [sum(value * tangent[j] for j, value in row.items()) for row in jacobian]


def lasting(at: At, duration: Real) -> At:
    """Return the same place and time for a flow of another duration."""
    return At(**vars(at) | {"dt": duration})


def _all_finite(values: Sequence[Real]) -> Mask:
    return compare(sum(abs(value) for value in values), "<", math.inf)


def _next_length(error: Real) -> Real:
    """Return the factor for the next substep. The error goes as the cube of the length, and may be NaN."""
    return where(error <= 0.1, 2.0, where(error <= 1, 1.0, where(error <= 64, 0.5, 0.125)))


def _fastest_rate(jacobian: Jacobian) -> Real:
    """Estimate the largest eigenvalue as Σᵢ |Jᵢᵢ| + Σᵢ<ⱼ √|Jᵢⱼ Jⱼᵢ|, which ignores the fields' units."""
    rate = 0.0
    for i, row in enumerate(jacobian):
        rate += abs(row.get(i, 0.0))
        for j, slope in row.items():
            if i < j and i in jacobian[j]:
                rate += sqrt(abs(slope * jacobian[j][i]))
    return rate


def solved(jacobian: Jacobian, step: Real, right: Sequence[Real]) -> list[Real]:
    """Return x with (1 − step J) x = right. In a step that is accurate, the diagonal is a safe pivot."""
    equations = [
        {j: -step * value for j, value in row.items()} | {i: 1 - step * row.get(i, 0.0), ONE: -right[i]}
        for i, row in enumerate(jacobian)
    ]
    rows = eliminate(equations, [(i, i) for i in range(len(jacobian))])
    return [rows[i][ONE] for i in range(len(jacobian))]
