"""The schemes that a user chooses from: Runge–Kutta tableaux, Fourier collocation and splitting."""

from dataclasses import dataclass
from functools import cache
from numbers import Integral

import mpmath
import numpy as np
from numpy.typing import ArrayLike, NDArray

from msgen.errors import InputError

MAX_STAGES = 16
_ROUND_OFF = 1e-13


class Tableau:
    """A Runge–Kutta method with matrix `a` and weights `b`. Its nodes `c` are the row sums of `a`."""

    area = False

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self.a, self.b = _real_array("a", a), _real_array("b", b)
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
    """

    def __init__(self, s: int = 1, area: bool = False) -> None:
        if isinstance(s, bool) or not isinstance(s, Integral) or s < 1:
            raise InputError(f"Gauss(s) needs a whole number of stages, 1 or more, but got {s!r}.")
        if s > 4 * MAX_STAGES:
            raise InputError(f"Gauss({s}) has too many stages: a solver can have up to {MAX_STAGES}.")
        if _checked_area(area) and s == 1:
            raise InputError(
                "The midpoint rule cannot use the area, since its one stage sees only the mean slope of the "
                "path. Use Gauss(2, area=True) or Split(area=True)."
            )
        super().__init__(*_gauss_legendre(int(s)))
        self.area = bool(area)

    def __repr__(self) -> str:
        return f"Gauss({self.stages}{', area=True' * self.area})"


@dataclass(frozen=True)
class Fourier:
    """Fourier collocation in space, on a box in one, two or three dimensions, periodic or between walls."""


@dataclass(frozen=True, repr=False)
class Split:
    """A time scheme for Fourier(): it composes the flows of the model's linear and pointwise parts.

    With `area` each step also uses its space-time Lévy area, which gives strong order 3/2 if the noises
    commute with each other.
    """

    area: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "area", _checked_area(self.area))

    def __repr__(self) -> str:
        return f"Split({'area=True' * self.area})"


def _checked_area(area: object) -> bool:
    if not isinstance(area, bool | np.bool_):
        raise InputError(f"`area` must be True or False, but got {area!r}.")
    return bool(area)


def check_schemes(space: object, time: object, noise: object, allow_nonsymplectic: bool) -> None:
    """Refuse what is no scheme, and schemes that do not go together."""
    if not isinstance(space, Tableau | Fourier):
        raise InputError(f"`space` must be Gauss(s), Fourier() or a Tableau(a, b), but got {space!r}.")
    if not isinstance(time, Tableau | Split):
        raise InputError(f"`time` must be Gauss(s), Split() or a Tableau(a, b), but got {time!r}.")
    if not (noise is None or isinstance(noise, Tableau)):
        raise InputError(f"`noise` must be Gauss(s) or a Tableau(a, b), but got {noise!r}.")
    for argument, scheme in {"space": space, "time": time, "noise": noise}.items():
        if isinstance(scheme, Tableau) and scheme.stages > MAX_STAGES:
            raise InputError(
                f"`{argument}` has {scheme.stages} stages, and the limit is {MAX_STAGES}. Use fewer."
            )
    if isinstance(space, Tableau) and space.area:
        raise InputError(f"An area belongs to a step in time. Use Gauss({space.stages}) in space.")
    if noise is not None and noise != time and (isinstance(time, Split) or time.area or noise.area):
        raise InputError(
            f"{time!r} in time cannot go with noise={noise!r}: splittings and areas fix how the dW terms are "
            "taken. Leave out `noise`."
        )
    if isinstance(time, Split):
        if isinstance(space, Tableau):
            raise InputError(
                f"{time!r} takes the linear flow mode by mode, which {space!r} in space does not allow. Use "
                "space=Fourier(), or Gauss(r) in time."
            )
        return
    noise = noise or time
    if noise.stages != time.stages:
        raise InputError(
            f"`noise` has {noise.stages} stages and `time` has {time.stages}. They must have as many."
        )
    if (broken := broken_conditions(space, time, noise)) and not allow_nonsymplectic:
        raise InputError(
            f"The scheme is not symplectic: it fails {' and '.join(broken)}. Use Gauss(s), or pass "
            "allow_nonsymplectic=True to run it without the discrete conservation laws."
        )


def broken_conditions(space: Tableau | Fourier, time: Tableau, noise: Tableau) -> list[str]:
    """The symplecticity conditions (3.5) and (3.6) that the tableaux fail, each with its worst entry."""
    conditions = [("time", "b_i b_j - b_i a_ij - b_j a_ji", time, time)]
    if isinstance(space, Tableau):
        conditions.insert(0, ("space", "b_i b_j - b_i a_ij - b_j a_ji", space, space))
    if noise != time:
        conditions += [
            ("noise", "beta_i beta_j - beta_i alpha_ij - beta_j alpha_ji", noise, noise),
            ("mixed", "b_i beta_j - b_i alpha_ij - beta_j a_ji", time, noise),
        ]
    broken = []
    for name, formula, first, second in conditions:
        defect = np.outer(first.b, second.b) - first.b[:, None] * second.a - second.b * first.a.T
        i, j = np.unravel_index(np.abs(defect).argmax(), defect.shape)
        if abs(defect[i, j]) > _ROUND_OFF:
            broken.append(
                f"the {name} condition {formula} = 0 (it is {defect[i, j]:.3g} at i={i + 1}, j={j + 1})"
            )
    return broken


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
