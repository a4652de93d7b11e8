"""A flow at one point, and the tangent that it carries along."""

import math
from collections.abc import Callable, Sequence

from msgen.kernels.elimination import ONE, eliminate
from msgen.kernels.internals import INT64
from msgen.kernels.lanes import Index, Real, is_number, where
from msgen.kernels.split.mathematics import PointMap
from msgen.kernels.system import At
from msgen.kernels.tracing import Variable, while_

Jacobian = list[dict[int, Real]]
_NEWTON_STEPS = 30
_SMALL = 1e-9  # Newton's method squares a relative correction, which takes this one below round-off


def applied(jacobian: Jacobian, tangent: Sequence[Real]) -> list[Real]:
    return [sum(value * tangent[j] for j, value in row.items()) for row in jacobian]


def take_flow(
    flow: PointMap,
    arguments: Callable[[list[Real]], list[Real]],
    state: list[Real],
    tangent: list[Real],
    at: At,
) -> tuple[list[Real], list[Real]]:
    """The state after the time at.dt, and the tangent if there is one. That comes with its potentials."""
    if not flow.implicit:
        z = arguments(state)
        return flow.values(z, at), applied(flow.jacobian(z, at), tangent) if tangent else []
    halfway = _halfway(flow, arguments, state, at)
    if tangent:
        jacobian = flow.jacobian(arguments([z + h for z, h in zip(state, halfway, strict=True)]), at)
        tangent = [2 * m - z for m, z in zip(_solved(jacobian, at.dt / 2, tangent), tangent, strict=False)]
    return [z + 2 * h for z, h in zip(state, halfway, strict=True)], tangent


def _halfway(
    flow: PointMap, arguments: Callable[[list[Real]], list[Real]], state: list[Real], at: At
) -> list[Real]:
    """h with h = f(z + h) Δt/2, by Newton's method. It is NaN where that fails.

    Each lane stops by itself, so its result does not depend on the others.
    """
    halfway, busy, count = [Variable(0.0) for _ in state], Variable(1.0), Variable(Index(INT64(0)))
    for _ in while_(lambda: (busy.value > 0).any() & (count.value < _NEWTON_STEPS)):
        middle = [z + h.value for z, h in zip(state, halfway, strict=True)]
        field, jacobian = flow.values(arguments(middle), at), flow.jacobian(arguments(middle), at)
        residuals = [f * at.dt / 2 - h.value for f, h in zip(field, halfway, strict=True)]
        active, unsettled = busy.value > 0, 0.0
        for i, correction in enumerate(_solved(jacobian, at.dt / 2, residuals)):
            if not is_number(field[i], 0):
                halfway[i].value += where(active, correction, 0.0)
                # Each field is judged on its own scale, and on that of the terms that may cancel in its rate.
                terms = sum(abs(value * middle[j] * at.dt) for j, value in jacobian[i].items())
                scale = abs(state[i]) + abs(halfway[i].value) + terms
                unsettled = where(abs(correction) > _SMALL * scale, 1.0, unsettled)
        busy.value = where(active, unsettled, 0.0)
        count.value += 1
    return [where(busy.value > 0, math.nan, h.value) for h in halfway]


def _solved(jacobian: Jacobian, step: Real, right: Sequence[Real]) -> list[Real]:
    """x with (1 − step J) x = right. In a step that the midpoint rule can take, the diagonal is safe."""
    equations = [
        {j: -step * value for j, value in row.items()} | {i: 1 - step * row.get(i, 0.0), ONE: -right[i]}
        for i, row in enumerate(jacobian)
    ]
    solved = eliminate(equations, [(i, i) for i in range(len(jacobian))])
    return [solved[i][ONE] for i in range(len(jacobian))]
