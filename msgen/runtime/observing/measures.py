"""What a profile or a spectrum makes of an expression's values at the points, in place of their integral."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.inputs.boundary import Boundary
from msgen.schemes.analysis.walls import Walls
from msgen.schemes.grids.grid import Grid, per_grid
from msgen.symbolic.observables import Profile, Spectrum
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import from_user, real_parts

Axes = dict[str, NDArray]  # the name and the points of each dimension


@dataclass(frozen=True)
class AtPoints:
    """The measure of a profile: the values, integrated along the directions `over`."""

    over: tuple[int, ...]
    dtype: type
    role: ClassVar[str] = "profile"

    def axes(self, grid: Grid, names: Sequence[str]) -> Axes:
        """Return the dimensions of the profile, given the names of the coordinates."""
        return {name: grid.points[i] for i, name in enumerate(names) if i not in self.over}

    def __call__(self, values: NDArray, grid: Grid) -> NDArray:
        """Return the profile of each member, from values of the shape (members, *points)."""
        for i in reversed(self.over):
            weights = np.tile(grid.rule(i)[1], grid.cells[i]) * grid.lengths[i] / grid.cells[i]
            values = (np.moveaxis(values, 1 + i, -1) * weights).sum(axis=-1)
        return np.array(values if self.dtype is complex else values.real, self.dtype)


@dataclass(frozen=True)
class InModes:
    """The measure of a spectrum: the squared coefficients in a basis that the quadrature makes orthonormal.

    By Parseval's theorem they add up to the quadrature of |e|², on any grid.
    """

    shells: bool
    dtype: ClassVar[type] = float
    role: ClassVar[str] = "spectrum"

    def axes(self, grid: Grid, names: Sequence[str]) -> Axes:
        """Return the dimensions of the spectrum, given the names of the coordinates."""
        _check_cells(grid)
        if self.shells:
            width, numbers = _shells(grid)
            return {"k": width * np.arange(numbers.max() + 1)}
        return {f"k{name}": _wavenumbers(grid, i) for i, name in enumerate(names)}

    def __call__(self, values: NDArray, grid: Grid, parity: Sequence[int]) -> NDArray:
        """Return the spectrum of each member. `parity` is −1 in each direction that takes sines."""
        if grid.space.is_fourier:
            power = _power_on_even_points(values, grid, parity)
        else:
            power = _power_on_cells(values, grid, parity[0])
        if not self.shells:
            return power
        _, numbers = _shells(grid)
        return np.array([np.bincount(numbers.ravel(), of_member.ravel()) for of_member in power])


Measure = AtPoints | InModes


def measured(structure: Structure, observable: Profile | Spectrum) -> tuple[sp.Expr, Measure]:
    """Return the expression of a profile or a spectrum on the jet, and what is to be made of its values."""
    names = [coordinate.name for coordinate in structure.coords]
    if not names:
        raise InputError(
            "The model's fields depend on t alone, so they have no profile or spectrum in space. Give the "
            "expression itself."
        )
    real, imaginary = real_parts(from_user(structure, observable.expression))
    expression = real + sp.I * imaginary
    if isinstance(observable, Spectrum):
        return expression, InModes(observable.shells)
    for name in observable.over:
        if name not in names:
            raise InputError(f"`over` names {name}, but the model's coordinates are {', '.join(names)}.")
    over = sorted(names.index(name) for name in observable.over)
    return expression, AtPoints(tuple(over), float if imaginary == 0 else complex)


def parity_of(expression: sp.Expr, boundary: Boundary, grid: Grid) -> Sequence[int]:
    """Return −1 for each direction about whose walls a reduced expression is odd.

    On cells, a field counts as odd if conditions hold it at 0 on both ends. Cosines serve for whatever is
    neither even nor odd.
    """
    cosines = [1] * len(grid.shape)
    if grid.periodic:
        return cosines
    walls = boundary.walls
    if walls is None:
        signs = tuple((-1 if boundary.vanishes(a) else 1,) for a in range(boundary.jumps.shape[1]))
        walls = Walls(signs, signs)
    try:
        return walls.parity(expression)
    except InputError:
        return cosines


def _wavenumbers(grid: Grid, direction: int) -> NDArray:
    """Return the ascending wavenumbers of a direction.

    Between walls, n points hold the cosines 0 to n − 1 or the sines 1 to n. One axis serves both.
    """
    count = grid.shape[direction]
    length = grid.lengths[direction]
    if grid.walls[direction]:
        return np.pi * np.arange(count + 1) / length
    return 2 * np.pi * (np.arange(count) - count // 2) / length


@per_grid
def _shells(grid: Grid) -> tuple[float, NDArray]:
    """Return the width of a shell, and the number of each mode's shell.

    The width is the largest spacing of the wavenumbers, and shell j is centred on j times the width.
    """
    width = max((1 if wall else 2) * np.pi / L for wall, L in zip(grid.walls, grid.lengths, strict=True))
    squares = [_wavenumbers(grid, i) ** 2 for i in range(len(grid.shape))]
    moduli = np.sqrt(reduce(np.add.outer, squares))
    # A mode that lies halfway goes to the outer shell, whatever the round-off.
    return width, np.floor(moduli / width + 0.5 + 1e-9).astype(int)


def _power_on_even_points(values: NDArray, grid: Grid, parity: Sequence[int]) -> NDArray:
    """Return the power in each wave, sine or cosine of a Fourier grid."""
    from scipy import fft  # runs without a spectrum do without its slow import

    for i, axis in enumerate(grid.axes):
        if not grid.walls[i]:
            values = fft.fftshift(fft.fft(values, axis=axis, norm="ortho"), axis)
            continue
        is_odd = parity[i] < 0
        series = fft.dst if is_odd else fft.dct
        padding = [(0, 0)] * values.ndim
        padding[axis] = (1, 0) if is_odd else (0, 1)
        values = np.pad(series(values, axis=axis, norm="ortho"), padding)
    return (values.real**2 + values.imag**2) * grid.weights.flat[0]


def _check_cells(grid: Grid) -> None:
    """Refuse a tableau in space whose points and weights give no orthonormal waves."""
    nodes, weights = grid.rule(0)
    is_quadrature = (weights > 0).all() and len(np.unique(nodes % 1)) == len(nodes)
    is_symmetric = np.allclose(nodes, 1 - nodes[::-1]) and np.allclose(weights, weights[::-1])
    if not grid.space.is_fourier and not (is_quadrature and (grid.periodic or is_symmetric)):
        raise InputError(
            "A spectrum on cells needs distinct points with positive weights, which between ends must lie "
            "symmetrically in a cell. Use Gauss(s) or Fourier() in space."
        )


def _power_on_cells(values: NDArray, grid: Grid, parity: int) -> NDArray:
    """Return the power in each wave on a row of cells. Between ends, the waves are the reflection's."""
    if not grid.periodic:
        values = np.concatenate([values, parity * values[:, ::-1]], axis=1)
    members, count = values.shape
    places, bases = _waves_on_cells(grid)
    by_stage = np.fft.fft(values.reshape(members, len(places), -1), axis=1, norm="ortho")
    coefficients = (bases * by_stage[:, :, None, :]).sum(axis=-1)
    power = np.zeros((members, count))
    power[:, places] = np.abs(coefficients) ** 2 * grid.lengths[0] / grid.cells[0]
    if grid.periodic:
        return power
    middle = count // 2  # the place of k = 0
    folded = power[:, middle::-1].copy()
    folded[:, 1:-1] += power[:, middle + 1 :]
    return folded / 2


@per_grid
def _waves_on_cells(grid: Grid) -> tuple[NDArray, NDArray]:
    """Return the waves that a transform over the cells cannot tell apart, and the matrices that do.

    With s stages, each mode of that transform holds s waves. They are made orthonormal under the quadrature,
    the longest first, so that a long wave's coefficient is the quadrature of its Fourier integral. The first
    array has their places on the ascending axis.
    """
    nodes, weights = grid.rule(0)
    cells = grid.cells[0] if grid.periodic else 2 * grid.cells[0]
    count = cells * len(nodes)
    numbers = np.arange(count) - count // 2
    places = np.lexsort((np.abs(numbers), numbers % cells)).reshape(cells, len(nodes))
    waves = np.exp(2j * np.pi * nodes[:, None] * numbers[places][:, None, :] / cells)
    orthonormal, _ = np.linalg.qr(np.sqrt(weights)[:, None] * waves)
    return places, orthonormal.conj().swapaxes(1, 2) * np.sqrt(weights)
