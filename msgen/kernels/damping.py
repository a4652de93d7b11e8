"""The integrating factor with which a Runge–Kutta step keeps the exact decay of uniform linear damping.

If dμ/dt = F holds such damping at the rate γ, then y = g μ with dg/dt = γ g obeys a Hamiltonian equation,
dy/dt = g (F + γ μ). One step starts from g = 1, so nothing overflows however long the run:

    Σⱼ difference[i, j] (gⱼ μⱼ − μ₀) / (θ Δt) = gᵢ (Fᵢ + γ μᵢ),
    μ₁ = exp(−γ Δt) (μ₀ + Σⱼ update[j] (gⱼ μⱼ − μ₀)).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.lanes import Real
from msgen.kernels.system import At


class Factor(NamedTuple):
    """Each has the members on its last axis."""

    rate: NDArray  # γ, or 0 where the step does without the factor
    stretch: NDArray  # θ
    decay: NDArray  # exp(−rate Δt)
    growth: NDArray  # gⱼ, by stage


@dataclass(frozen=True, eq=False)
class Damping:
    rate: Callable[[At], Real]  # γ, from the parameters
    # All 0 if the damping is pure: y's linear part is then free of γ.
    non_damping_terms: Callable[[At], list[Real]]
    # The strengths of additive white noise, if the tableau gives every mode its variance without the factor.
    white_noise: Callable[[At], list[Real]]
    a: list[list[float]]  # the time tableau
    b: list[float]

    def factor(self, at: At, dt: float, forgone: NDArray, driven: bool = False) -> Factor:
        """Return the factor for a stepper's `constants`. Ends that are `driven` count as a source.

        Pure damping takes g = exp(γt), which is right for any γ Δt. With friction or a source, that g would
        move the equilibria. There g is stepped by the tableau itself, which keeps them, and the step is
        stretched until g ends on exp(γ Δt); θ − 1 is of the scheme's order. Beyond |γ Δt| = 1 no tableau
        follows g, and the plain step is the accurate one. The rows for which the factor is `forgone` take the
        plain step too.
        """
        with np.errstate(all="ignore"):  # every branch of a Piecewise is evaluated
            rate = self.rate(at) + np.zeros(at.parameters.shape[1])
        pure = ~_any_nonzero(self.non_damping_terms, at) & (not driven)
        rate = np.where((pure | (np.abs(rate * dt) <= 1)) & ~forgone, rate, 0.0)
        stretch, growth = stepped_factor(np.array(self.a), np.array(self.b), np.where(pure, 0.0, rate * dt))
        exact = np.exp(np.outer(np.sum(self.a, axis=1), np.clip(rate * dt, -100, 100)))
        return Factor(rate, np.where(pure, 1.0, stretch), np.exp(-rate * dt), np.where(pure, exact, growth))

    def has_white_noise(self, at: At) -> NDArray:
        """Tell for each row of parameters whether white noise calls for the plain step.

        The factor damps a mode of frequency ω at the full rate, while a step weakens the noise's kicks to it.
        Under the midpoint rule that leaves 1/(1 + (ωΔt/2)²) of its stationary variance.
        """
        return _any_nonzero(self.white_noise, at)


@np.errstate(all="ignore")
def _any_nonzero(strengths: Callable[[At], list[Real]], at: At) -> NDArray:
    return sum(map(abs, strengths(at)), np.zeros(at.parameters.shape[1])) != 0


def stepped_factor(a: NDArray, b: NDArray, exponent: NDArray) -> tuple[NDArray, NDArray]:
    """Return θ and the gⱼ for each γ Δt, by Newton's method for θ Σⱼ bⱼ gⱼ = (exp(γ Δt) − 1)/(γ Δt)."""
    stretch = np.ones_like(exponent)
    wanted = np.divide(np.expm1(exponent), exponent, out=np.ones_like(exponent), where=exponent != 0)
    for _ in range(8):
        inverse = np.linalg.inv(np.eye(len(b)) - (stretch * exponent)[:, None, None] * a)
        growth = inverse.sum(axis=2)
        slope = ((b[:, None] * inverse).sum(axis=1) * growth).sum(axis=1)
        stretch = stretch - (stretch * (growth * b).sum(axis=1) - wanted) / slope
    return stretch, growth.T
