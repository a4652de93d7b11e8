"""The scheme Split(), as a user chooses it."""

from dataclasses import dataclass

import sympy as sp

from msgen.schemes.scheme import NoiseKind, TimeScheme, checked_area
from msgen.schemes.split.splitting import splitting
from msgen.schemes.split.terms import Unsplittable
from msgen.schemes.tableau import Gauss, Tableau
from msgen.symbolic.structure import Structure


@dataclass(frozen=True, repr=False)
class Split(TimeScheme):
    """A time scheme for Fourier(): it composes the flows of the model's linear and pointwise parts.

    With `area` each step also uses its space-time Lévy area, which gives strong order 3/2 if the noises
    commute with each other.

    Example:
        >>> model = msgen.load("nls_transport").model
        >>> msgen.generate(model, time=msgen.Split(area=True))
        <Solver of nls_transport: space=Fourier(), time=Split(area=True)>
    """

    area: bool = False

    needs_fourier = True
    takes_noise_alone = True
    is_implicit = False
    takes_dealiasing = False
    rebuilds_potentials = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "area", checked_area(self.area))

    def __repr__(self) -> str:
        return "Split(area=True)" if self.area else "Split()"

    @property
    def stage_tableau(self) -> Tableau:
        """A step takes its pointwise flows at the Gauss points: at one, or at two with areas."""
        return Gauss(2 if self.area else 1)

    @property
    def cost(self) -> float:
        return 2.0 if self.area else 1.0

    def refusal(self, structure: Structure) -> str | None:
        try:
            splitting(structure)
        except Unsplittable as refusal:
            return refusal.reason
        return None

    def with_area(self, area: bool) -> "Split":
        return Split(area)

    def broken_in_time(self, noise: Tableau | None) -> list[str]:
        """A composition of symplectic flows is symplectic."""
        return []

    def keeps(self, structure: Structure, density: sp.Expr) -> bool:
        """A splitting keeps only what each of its flows keeps.

        The whole equation conserves the integral. So if the pointwise flows keep it, the linear one does too.
        """
        parts = splitting(structure)
        unstepped = set(structure.jet.z) - set(parts.z)
        if density.free_symbols & unstepped:
            return False
        return parts.pointwise(self.stage_tableau.c.tolist()).keeps(density)

    def strong_order(self, structure: Structure, noise: NoiseKind) -> sp.Rational:
        """A noise that has a share in both parts limits the order to 1."""
        if noise is NoiseKind.GENERAL:
            return sp.Rational(1, 2)
        if splitting(structure).mixed:
            return sp.Integer(1)
        if noise is NoiseKind.COMMUTATIVE:
            return sp.Rational(3, 2) if self.area else sp.Integer(1)
        return sp.Integer(2)
