"""The unknowns of a ground state in a model without space, which are one number for each component."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.runtime.ground.space import Curvature, Group, Preconditioner, Space
from msgen.schemes.grids.grid import Grid
from msgen.symbolic.structure import Directions, Structure

_SOFTEST = 1e-3  # of the stiffest field's curvature, which a flat one is taken to have


class PointSpace(Space):
    """There are no short waves to show the sign of the energy, so it comes from the action's first term."""

    volume = 1.0
    rough = np.inf
    too_rough = np.inf

    def __init__(self, grid: Grid, groups: Sequence[Group], known: Values, structure: Structure) -> None:
        super().__init__(grid, groups, 1.0, known)
        # The action iψ*dψ has a negative entry of M between the real and the imaginary part.
        entries = [known(structure.M[group]) for group in groups if len(group) == 2]
        self._sign = -1.0 if entries and min(entries) > 0 else 1.0

    def unknowns(self, values: Mapping[int, NDArray]) -> NDArray:
        return np.array([values[a] for a in self.components], float)

    def sample(self, unknowns: NDArray, a: int, directions: Directions = ()) -> NDArray:
        return np.asarray(unknowns[self.components.index(a)])

    def gradient(self, slopes: Mapping[tuple[int, Directions], Any]) -> NDArray:
        return np.array([slopes.get((a, ()), 0.0) for a in self.components], float)

    def as_change(self, gradient: NDArray) -> NDArray:
        return gradient.copy()

    def leading_sign(self, curvature: Curvature) -> float:
        return self._sign

    def preconditioner(self, unknowns: NDArray, curvatures: Sequence[Curvature]) -> Preconditioner:
        """Return the division of each field by the size of its own second derivatives."""
        by_field = [np.abs(curvature.pointwise).max() for curvature in curvatures]
        sizes = np.repeat(by_field, [len(group) for group in self.groups])
        largest = float(sizes.max()) or 1.0
        sizes = np.maximum(sizes, _SOFTEST * largest)
        return Preconditioner(lambda gradient: gradient / sizes, largest, largest)

    def roughness(self, unknowns: NDArray) -> float:
        return 0.0

    def open_faces(self) -> list[tuple[int, int]]:
        return []
