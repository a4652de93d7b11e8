"""The scheme Exponential(), as a user chooses it."""

from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.schemes.exponential.semilinear import semilinear_system
from msgen.schemes.exponential.terms import NotSemilinear
from msgen.schemes.exponential.without_space import semilinear_equations
from msgen.schemes.scheme import NoiseKind, TimeScheme, checked_area
from msgen.schemes.tableau import Tableau
from msgen.symbolic.structure import Structure

# The first and the last node lie this far inside the step. A coefficient that switches at the end of a step,
# as a dispersion map does, then has the value that it has throughout that step.
_INSET = 2.0**-30


@dataclass(frozen=True, repr=False)
class Exponential(TimeScheme):
    """A time scheme for Fourier(): explicit, of order 4 without noise, and exact in the linear part.

    It is Krogstad's exponential Runge–Kutta method. It keeps steady states, and gives each mode that an
    additive noise drives its exact variance. It is not symplectic, so it suits dissipative equations, and any
    run that wants speed first. With `area` each step also uses its space-time Lévy area.

    Example:
        >>> (u,) = msgen.fields("u")
        >>> equation = d(u) + (u * u.diff(x) + u.diff(x, 2) + u.diff(x, 4)) * dt
        >>> model = msgen.Model.from_equations(equation, [u], name="flame")
        >>> msgen.generate(model, time=msgen.Exponential())
        <Solver of flame: space=Fourier(), time=Exponential()>
    """

    area: bool = False

    needs_fourier = True
    is_implicit = False
    rebuilds_potentials = True
    aims_at_symplecticity = False
    cost = 3.0  # the time of a step, in steps of Split()

    def __post_init__(self) -> None:
        object.__setattr__(self, "area", checked_area(self.area))

    def __repr__(self) -> str:
        return "Exponential(area=True)" if self.area else "Exponential()"

    @property
    def stage_tableau(self) -> Tableau:
        """A step evaluates the equations at its start, its middle and its end, as Simpson's rule does."""
        simpson = Tableau(np.diag([_INSET, 0.5, 1 - _INSET]), [1 / 6, 2 / 3, 1 / 6])
        simpson.area = self.area
        return simpson

    def with_area(self, area: bool) -> "Exponential":
        return Exponential(area)

    def broken_in_time(self, noise: Tableau | None) -> list[str]:
        return ["the time condition, which no explicit Runge–Kutta method meets"]

    def kick_response(self, z: NDArray, noise: Tableau | None) -> NDArray:
        """The two middle stages hold φ₁(z/2)/2 of a kick, and the last holds φ₁(z), or less for an area."""
        z = np.where(abs(z) > 1e-5, z, 1e-5)  # the formulas lose their digits at 0, where they are smooth
        phi1 = np.expm1(z) / z
        response = (2 * np.expm1(z / 2) / (z / 2) + phi1) / 3
        return response + 2 * (phi1 - 1) / z - phi1 if self.area else response

    def refusal(self, structure: Structure) -> str | None:
        """Return why a model's evolution form cannot be stepped, or None if it can."""
        try:
            if structure.coords:
                semilinear_system(structure, dealiased=False)
            else:
                semilinear_equations(structure)
        except NotSemilinear as refusal:
            return refusal.reason
        return None

    def keeps(self, structure: Structure, density: sp.Expr) -> bool:
        return False

    def strong_order(self, structure: Structure, noise: NoiseKind) -> sp.Rational:
        """A noise that commutes with everything costs no order if the integrating factor takes all of it."""
        if noise is NoiseKind.GENERAL:
            return sp.Rational(1, 2)
        if noise is NoiseKind.COMMUTATIVE:
            return sp.Integer(1)
        if noise is NoiseKind.ABSENT:
            return sp.Integer(4)
        if structure.coords and semilinear_system(structure, dealiased=False).factor_takes_all_noise:
            return sp.Integer(4)
        return sp.Integer(2)
