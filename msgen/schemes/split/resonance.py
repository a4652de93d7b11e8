"""Whether a split step resonates with the grid's modes, and whether that makes them grow.

The pointwise flow kicks the modes once a stage. Two waves of one wavenumber whose phases part by whole turns
in a step look alike to it, so it couples them as if they had one frequency. If their energies have opposite
signs, as those of ψ and its conjugate do, both can grow (Weideman and Herbst's instability).

They do so only if a mode of the grid falls in a narrow band, which the state moves. So a run is warned at its
start only if what those modes hold could grow into the solution, and at its end if they do stand out.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import derivative
from msgen.algebra.operators import WAVENUMBERS
from msgen.errors import Notice, StepWarning
from msgen.schemes.split.sampled import SampledRun, rounded_down, sampled
from msgen.schemes.split.splitting import Splitting

_NOTICEABLE = 2.0  # the logarithm of a growth over the run
_HARMFUL = 1e-2  # a mode's share of the largest one
_POINTS, _TURNS = 1024, 4  # how many points and resonances are looked at
_SPIKE, _FLOOR = 20.0, 1e-7  # by how much a shell of modes stands out, and the least share that matters


@dataclass(frozen=True)
class Resonance:
    gain: float  # the logarithm of the most that a mode could grow over the run
    shell: int  # the first in which modes resonate
    safe_step: float  # below which none does


def resonance_at_start(run: SampledRun) -> list[str]:
    unstable = []
    for member in range(run.members):
        start = run.starts[member % len(run.starts)]
        if (found := _resonance(run, member, start)) is not None:
            peaks = run.peaks(start[None] - run.ramps)[0]
            shares = np.nan_to_num(peaks[:, found.shell + 1 :] / peaks.max(axis=1, keepdims=True))
            if found.gain > np.log(_HARMFUL / shares.max(initial=1e-16)):
                unstable.append(found)
        elif (safe := _explicit_limit(run, member, start)) is not None:
            return [
                Notice(
                    StepWarning,
                    f"The split step dt = {run.dt:g} is unstable: the pointwise part sets the waves' speed, "
                    f"so the step is explicit as leapfrog is. Use dt below {rounded_down(safe)}, or fewer "
                    "cells, or Gauss(2) in time.",
                )
            ]
    return _message(run, "which can make them grow exponentially", unstable)


def resonance_at_end(run: SampledRun, states: NDArray) -> list[str]:
    """`states` are (members, components, *points). A spike stands far above the shells just below it."""
    change, unstable = run.peaks(states - run.starts), []
    below = np.maximum.reduce([change[..., i : i - 4] for i in range(3)])
    spikes = np.pad(change[..., 4:] > _SPIKE * below, [(0, 0), (0, 0), (4, 0)])
    spikes &= change > _FLOOR * change.max(axis=2, keepdims=True)
    if spikes.any():
        spikes &= change > _SPIKE * run.peaks(run.starts - run.ramps)
    for member in np.flatnonzero(spikes.any(axis=(1, 2))).tolist():
        found = _resonance(run, member, states[member])
        if found is not None and spikes[member, :, max(found.shell - 1, 0) :].any():
            unstable.append(found)
    return _message(run, "and some of them have grown out of the rest of the spectrum", unstable)


def _message(run: SampledRun, consequence: str, unstable: list[Resonance]) -> list[str]:
    if not unstable:
        return []
    return [
        Notice(
            StepWarning,
            f"The split step dt = {run.dt:g} resonates with the grid's high modes, {consequence}. Use dt "
            f"below {rounded_down(min(found.safe_step for found in unstable))}, or fewer cells, or Gauss(2) "
            "in time.",
        )
    ]


def _resonance(run: SampledRun, member: int, state: NDArray) -> Resonance | None:
    """By freezing the state at each point in turn, at the upper edge of each shell."""
    k, dt = run.edges[1:], abs(run.dt)
    generator, noises = run.linear_part(member, k)
    rates, vectors = np.linalg.eig(generator)
    gaps = rates.imag[:, :, None] - rates.imag[:, None, :]
    turns = np.floor(gaps.max(axis=(1, 2)) * dt / (2 * np.pi))
    # The first few wavenumbers at which a further whole turn is reached.
    if not len(modes := np.flatnonzero(np.diff(turns, prepend=0) > 0)[:_TURNS]):
        return None
    # An odd stride meets every column of a grid whose sides are powers of two.
    values, fastest = run.values(member, state, stride=state[0].size // _POINTS | 1), 0.0
    values.update(zip(WAVENUMBERS, k[modes].T[..., None], strict=False))
    slopes = sampled(values, _jacobian(run.parts), (len(modes), len(values[run.jet.x[0]])))
    for mode, inverse, slope in zip(modes, np.linalg.pinv(vectors[modes]), slopes, strict=True):
        coupling = (slope.reshape(len(slope), -1) @ np.kron(inverse.T, vectors[mode])).reshape(slope.shape)
        square = coupling * coupling.swapaxes(1, 2)
        growth = np.sqrt((np.abs(square) + square.real) / 2).mean(axis=0)  # the real part of the root
        # Kicks at unequal intervals partly cancel, and a noise in the linear part scatters the phases.
        whole = turns[mode] - np.arange(min(_TURNS, turns[mode] - max(turns[:mode], default=0)))
        growth *= np.abs(np.exp(2j * np.pi * np.outer(whole, run.nodes)).mean(axis=1)).max(initial=0)
        shifts = [np.diag(inverse @ noise[mode] @ vectors[mode]) for noise in noises]
        scatter = sum(np.abs(shift[:, None] - shift) ** 2 / 2 for shift in shifts)
        growth = np.where(growth > 0, growth**2 / (growth + scatter), 0)
        growth += (rates[mode].real[:, None] + rates[mode].real) / 2
        fastest = max(fastest, growth[gaps[mode] * dt >= 2 * np.pi].max(initial=0))
    gain = fastest * np.ptp(run.times)
    return Resonance(gain, int(modes[0]), 2 * np.pi / gaps.max()) if gain > _NOTICEABLE else None


def _explicit_limit(run: SampledRun, member: int, state: NDArray) -> float | None:
    """2/ω, if the highest mode has the frequency ω only with both parts together, and the step blows up."""
    dt, (linear,) = abs(run.dt), run.linear_part(member, run.edges[-1:])[0]
    if np.abs(np.linalg.eigvals(linear).imag).max() * dt > np.pi:
        return None
    values = run.values(member, state, stride=state[0].size // 64 | 1)
    values.update(zip(WAVENUMBERS, run.edges[-1], strict=False))
    slopes = sampled(values, _jacobian(run.parts), (len(values[run.jet.x[0]]),))
    rates = np.linalg.eigvals(linear + slopes)
    frequencies = np.abs(rates.imag).max(axis=1)
    if frequencies[point := frequencies.argmax()] * dt < 2:
        return None
    from scipy.linalg import expm  # slow to import, and seldom needed

    step = np.eye(len(linear))
    for gap in np.diff(run.nodes, append=1 + run.nodes[0]):
        step = expm(gap * dt * linear) @ expm(dt / len(run.nodes) * slopes[point]) @ step
    growth = np.log(np.abs(np.linalg.eigvals(np.nan_to_num(step))).max()) - max(
        rates[point].real.max() * dt, 0
    )
    return 2 / frequencies[point] if growth > 0.1 and growth * np.ptp(run.times) / dt > _NOTICEABLE else None


@lru_cache(maxsize=16)
def _jacobian(parts: Splitting) -> sp.Matrix:
    """Of the pointwise drift, for a change of μ with the wavenumber k."""

    def slope(rate: sp.Expr, z: sp.Symbol) -> sp.Expr:
        potentials = parts.potentials.items()
        chain = (derivative(rate, v) * p.symbol * derivative(p.argument, z) for v, p in potentials)
        return sp.Add(derivative(rate, z), *chain)

    return sp.Matrix([[slope(rate, z) for z in parts.z] for rate in parts.pointwise_drift])
