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
    _found: dict[Any, NDArray] = field(default_factory=dict, init=False)

    @cached_property
    def periodic_part(self) -> NDArray:
        return self.values - self.grid.ramp(self.jumps) if any(map(np.any, self.jumps)) else self.values

    @cached_property
    def spectrum(self) -> NDArray:
        return self.grid.spectrum(self.periodic_part, self.parity)

    def derivative(self, directions: tuple[int, ...], own: bool = False) -> NDArray:
        """With `own`, a first derivative is the one in the scheme's equations."""
        grid, own = self.grid, own and len(directions) == 1
        if (directions, own) not in self._found:
            modes = self.spectrum if grid.is_spectral and not (own and len(grid.nodes) > 1) else None
            if own:
                near = 0.0 if self.ends or self.least else self.derivative(directions)
                value = grid.own_derivative(self.periodic_part, self.ends, near, modes)
            else:
                value = grid.derivative(self.periodic_part, directions, modes)
            if any(map(np.any, self.jumps)):
                value = value + grid.ramp(self.jumps, directions, self.parity)
            self._found[directions, own] = value
        return self._found[directions, own]
