"""The job that every solver is given, and how its answer is judged.

The equation is NLS with transport noise, dψ = i(ψₓₓ + 2|ψ|²ψ) dt − ξψₓ ∘ dW, on a periodic box. Its soliton
is known for every path, so each solver's error is measured against the truth and not against another solver.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

XI = 0.1
T_END = 80.0
MEMBERS = 32
SAVES = 10  # every solver returns the state at the start and after each tenth of the run
TIMES = np.linspace(0, T_END, SAVES + 1)
PAPER_BOX = (0.0, 40.0)  # the soliton's tails limit any method to an error of about 2.5e-5 here
WIDE_BOX = (-25.0, 55.0)
_PATH_STEPS = 48_000  # far finer than any solver's step

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]


def exact(x: Real, t: Real | float = 0.0, W: Real | float = 0.0) -> Complex:
    """ψ = sech((x̃ − t/10 − 15)/√2)/√2 · exp i(x̃/20 + 199t/400), where x̃ = x − ξW."""
    shifted = x - XI * W
    amplitude = np.sqrt(0.5) / np.cosh((shifted - t / 10 - 15) * np.sqrt(0.5))
    return amplitude * np.exp(1j * (shifted / 20 + 199 * t / 400))


def brownian(times: Real) -> Real:
    """W at these times, as (members, times). The paths are the same whichever times are asked for."""
    knots = np.linspace(0, T_END, _PATH_STEPS + 1)
    return np.array([np.interp(times, knots, path) for path in _fine_paths()])


@cache
def _fine_paths() -> Real:
    increments = np.random.default_rng(0).normal(0, np.sqrt(T_END / _PATH_STEPS), (MEMBERS, _PATH_STEPS))
    return np.pad(increments.cumsum(axis=1), ((0, 0), (1, 0)))


@dataclass(frozen=True)
class Mesh:
    """A box, the points across it, and the steps from 0 to T_END."""

    box: tuple[float, float]
    points: int
    steps: int

    def __post_init__(self) -> None:
        if self.steps % SAVES:
            raise ValueError(f"The steps must be a multiple of {SAVES}, but there are {self.steps}.")

    @property
    def dt(self) -> float:
        return T_END / self.steps

    @property
    def dx(self) -> float:
        return (self.box[1] - self.box[0]) / self.points

    @property
    def x(self) -> Real:
        return self.box[0] + self.dx * np.arange(self.points, dtype=float)

    @property
    def wavenumbers(self) -> Real:
        return np.asarray(2 * np.pi * np.fft.fftfreq(self.points, self.dx), dtype=float)

    def increments(self) -> Real:
        """ΔW as (members, steps)."""
        return np.diff(brownian(np.linspace(0, T_END, self.steps + 1)), axis=1)


PAPER = Mesh(PAPER_BOX, 400, 4000)


@dataclass(frozen=True)
class Solution:
    """ψ as (members, TIMES, points), with the points and their quadrature weights."""

    psi: Complex
    x: Real
    weights: Real | float

    def error(self) -> float:
        """The strong error at T_END: the root mean square over the members of the relative L² error."""
        truth = exact(self.x, T_END, brownian(TIMES)[:, -1:])
        return float(np.sqrt(np.mean(self._mass(self.psi[:, -1] - truth) / self._mass(truth))))

    def drift(self) -> Real:
        """The relative change of ∫|ψ|² at each of TIMES, in the member where it is largest."""
        mass = self._mass(self.psi)
        return np.abs(mass / mass[:, :1] - 1).max(axis=0)

    def _mass(self, psi: Complex) -> Real:
        return (self.weights * np.abs(psi) ** 2).sum(axis=-1)


Run = Callable[[], Solution]
