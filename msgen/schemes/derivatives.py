"""Space derivatives of values at the collocation points. Members are on the first axis.

A tableau's own derivative is the one with which the scheme conserves energy, but it is unbounded near the
grid's highest mode, so that applying it twice gives noise. The smooth derivative is bounded, and at least as
accurate as the solution. For Fourier collocation the two are one.
"""

from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import legendre
from numpy.typing import NDArray

from msgen.schemes.grid import Grid, per_grid
from msgen.schemes.tableau import Gauss, Tableau

_WINDOW = 7  # cells in a finite difference


def across_cells(grid: Grid) -> bool:
    """Whether to differentiate the values of each stage by themselves, as a uniform grid.

    The error of collocation differs from stage to stage but is smooth from cell to cell, so this loses no
    order. Few cells with many stages resolve more than one stage can see, though.
    """
    stages = len(grid.nodes)
    return stages == 1 or (grid.cells[0] >= _WINDOW and (stages <= 3 or not isinstance(grid.space, Gauss)))


def is_spectral(grid: Grid) -> bool:
    return grid.periodic and across_cells(grid)


def spectrum(grid: Grid, values: NDArray) -> NDArray:
    """The half spectrum over the cells. In one dimension its last axis but one runs over the stages."""
    if len(grid.cells) > 1:
        return np.fft.rfftn(values, axes=grid.axes)
    return np.fft.rfft(values.reshape(*values.shape[:-1], -1, len(grid.nodes)).swapaxes(-1, -2))


def from_spectrum(grid: Grid, modes: NDArray) -> NDArray:
    if len(grid.cells) > 1:
        return np.fft.irfftn(modes, grid.cells, grid.axes)
    return np.fft.irfft(modes, grid.cells[0]).swapaxes(-1, -2).reshape(*modes.shape[:-2], -1)


@lru_cache(maxsize=16)
def mode_numbers(cells: tuple[int, ...]) -> tuple[NDArray, ...]:
    """The signed index of each mode of the half spectrum, by direction."""
    indices = [*((np.arange(n) + n // 2) % n - n // 2 for n in cells[:-1]), np.arange(cells[-1] // 2 + 1)]
    return tuple(np.meshgrid(*indices, indexing="ij", sparse=True))


@per_grid
def multiplier(grid: Grid, directions: tuple[int, ...]) -> Any:
    """Π i k. As in the solver, the highest mode of an even grid has k = 0."""
    index = mode_numbers(grid.cells)
    return prod(
        (2j * np.pi / grid.lengths[i]) * index[i] * (2 * abs(index[i]) != grid.cells[i]) for i in directions
    )


def smooth_derivative(
    grid: Grid, values: NDArray, directions: tuple[int, ...], modes: NDArray | None = None
) -> NDArray:
    """Of values that have no jump. `modes` is their spectrum, if it is at hand."""
    if not is_spectral(grid):
        return _local_derivative(grid, values, len(directions))
    return from_spectrum(
        grid, multiplier(grid, directions) * (spectrum(grid, values) if modes is None else modes)
    )


def _local_derivative(grid: Grid, values: NDArray, order: int) -> NDArray:
    """The smooth derivative in one dimension, from polynomials fitted to a few cells around each."""
    cells, stages, across = grid.cells[0], len(grid.nodes), across_cells(grid)
    width = _WINDOW if across else 3
    width = width if grid.periodic else min(width, cells)
    matrix = _window_matrix(tuple(grid.nodes), width, order, across) * (cells / grid.lengths[0]) ** order
    before, after = width // 2 * stages, (width - 1) // 2 * stages
    if grid.periodic:
        values = np.pad(values, [(0, 0), (before, after)], "wrap")
    windows = sliding_window_view(values, width * stages, axis=1)[:, ::stages]
    middle = (windows @ matrix[before : before + stages].T).reshape(len(values), -1)
    if grid.periodic:
        return middle
    left, right = windows[:, :1] @ matrix[:before].T, windows[:, -1:] @ matrix[before + stages :].T
    return np.concatenate([left[:, 0], middle, right[:, 0]], axis=1)


@lru_cache(maxsize=64)
def _window_matrix(nodes: tuple[float, ...], width: int, order: int, across: bool) -> NDArray:
    if across:
        return np.kron(fit(np.arange(width), np.arange(width), width - 1, order), np.eye(len(nodes)))
    points = (np.arange(width)[:, None] + np.array(nodes)).ravel()
    return fit(points, points, min(2 * len(nodes), len(np.unique(points)) - 1), order)


def fit(points: NDArray, targets: NDArray, degree: int, order: int = 0) -> NDArray:
    """The matrix from values at the points to a derivative of their polynomial fit at the targets."""
    centre, radius = (points.max() + points.min()) / 2, np.ptp(points) / 2 or 1.0
    derivative = legendre.legder(np.eye(degree + 1), order, scl=1 / radius)
    at_targets = legendre.legval((targets - centre) / radius, derivative).T
    return at_targets @ np.linalg.pinv(legendre.legvander((points - centre) / radius, degree))


def at_end(grid: Grid, values: Any, side: int) -> Any:
    """Values in one dimension, extrapolated to the left (0) or the right (1) end. The axis is kept."""
    if np.ndim(values) == 0 or values.shape[-1] != grid.shape[0]:
        return values
    near, weights = _extrapolation(grid, side)
    return (values[..., near] * weights).sum(axis=-1, keepdims=True)


@per_grid
def _extrapolation(grid: Grid, side: int) -> tuple[slice, NDArray]:
    count = max(4, len(grid.nodes) + 1)
    near = slice(-count, None) if side else slice(count)
    points = grid.points[0][near]
    return near, fit(points, np.array([grid.domain[0][side]]), len(np.unique(points)) - 1)[0]


@per_grid
def _recurrence(grid: Grid) -> tuple[NDArray, NDArray, int] | None:
    """A⁻¹, g = bA⁻¹ and R in zₙ₊₁ = R zₙ + g·Zₙ, if R = ±1 as it is for symplectic tableaux."""
    space = grid.space
    if not isinstance(space, Tableau) or np.linalg.cond(space.a) > 1e8 or not space.b.all():
        return None
    inverse = np.linalg.inv(space.a)
    R = 1 - (space.b @ inverse).sum()
    return (inverse, space.b @ inverse, round(R)) if abs(abs(R) - 1) < 1e-9 else None


def has_own_derivative(grid: Grid) -> bool:
    return _recurrence(grid) is not None


def own_derivative_is_determined(grid: Grid) -> bool:
    """Whether the stage values alone fix it: for Gauss, if the box is periodic and cells × stages odd."""
    recurrence = _recurrence(grid)
    return recurrence is not None and grid.periodic and recurrence[2] ** grid.cells[0] == -1


@per_grid
def box_multiplier(grid: Grid) -> NDArray:
    """The own derivative of the midpoint rule on a periodic grid, mode by mode: (2i/Δx) tan(k Δx/2)."""
    half = grid.lengths[0] / grid.cells[0] / 2
    return 1j * np.tan(multiplier(grid, (0,)).imag * half) / half


def own_derivative(grid: Grid, values: NDArray, ends: dict[int, float], near: Any = 0.0) -> NDArray:
    """δₓZ in Zₘ = zₙ + Δx Σ aₘₗ δₓZₗ and zₙ₊₁ = zₙ + Δx Σ bₘ δₓZₘ, given z at some `ends` by side.

    Where that has no solution, Z is projected so that it has. Of many, this is the one nearest to `near`.
    """
    recurrence, cells = _recurrence(grid), grid.cells[0]
    assert recurrence is not None and isinstance(grid.space, Tableau)
    (inverse, g, R), b = recurrence, grid.space.b
    Z, signs = values.reshape(len(values), cells, -1).transpose(2, 0, 1), np.ones(cells + 1)
    signs[1::2] = R
    # In yₙ = Rⁿ zₙ the recurrence is a sum.
    steps = np.einsum("s,smn->mn", g, Z) * signs[1:]
    total, determined = steps.sum(axis=1, keepdims=True), grid.periodic and signs[-1] < 0
    first = -total / 2 if determined else ends.get(0, signs[-1] * ends.get(1, 0.0) - total)
    if (grid.periodic and not determined) or len(ends) == 2:
        excess = (total - (signs[-1] * ends[1] - ends[0] if ends else 0)) / cells
        Z, steps = Z - ((g / b) / (g @ (g / b)))[:, None, None] * excess * signs[1:], steps - excess
    inside = Z - (first + steps.cumsum(axis=1) - steps) * signs[:-1]
    slopes = np.einsum("rs,smn->rmn", inverse * (cells / grid.lengths[0]), inside)
    slopes = slopes.transpose(1, 2, 0).reshape(values.shape)
    if not (ends or determined):
        null = (signs[:-1, None] * inverse.sum(axis=1)).ravel()
        slopes -= (grid.integral((slopes - near) * null) / grid.integral(null**2))[:, None] * null
    return slopes
