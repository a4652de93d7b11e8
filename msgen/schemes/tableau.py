"""Runge–Kutta tableaux, which serve as schemes in space, in time and for the noise."""

from functools import cache
from numbers import Integral

import mpmath
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from msgen.errors import InputError
from msgen.schemes.scheme import NoiseKind, SpaceScheme, TimeScheme, checked_area
from msgen.symbolic.structure import Structure

MAX_STAGES = 16
_ROUND_OFF = 1e-13


class Tableau(SpaceScheme, TimeScheme):
    """A Runge–Kutta method with matrix `a` and weights `b`. Its nodes `c` are the row sums of `a`.

    Example:
        >>> msgen.Tableau([[0.5]], [1]) == msgen.Gauss(1)
        True
    """

    area = False
    is_fourier = False
    needs_fourier = False
    is_implicit = True
    is_collocation = False  # whether the stages are known to lie on one polynomial

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self.a = _real_array("a", a)
        self.b = _real_array("b", b)
        if self.b.ndim != 1 or self.a.shape != (self.b.size, self.b.size) or not self.b.size:
            raise InputError(
                f"A tableau of s stages needs a of shape (s, s) and b of shape (s,), but got {self.a.shape} "
                f"and {self.b.shape}. The midpoint rule is Tableau([[0.5]], [1])."
            )
        if abs(self.b.sum() - 1) > _ROUND_OFF:
            raise InputError(
                f"The weights b of a tableau must sum to 1, but these sum to {float(self.b.sum())!r}. "
                "Give them exactly, or to 16 digits."
            )

    @property
    def stages(self) -> int:
        return self.b.size

    @property
    def c(self) -> NDArray[np.float64]:
        return self.a.sum(axis=1)

    @property
    def stage_tableau(self) -> "Tableau":
        return self

    @property
    def cost(self) -> float:
        """Each of several iterations transforms every stage."""
        return 7.0 * self.stages

    def with_area(self, area: bool) -> "Tableau | None":
        return None if area else self

    @property
    def order_in_space(self) -> float:
        """Collocation has order s + 1 at its points. The order of another tableau is not worked out."""
        return self.stages + 1 if self.is_collocation else 2

    def check_in_space(self) -> None:
        if self.area:
            raise InputError(f"An area belongs to a step in time. Use Gauss({self.stages}) in space.")

    def check_in_time(self, noise: "Tableau | None") -> None:
        """Without areas, the dW terms may have another tableau of as many stages."""
        if noise is None:
            return
        if self.area or noise.area:
            super().check_in_time(noise)
        if noise.stages != self.stages:
            raise InputError(
                f"`noise` has {noise.stages} stages and `time` has {self.stages}. They must have as many."
            )

    def kick_response(self, z: NDArray, noise: "Tableau | None") -> NDArray:
        """That is 2 βᵀ(1 − za)⁻¹α1. An area adds the like for its rates, whose mean square is 3 ΔW²."""
        noise = noise or self
        stages = np.linalg.inv(np.eye(self.stages) - z[..., None, None] * self.a)
        response = 2 * stages @ noise.c @ noise.b
        if self.area:
            tilt = 1 - 2 * self.c
            response += 6 * stages @ (self.a @ tilt) @ (self.b * tilt)
        return response

    def broken_in_space(self) -> list[str]:
        return _broken("space", "b_i b_j - b_i a_ij - b_j a_ji", self, self)

    def broken_in_time(self, noise: "Tableau | None") -> list[str]:
        broken = _broken("time", "b_i b_j - b_i a_ij - b_j a_ji", self, self)
        if noise is not None:
            broken += _broken("noise", "beta_i beta_j - beta_i alpha_ij - beta_j alpha_ji", noise, noise)
            broken += _broken("mixed", "b_i beta_j - b_i alpha_ij - beta_j a_ji", self, noise)
        return broken

    def keeps(self, structure: Structure, density: sp.Expr) -> bool:
        """A symplectic Runge–Kutta method keeps every quadratic invariant."""
        return True

    def strong_order(self, structure: Structure, noise: NoiseKind) -> sp.Rational | None:
        """The order of an arbitrary tableau is not worked out."""
        return None

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Tableau)
            and self.area == other.area
            and np.array_equal(self.a, other.a)
            and np.array_equal(self.b, other.b)
        )

    def __hash__(self) -> int:
        return hash((self.a.tobytes(), self.b.tobytes()))

    def __repr__(self) -> str:
        return f"Tableau({self.a.tolist()}, {self.b.tolist()})"


class Gauss(Tableau):
    """Gauss–Legendre collocation, of order 2s. Gauss(1) is the midpoint rule.

    In time, `area` makes each step use its space-time Lévy area beside ΔW.

    Example:
        >>> model = msgen.load("nls_transport").model
        >>> msgen.generate(model, space=msgen.Gauss(1), time=msgen.Gauss(2))
        <Solver of nls_transport: space=Gauss(1), time=Gauss(2)>
    """

    is_collocation = True

    def __init__(self, s: int = 1, area: bool = False) -> None:
        if isinstance(s, bool) or not isinstance(s, Integral) or s < 1:
            raise InputError(f"Gauss(s) needs a whole number of stages, 1 or more, but got {s!r}.")
        if s > 4 * MAX_STAGES:
            raise InputError(f"Gauss({s}) has too many stages: a solver can have up to {MAX_STAGES}.")
        if checked_area(area) and s == 1:
            raise InputError(
                "The midpoint rule cannot use the area, since its one stage sees only the mean slope of the "
                "path. Use Gauss(2, area=True) or Split(area=True)."
            )
        super().__init__(*_gauss_legendre(int(s)))
        self.area = bool(area)

    def __repr__(self) -> str:
        return f"Gauss({self.stages}, area=True)" if self.area else f"Gauss({self.stages})"

    def with_area(self, area: bool) -> "Gauss | None":
        if area and self.stages == 1:
            return None
        return Gauss(self.stages, area)

    def strong_order(self, structure: Structure, noise: NoiseKind) -> sp.Rational:
        """Areas lower the error of a commutative noise, but do not raise the order."""
        orders = {
            NoiseKind.ABSENT: sp.Integer(2 * self.stages),
            NoiseKind.COMMUTES_WITH_DRIFT: sp.Integer(self.stages),
            NoiseKind.COMMUTATIVE: sp.Integer(1),
            NoiseKind.GENERAL: sp.Rational(1, 2),
        }
        return orders[noise]


def _broken(name: str, formula: str, first: Tableau, second: Tableau) -> list[str]:
    """Return the condition bᵢβⱼ − bᵢαᵢⱼ − βⱼaⱼᵢ = 0 in words, with its worst entry, if it fails.

    (a, b) is the first tableau, and (α, β) is the second.
    """
    defect = np.outer(first.b, second.b) - first.b[:, None] * second.a - second.b * first.a.T
    i, j = np.unravel_index(np.abs(defect).argmax(), defect.shape)
    if abs(defect[i, j]) <= _ROUND_OFF:
        return []
    return [f"the {name} condition {formula} = 0 (it is {defect[i, j]:.3g} at i={i + 1}, j={j + 1})"]


def _real_array(name: str, values: ArrayLike) -> NDArray[np.float64]:
    try:
        array = np.array(values, dtype=complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"The tableau's {name} must be an array of numbers, but got {values!r}.") from error
    if array.imag.any() or not np.isfinite(array).all():
        raise InputError(f"The tableau's {name} must be real and finite, but got {values!r}.")
    real = array.real.copy()
    real.flags.writeable = False
    return real


@cache
def _gauss_legendre(s: int) -> tuple[list[list[float]], list[float]]:
    """aᵢⱼ = ∫₀^cᵢ ℓⱼ and bⱼ = ∫₀¹ ℓⱼ, in extended precision so that every machine rounds them alike.

    The Lagrange polynomial ℓⱼ is bⱼ Σₖ (2k + 1) Pₖ(xⱼ) Pₖ, and (2k + 1) Pₖ integrates to Pₖ₊₁ − Pₖ₋₁.
    """
    with mpmath.workdps(50):
        values = []
        for guess in np.polynomial.legendre.leggauss(s)[0]:
            x = mpmath.mpf(guess)
            for _ in range(4):
                P = [mpmath.mpf(1), x]
                for k in range(1, s):
                    P.append(((2 * k + 1) * x * P[k] - k * P[k - 1]) / (k + 1))
                x -= P[s] * (x * x - 1) / (s * (x * P[s] - P[s - 1]))
            values.append(P)
        b = [(1 - P[1] ** 2) / (s * P[s - 1]) ** 2 for P in values]
        a = [
            [
                float(weight * (P[1] + 1 + sum(Q[k] * (P[k + 1] - P[k - 1]) for k in range(1, s))) / 2)
                for Q, weight in zip(values, b, strict=True)
            ]
            for P in values
        ]
    return a, [float(weight) for weight in b]
