"""What a scheme states about itself. The rest of msgen asks these questions, and never for a scheme's class.

A solver has one scheme in space and one in time. A Runge–Kutta tableau can be either.
"""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import TYPE_CHECKING

import numpy as np

from msgen.errors import InputError

if TYPE_CHECKING:
    import sympy as sp
    from numpy.typing import NDArray

    from msgen.schemes.tableau import Tableau
    from msgen.symbolic.structure import Structure


class NoiseKind(Enum):
    """How a model's noises commute, on which the strong order of a scheme depends."""

    ABSENT = auto()
    COMMUTES_WITH_DRIFT = auto()  # and the noises commute with each other
    COMMUTATIVE = auto()  # the noises commute with each other only
    GENERAL = auto()


class SpaceScheme:
    """A discretisation in space."""

    # A Fourier scheme steps the model's evolution form on a uniform grid. Any other scheme has a row of
    # cells, on which it steps the multisymplectic form wherever that can take the problem.
    is_fourier: bool
    dealias = False  # whether products are formed on a finer grid, as in Galerkin's method

    @property
    def order_in_space(self) -> float:
        """The power of Δx with which the error falls on a smooth solution. A Fourier grid exceeds any."""
        return np.inf

    def check_in_space(self) -> None:
        """Raise InputError if this scheme cannot serve in space."""

    def broken_in_space(self) -> list[str]:
        """Return the conditions for symplecticity that this scheme fails in space, in words."""
        return []


class TimeScheme(ABC):
    """A method for one step in time."""

    area: bool  # whether a step uses its space-time Lévy area beside ΔW
    needs_fourier: bool  # whether it works mode by mode, which cells do not allow
    is_implicit: bool  # whether a step is one system of equations, which is solved to a run's `tolerance`
    takes_dealiasing = True  # whether it can go with Fourier(dealias=True)
    # Whether a scheme of this kind is meant to be symplectic. One that then is not needs the user's consent.
    aims_at_symplecticity = True
    rebuilds_potentials = False  # whether a step computes φ afresh from φₓ = u, in place of stepping it
    takes_noise_alone = False  # whether a pointwise noise has a flow of its own, apart from the linear part

    @property
    @abstractmethod
    def stage_tableau(self) -> "Tableau":
        """The tableau whose nodes c are the times within a step at which the equations are evaluated."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """About how long a step takes, in steps of Split() on the same grid."""

    def refusal(self, structure: "Structure") -> str | None:
        """Return why this scheme cannot step a model that others can, or None if it can."""
        return None

    @abstractmethod
    def with_area(self, area: bool) -> "TimeScheme | None":
        """Return the same method with or without areas, or None if it has no such variant."""

    @abstractmethod
    def broken_in_time(self, noise: "Tableau | None") -> list[str]:
        """Return the conditions for symplecticity that a step fails, in words.

        `noise` is the tableau of the dW terms, if they have one of their own.
        """

    @abstractmethod
    def keeps(self, structure: "Structure", density: "sp.Expr") -> bool:
        """Tell whether a symplectic step keeps the integral of this density to round-off.

        The density is at most quadratic in μ, and the equations in space conserve its integral.
        """

    @abstractmethod
    def strong_order(self, structure: "Structure", noise: NoiseKind) -> "sp.Rational | None":
        """Return the strong order for a model with this kind of noise, or None if it is not known."""

    def kick_response(self, z: "NDArray", noise: "Tableau | None") -> "NDArray":
        """Return how much of a noise's kick to a wave the noise meets again within the step.

        The wave has the exponent z = λΔt. The value is 1 for z = 0 and Stratonovich's calculus: see white.py.
        """
        return np.ones_like(z)

    def check_in_time(self, noise: "Tableau | None") -> None:
        """Raise InputError if this scheme cannot serve in time, with this tableau for the dW terms."""
        if noise is not None:
            raise InputError(
                f"{self!r} in time cannot go with noise={noise!r}: splittings and areas fix how the dW terms "
                "are taken. Leave out `noise`."
            )


def checked_area(area: object) -> bool:
    """Return a user's argument `area` as a plain truth value."""
    if not isinstance(area, bool | np.bool_):
        raise InputError(f"`area` must be True or False, but got {area!r}.")
    return bool(area)
