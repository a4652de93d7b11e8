"""The grid of a model without space: one point with the weight 1, and no axes."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from msgen.schemes.grids.grid import Grid


class PointGrid(Grid):
    """Values on it have the shape (members,), and the integral of a density is the density itself."""

    @cached_property
    def weights(self) -> NDArray:
        return np.ones(())
