"""The scheme Fourier(), as a user chooses it."""

from dataclasses import dataclass

from msgen.schemes.scheme import SpaceScheme


@dataclass(frozen=True)
class Fourier(SpaceScheme):
    """Fourier collocation in space, on a box in one, two or three dimensions, periodic or between walls.

    Example:
        >>> model = msgen.load("nls_transport").model
        >>> msgen.generate(model, space=msgen.Fourier())
        <Solver of nls_transport: space=Fourier(), time=Gauss(1)>
    """

    is_fourier = True
