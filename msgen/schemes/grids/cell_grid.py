"""The grid of a Runge–Kutta method in space, and its two derivatives.

The tableau's own derivative is the δₓ of the paper's (3.3), with which the scheme conserves energy. It is
unbounded near the grid's highest mode, so that applying it twice gives noise. The smooth derivative is
bounded, and at least as accurate as the solution.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from msgen.schemes.grids.grid import Grid, Parity, fit
from msgen.schemes.tableau import Tableau

_WINDOW = 7  # cells in a finite difference


class CellGrid(Grid):
    space: Tableau

    def rule(self, direction: int) -> tuple[NDArray, NDArray]:
        return self.space.c, self.space.b

    def spectrum(self, values: NDArray, parity: Parity = None) -> NDArray:
        """Transform each stage by itself. The stages are on the last axis but one."""
        return np.fft.rfft(values.reshape(*values.shape[:-1], -1, len(self.nodes)).swapaxes(-1, -2))

    def from_spectrum(self, modes: NDArray) -> NDArray:
        return np.fft.irfft(modes, self.cells[0]).swapaxes(-1, -2).reshape(*modes.shape[:-2], -1)

    def interpolate(self, values: NDArray, onto: Grid, parity: Parity = None) -> NDArray:
        points, order = np.unique(self.points[0], return_index=True)
        targets = onto.points[0]
        width = min(len(self.nodes) + 5, len(points))  # the points of each Lagrange polynomial
        first = np.clip(np.searchsorted(points, targets) - width // 2, 0, len(points) - width)
        total = np.zeros((*values.shape[:-1], len(targets)))
        for i in range(width):
            others = (points[first + j] for j in range(width) if j != i)
            weight = np.prod([(targets - x) / (points[first + i] - x) for x in others], axis=0)
            total += weight * values[..., order[first + i]]
        return total

    def antiderivative(self, values: NDArray, direction: int, parity: Parity = None) -> NDArray:
        steps = values.reshape(*values.shape[:-1], self.cells[0], -1) * self.lengths[0] / self.cells[0]
        across = (steps * self.space.b).sum(axis=-1, keepdims=True)
        inside = np.einsum("mn,...n->...m", self.space.a, steps)
        return (across.cumsum(axis=-2) - across + inside).reshape(values.shape)

    @cached_property
    def _across_cells(self) -> bool:
        """Whether to differentiate the values of each stage by themselves, as a uniform grid.

        The error of collocation differs from stage to stage but is smooth from cell to cell, so this loses no
        order. Few cells with many stages resolve more than one stage can see, though.
        """
        stages = len(self.nodes)
        return stages == 1 or (self.cells[0] >= _WINDOW and (stages <= 3 or not self.space.is_collocation))

    @property
    def is_spectral(self) -> bool:  # type: ignore[override]
        return self.periodic and self._across_cells

    def derivative(
        self, values: NDArray, directions: tuple[int, ...], modes: Any = None, parity: Parity = None
    ) -> NDArray:
        """Differentiate spectrally if the grid allows, and else by polynomials fitted to a few cells."""
        if self.is_spectral:
            return super().derivative(values, directions, modes)
        cells = self.cells[0]
        stages = len(self.nodes)
        order = len(directions)
        width = _WINDOW if self._across_cells else 3
        width = width if self.periodic else min(width, cells)
        matrix = _window_matrix(tuple(self.nodes), width, order, self._across_cells)
        matrix = matrix * (cells / self.lengths[0]) ** order
        before = width // 2 * stages
        after = (width - 1) // 2 * stages
        if self.periodic:
            values = np.pad(values, [(0, 0), (before, after)], "wrap")
        windows = sliding_window_view(values, width * stages, axis=1)[:, ::stages]
        middle = (windows @ matrix[before : before + stages].T).reshape(len(values), -1)
        if self.periodic:
            return middle
        left = windows[:, :1] @ matrix[:before].T
        right = windows[:, -1:] @ matrix[before + stages :].T
        return np.concatenate([left[:, 0], middle, right[:, 0]], axis=1)

    @cached_property
    def _recurrence(self) -> tuple[NDArray, NDArray, int] | None:
        """A⁻¹, g = bA⁻¹ and R in zₙ₊₁ = R zₙ + g·Zₙ, if R = ±1 as it is for symplectic tableaux."""
        a = self.space.a
        b = self.space.b
        if np.linalg.cond(a) > 1e8 or not b.all():
            return None
        inverse = np.linalg.inv(a)
        R = 1 - (b @ inverse).sum()
        return (inverse, b @ inverse, round(R)) if abs(abs(R) - 1) < 1e-9 else None

    @property
    def has_own_derivative(self) -> bool:  # type: ignore[override]
        return self._recurrence is not None

    @property
    def own_derivative_is_determined(self) -> bool:  # type: ignore[override]
        """For Gauss it is, if the box is periodic and cells × stages is odd."""
        return self._recurrence is not None and self.periodic and self._recurrence[2] ** self.cells[0] == -1

    def own_derivative(
        self, values: NDArray, ends: dict[int, Any], near: Any = 0.0, modes: NDArray | None = None
    ) -> NDArray:
        """Return δₓZ in Zₘ = zₙ + Δx Σ aₘₗ δₓZₗ and zₙ₊₁ = zₙ + Δx Σ bₘ δₓZₘ, given z at some `ends`.

        Where that has no solution, Z is projected so that it has. Of many, this is the one nearest to `near`.
        """
        if modes is not None and len(self.nodes) == 1:
            return self.from_spectrum(self._transfer[:, 0, 0] * modes)
        assert self._recurrence is not None
        inverse, g, R = self._recurrence
        b = self.space.b
        cells = self.cells[0]
        determined = self.own_derivative_is_determined
        Z = values.reshape(len(values), cells, -1).transpose(2, 0, 1)  # (stages, members, cells)
        signs = np.ones(cells + 1)  # Rⁿ
        signs[1::2] = R

        # In yₙ = Rⁿ zₙ the recurrence is a sum.
        steps = np.einsum("s,smn->mn", g, Z) * signs[1:]
        total = steps.sum(axis=1, keepdims=True)
        first = -total / 2 if determined else ends.get(0, signs[-1] * ends.get(1, 0.0) - total)
        if (self.periodic and not determined) or len(ends) == 2:
            # The total is prescribed, so what exceeds it is taken out of all the cells alike.
            prescribed = signs[-1] * ends[1] - ends[0] if ends else 0
            excess = (total - prescribed) / cells
            least_change = (g / b) / (g @ (g / b))
            Z = Z - least_change[:, None, None] * excess * signs[1:]
            steps = steps - excess
        inside = Z - (first + steps.cumsum(axis=1) - steps) * signs[:-1]
        slopes = np.einsum("rs,smn->rmn", inverse * (cells / self.lengths[0]), inside)
        slopes = slopes.transpose(1, 2, 0).reshape(values.shape)
        if not (ends or determined):
            null = (signs[:-1, None] * inverse.sum(axis=1)).ravel()
            slopes -= (self.integral((slopes - near) * null) / self.integral(null**2))[:, None] * null
        return slopes

    def collocate(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Return δₓZ of periodic values for any tableau, and z at every end of a cell."""
        solved = np.einsum("krs,...sk->...rk", self._transfer, self.spectrum(values))
        ends = np.fft.irfft(solved[..., -1, :], self.cells[0])
        return self.from_spectrum(solved[..., :-1, :]), np.concatenate([ends, ends[..., :1]], axis=-1)

    @cached_property
    def _transfer(self) -> NDArray:
        """For each mode, the matrix from Z to (δₓZ, zₙ), or zero if Z does not determine those."""
        s = len(self.nodes)
        cells = self.cells[0]
        system = np.ones((cells // 2 + 1, s + 1, s + 1), complex)
        system[:, :, :s] = np.vstack([self.space.a, self.space.b])
        system[:, s, s] = 1 - np.exp(2j * np.pi * self.mode_numbers[0] / cells)
        size = abs(np.linalg.det(system))
        regular = size > 1e-12 * max(size.max(), 1e-30)
        transfer = np.zeros_like(system)
        transfer[regular] = np.linalg.inv(system[regular])
        transfer[:, :s] *= cells / self.lengths[0]
        return transfer[:, :, :s]


@lru_cache(maxsize=64)
def _window_matrix(nodes: tuple[float, ...], width: int, order: int, across_cells: bool) -> NDArray:
    if across_cells:
        return np.kron(fit(np.arange(width), np.arange(width), width - 1, order), np.eye(len(nodes)))
    points = (np.arange(width)[:, None] + np.array(nodes)).ravel()
    return fit(points, points, min(2 * len(nodes), len(np.unique(points)) - 1), order)
