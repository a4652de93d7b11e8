"""The piecewise polynomials through the values of a table, and how far a spline strays from those values.

Every kind is a tensor product of B-splines that is fitted one direction at a time. So all kinds are
evaluated and differentiated in one way, in any number of directions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.interpolate import BSpline, NdBSpline, PchipInterpolator, make_interp_spline

_SPLINE_DEGREE = 5
_AT_A_KNOT = 1e-7  # of the shortest interval: a coordinate this close to a knot stands on it
_ROUND_OFF = 1e-12  # of the largest value
_FAR = 0.1  # the share of the data's range, or of their area, by which a spline may stray
_HIDDEN_PEAK = 0.25  # of the range: a wave with four points to its length hides 0.21 between two of them
_VISIBLE = 1e-4  # of the range: a spline that strays less is never reported
_PROBES = (0.25, 0.5, 0.75)  # where each interval is examined


@dataclass(frozen=True, eq=False)
class Fit:
    """A B-spline in one direction. The first axis of its coefficients runs along that direction."""

    knots: NDArray
    coefficients: NDArray
    degree: int
    first_jump: int  # the order of the lowest derivative that jumps at an inner knot

    def __call__(self, points: NDArray) -> NDArray:
        return BSpline(self.knots, self.coefficients, self.degree)(points)


def _fit_spline(points: NDArray, values: NDArray) -> Fit:
    """Fit the not-a-knot quintic spline, which through six points or fewer is one polynomial."""
    degree = min(_SPLINE_DEGREE, len(points) - 1)
    # SciPy 1.13 cannot choose the knots of an even degree by itself.
    knots = _with_ends(points, points[3:-3], degree)
    coefficients = make_interp_spline(points, values, k=degree, t=knots).c
    return Fit(knots, coefficients, degree, first_jump=degree)


def _fit_linear(points: NDArray, values: NDArray) -> Fit:
    """Join the values by straight lines."""
    return Fit(_with_ends(points, points[1:-1], 1), values, degree=1, first_jump=1)


def _fit_monotone(points: NDArray, values: NDArray) -> Fit:
    """Fit the piecewise cubic whose slopes f′ᵢ keep it monotone on each interval (PCHIP).

    On double knots, an interval of length h has the coefficients fᵢ + h f′ᵢ/3 and fᵢ₊₁ − h f′ᵢ₊₁/3. Both lie
    between fᵢ and fᵢ₊₁. A B-spline is an average of its coefficients, so fitting these again in the other
    directions cannot take it out of the range of the nearby values either.
    """
    with np.errstate(all="ignore"):  # the reciprocal of a tiny slope overflows, to no harm
        slopes = PchipInterpolator(points, values)(points, nu=1)
    thirds = _as_column(np.diff(points), values) / 3
    coefficients = np.empty((2 * len(points), *values.shape[1:]))
    coefficients[0] = values[0]
    coefficients[1:-1:2] = values[:-1] + thirds * slopes[:-1]
    coefficients[2:-1:2] = values[1:] - thirds * slopes[1:]
    coefficients[-1] = values[-1]
    # Round-off must not take data that reach zero below it, where a root would be NaN.
    lowest = np.minimum(values[:-1], values[1:]).repeat(2, axis=0)
    highest = np.maximum(values[:-1], values[1:]).repeat(2, axis=0)
    coefficients[1:-1] = coefficients[1:-1].clip(lowest, highest)
    return Fit(_with_ends(points, points[1:-1].repeat(2), 3), coefficients, degree=3, first_jump=2)


KINDS: dict[str, Callable[[NDArray, NDArray], Fit]] = {
    "spline": _fit_spline,
    "monotone": _fit_monotone,
    "linear": _fit_linear,
}


def _with_ends(points: NDArray, inner_knots: NDArray, degree: int) -> NDArray:
    return np.concatenate([np.full(degree + 1, points[0]), inner_knots, np.full(degree + 1, points[-1])])


def _as_column(numbers: NDArray, values: NDArray) -> NDArray:
    """Return the numbers shaped so that they broadcast along the first axis of the values."""
    return numbers.reshape(-1, *[1] * (values.ndim - 1))


class Interpolant:
    """The function of one kind through real values on a grid of ascending points."""

    def __init__(self, kind: str, points: Sequence[NDArray], values: NDArray) -> None:
        self._points = points
        self._knots: list[NDArray] = []
        self._degrees: list[int] = []
        self.first_jumps: list[int] = []
        coefficients = values
        for axis, line in enumerate(points):
            fit = KINDS[kind](line, np.moveaxis(coefficients, axis, 0))
            coefficients = np.moveaxis(fit.coefficients, 0, axis)
            self._knots.append(fit.knots)
            self._degrees.append(fit.degree)
            self.first_jumps.append(fit.first_jump)
        self._coefficients = np.ascontiguousarray(coefficients)

    def has_derivative(self, axis: int, order: int) -> bool:
        """Return whether this derivative is a function. The derivative of a jump is a delta function."""
        return order <= self.first_jumps[axis] or self._is_one_polynomial[axis]

    def __call__(self, where: NDArray, orders: tuple[int, ...]) -> NDArray:
        """Return a derivative at coordinates that stand on the last axis of `where`.

        Where it jumps, it is the mean of its two sides. A grid often stands on the table's own points, and
        must not get the slope of whichever side round-off picks.
        """
        if any(order > degree for order, degree in zip(orders, self._degrees, strict=True)):
            return np.zeros(where.shape[:-1])  # SciPy 1.13 would write out of bounds
        spline = NdBSpline(tuple(self._knots), self._coefficients, tuple(self._degrees))
        sides = [self._sides(axis, order, where[..., axis]) for axis, order in enumerate(orders)]
        values = [spline(np.stack(corner, axis=-1), nu=orders) for corner in product(*sides)]
        return np.asarray(sum(values) / len(values))

    def _sides(self, axis: int, order: int, coordinates: NDArray) -> list[NDArray]:
        """Return the coordinates, or for a derivative that jumps those a little below and above them."""
        line = self._points[axis]
        inside = np.clip(coordinates, line[0], line[-1])
        if order < self.first_jumps[axis]:
            return [inside]
        offset = _AT_A_KNOT * np.diff(line).min() + 4 * np.spacing(abs(line).max())
        return [inside - offset, inside + offset]

    @cached_property
    def _is_one_polynomial(self) -> list[bool]:
        """For each direction, whether all the pieces are one polynomial, so that nothing jumps."""
        answers = []
        for axis, line in enumerate(self._points):
            degree = self._degrees[axis]
            columns = np.moveaxis(self._coefficients, axis, 0)
            pieces = BSpline(self._knots[axis], columns.reshape(len(columns), -1), degree)
            probes = np.concatenate([line, *(line[:-1] + share * np.diff(line) for share in _PROBES)])
            values = pieces(probes)
            basis = legendre.legvander(2 * (probes - line[0]) / np.ptp(line) - 1, degree)
            polynomial = basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
            answers.append(bool(abs(values - polynomial).max() <= _ROUND_OFF * abs(values).max()))
        return answers


@dataclass(frozen=True)
class Swing:
    """A place where a spline is far from the two values between which it runs."""

    index: tuple[int, ...]  # of the first of the two values
    axis: int  # along which the second follows it
    reached: float  # by the spline
    distance: float  # beyond what the data explain


def worst_swing(points: Sequence[NDArray], values: NDArray, extent: float) -> Swing | None:
    """Return where the spline strays most along a line of the table, if it strays far.

    `extent` is the range of the data. For one part of complex data it is that of the whole, so that a part
    which is mere round-off raises no alarm.
    """
    if np.ptp(values) <= _ROUND_OFF * abs(values).max():
        return None
    swings = [_swing_along(axis, line, values, extent) for axis, line in enumerate(points) if len(line) > 2]
    return max(filter(None, swings), key=lambda swing: swing.distance, default=None)


def _swing_along(axis: int, line: NDArray, values: NDArray, extent: float) -> Swing | None:
    """A spline strays far if it does so by much at one place, or by enough to change the area under it."""
    values = np.moveaxis(values, axis, 0)
    spline = _fit_spline(line, values)
    lengths = _as_column(np.diff(line), values)
    lowest, highest = _explained_range(lengths, values, extent)

    worst = None
    stray_area = 0.0
    for share in _PROBES:
        reached = spline(line[:-1] + share * np.diff(line))
        distance = abs(reached - reached.clip(lowest, highest))
        stray_area += (distance * lengths).sum() / len(_PROBES)
        place = np.unravel_index(distance.argmax(), distance.shape)
        if worst is None or distance[place] > worst.distance:
            index = (*place[1 : axis + 1], place[0], *place[axis + 1 :])
            worst = Swing(tuple(map(int, index)), axis, float(reached[place]), float(distance[place]))
    assert worst is not None

    is_high = worst.distance > _FAR * extent
    is_wide = worst.distance > _VISIBLE * extent and stray_area > _FAR * _area(lengths, values)
    return worst if is_high or is_wide else None


def _area(lengths: NDArray, values: NDArray) -> float:
    """Return ∫|f − mean f| by the trapezoid rule, summed over the lines. A constant added to f drops out."""
    mean = np.average((values[:-1] + values[1:]) / 2, axis=0, weights=lengths.ravel()).mean()
    heights = abs(values - mean)
    return float((lengths * (heights[:-1] + heights[1:]) / 2).sum())


def _explained_range(lengths: NDArray, values: NDArray, extent: float) -> tuple[NDArray, NDArray]:
    """Return, for each interval, the least and the greatest value that the data give reason to expect.

    A smooth function leaves its chord by h² f″/8, so a peak may stand between two points. Twice that is
    allowed, with the lesser of the curvatures at the two ends, and nothing if they differ in sign.
    """
    slopes = np.diff(values, axis=0) / lengths
    curvatures = 2 * np.diff(slopes, axis=0) / (lengths[:-1] + lengths[1:])
    # An end of the table has no curvature of its own, and takes that of its neighbour.
    curvatures = np.concatenate([curvatures[:1], curvatures, curvatures[-1:]])
    upward = np.minimum(curvatures[:-1], curvatures[1:]).clip(min=0)
    downward = np.minimum(-curvatures[:-1], -curvatures[1:]).clip(min=0)
    lowest = np.minimum(values[:-1], values[1:]) - np.minimum(upward * lengths**2 / 4, _HIDDEN_PEAK * extent)
    highest = np.maximum(values[:-1], values[1:]) + np.minimum(
        downward * lengths**2 / 4, _HIDDEN_PEAK * extent
    )
    return lowest, highest
