"""Domains and their boundaries."""

from dataclasses import dataclass
from fractions import Fraction

WAVENUMBERS = (Fraction(1), Fraction(1, 2), Fraction(2, 3))  # the lowest along x, y and z


@dataclass(frozen=True)
class Boundary:
    walls: slice  # the directions that are not periodic
    odd: bool = False  # whether the first field vanishes on the walls, and not its slope
    ends: str = "mirror"  # or "driven" or "robin", for which no reflection solves the equation

    def directions(self, dimension):
        return range(dimension)[self.walls]


BOUNDARIES = {
    "periodic": Boundary(slice(0)),
    "zero_value": Boundary(slice(None), odd=True),
    "zero_slope": Boundary(slice(None)),
    "channel": Boundary(slice(1, None)),
    "driven": Boundary(slice(1), odd=True, ends="driven"),
    "robin": Boundary(slice(1), ends="robin"),
}
