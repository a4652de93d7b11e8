"""The jump of a potential, read from its values. A result does not hold a jump that has moved."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.schemes.grids.grid import Grid

_FEWEST = 12  # cells; with fewer, too few modes are high to tell a ramp from a wave


def jump_of(grid: Grid, values: NDArray, direction: int, expected: Any = 0.0) -> NDArray:
    """Return the jump for each member and each line along a periodic direction.

    On resolved values the highest modes are those of the ramp. The `expected` jump stands unless another
    explains most of what it leaves in those modes.
    """
    cells = grid.cells[direction]
    axis = grid.axes[direction]

    def highest_modes(f: NDArray) -> NDArray:
        """Return the top third of the spectrum along each line, as (members, ..., modes, stages)."""
        lines = np.moveaxis(grid.spread(f, len(values)), axis, -1)
        by_cell = lines.reshape(*lines.shape[:-1], cells, -1)
        return np.fft.rfft(by_cell, axis=-2)[..., cells // 3 + 1 :, :]

    ramp = grid.ramp(np.eye(len(grid.shape))[direction])
    unit = highest_modes(ramp)
    left = highest_modes(values - expected * ramp)
    overlap = _dot(left, unit)
    norm = _dot(unit, unit)
    is_ramp = (overlap**2 > 0.99 * _dot(left, left) * norm) & (cells >= _FEWEST)
    correction = np.divide(overlap, norm, out=np.zeros_like(norm), where=is_ramp)
    return expected + np.expand_dims(correction, axis)


def _dot(first: NDArray, second: NDArray) -> NDArray:
    return (first * second.conj()).real.sum(axis=(-2, -1))
