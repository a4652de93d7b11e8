"""The Brownian motions whose space-time Lévy areas a collocation step must leave out.

An area gives each stage its own rate. Where a noise commutes with everything the solution does not depend on
its area, so those rates only add a local error of the size ΔW A², which would cut the strong order to 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.lanes import Real
from msgen.kernels.stepper import require
from msgen.kernels.system import At


@dataclass(frozen=True, eq=False)
class CommutingFlows:
    flows: list[tuple[int, list[int] | None]]  # a noise, and some of its modes or None for all
    conditions: Callable[[At], list[list[Real]]]  # for each flow, all 0 where it commutes with everything

    def needed_areas(self, areas: Any, at: At, first_channels: NDArray) -> NDArray | None:
        """Return the areas, of shape (members, steps, Brownian motions), with 0 for those that commute."""
        if areas is None:
            return None
        commutes = self._commutes(at, first_channels)
        shape = np.shape(areas)
        fits = len(shape) == 3 and shape[2] == commutes.shape[1] and len(commutes) in (1, shape[0])
        require(fits, "areas", "value")
        return np.where(commutes[:, None], 0.0, areas)

    def _commutes(self, at: At, first_channels: NDArray) -> NDArray:
        """Return which Brownian motions commute with everything, with a row for each row of parameters."""
        rows = at.parameters.shape[1]
        commutes = np.zeros((rows, first_channels[-1]), bool)
        with np.errstate(all="ignore"):
            by_flow = self.conditions(at)
        for (noise, modes), conditions in zip(self.flows, by_flow, strict=True):
            of_noise = np.arange(first_channels[noise], first_channels[noise + 1])
            of_flow = of_noise if modes is None else of_noise[modes]
            size = sum(map(abs, conditions), np.zeros(rows))
            commutes[:, of_flow] = size[:, None] == 0
        return commutes
