"""How far Galerkin's method pads the grid of one problem, given the modes that its coefficients have.

By default a coefficient counts as one more field in a product. That is exact if it has only the modes of the
grid. So the coefficients and the noises' modes are sampled along finer lines, and the grid is padded further
for those that end somewhat beyond it. One with a kink or a jump never ends, and leaves some aliasing.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.spectral.space import FourierSpace
from msgen.runtime.inputs.noises import sample_modes
from msgen.runtime.inputs.sample import on_grid
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Problem
from msgen.schemes.fourier.galerkin import padding_of, products_of
from msgen.schemes.grids.grid import Grid
from msgen.schemes.grids.padded_grid import PaddedGrid
from msgen.schemes.symbols import rates

_FARTHEST = 2  # the grid is padded for modes of up to so many waves per point
_FINER = 6  # times as many points on a line that looks for them
_LINES = 7  # across each of the other directions
_TIMES = (0.0, 0.37, 1.0)  # fractions of the run at which a coefficient is looked at
_ENTRIES = 8  # of a sweep, beside those with the extreme values
_ROUND_OFF = 1e-13  # of a coefficient's largest mode


@np.errstate(all="ignore")
def padded_grid(scope: Scope, grid: Grid, problem: Problem) -> PaddedGrid:
    """Return the finer grid for all the members of a run."""
    structure = scope.structure
    padding = padding_of(structure)
    space = FourierSpace(grid.shape, grid.domain, walled=grid.walls)
    if scope.swept:
        scope = scope.of(_some_entries(scope), ())

    is_exact = products_of(structure).is_polynomial
    reach = []
    for i, period in enumerate(space.periods):
        last_modes = np.array([0, *_last_modes(scope, grid, problem, i)])
        ends = last_modes <= _FARTHEST * period
        is_exact &= bool(ends.all())
        reach.append(int(last_modes[ends].max()))
    shape = padding.shape(space, reach)
    return PaddedGrid(grid.space, grid.domain, shape, grid.walls, grid, padding, is_exact)


def _some_entries(scope: Scope) -> list[int]:
    """Return entries that stand for a whole sweep."""
    entries: set[int] = set()
    for values in scope.swept.values():
        entries.update(np.linspace(0, len(values) - 1, _ENTRIES).astype(int).tolist())
        entries.update([int(values.argmin()), int(values.argmax())])
    return sorted(entries)


def _last_modes(scope: Scope, grid: Grid, problem: Problem, i: int) -> Iterator[int]:
    """Yield the number of the last mode in direction i, for each coefficient and each noise."""
    structure = scope.structure
    cells = [_FINER * n if j == i else min(n, _LINES) for j, n in enumerate(grid.shape)]
    lines = replace(grid, cells=tuple(cells))

    uniform_rates = {rate: np.sqrt(2 + k) for k, rate in enumerate(rates(structure))}  # arbitrary values
    for coefficient in products_of(structure).coefficients:
        for fraction in _TIMES if coefficient.has(structure.jet.t) else _TIMES[:1]:
            time = problem.t_start + fraction * (problem.t_end - problem.t_start)
            values = on_grid(scope, lines, uniform_rates | {structure.jet.t: time})
            yield _last_mode(values(coefficient), lines, i)

    period_length = grid.lengths[i] * (2 if grid.walls[i] else 1)
    for noise in (noise for noise in structure.noises if not noise.part.is_empty):
        modes = sample_modes(scope, lines, replace(noise, filter=None)) or {}
        if "waves" in modes:
            yield round(abs(modes["waves"]["k"][:, i]).max() * period_length / (2 * np.pi))
        if "table" in modes:
            for values in modes["table"].reshape(-1, *lines.shape):
                yield _last_mode(values, lines, i)


def _last_mode(values: NDArray, lines: Grid, i: int) -> int:
    """Return the number of the last mode that is above round-off. Between walls, either series may serve."""
    values = np.nan_to_num(values + np.zeros(lines.shape))
    along = np.moveaxis(values, lines.axes[i], -1).reshape(-1, lines.shape[i])
    space = FourierSpace([lines.shape[i]], lines.domain[i], walled=[lines.walls[i]])
    numbers = []
    for parity in space.parities():
        amplitudes = abs(space.forward(along, parity)).max(axis=0)
        numbers.append(np.flatnonzero(amplitudes > _ROUND_OFF * amplitudes.max()).max(initial=0))
    return int(min(numbers))
