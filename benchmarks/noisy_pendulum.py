"""The problem of pendulum.py, and the paths on which every solver's error is measured."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

SIGMA = 0.5
START = (1.0, 0.0)
T_END = 4.0
SAMPLE = 512  # members whose error is measured
FINE_STEPS = 5120


@cache
def fine_increments() -> NDArray:
    """Return ΔW as (members, steps). The path is linear within each of these steps."""
    return np.random.default_rng(0).normal(0, np.sqrt(T_END / FINE_STEPS), (SAMPLE, FINE_STEPS))


def coarse_path(steps: int) -> NDArray:
    """Return ΔW and the space-time and space-time-time Lévy areas H and K, as (steps, 3, members)."""
    parts = fine_increments().reshape(SAMPLE, steps, -1)
    middles = (np.arange(parts.shape[2]) + 0.5) / parts.shape[2]
    squares = middles**2 + 1 / (12 * parts.shape[2] ** 2)
    weights = np.array([np.ones_like(middles), 0.5 - middles, (squares - middles) / 2 + 1 / 12])
    return np.einsum("msp,wp->swm", parts, weights)


@cache
def _reference() -> NDArray:
    """Return q and p at the end, by the classical Runge–Kutta method on the fine steps."""
    h = T_END / FINE_STEPS
    z = np.array(START)[:, None] * np.ones(SAMPLE)
    for kick in SIGMA * fine_increments().T / h:
        rates = [np.zeros_like(z)]
        for share in (0, 0.5, 0.5, 1):
            q, p = z + share * h * rates[-1]
            rates.append(np.array([p, kick - np.sin(q)]))
        z = z + h * (rates[1] + 2 * rates[2] + 2 * rates[3] + rates[4]) / 6
    return z


def strong_error(final: NDArray) -> float:
    """Return the root mean square distance of (q, p) from the reference."""
    return float(np.sqrt(((final - _reference()) ** 2).sum(axis=0).mean()))
