"""One component at the points of a grid, with its derivatives, each computed when first asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.schemes.grids.grid import Grid, Parity


@dataclass(eq=False)
class Sampled:
    grid: Grid
    values: NDArray  # (members, *points)
    jumps: Sequence[Any]  # by direction: a number, or an array that is constant along that direction
    ends: dict[int, Any] = field(default_factory=dict)  # the values that a boundary sets, by side
    least: bool = True  # of many own derivatives take the least, which is right if the ends carry no flux
    parity: Parity = None
    _derivatives: dict[Any, NDArray] = field(default_factory=dict, init=False)

    @cached_property
    def periodic_part(self) -> NDArray:
        return self.values - self.grid.ramp(self.jumps) if self._has_jump else self.values

    @cached_property
    def spectrum(self) -> NDArray:
        return self.grid.spectrum(self.periodic_part, self.parity)

    def derivative(self, directions: tuple[int, ...], own: bool = False) -> NDArray:
        """Return a derivative. With `own`, a first derivative is the one in the scheme's equations."""
        key = (directions, own and len(directions) == 1)
        if key not in self._derivatives:
            self._derivatives[key] = self._differentiate(*key)
        return self._derivatives[key]

    @property
    def _has_jump(self) -> bool:
        return any(np.any(jump) for jump in self.jumps)

    def _differentiate(self, directions: tuple[int, ...], own: bool) -> NDArray:
        grid = self.grid
        couples_stages = own and len(grid.nodes) > 1
        modes = self.spectrum if grid.is_spectral and not couples_stages else None
        if own:
            near = 0.0 if self.ends or self.least else self.derivative(directions)
            values = grid.own_derivative(self.periodic_part, self.ends, near, modes)
        else:
            values = grid.derivative(self.periodic_part, directions, modes)
        if self._has_jump:
            values = values + grid.ramp(self.jumps, directions, self.parity)
        return values
