"""The scheme Fourier(), as a user chooses it."""

from dataclasses import dataclass

import numpy as np

from msgen.errors import InputError
from msgen.schemes.scheme import SpaceScheme


@dataclass(frozen=True, repr=False)
class Fourier(SpaceScheme):
    """Fourier modes in space, on a box in one, two or three dimensions, periodic or between walls.

    By default this is collocation, which forms products at the points of the grid. With `dealias=True` it is
    Galerkin's method: products are formed on a finer grid, and are exact in the modes that the grid keeps.
    With Gauss in time, that keeps quadratic invariants such as the enstrophy of a fluid to round-off.

    Example:
        >>> model = msgen.load("kdv").model
        >>> msgen.generate(model, space=msgen.Fourier(dealias=True))
        <Solver of kdv: space=Fourier(dealias=True), time=Gauss(1)>
    """

    dealias: bool = False

    is_fourier = True

    def __post_init__(self) -> None:
        if not isinstance(self.dealias, bool | np.bool_):
            raise InputError(
                f"`dealias` must be True or False, but got {self.dealias!r}. The degree of the equations "
                "decides how far the grid is padded."
            )
        object.__setattr__(self, "dealias", bool(self.dealias))

    def __repr__(self) -> str:
        """Stores are told apart by this text, so that of collocation names no option."""
        return "Fourier(dealias=True)" if self.dealias else "Fourier()"
