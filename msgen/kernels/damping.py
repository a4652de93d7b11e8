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
    opposition: Callable[[At], list[Real]]  # all 0 if it is pure: y's linear part is then free of γ
    a: list[list[float]]  # the time tableau
    b: list[float]

    def factor(self, at: At, dt: float, driven: bool = False) -> Factor:
        """For a stepper's `constants`. Ends that are `driven` count as a source.

        Pure damping takes g = exp(γt), which is right for any γ Δt. With friction or a source, that g would
        move the equilibria. There g is stepped by the tableau itself, which keeps them, and the step is
        stretched until g ends on exp(γ Δt); θ − 1 is of the scheme's order. Beyond |γ Δt| = 1 no tableau
        follows g, and the plain step is the accurate one.
        """
        zeros = np.zeros(at.parameters.shape[1])
        with np.errstate(all="ignore"):  # every branch of a Piecewise is evaluated
            rate = self.rate(at) + zeros
            opposition = sum(map(abs, self.opposition(at)), zeros)
        pure = (opposition == 0) & (not driven)
        rate = np.where(pure | (np.abs(rate * dt) <= 1), rate, 0.0)
        stretch, growth = self._stepped(np.where(pure, 0.0, rate * dt))
        exact = np.exp(np.outer(np.sum(self.a, axis=1), np.clip(rate * dt, -100, 100)))
        return Factor(rate, np.where(pure, 1.0, stretch), np.exp(-rate * dt), np.where(pure, exact, growth))

    def _stepped(self, exponent: NDArray) -> tuple[NDArray, NDArray]:
        """θ and the gⱼ, by Newton's method for θ Σⱼ bⱼ gⱼ = (exp(γ Δt) − 1)/(γ Δt)."""
        a, b, stretch = np.array(self.a), np.array(self.b), np.ones_like(exponent)
        wanted = np.divide(np.expm1(exponent), exponent, out=np.ones_like(exponent), where=exponent != 0)
        for _ in range(8):
            inverse = np.linalg.inv(np.eye(len(b)) - (stretch * exponent)[:, None, None] * a)
            growth = inverse.sum(axis=2)
            slope = ((b[:, None] * inverse).sum(axis=1) * growth).sum(axis=1)
            stretch = stretch - (stretch * (growth * b).sum(axis=1) - wanted) / slope
        return stretch, growth.T
