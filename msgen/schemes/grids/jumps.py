"""The jump of a potential, read from its values. A result does not hold a jump that has moved."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.schemes.grids.grid import Grid

_FEWEST = 12  # cells; with fewer, too few modes are high to tell a ramp from a wave


def jump_of(grid: Grid, values: NDArray, direction: int, expected: Any = 0.0) -> NDArray:
    """For each member and line of a periodic direction: on resolved values the highest modes are the ramp's.

    The `expected` jump stands unless another explains most of what it leaves in those modes.
    """
    cells, axis = grid.cells[direction], grid.axes[direction]

    def highest(f: NDArray) -> NDArray:
        """(members, ..., modes, stages)."""
        lines = np.moveaxis(grid.spread(f, len(values)), axis, -1)
        return np.fft.rfft(lines.reshape(*lines.shape[:-1], cells, -1), axis=-2)[..., cells // 3 + 1 :, :]

    ramp = grid.ramp(np.eye(len(grid.shape))[direction])
    left, unit = highest(values - expected * ramp), highest(ramp)
    power, overlap, norm = (
        (f * g.conj()).real.sum(axis=(-2, -1)) for f, g in [(left, left), (left, unit), (unit, unit)]
    )
    plain = (overlap**2 > 0.99 * power * norm) & (cells >= _FEWEST)
    return expected + np.expand_dims(np.divide(overlap, norm, out=np.zeros_like(norm), where=plain), axis)
