"""The finer grid on which Galerkin's method forms its products and takes its integrals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.spectral.padding import Padding
from msgen.kernels.spectral.space import FourierSpace
from msgen.schemes.grids.fourier_grid import FourierGrid
from msgen.schemes.grids.grid import Grid, Parity


@dataclass(frozen=True)
class PaddedGrid(FourierGrid):
    """The box of a `coarse` grid with more points, on which an unknown has only the modes of that grid.

    If the equations have no products, it has the same points.
    """

    coarse: Grid
    padding: Padding
    is_exact: bool  # whether every product is, which needs polynomials and coefficients that it resolves

    @cached_property
    def has_mode(self) -> NDArray:
        kept = [
            abs(numbers) <= self.padding.largest_mode(self._coarse_space, i)
            for i, numbers in enumerate(self.mode_numbers)
        ]
        return np.all(np.broadcast_arrays(*kept), axis=0)

    def from_coarse(self, values: NDArray, parity: Parity) -> NDArray:
        """Return the sum of the kept modes of values without a jump, which are given on the coarse grid."""
        space = self._coarse_space
        return self.padding.interpolate(values, space, space.with_shape(self.shape), parity)

    @cached_property
    def _coarse_space(self) -> FourierSpace:
        return FourierSpace(self.coarse.shape, self.domain, walled=self.walls)
