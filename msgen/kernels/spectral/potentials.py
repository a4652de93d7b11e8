"""Potentials that an explicit scheme does not step, since they follow from their slopes by ∂ᵢφ = c u."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.spectral.space import FourierSpace


@dataclass(frozen=True)
class RebuiltPotentials:
    """Each of the `relations` holds the components φ and u, the direction i, and the factor c."""

    relations: Sequence[tuple[int, int, int, float]]
    space: FourierSpace
    walls: NDArray | None  # as a stepper takes them

    def values(self, z: Mapping[int, NDArray]) -> dict[int, NDArray]:
        """Return each φ at the points, given the other components as (members, *points)."""
        return {phi: factor * self._antiderivative(z[u], u, i) for phi, u, i, factor in self.relations}

    def jumps(self, state: NDArray) -> NDArray:
        """Return the jump c ∫u of each φ along the line through each point, given a stepper's state."""
        jumps = []
        for _, u, i, factor in self.relations:
            total = self._mean(state[:, u], u, i) * self.space.lengths[i] * factor
            jumps.append(np.broadcast_to(total, state[:, u].shape))
        return np.stack(jumps, axis=1)

    def _antiderivative(self, values: NDArray, component: int, i: int) -> NDArray:
        """Integrate a component along direction i. Its mean on each line becomes a ramp."""
        space = self.space
        parity = self._parity(component)
        flipped = np.where(np.arange(space.dimension) == i, -parity, parity)
        modes = space.forward(values, parity)
        k = np.where(space.k[i] == 0, np.inf, space.k[i])
        periodic = space.inverse(modes / k * -1j, flipped)
        offsets = space.points()[i] - space.domain[i, 0]
        ramp = offsets.reshape(-1, *[1] * (space.dimension - 1 - i))
        return periodic + ramp * self._mean(values, component, i)

    def _mean(self, values: NDArray, component: int, i: int) -> NDArray:
        """Return the mean mode along direction i, which a sine series does not have."""
        has_mean = self._parity(component)[i] >= 0
        return values.mean(axis=1 + i, keepdims=True) * has_mean

    def _parity(self, component: int) -> NDArray:
        if self.walls is None:
            return np.zeros(self.space.dimension, int)
        return self.walls[0][:, component]
