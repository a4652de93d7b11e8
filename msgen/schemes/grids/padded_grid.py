"""The finer grid on which Galerkin's method forms its products and takes its integrals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.spectral.padding import Padding
from msgen.kernels.spectral.space import FourierSpace
from msgen.schemes.grids.grid import Grid, Parity
from msgen.schemes.grids.sampled import Sampled


@dataclass(frozen=True, eq=False)
class PaddedGrid:
    """`fine` is the same box as `coarse`, with more points unless the equations have no products."""

    coarse: Grid
    fine: Grid
    padding: Padding
    is_exact: bool  # whether every product is, which needs polynomials and coefficients that `fine` resolves

    def interpolate(self, values: NDArray, parity: Parity) -> NDArray:
        """Return the sum of the kept modes of values without a jump, at the fine points."""
        return self.padding.interpolate(values, *self._spaces, parity)

    def resampled(self, component: Sampled) -> Sampled:
        """Return a component at the fine points."""
        jumps = [self._jump(jump, i, component.parity) for i, jump in enumerate(component.jumps)]
        values = self.interpolate(component.periodic_part, component.parity) + self.fine.ramp(jumps)
        return Sampled(self.fine, values, jumps, parity=component.parity)

    def _jump(self, jump: Any, direction: int, parity: Parity) -> Any:
        """Return a jump that may differ from line to line. It is constant, and so even, along its own."""
        if np.ndim(jump) == 0:
            return jump
        if parity is not None:
            parity = [1 if i == direction else sign for i, sign in enumerate(parity)]
        return self.interpolate(jump + np.zeros(self.coarse.shape), parity)

    @cached_property
    def _spaces(self) -> list[FourierSpace]:
        return [FourierSpace(grid.shape, grid.domain, walled=grid.walls) for grid in (self.coarse, self.fine)]
