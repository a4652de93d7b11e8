"""What the search for a ground state asks of a grid: unknowns, their values, and a preconditioner.

The *unknowns* are one flat array. A *gradient* has the same shape, and is scaled like a variational
derivative: an integral changes by `Space.dot(gradient, change)`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.evaluate import Values
from msgen.schemes.grids.grid import Grid
from msgen.symbolic.structure import Directions

Operator = Callable[[NDArray], NDArray]
Group = tuple[int, ...]  # the components of one field
# The second derivatives of a density by two derivatives or multipliers of one component.
Stiffness = Sequence[tuple[sp.Expr, sp.Expr, Any]]


@dataclass(frozen=True, eq=False)
class Curvature:
    """The second derivatives of a density by one field, as far as a preconditioner needs them."""

    group: Group
    stiffness: Sequence[Stiffness]  # for each component
    pointwise: list[list[Any]]  # the matrix of second derivatives by the components themselves


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """An approximate inverse of the Hessian, with the sizes of that Hessian."""

    apply: Operator
    typical: float  # on a change as smooth as the state
    largest: float


class Space(ABC):
    """The fields that are varied, on a grid. `weight` is that of the model's volume, such as r² for radii."""

    volume: float  # that one unknown stands for
    # The shares of a state in the finest scales, by `roughness`, that draw a warning and that are refused.
    rough: float
    too_rough: float

    def __init__(self, grid: Grid, groups: Sequence[Group], weight: Any, known: Values) -> None:
        self.grid = grid
        self.groups = groups
        self.components = [a for group in groups for a in group]
        self.weight = weight
        self.known = known  # the parameters, the coordinates and the time

    def dot(self, first: NDArray, second: NDArray) -> float:
        return self.volume * float(first @ second)

    def norm(self, unknowns: NDArray) -> float:
        return float(np.sqrt(self.dot(unknowns, unknowns)))

    @abstractmethod
    def unknowns(self, values: Mapping[int, NDArray]) -> NDArray:
        """Return the unknowns that come closest to the components' values at the points."""

    @abstractmethod
    def sample(self, unknowns: NDArray, a: int, directions: Directions = ()) -> NDArray:
        """Return a component, or a derivative of it, at the points."""

    @abstractmethod
    def gradient(self, slopes: Mapping[tuple[int, Directions], Any]) -> NDArray:
        """Return Σ (−D)_J ∂ρ/∂zᵃ_J, the gradient of ∫ρ, from the slopes of ρ at the points."""

    @abstractmethod
    def as_change(self, gradient: NDArray) -> NDArray:
        """Return the gradient divided by the weight, as a change of the unknowns."""

    @abstractmethod
    def leading_sign(self, curvature: Curvature) -> float:
        """Return the sign of the curvature on the shortest waves."""

    @abstractmethod
    def preconditioner(self, unknowns: NDArray, curvatures: Sequence[Curvature]) -> Preconditioner:
        """Return the preconditioner at a state."""

    @abstractmethod
    def roughness(self, unknowns: NDArray) -> float:
        """Return the share of the state that lies in the finest scales of the grid."""

    @abstractmethod
    def open_faces(self) -> list[tuple[int, int]]:
        """Return the direction and the index of each face of the box at which nothing holds the state in."""


def matrix_function(matrix: list[list[Any]], function: Callable[[Any], Any]) -> list[list[Any]]:
    """Return a function of a symmetric matrix of size 1 or 2, whose entries are values at the points."""
    if len(matrix) == 1:
        return [[function(matrix[0][0])]]
    (a, b), (_, c) = matrix
    centre = (a + c) / 2
    half_gap = (a - c) / 2
    radius = np.sqrt(half_gap**2 + b**2)
    upper = function(centre + radius)
    lower = function(centre - radius)
    mean = (upper + lower) / 2
    slope = (upper - lower) / np.where(radius > 0, 2 * radius, 1)
    mixed = slope * b
    return [[mean + slope * half_gap, mixed], [mixed, mean - slope * half_gap]]
