"""Where a scheme keeps its values, and the weights that integrate them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, reduce, wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from msgen.schemes.tableau import Fourier, Tableau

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
