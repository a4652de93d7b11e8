"""The scheme Fourier(), as a user chooses it."""

from dataclasses import dataclass

from msgen.schemes.scheme import SpaceScheme


@dataclass(frozen=True)
class Fourier(SpaceScheme):
    """Fourier collocation in space, on a box in one, two or three dimensions, periodic or between walls."""

    is_fourier = True
