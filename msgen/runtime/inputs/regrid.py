"""A ground state as initial data on another grid of the same box.

Each of its fields says in an attribute which series its values stand for, so it can be evaluated anywhere.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.schemes.fourier.scheme import Fourier
from msgen.schemes.grids.cell_grid import CellGrid
from msgen.schemes.grids.fourier_grid import FourierGrid
from msgen.schemes.grids.grid import Grid, Parity
from msgen.schemes.tableau import Gauss

SERIES = "series"  # the name of the attribute


def series_text(grid: Grid, parities: Sequence[Parity], jumps: Sequence[Sequence[float]]) -> str:
    """Return the attribute of a field, given the parity and the jumps of each of its real parts."""
    stages = None if grid.space.is_fourier else len(grid.nodes)
    box = {"domain": grid.domain, "cells": grid.cells, "walls": grid.walls, "stages": stages}
    return json.dumps(box | {"parities": parities, "jumps": jumps})


def series_grid(value: Any) -> Grid | None:
    """Return the grid of a ground state's field, or None for any other value, or one cut or shifted since."""
    if SERIES not in getattr(value, "attrs", {}):
        return None
    series = json.loads(value.attrs[SERIES])
    box = (tuple(map(tuple, series["domain"])), tuple(series["cells"]), tuple(series["walls"]))
    own = CellGrid(Gauss(series["stages"]), *box) if series["stages"] else FourierGrid(Fourier(), *box)
    if value.shape != own.shape:
        return None
    return own if _agree([value[name].values for name in value.dims], own.points) else None


def regridded(value: Any, grid: Grid, names: Sequence[str]) -> Any:
    """Return a ground state's field at the points of a grid. Any other value is returned as it is."""
    own = series_grid(value)
    if own is None or list(value.dims) != list(names):
        return value
    if not _agree(own.domain, grid.domain) or _agree(own.points, grid.points):
        return value
    series = json.loads(value.attrs[SERIES])
    parts = []
    for index, part in enumerate([value.values.real, value.values.imag]):
        place = min(index, len(series["jumps"]) - 1)  # a real field may have been given a phase
        jumps = series["jumps"][place] if place == index else [0.0] * len(names)
        periodic = part - own.ramp(jumps)
        if isinstance(own, FourierGrid):
            periodic = _trigonometric(own, periodic, series["parities"][place], grid)
        else:
            periodic = own.interpolate(periodic, grid)
        parts.append(periodic + grid.ramp(jumps))
    return parts[0] + 1j * parts[1] if value.dtype.kind == "c" else parts[0]


def _agree(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Tell whether two sets of points, by direction, are the same up to round-off."""
    return len(first) == len(second) and all(
        len(a) == len(b) and np.allclose(a, b, rtol=0, atol=1e-9 * np.ptp(b))
        for a, b in zip(first, second, strict=True)
    )


def _trigonometric(own: FourierGrid, values: NDArray, parity: Parity, grid: Grid) -> NDArray:
    """Return the trigonometric interpolant of values at the points of another grid."""
    values = own.reflected(values, parity)
    for i, count in enumerate(own.periods):
        modes = np.fft.rfft(np.moveaxis(values, i, -1)) / count
        modes[..., 1 : (count + 1) // 2] *= 2
        period = own.lengths[i] * count / own.cells[i]
        angles = 2 * np.pi * (grid.points[i] - own.points[i][0]) / period
        numbers = np.arange(modes.shape[-1])
        # In pieces, since the matrix of a long line would not fit in memory.
        pieces = np.array_split(angles, 1 + len(angles) * len(numbers) // 2**20)
        lines = [(modes @ np.exp(1j * np.outer(numbers, piece))).real for piece in pieces]
        values = np.moveaxis(np.concatenate(lines, axis=-1), -1, i)
    return values
