"""Five equations that do not split into a linear and a pointwise part, for msgen and its peers alike.

KdV:            du + (6u uₓ + uₓₓₓ) dt = dB on [−20, 20] to t = 4, from the soliton sech²((x + 4)/√2). The
                modes of B are the cosine and sine of 2πjx/40, over 20, for j = 1, 2, 3.
Camassa–Holm:   dm + (v mₓ + 2m vₓ) = 0 with m = u − uₓₓ and v = u dt + ξ ∘ dW, where ξ = (2 + sin x)/10. On
                [0, 2π] to t = 1, from u = 1/2 + sin(x)/3 + cos(2x)/20.
Euler:          dω + J(ψ dt + χ ∘ dW, ω) = 0 with Δψ = ω and χ = sin x sin y/20, on [0, 2π]² to t = 3, from
                cos x cos 2y + sin(2x + y)/2 + cos(3x)/2.
Kuramoto–Sivashinsky:  uₜ + u uₓ + uₓₓ + uₓₓₓₓ = 0 on [0, 32π] to t = 30, from cos(x/16)(1 + a sin(x/16)),
                where a runs from 1/2 to 1 over the members.
Navier–Stokes:  ωₜ + J(ψ, ω) = Δω/100 on [0, 2π]² to t = 10, from three times Euler's data.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Run = Callable[[], Real]  # returns the final field of each member
VISCOSITY = 0.01


@dataclass(frozen=True)
class Case:
    name: str
    members: int
    shape: tuple[int, ...]
    interval: tuple[float, float]  # of each direction
    t_end: float
    channels: int  # the number of Brownian motions
    finest: int  # the steps of the Brownian paths and of the reference
    steps: int = 1

    def with_steps(self, steps: int) -> "Case":
        return dataclasses.replace(self, steps=steps)

    @property
    def dt(self) -> float:
        return self.t_end / self.steps

    @property
    def length(self) -> float:
        return self.interval[1] - self.interval[0]

    @property
    def x(self) -> list[Real]:
        axes = [self.interval[0] + self.length * np.arange(n) / n for n in self.shape]
        return np.meshgrid(*axes, indexing="ij")

    @property
    def k(self) -> list[Real]:
        """The wavenumbers of a real transform, whose last axis is halved."""
        axes = [np.fft.fftfreq(n, 1 / n) for n in self.shape[:-1]]
        axes.append(np.arange(self.shape[-1] // 2 + 1))
        return [2 * np.pi / self.length * k for k in np.meshgrid(*axes, indexing="ij")]

    @property
    def initial(self) -> Real:
        """(members, *points)."""
        x = self.x[0]
        if self.name == "kdv":
            values = 1 / np.cosh((x + 4) / np.sqrt(2)) ** 2
        elif self.name == "camassa_holm":
            values = 0.5 + np.sin(x) / 3 + np.cos(2 * x) / 20
        elif self.name == "kuramoto_sivashinsky":
            values = np.cos(x / 16) * (1 + np.linspace(0.5, 1, self.members)[:, None] * np.sin(x / 16))
        else:
            y = self.x[1]
            values = np.cos(x) * np.cos(2 * y) + np.sin(2 * x + y) / 2 + np.cos(3 * x) / 2
        if self.name == "navier_stokes":
            values = 3 * values
        return np.array(np.broadcast_to(values, (self.members, *self.shape)))

    def path(self) -> tuple[Real, Real]:
        """Return ΔW and the space-time Lévy areas, as (members, steps, Brownian motions).

        Within each of its steps the finest path is the parabola W₀ + s ΔW + 6s(1 − s)A, for s from 0 to 1.
        The area of any other step is the mean of that path, less the mean of its two ends.
        """
        increments, areas = _finest_path(self.with_steps(self.finest))
        starts = np.cumsum(increments, axis=1) - increments
        means = starts + increments / 2 + areas
        integrals = np.cumsum(means, axis=1) - means  # in units of a finest step, as the times are

        times = np.linspace(0, self.finest, self.steps + 1)
        index = np.minimum(times.astype(int), self.finest - 1)
        s = (times - index)[:, None]
        start, increment, area = (values[:, index] for values in (starts, increments, areas))
        W = start + s * increment + 6 * s * (1 - s) * area
        integral = integrals[:, index] + s * start + s**2 / 2 * increment + s**2 * (3 - 2 * s) * area
        mean = np.diff(integral, axis=1) * self.steps / self.finest
        return np.diff(W, axis=1), mean - (W[:, 1:] + W[:, :-1]) / 2


KDV = Case("kdv", 32, (256,), (-20, 20), 4, channels=6, finest=7680)
CAMASSA_HOLM = Case("camassa_holm", 32, (128,), (0, 2 * np.pi), 1, channels=1, finest=7680)
EULER = Case("euler", 2, (128, 128), (0, 2 * np.pi), 3, channels=1, finest=1920)
KURAMOTO_SIVASHINSKY = Case("kuramoto_sivashinsky", 32, (256,), (0, 32 * np.pi), 30, channels=0, finest=1920)
NAVIER_STOKES = Case("navier_stokes", 1, (128, 128), (0, 2 * np.pi), 10, channels=0, finest=960)


@cache
def _finest_path(case: Case) -> tuple[Real, Real]:
    normal = np.random.default_rng(0).normal(size=(2, case.members, case.steps, case.channels))
    return normal[0] * np.sqrt(case.dt), normal[1] * np.sqrt(case.dt / 12)


def error(values: Real, reference: Real) -> float:
    """Return the root mean square over the members of the relative L² error."""
    gaps = ((values - reference) ** 2).reshape(len(values), -1).sum(axis=1)
    sizes = (reference**2).reshape(len(values), -1).sum(axis=1)
    return float(np.sqrt(np.mean(gaps / sizes)))
