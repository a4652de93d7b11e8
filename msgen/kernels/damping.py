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
    pure: bool  # whether nothing opposes it, so that the linear part of the equation of y is free of γ
    a: list[list[float]]  # the time tableau
    b: list[float]

    def factor(self, parameters: NDArray, dt: float) -> Factor:
        """For parameters of shape (members, parameters).

        Pure damping takes g = exp(γt), which is right for any γ Δt. With friction or a source, that g would
        move the equilibria. There g is stepped by the tableau itself, which keeps them, and the step is
        stretched until g ends on exp(γ Δt); θ − 1 is of the scheme's order. Beyond |γ Δt| = 1 no tableau
        follows g, and the plain step is the accurate one.
        """
        rate = self.rate(At(parameters=parameters.T)) + np.zeros(len(parameters))
        a, b = np.array(self.a), np.array(self.b)
        if self.pure:
            growth = np.exp(np.outer(a.sum(axis=1), np.clip(rate * dt, -100, 100)))
            return Factor(rate, np.ones_like(rate), np.exp(-rate * dt), growth)
        rate = np.where(np.abs(rate * dt) <= 1, rate, 0.0)
        exponent, stretch = rate * dt, np.ones_like(rate)
        wanted = np.divide(np.expm1(exponent), exponent, out=np.ones_like(rate), where=exponent != 0)
        for _ in range(8):  # Newton's method for θ Σⱼ bⱼ gⱼ = (exp(γ Δt) − 1)/(γ Δt)
            inverse = np.linalg.inv(np.eye(len(b)) - (stretch * exponent)[:, None, None] * a)
            growth = inverse.sum(axis=2)
            stretch = stretch - (stretch * (growth @ b) - wanted) / ((b @ inverse) * growth).sum(axis=1)
        return Factor(rate, stretch, np.exp(-exponent), growth.T)
