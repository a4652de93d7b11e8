"""Two equations whose noise does not commute with the drift, for msgen and its peers alike.

Trap:        i dψ = (−Δψ/2 + |x|²ψ/2 + 2|ψ|²ψ) dt + ψ ∘ dB on [−8, 8]ⁿ to t = 1, from exp(−|x|²/3 + x/2).
             The modes of B are the cosine and sine of 2πj xᵢ/16, over 5, for j = 1, 2, 3 in each direction.
Dispersion:  i dψ = −ψₓₓ (dt + dW/5) − 2|ψ|²ψ dt on [−20, 20] to t = 4, from exp(2πix/40) sech x.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

Real, Complex = NDArray[np.float64], NDArray[np.complex128]
Run = Callable[[], Complex]  # returns the final ψ of each member
EPSILON = 0.2  # the noise in the dispersion


@dataclass(frozen=True)
class Case:
    trap: bool
    members: int
    shape: tuple[int, ...]
    steps: int = 1
    area: bool = False

    def but(self, steps: int, area: bool = False) -> "Case":
        return dataclasses.replace(self, steps=steps, area=area)

    @property
    def half_width(self) -> int:
        return 8 if self.trap else 20

    @property
    def t_end(self) -> int:
        return 1 if self.trap else 4

    @property
    def finest(self) -> int:
        """The steps of the Brownian paths, which every other count must divide."""
        return 30_720 if self.trap else 36_000

    @property
    def dt(self) -> float:
        return self.t_end / self.steps

    @property
    def x(self) -> list[Real]:
        return np.meshgrid(*(self.half_width * (2 * np.arange(n) / n - 1) for n in self.shape), indexing="ij")

    @property
    def k_squared(self) -> Real:
        axes = (np.pi / self.half_width * np.fft.fftfreq(n, 1 / n) for n in self.shape)
        return sum(k**2 for k in np.meshgrid(*axes, indexing="ij"))

    @property
    def initial(self) -> Complex:
        x = self.x
        if self.trap:
            return np.exp(-sum(xi**2 for xi in x) / 3 + x[0] / 2) + 0j
        return np.exp(2j * np.pi * x[0] / 40) / np.cosh(x[0])

    @property
    def modes(self) -> Real:
        """Of the trap's noise."""
        waves = [f(np.pi * j * x / 8) / 5 for x in self.x for j in (1, 2, 3) for f in (np.cos, np.sin)]
        return np.array(waves)

    def path(self) -> tuple[Real, Real]:
        """ΔW and the space-time Lévy areas, as (members, steps, Brownian motions)."""
        fine = _finest(self.members, 6 * len(self.shape) if self.trap else 1, self.finest, self.t_end)
        increments, areas = (a.reshape(self.members, self.steps, -1, a.shape[-1]) for a in fine)
        midpoints = (np.arange(increments.shape[2]) + 0.5) / increments.shape[2]
        return increments.sum(axis=2), (0.5 - midpoints) @ increments + areas.mean(axis=2)


@cache
def _finest(members: int, channels: int, steps: int, t_end: float) -> tuple[Real, Real]:
    normal = np.random.default_rng(0).normal(size=(2, members, steps, channels)) * np.sqrt(t_end / steps)
    return normal[0], normal[1] / np.sqrt(12)


def error(psi: Complex, reference: Complex) -> float:
    """The root mean square over the members of the relative L² error."""
    return float(np.sqrt(np.mean(_mass(psi - reference) / _mass(reference))))


def drift_of_mass(case: Case, psi: Complex) -> float:
    return float(np.abs(_mass(psi) / _mass(case.initial[None]) - 1).max())


def _mass(psi: Complex) -> Real:
    return (np.abs(psi) ** 2).reshape(len(psi), -1).sum(axis=1)
