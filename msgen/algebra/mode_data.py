"""The modes of a noise as data on a grid of their own, and the functions through those data.

Each mode is a table, so algebra sees an unknown smooth function. But all the modes share one array and one
linear interpolation for each direction, so that hundreds of them are sampled by a few products of matrices.
A direction in which the data are periodic is interpolated by its Fourier series, and any other by the
quintic spline of interpolation.py.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from msgen.algebra.evaluate import Values
from msgen.algebra.slopes import Modes, derivatives_of_modes
from msgen.algebra.tables import Data, Table, Tabulated
from msgen.errors import InputError

Orders = tuple[int, ...]  # of a derivative, one for each axis of the data
Factor = tuple[int, Orders]  # a component of the modes, and its derivative

_UNIFORM = 1e-3  # of the spacing: single precision puts the points of a uniform grid off by less
_SEAM_ORDER = 6  # of the differences that tell whether data join smoothly across their ends
_SEAM_RATIO = 8  # by which those across the ends may exceed the largest of the others
_ROUND_OFF = 1e-12
_HIGHEST_SPLINE_ORDER = 5
_CANCELLED = 1e-12  # of its terms: a smaller sum over the modes is round-off


class Axis:
    """The ascending points of one direction. `period` is None unless the data repeat along it."""

    def __init__(self, label: str, points: NDArray, period: float | None) -> None:
        self.label = label
        self.points = points
        self.period = period

    @property
    def reach(self) -> tuple[float, float]:
        """The interval that the data cover. It passes each end by one spacing, as cell centres need."""
        points = self.points
        slack = 1 + _UNIFORM
        return points[0] - slack * (points[1] - points[0]), points[-1] + slack * (points[-1] - points[-2])

    def has_period(self, length: float) -> bool:
        return self.period is not None and abs(self.period - length) <= _UNIFORM * length / len(self.points)

    def matrix(self, where: NDArray, order: int) -> NDArray:
        """Return the matrix that takes values at the points to a derivative at `where`."""
        return _matrix(self, np.asarray(where, float).tobytes(), order)


@lru_cache(maxsize=64)
def _matrix(axis: Axis, places: bytes, order: int) -> NDArray:
    where = np.frombuffer(places)
    count = len(axis.points)
    if axis.period is None:
        # Every run loads this module, and few need SciPy's splines, whose import is slow.
        from scipy.interpolate import BSpline

        from msgen.algebra.interpolation import KINDS

        fit = KINDS["spline"](axis.points, np.eye(count))
        return BSpline(fit.knots, fit.coefficients, fit.degree)(where, nu=order)
    # On an even number of points the real part makes the highest wave a cosine, as its values say it is.
    k = 2 * np.pi * np.fft.fftfreq(count, axis.period / count)
    waves = (1j * k) ** order * np.exp(1j * np.outer(where - axis.points[0], k))
    return np.fft.fft(waves, axis=1).real / count


def axis_of(label: str, points: NDArray, values: NDArray) -> Axis:
    """Return the axis of values (modes, others, points). It drops a last point that repeats the first."""
    spacing = (points[-1] - points[0]) / (len(points) - 1)
    uniform = points[0] + spacing * np.arange(len(points))
    if abs(points - uniform).max() <= _UNIFORM * spacing:
        for count in (len(points), len(points) - 1):
            if _joins_smoothly(values, count):
                return Axis(label, uniform[:count], count * spacing)
    return Axis(label, points, None)


def _joins_smoothly(values: NDArray, count: int) -> bool:
    """Tell whether each mode, repeated after so many points, is as smooth across the seam as it is inside.

    Of two candidates for the period, the longer cannot be right if the last values repeat the first.
    """
    order = min(_SEAM_ORDER, count // 2)
    sizes = abs(values).max(axis=(1, 2))
    repeats = (abs(values[..., -1] - values[..., 0]).max(axis=1) <= 1e-6 * sizes).all()
    is_shorter = count < values.shape[-1]
    if order < 2 or (is_shorter and not repeats):
        return False
    values = values[..., :count]
    inside = abs(np.diff(values, order)).max(axis=(1, 2))
    seam = np.concatenate([values[..., -order:], values[..., :order]], axis=-1)
    across = abs(np.diff(seam, order)).max(axis=(1, 2))
    ratio = 1.5 if repeats and not is_shorter else _SEAM_RATIO
    return bool((across <= ratio * inside + _ROUND_OFF * sizes).all())


class ModeData:
    """The modes of one noise: `values` are (modes, components, *points), with one component for scalars."""

    def __init__(self, name: str, axes: Sequence[Axis], values: NDArray, is_vector: bool) -> None:
        self.name = name
        self.axes = tuple(axes)
        self.values = np.ascontiguousarray(values, float)
        self.is_vector = is_vector
        self.count = len(values)
        self.labels = tuple(axis.label for axis in axes)
        content = hashlib.sha256(repr((values.shape, [(axis.label, axis.period) for axis in axes])).encode())
        for array in (*(axis.points for axis in axes), self.values):
            content.update(array.tobytes())
        self.digest = content.hexdigest()

    def table(self, mode: int, component: int) -> Table:
        """Return one component of one mode."""
        return Table(OneMode(self, mode, component), (0,) * len(self.axes))

    def sample(self, factor: Factor, lines: Sequence[NDArray], modes: slice = slice(None)) -> NDArray:
        """Return a derivative of some modes on the grid with these points, as (modes, *points)."""
        component, orders = factor
        values = self.values[modes, component]
        for axis, line, order in zip(self.axes, lines, orders, strict=True):
            self._check(axis, line, order)
            values = np.tensordot(values, axis.matrix(line, order), ([1], [1]))  # which moves the axis last
        return values

    def _check(self, axis: Axis, line: NDArray, order: int) -> None:
        if axis.period is not None:
            return
        low, high = axis.reach
        if np.min(line) < low or np.max(line) > high:
            raise self.too_short(axis, np.min(line), np.max(line))
        if order > _HIGHEST_SPLINE_ORDER:
            raise InputError(
                f"The derivative of order {order} of the modes of {self.name} by {axis.label} is needed, but "
                f"data that are not periodic have {_HIGHEST_SPLINE_ORDER}. Give the modes as formulas."
            )

    def too_short(self, axis: Axis, low: float, high: float) -> InputError:
        """Return the error for data that are needed on an interval which they do not cover."""
        kind = "do not repeat" if axis.period is None else f"repeat with the period {axis.period:.9g}"
        return InputError(
            f"The modes of {self.name} cover {axis.label} from {axis.points[0]:.9g} to "
            f"{axis.points[-1]:.9g} and {kind}, but are needed from {low:.9g} to {high:.9g}. Give the "
            f"DataArray the coordinates of the problem's domain, as with assign_coords({axis.label}=...)."
        )

    def check_box(self, intervals: Sequence[tuple[float, float]]) -> None:
        """Refuse a domain, given along each axis, that the data neither cover nor have as their period."""
        for axis, (low, high) in zip(self.axes, intervals, strict=True):
            first, last = axis.reach
            if not (first <= low and high <= last) and not axis.has_period(high - low):
                raise self.too_short(axis, low, high)

    def divergence(self, axes_of_components: Sequence[int | None]) -> float:
        """Return the largest |∇·ξ| of any mode, over the largest of that mode's slopes.

        Component i points along the given axis, or along a direction in which the data do not vary.
        """
        return _divergence(self, tuple(axes_of_components))

    def first_order(self, axis: int) -> Orders:
        return tuple(int(i == axis) for i in range(len(self.axes)))


@lru_cache(maxsize=16)
def _divergence(data: ModeData, axes_of_components: tuple[int | None, ...]) -> float:
    # Between the points a series or a spline may have a divergence that it lacks at them.
    lines = [axis.points[:-1] + 0.38 * np.diff(axis.points) for axis in data.axes]
    count = len(data.values)
    divergence = np.zeros((count, *map(len, lines)))
    scale = abs(data.values).reshape(count, -1).max(axis=1) / max(np.ptp(axis.points) for axis in data.axes)
    for component, axis in enumerate(axes_of_components):
        if axis is not None:
            slope = data.sample((component, data.first_order(axis)), lines)
            divergence += slope
            scale = np.maximum(scale, abs(slope).reshape(count, -1).max(axis=1))
    largest = abs(divergence).reshape(count, -1).max(axis=1)
    return float((largest / np.where(scale > 0, scale, 1)).max())


class ModeFormulas:
    """Modes that are formulas, for a ModeSum that would be too long to write out.

    `components` has the modes of each view, and `symbols` the coordinates and parameters in them.
    """

    def __init__(self, name: str, components: Sequence[Modes], symbols: Sequence[sp.Symbol]) -> None:
        self.name = name
        self.components = components
        self.symbols = symbols
        self.is_vector = len(components) > 1
        self.count = len(components[0])
        self.labels = tuple("xyzabcdefghijklm"[: len(symbols)].ljust(len(symbols), "p"))
        self.digest = hashlib.sha256(str(components).encode()).hexdigest()

    @np.errstate(all="ignore")
    def sample(self, factor: Factor, lines: Sequence[NDArray], modes: slice = slice(None)) -> NDArray:
        """Return a derivative of some modes on the grid with these points, as (modes, *points)."""
        component, orders = factor
        variables = [symbol for symbol, order in zip(self.symbols, orders, strict=True) for _ in range(order)]
        formulas = derivatives_of_modes(self.components[component], tuple(variables))[modes]
        values = Values(zip(self.symbols, np.meshgrid(*lines, indexing="ij", sparse=True), strict=True))
        shape = tuple(map(len, lines))
        return np.array([np.broadcast_to(values(formula), shape) for formula in formulas])


class OfModes(Data):
    """A table whose values come from the modes of a noise."""

    def __init__(self, modes: ModeData | ModeFormulas, name: str) -> None:
        self.modes = modes
        self.name = name
        self.labels = modes.labels
        self.digest = hashlib.sha256(f"{modes.digest} {name}".encode()).hexdigest()

    @property
    def rank(self) -> str:
        return f"modes {self.name}"

    def at(self, table: Table, coordinates: Sequence[ArrayLike]) -> NDArray:
        """Evaluate on the grid of all the coordinates that occur, and pick the points from that."""
        lines = []
        places = []
        for values in coordinates:
            line, place = np.unique(np.asarray(values, float), return_inverse=True)
            lines.append(line)
            places.append(place.reshape(np.shape(values)))
        return self.on_grid(table.orders, lines)[tuple(places)]

    def on_grid(self, orders: Orders, lines: Sequence[NDArray]) -> NDArray:
        raise NotImplementedError


class OneMode(OfModes):
    """One component of one mode from data."""

    modes: ModeData

    def __init__(self, modes: ModeData, mode: int, component: int) -> None:
        super().__init__(modes, f"{_component_name(modes, component)}_mode{mode}")
        self.mode = mode
        self.component = component

    def on_grid(self, orders: Orders, lines: Sequence[NDArray]) -> NDArray:
        return self.modes.sample((self.component, orders), lines, slice(self.mode, self.mode + 1))[0]


class ModeSum(OfModes):
    """Σₖ of a product of two derivatives of mode k, such as Σₖ σₖ ∂ₓσₖ. It obeys Leibniz's rule.

    `divergence` lists the terms of a divergence that is zero, as a component and an axis each. The first is
    written in terms of the others.
    """

    def __init__(
        self, modes: ModeData | ModeFormulas, factors: Sequence[Factor], divergence: Sequence[tuple[int, int]]
    ) -> None:
        self.factors = sorted(factors)
        self.divergence = divergence
        names = []
        for component, orders in self.factors:
            slopes = "".join(label * order for label, order in zip(modes.labels, orders, strict=True))
            names.append(_component_name(modes, component) + slopes)
        super().__init__(modes, f"sum_{'_'.join(names)}")

    @cached_property
    def table(self) -> Table:
        return Table(self, (0,) * len(self.labels))

    def on_grid(self, orders: Orders, lines: Sequence[NDArray]) -> NDArray:
        return _sum_on_grid(self.table, tuple(line.tobytes() for line in lines))

    def derivative(self, table: Table, axis: int, arguments: Sequence[sp.Expr]) -> sp.Expr:
        terms = []
        for moved, still in (self.factors, self.factors[::-1]):
            for sign, factor in self._raised(moved, axis):
                product = ModeSum(self.modes, [factor, still], self.divergence)
                terms.append(sign * Tabulated(product.table, *arguments))
        return sp.Add(*terms)

    def _raised(self, factor: Factor, axis: int) -> list[tuple[int, Factor]]:
        """Return the derivative of one factor along an axis, as terms with their signs."""
        component, orders = factor
        steps = [(1, component, axis)]
        if self.divergence and self.divergence[0] == (component, axis):
            steps = [(-1, other, along) for other, along in self.divergence[1:]]
        return [
            (sign, (own, tuple(order + (i == along) for i, order in enumerate(orders))))
            for sign, own, along in steps
        ]


@lru_cache(maxsize=32)
def _sum_on_grid(table: Table, places: tuple[bytes, ...]) -> NDArray:
    data = table.data
    assert isinstance(data, ModeSum)
    lines = [np.frombuffer(line) for line in places]
    total = np.zeros([len(line) for line in lines])
    size = np.zeros_like(total)
    at_once = max(1, 2**22 // total.size)
    for start in range(0, data.modes.count, at_once):
        some = slice(start, start + at_once)
        first, second = (data.modes.sample(factor, lines, some) for factor in data.factors)
        total += np.einsum("k...,k...->...", first, second)
        size += np.einsum("k...,k...->...", abs(first), abs(second))
    # A sum that cancels, as Σₖ ξₖ¹ξₖ² does for isotropic modes, would otherwise be as rough as its round-off.
    return np.zeros_like(total) if abs(total).max() <= _CANCELLED * size.max() else total


def _component_name(modes: ModeData | ModeFormulas, component: int) -> str:
    return f"{modes.name}{component + 1}" if modes.is_vector else modes.name
