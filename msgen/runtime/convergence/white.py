"""One white noise on several grids.

Each point stands for a box as large as its weight, and its Brownian motion is the noise's integral over that
box, over the root of its size. The boxes of all grids are unions of smaller ones, whose motions are drawn.

A check cannot draw those afresh, since the run has drawn its own. It couples the finer grid to the run's.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod, sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.runtime.ensemble.bridge import Coupling
from msgen.schemes.grids.grid import Grid
from msgen.symbolic.structure import Noise


def poolings(noises: Sequence[Noise], grids: Sequence[Grid]) -> list[Any]:
    """Return for each grid the matrix with orthonormal rows that takes the drawn channels to its own."""
    from scipy import sparse  # slow to import, and most runs do without

    by_direction = [_along(grids, i) for i in range(len(grids[0].shape))]
    boxes = [reduce(sparse.kron, factors) for factors in zip(*by_direction, strict=True)]
    return [
        sparse.block_diag([white if noise.white else sparse.eye(noise.channels) for noise in noises], "csr")
        for white in boxes
    ]


def _along(grids: Sequence[Grid], direction: int) -> list[Any]:
    from scipy import sparse

    edges = [_edges(grid, direction) for grid in grids]
    cuts = np.unique(np.concatenate([[0.0, 1.0], *(ends % 1 for ends in edges)]).round(13))
    middles = (cuts[:-1] + cuts[1:]) / 2
    widths = np.diff(cuts)
    matrices = []
    for ends in edges:
        box = np.searchsorted(ends, ends[0] + (middles - ends[0]) % 1) - 1
        shares = widths / np.bincount(box, widths)[box]
        matrices.append(sparse.csr_array((np.sqrt(shares), (box, np.arange(len(box))))))
    return matrices


def _edges(grid: Grid, direction: int) -> NDArray:
    """Return the boxes' edges as fractions of the interval. On a periodic grid they may pass its end."""
    nodes, weights = grid.rule(direction)
    cells = grid.cells[direction]
    shift = 0.0 if grid.walls[direction] else nodes @ weights - 0.5
    return (np.append(0, np.tile(weights, cells).cumsum()) + shift) / cells


def coupling(noises: Sequence[Noise], grid: Grid, finer: Grid) -> Coupling:
    """Return what makes the noises on a finer grid from those that a run has drawn on its own."""
    kind = _ByModes if grid.space.is_fourier else _ByBoxes
    return kind(noises, grid, finer)


class _ByBoxes:
    """P and Q pool the small boxes' motions ξ. Given w = Pξ, those are Pᵀw + (1 − PᵀP) η for fresh η."""

    def __init__(self, noises: Sequence[Noise], grid: Grid, finer: Grid) -> None:
        P, Q = poolings(noises, [grid, finer])
        self._of_own = Q @ P.T
        self._of_fresh = Q - self._of_own @ P
        self.channels, self.fresh = Q.shape

    def __call__(self, own: NDArray, fresh: NDArray) -> NDArray:
        return (self._of_own @ own.T + self._of_fresh @ fresh.T).T


class _ByModes:
    """The finer grid takes over the modes that both have, and draws the rest.

    The two solutions then differ by little more than those further modes, so few members show their bias.
    """

    def __init__(self, noises: Sequence[Noise], grid: Grid, finer: Grid) -> None:
        self._grid = grid
        self._finer = finer
        self._counts = [None if noise.white else noise.channels for noise in noises]
        self.fresh = self._counts.count(None) * prod(finer.shape)
        self.channels = self.fresh + sum(filter(None, self._counts))

    def __call__(self, own: NDArray, fresh: NDArray) -> NDArray:
        of_white = iter(np.split(fresh, self._counts.count(None), axis=1))
        widths = [prod(self._grid.shape) if count is None else count for count in self._counts]
        parts = np.split(own, np.cumsum(widths)[:-1], axis=1)
        for place, count in enumerate(self._counts):
            if count is None:
                parts[place] = self._refined(parts[place], next(of_white))
        return np.concatenate(parts, axis=1)

    def _refined(self, own: NDArray, fresh: NDArray) -> NDArray:
        lower = own.reshape(-1, *self._grid.shape)
        modes = fresh.reshape(-1, *self._finer.shape).copy()
        for axis, wall in zip(self._grid.axes, self._grid.walls, strict=True):
            lower = _to_modes(lower.swapaxes(axis, -1), wall).swapaxes(axis, -1)
        shared: Any = (..., *map(slice, self._grid.shape))
        modes[shared] = lower
        for axis, wall in zip(self._grid.axes, self._grid.walls, strict=True):
            modes = _from_modes(modes.swapaxes(axis, -1), wall).swapaxes(axis, -1)
        return modes.reshape(len(own), -1)


def _to_modes(values: NDArray, wall: bool) -> NDArray:
    """Return the coefficients of orthonormal real waves along the last axis, by ascending wavenumber."""
    from scipy import fft

    if wall:
        return fft.dct(values, norm="ortho")
    count = values.shape[-1]
    parts = np.ascontiguousarray(fft.rfft(values, norm="ortho")).view(float)
    parts[..., 1] = parts[..., 0]  # in place of the mean's imaginary part
    return parts[..., 1 : count + 1] * _norms(count)


def _from_modes(modes: NDArray, wall: bool) -> NDArray:
    """Return the values whose coefficients `_to_modes` gives."""
    from scipy import fft

    if wall:
        return fft.idct(modes, norm="ortho")
    count = modes.shape[-1]
    parts = np.zeros((*modes.shape[:-1], 2 * (count // 2 + 1)))
    parts[..., 1 : count + 1] = modes / _norms(count)
    parts[..., 0] = parts[..., 1]
    parts[..., 1] = 0
    return fft.irfft(parts.view(complex), count, norm="ortho")


def _norms(count: int) -> NDArray:
    """Return √2 for each wave that stands for two complex modes, and 1 for the mean and the highest."""
    norms = np.full(count, sqrt(2))
    norms[0] = 1
    if count % 2 == 0:
        norms[-1] = 1
    return norms
