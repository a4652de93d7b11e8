"""Where a scheme keeps its values, and the weights that integrate them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce, wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from msgen.errors import InputError
from msgen.runtime.inputs.scope import Scope
from msgen.runtime.problem import Dirichlet, Problem, interval
from msgen.schemes.tableau import Fourier, Tableau
from msgen.symbolic.structure import Structure

T = TypeVar("T")


@dataclass(frozen=True)
class Grid:
    """The points x₀ + (n + cₘ) Δx of a tableau, or x₀ + j Δx for Fourier collocation."""

    space: Tableau | Fourier
    domain: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]
    periodic: bool
    memo: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def nodes(self) -> NDArray:
        return self.space.c if isinstance(self.space, Tableau) else np.zeros(1)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(n * len(self.nodes) for n in self.cells)

    @cached_property
    def lengths(self) -> NDArray:
        return np.array([high - low for low, high in self.domain])

    @cached_property
    def points(self) -> tuple[NDArray, ...]:
        return tuple(
            low + (np.arange(n)[:, None] + self.nodes).ravel() * (high - low) / n
            for (low, high), n in zip(self.domain, self.cells, strict=True)
        )

    @cached_property
    def mesh(self) -> tuple[NDArray, ...]:
        """The points of each direction, shaped to broadcast against the others."""
        return tuple(np.meshgrid(*self.points, indexing="ij", sparse=True))

    @cached_property
    def weights(self) -> NDArray:
        b = self.space.b if isinstance(self.space, Tableau) else np.ones(1)
        factors = [np.tile(b, n) * length / n for n, length in zip(self.cells, self.lengths, strict=True)]
        return reduce(np.multiply.outer, factors)

    @cached_property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.cells), 0))

    def spread(self, values: Any, members: int) -> NDArray:
        """Anything that broadcasts to (members, *points), with that shape."""
        shape = (members, *self.shape)
        return values if np.shape(values) == shape else np.broadcast_to(values, shape)

    def integral(self, values: Any) -> Any:
        """Over the last axes. Unlike a matrix product, this rounds alike however many members there are."""
        return (values * self.weights).sum(axis=self.axes)

    def mean(self, values: Any) -> Any:
        return (values * self.weights).sum(axis=self.axes, keepdims=True) / self.lengths.prod()

    def ramp(self, jumps: NDArray) -> Any:
        """The linear function that has these jumps, one for each direction, and is 0 at the lower corner."""
        terms = zip(jumps, self.mesh, self.domain, strict=True)
        return sum(jump * (x - low) / (high - low) for jump, x, (low, high) in terms if jump)


def per_grid(function: Callable[..., T]) -> Callable[..., T]:
    """Remember a function of a grid and of other arguments for as long as that grid lives."""

    @wraps(function)
    def remembered(grid: Grid, *arguments: Any) -> T:
        key = function.__name__, arguments
        if key not in grid.memo:
            grid.memo[key] = function(grid, *arguments)
        return grid.memo[key]

    return remembered


def make_grid(scope: Scope, space: Tableau | Fourier, problem: Problem) -> Grid:
    coords, cells = scope.structure.coords, problem.cells
    domain = tuple(
        interval(coordinate, *(scope.number(f"The domain of {coordinate}", end) for end in ends))
        for coordinate, ends in zip(coords, scope.by_direction("domain", problem.domain), strict=True)
    )
    if isinstance(cells, Mapping):
        cells = scope.by_direction("cells", cells)
    periodic = not isinstance(problem.boundary, Dirichlet)
    if not periodic and isinstance(space, Fourier):
        raise InputError(
            "Fourier() needs a periodic box, and this problem has a Dirichlet boundary. Use Gauss(s) in "
            "space, which solves models in one dimension with constant K, or use Periodic()."
        )
    return Grid(space, domain, (cells,) * len(coords) if isinstance(cells, int) else tuple(cells), periodic)


def shape_of(structure: Structure, space: Tableau | Fourier, problem: Problem) -> tuple[int, ...]:
    """The number of points in each direction, found without making any array of that size."""
    return make_grid(Scope(structure, problem), space, problem).shape
