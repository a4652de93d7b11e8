"""A space scheme on a box: its points, its weights and its derivative. Members are on the first axis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce, wraps
from itertools import product
from math import prod
from typing import Any, TypeVar

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from msgen.kernels.cells.ends import cell_points
from msgen.kernels.spectral.space import FourierSpace

T = TypeVar("T")
Parity = Sequence[int] | None  # about the walls of each direction of a Fourier grid: +1 if even, −1 if odd


@dataclass(frozen=True)
class Grid:
    """The points x₀ + (n + cₘ) Δx in each direction. Each space scheme has its subclass.

    `derivative` is the most accurate that the values allow. A scheme whose equations hold another one, with
    which it conserves energy, gives that as `own_derivative`.
    """

    space: Any  # a SpaceScheme
    domain: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]
    walls: tuple[bool, ...]  # for each direction, whether it has ends. Otherwise it is periodic.

    has_own_derivative = False
    own_derivative_is_determined = False  # by the values at the points alone
    is_spectral = True  # whether `derivative` works on the spectrum

    def rule(self, direction: int) -> tuple[NDArray, NDArray]:
        """Return the nodes c and the weights b within a cell."""
        return np.zeros(1), np.ones(1)

    def spectrum(self, values: NDArray, parity: Parity = None) -> NDArray:
        """Return the half spectrum over the cells."""
        raise NotImplementedError

    def from_spectrum(self, modes: NDArray) -> NDArray:
        raise NotImplementedError

    def interpolate(self, values: NDArray, onto: "Grid", parity: Parity = None) -> NDArray:
        """Return values without a jump at the points of a coarser grid, more accurately than the scheme."""
        raise NotImplementedError

    def derivative(
        self, values: NDArray, directions: tuple[int, ...], modes: Any = None, parity: Parity = None
    ) -> NDArray:
        """Differentiate values without a jump. `modes` is their spectrum, if it is at hand."""
        modes = self.spectrum(values, parity) if modes is None else modes
        return self.from_spectrum(self.symbol(directions) * modes)

    def antiderivative(self, values: NDArray, direction: int, parity: Parity = None) -> NDArray:
        """Return the integral along a direction from its lower face, as the scheme would take it."""
        raise NotImplementedError

    def own_derivative(self, values: NDArray, ends: dict[int, Any], near: Any, modes: Any) -> NDArray:
        return self.derivative(values, (0,), modes)

    @property
    def periodic(self) -> bool:
        return not any(self.walls)

    @cached_property
    def nodes(self) -> NDArray:
        return self.rule(0)[0]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(n * len(self.nodes) for n in self.cells)

    @cached_property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.cells), 0))

    @cached_property
    def lengths(self) -> NDArray:
        return np.array([high - low for low, high in self.domain])

    @cached_property
    def points(self) -> tuple[NDArray, ...]:
        return tuple(cell_points(*self.domain[i], n, self.rule(i)[0]) for i, n in enumerate(self.cells))

    @cached_property
    def mesh(self) -> tuple[NDArray, ...]:
        """The points of each direction, shaped to broadcast against the others."""
        return tuple(np.meshgrid(*self.points, indexing="ij", sparse=True))

    @cached_property
    def weights(self) -> NDArray:
        factors = [np.tile(self.rule(i)[1], n) * self.lengths[i] / n for i, n in enumerate(self.cells)]
        return reduce(np.multiply.outer, factors)

    @cached_property
    def periods(self) -> tuple[int, ...]:
        """The number of cells that the spectrum takes in, by direction."""
        return self.cells

    @cached_property
    def mode_numbers(self) -> tuple[NDArray, ...]:
        """The signed index of each mode of the half spectrum, by direction."""
        *whole, half = self.periods
        indices = [*((np.arange(n) + n // 2) % n - n // 2 for n in whole), np.arange(half // 2 + 1)]
        return tuple(np.meshgrid(*indices, indexing="ij", sparse=True))

    @cached_property
    def has_mode(self) -> NDArray:
        """For each mode of the half spectrum, whether an unknown may have it."""
        return np.array(True)

    @cached_property
    def wavenumbers(self) -> tuple[NDArray, ...]:
        """As in the solver, the highest mode of an even grid has k = 0."""
        return tuple(k * ~highest for k, highest in self._modes)

    @cached_property
    def _modes(self) -> list[tuple[NDArray, NDArray]]:
        """By direction: the solvers' own wavenumbers, and where the mode is the highest."""
        box = [
            (0, length * (n // cells))
            for length, n, cells in zip(self.lengths, self.periods, self.cells, strict=True)
        ]
        space = FourierSpace(self.periods, box, real=False)
        half = (..., slice(self.periods[-1] // 2 + 1))
        return [(space.axis_wavenumbers(i)[half], space.axis_highest(i)[half]) for i in range(len(box))]

    def multiplier(self, symbol: Callable[[Sequence[NDArray]], Any]) -> Any:
        """Return a function of the wavenumbers on the half spectrum. A highest mode takes its mean at ±k."""
        choices = [[k, np.where(highest, -k, k)] if highest.any() else [k] for k, highest in self._modes]
        return sum(map(symbol, product(*choices))) / prod(map(len, choices))

    def symbol(self, directions: tuple[int, ...]) -> Any:
        """Return Π i k, by which a derivative multiplies the spectrum."""
        return prod(1j * self.wavenumbers[i] for i in directions)

    def spread(self, values: Any, members: int) -> NDArray:
        """Broadcast the values to (members, *points)."""
        shape = (members, *self.shape)
        return values if np.shape(values) == shape else np.broadcast_to(values, shape)

    def integral(self, values: Any) -> Any:
        """Integrate over the last axes. Unlike a matrix product, this rounds alike for any members."""
        return (values * self.weights).sum(axis=self.axes)

    def mean(self, values: Any) -> Any:
        return (values * self.weights).sum(axis=self.axes, keepdims=True) / self.lengths.prod()

    def ramp(self, jumps: Any, directions: tuple[int, ...] = (), parity: Parity = None) -> Any:
        """Return Σ Jᵢ (xᵢ − x₀)/Lᵢ, or a derivative of it. Jᵢ may vary across direction i."""
        total: Any = 0
        for i, jump in enumerate(jumps):
            along = directions.count(i)
            across = tuple(j for j in directions if j != i)
            if along > 1 or not np.any(jump) or (across and np.ndim(jump) == 0):
                continue
            if across:
                jump = self.derivative(jump + np.zeros(self.shape), across, parity=parity)
            total = total + jump * (1 if along else self.mesh[i] - self.domain[i][0]) / self.lengths[i]
        return total

    def at_end(self, values: Any, side: int, direction: int = 0) -> Any:
        """Extrapolate values to the lower (0) or the upper (1) face. The direction's axis is kept."""
        axis = self.axes[direction]
        if np.ndim(values) < -axis or values.shape[axis] != self.shape[direction]:
            return values
        near, weights = _extrapolation(self, side, direction)
        lines = values.swapaxes(axis, -1)
        return (lines[..., near] * weights).sum(axis=-1, keepdims=True).swapaxes(axis, -1)


def fit(points: NDArray, targets: NDArray, degree: int, order: int = 0) -> NDArray:
    """Return the matrix from values at the points to a derivative of their polynomial fit at the targets."""
    centre = (points.max() + points.min()) / 2
    radius = np.ptp(points) / 2 or 1.0
    derivative = legendre.legder(np.eye(degree + 1), order, scl=1 / radius)
    at_targets = legendre.legval((targets - centre) / radius, derivative).T
    return at_targets @ np.linalg.pinv(legendre.legvander((points - centre) / radius, degree))


def per_grid(function: Callable[..., T]) -> Callable[..., T]:
    """Remember a function of a grid and of other arguments for as long as that grid lives."""

    @wraps(function)
    def remembered(grid: Grid, *arguments: Any) -> T:
        key = f"{function.__name__}{arguments}"
        if key not in vars(grid):
            vars(grid)[key] = function(grid, *arguments)
        return vars(grid)[key]

    return remembered


@per_grid
def _extrapolation(grid: Grid, side: int, direction: int) -> tuple[slice, NDArray]:
    count = max(4, len(grid.nodes) + 1)
    near = slice(-count, None) if side else slice(count)
    points = grid.points[direction][near]
    return near, fit(points, np.array([grid.domain[direction][side]]), len(np.unique(points)) - 1)[0]
