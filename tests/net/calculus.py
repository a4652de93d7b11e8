"""The operations in which the equations are written. SymPy and NumPy each supply their own.

A subclass has `i`, `t`, `coords`, the elementary functions and each parameter as attributes, and the
methods `diff`, `conjugate`, `density`, `multiply`, `measured` and `number`.
"""

from fractions import Fraction

from net.boxes import BOUNDARIES, WAVENUMBERS
from net.families import FAMILIES

FUNCTIONS = ("sin", "cos", "tanh", "exp", "sqrt")


class Calculus:
    def __init__(self, case, library, parameters):
        self.case = case
        self.family = FAMILIES[case.family]
        self.boundary = BOUNDARIES[case.boundary]
        self.walls = self.boundary.directions(case.dimension)
        for name in FUNCTIONS:
            setattr(self, name, getattr(library, name))
        for name, value in parameters.items():
            setattr(self, name, value)

    @property
    def x(self):
        return self.coords[0]

    def laplacian(self, f, first=0):
        """The sum of the second derivatives, along the direction `first` and those after it."""
        return sum(self.diff(f, direction, 2) for direction in range(first, self.case.dimension))

    def slope_squared(self, f, first=0):
        return sum(self.density(self.diff(f, direction)) for direction in range(first, self.case.dimension))

    def wave(self, number, odd=()):
        """A product of one wave along each direction: odd about the walls in `odd`, and even about others.

        Along x it is the harmonic `number`. A periodic direction has a phase, lest a symmetry hide a fault.
        """
        product = 1
        for direction, coord in enumerate(self.coords):
            harmonic = number if direction == 0 else 1
            angle = self.number(harmonic * WAVENUMBERS[direction]) * coord
            if direction not in self.walls:
                product = product * self.cos(angle + self.number(Fraction(number + direction, 2)))
            elif direction in odd:
                product = product * self.sin(angle)
            else:
                product = product * self.cos(angle)
        return product

    def odd_directions(self, index):
        """The directions about whose walls the field with this index is odd."""
        odd = set(self.walls) if self.boundary.odd else set()
        if index in self.family.flipped and 0 in self.walls:
            odd ^= {0}
        return odd

    def like(self, index, number):
        """A wave with the parity of the field with this index."""
        return self.wave(number, self.odd_directions(index))

    def start(self, index, weights):
        """A smooth field that meets the boundary's conditions, from the three weights of its parts."""
        field = weights[0] * self.like(index, 1) + weights[1] * self.like(index, 2) / 2
        if not self.odd_directions(index):
            field = field + weights[2] / 2
        if self.boundary.ends == "robin":
            field = field * self.sin(self.x) ** 2
        return field
