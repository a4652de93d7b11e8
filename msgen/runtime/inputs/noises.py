"""The noises on a grid: their modes, and the paths W that formulas may hold."""

from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.jet import path_of
from msgen.algebra.modes import data_of
from msgen.algebra.operators import WAVENUMBERS
from msgen.algebra.symbols import symbol_values
from msgen.runtime.inputs.sample import finite, on_grid, real_parts
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.machine import require_memory
from msgen.schemes.analysis.walls import Walls, parities_of_filter
from msgen.schemes.grids.grid import Grid
from msgen.schemes.grids.noise_modes import (
    Gain,
    PlaneWaves,
    add_up,
    describe_filter,
    describe_modes,
    describe_white,
    filtered,
    filtered_waves,
    plane_waves,
    table_of_data,
    waves_of_data,
)
from msgen.symbolic.structure import Noise, Structure


def sample_modes(scope: Scope, grid: Grid, noise: Noise, walls: Walls | None = None) -> Any:
    """Return what the stepper takes as the modes of this view of a noise. A filter needs any `walls`."""
    if noise.modes is None:
        return None
    structure = scope.structure
    parities = None
    if noise.filter is not None and walls is not None:
        parities = parities_of_filter(structure, walls, structure.noises.index(noise))
    if noise.white and noise.filter is not None:
        return describe_white(grid) | describe_filter(grid, _gain(scope, noise.filter), parities)
    if noise.white:
        return describe_white(grid)

    modes = noise.modes
    waves = _waves(scope, grid, modes)
    if noise.filter is not None:
        waves = filtered_waves(waves, grid, _gain(scope, noise.filter))

    def tabulate(numbers: NDArray) -> NDArray:
        require_memory(
            24 * len(numbers) * prod(grid.shape) * scope.members,
            f"a table of {len(numbers):,} modes of the noise {noise.name}",
            "only sines and cosines that fit the box need none: give fourier_modes the problem's own domain, "
            "or use fewer modes.",
        )
        if data_of(modes) is None:
            table = _table_of_formulas(scope, grid, noise, numbers)
        else:
            table = table_of_data(modes[0], structure.jet.x, grid)
        if noise.filter is None:
            return table
        return filtered(table, grid, describe_filter(grid, _gain(scope, noise.filter), parities))

    return describe_modes(waves, len(modes), grid, tabulate)


def _waves(scope: Scope, grid: Grid, modes: tuple[sp.Expr, ...]) -> PlaneWaves:
    """Return the modes as plane waves, as far as they are short sums of those."""
    x = scope.structure.jet.x
    if data_of(modes) is None:
        return plane_waves(modes, x, scope.values)
    return waves_of_data(modes[0], x, grid)


def _table_of_formulas(scope: Scope, grid: Grid, noise: Noise, numbers: NDArray) -> NDArray:
    """Return some modes at the points, as (modes, *points), with a first axis of members if they differ."""
    rows = []
    for j in numbers:
        what = f"Mode {j} of the noise {noise.name}"
        if noise.slopes:
            what = f"The slope of mode {j} of the noise {noise.name}"
        values = on_grid(scope, grid)((noise.modes or ())[j])
        rows.append(real_parts(what, finite(scope, grid, what, values), 1)[0])
    return np.stack(np.broadcast_arrays(*rows), axis=-1 - len(grid.shape))


def _gain(scope: Scope, symbol: sp.Expr) -> Gain:
    """Return a filter's symbol as a function of wavevectors, with a row for each member or one for all."""

    def gain(k: NDArray) -> NDArray:
        parameters = {name: np.ravel(scope.values[name]) for name in symbol.free_symbols - set(WAVENUMBERS)}
        return np.reshape(symbol_values(symbol, list(k), parameters) * np.ones(k.shape[1]), (-1, k.shape[1]))

    return gain


def channel_counts(structure: Structure, grid: Grid) -> list[int]:
    """Return how many Brownian motions drive each independent noise on this grid."""
    return [prod(grid.shape) if noise.white else noise.channels for noise in structure.independent]


class PathSymbols(dict[sp.Symbol, tuple[int, Any]]):
    """For each path in some formulas, its first channel, and the modes if it is their sum Σₖ σₖ(x) Wₖ."""

    @classmethod
    def of(
        cls, formulas: Iterable[sp.Expr], structure: Structure, grid: Grid, modes: Sequence[Any]
    ) -> "PathSymbols":
        first = np.cumsum([0, *channel_counts(structure, grid)])
        paths = cls()
        for symbol in sp.Tuple(*formulas).free_symbols:
            path = path_of(symbol)
            if path:
                k, mode = path
                paths[symbol] = (first[k], modes[k]) if mode is None else (first[k] + mode, None)
        return paths

    def at(self, grid: Grid, W: NDArray) -> dict[sp.Symbol, NDArray]:
        """Return their values, given W as (members, channels)."""
        return {
            symbol: W[:, first].reshape(-1, *[1] * len(grid.shape))
            if modes is None
            else add_up(modes, grid, W[:, first:])
            for symbol, (first, modes) in self.items()
        }
