"""The noises on a grid: their modes, and the paths W that formulas may hold."""

from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.jet import path_of
from msgen.runtime.inputs.sample import finite, on_grid, real_parts
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.machine import require_memory
from msgen.schemes.grids.grid import Grid
from msgen.schemes.grids.noise_modes import add_up, describe_modes, describe_white, plane_waves
from msgen.symbolic.structure import Noise, Structure


def sample_modes(scope: Scope, grid: Grid, noise: Noise) -> Any:
    """Return what the stepper takes as the modes of this noise."""
    if noise.modes is None:
        return None
    if noise.white:
        return describe_white(grid)
    modes = noise.modes

    def tabulate(j: int) -> NDArray:
        what = f"Mode {j} of the noise {noise.name}"
        return real_parts(what, finite(scope, grid, what, on_grid(scope, grid)(modes[j])), 1)[0]

    def reserve(count: int) -> None:
        require_memory(
            24 * count * prod(grid.shape) * scope.members,
            f"a table of {count:,} modes of the noise {noise.name}",
            "only sines and cosines that fit the box need none: give fourier_modes the problem's own domain, "
            "or use fewer modes.",
        )

    waves = plane_waves(modes, scope.structure.jet.x, scope.values)
    return describe_modes(waves, len(modes), grid, tabulate, reserve)


def channel_counts(structure: Structure, grid: Grid) -> list[int]:
    """Return how many Brownian motions drive each noise on this grid."""
    return [prod(grid.shape) if noise.white else noise.channels for noise in structure.noises]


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
