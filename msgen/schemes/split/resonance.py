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
_POINTS = 1024  # how many points are looked at
_TURNS = 4  # and how many resonances
_SPIKE = 20.0  # by how much a shell of modes stands out
_FLOOR = 1e-7  # the least share of a shell that matters


@dataclass(frozen=True)
class Resonance:
    gain: float  # the logarithm of the most that a mode could grow over the run
    shell: int  # the first in which modes resonate
    safe_step: float  # below which none does


def resonance_at_start(run: SampledRun) -> list[Notice]:
    """Warn if what the resonant modes hold at the start could grow into the solution."""
    unstable = []
    for member in range(run.members):
        start = run.starts[member % len(run.starts)]
        resonance = _resonance(run, member, start)
        if resonance is None:
            limit = _explicit_limit(run, member, start)
            if limit is not None:
                return [_about_explicit_step(run, limit)]
            continue
        peaks = run.peaks(start[None] - run.ramps)[0]
        shares = np.nan_to_num(peaks[:, resonance.shell + 1 :] / peaks.max(axis=1, keepdims=True))
        if resonance.gain > np.log(_HARMFUL / shares.max(initial=1e-16)):
            unstable.append(resonance)
    return _message(run, "which can make them grow exponentially", unstable)


def resonance_at_end(run: SampledRun, states: NDArray) -> list[Notice]:
    """Warn if a resonant shell has grown into a spike, which stands far above the shells just below it.

    `states` are (members, components, *points).
    """
    change = run.peaks(states - run.starts)
    below = np.maximum.reduce([change[..., i : i - 4] for i in range(3)])
    spikes = np.pad(change[..., 4:] > _SPIKE * below, [(0, 0), (0, 0), (4, 0)])
    spikes &= change > _FLOOR * change.max(axis=2, keepdims=True)
    if spikes.any():
        spikes &= change > _SPIKE * run.peaks(run.starts - run.ramps)
    unstable = []
    for member in np.flatnonzero(spikes.any(axis=(1, 2))).tolist():
        resonance = _resonance(run, member, states[member])
        if resonance is not None and spikes[member, :, max(resonance.shell - 1, 0) :].any():
            unstable.append(resonance)
    return _message(run, "and some of them have grown out of the rest of the spectrum", unstable)


def _about_explicit_step(run: SampledRun, limit: float) -> Notice:
    return Notice(
        StepWarning,
        f"The split step dt = {run.dt:g} is unstable: the pointwise part sets the waves' speed, so the step "
        f"is explicit as leapfrog is. Use dt below {rounded_down(limit)}, or fewer cells, or Gauss(2) in "
        "time.",
    )


def _message(run: SampledRun, consequence: str, unstable: list[Resonance]) -> list[Notice]:
    if not unstable:
        return []
    safe_step = min(resonance.safe_step for resonance in unstable)
    return [
        Notice(
            StepWarning,
            f"The split step dt = {run.dt:g} resonates with the grid's high modes, {consequence}. Use dt "
            f"below {rounded_down(safe_step)}, or fewer cells, or Gauss(2) "
            "in time.",
        )
    ]


def _resonance(run: SampledRun, member: int, state: NDArray) -> Resonance | None:
    """Return a member's resonance if it is noticeable.

    The state is frozen at each point in turn, and the waves are those at the upper edge of each shell.
    """
    k = run.edges[1:]
    dt = abs(run.dt)
    generator, noises = run.linear_part(member, k)
    eigenvalues, vectors = np.linalg.eig(generator)
    gaps = eigenvalues.imag[:, :, None] - eigenvalues.imag[:, None, :]
    turns = np.floor(gaps.max(axis=(1, 2)) * dt / (2 * np.pi))
    # The first few shells in which a further whole turn is reached.
    shells = np.flatnonzero(np.diff(turns, prepend=0) > 0)[:_TURNS]
    if len(shells) == 0:
        return None

    values = run.values(member, state, _odd_stride(state, _POINTS))
    values.update(zip(WAVENUMBERS, k[shells].T[..., None], strict=False))
    jacobians = sampled(values, _jacobian(run.parts), (len(shells), len(values[run.jet.x[0]])))
    fastest = 0.0
    for shell, inverse, jacobian in zip(shells, np.linalg.pinv(vectors[shells]), jacobians, strict=True):
        # In the basis of the waves, a pair with the couplings a and b grows at the rate Re √(ab).
        coupling = inverse @ jacobian @ vectors[shell]
        square = coupling * coupling.swapaxes(1, 2)
        growth = np.sqrt((np.abs(square) + square.real) / 2).mean(axis=0)

        # Kicks at unequal intervals partly cancel.
        new_turns = turns[shell] - max(turns[:shell], default=0)
        whole_turns = turns[shell] - np.arange(min(_TURNS, new_turns))
        phases = np.exp(2j * np.pi * np.outer(whole_turns, run.nodes))
        growth *= np.abs(phases.mean(axis=1)).max(initial=0)

        # A noise in the linear part scatters the phases, and a loss damps the pair.
        shifts = [np.diag(inverse @ noise[shell] @ vectors[shell]) for noise in noises]
        scatter = sum(np.abs(shift[:, None] - shift) ** 2 / 2 for shift in shifts)
        growth = np.where(growth > 0, growth**2 / (growth + scatter), 0)
        growth += (eigenvalues[shell].real[:, None] + eigenvalues[shell].real) / 2
        fastest = max(fastest, growth[gaps[shell] * dt >= 2 * np.pi].max(initial=0))
    gain = fastest * np.ptp(run.times)
    return Resonance(gain, int(shells[0]), 2 * np.pi / gaps.max()) if gain > _NOTICEABLE else None


def _explicit_limit(run: SampledRun, member: int, state: NDArray) -> float | None:
    """Return 2/ω if the highest mode has the frequency ω only with both parts, and the step blows up."""
    dt = abs(run.dt)
    generators, _ = run.linear_part(member, run.edges[-1:])
    linear = generators[0]
    if np.abs(np.linalg.eigvals(linear).imag).max() * dt > np.pi:
        return None
    values = run.values(member, state, _odd_stride(state, 64))
    values.update(zip(WAVENUMBERS, run.edges[-1], strict=False))
    jacobians = sampled(values, _jacobian(run.parts), (len(values[run.jet.x[0]]),))
    eigenvalues = np.linalg.eigvals(linear + jacobians)
    frequencies = np.abs(eigenvalues.imag).max(axis=1)
    point = frequencies.argmax()
    if frequencies[point] * dt < 2:
        return None
    from scipy.linalg import expm  # slow to import, and seldom needed

    step = np.eye(len(linear))
    for gap in np.diff(run.nodes, append=1 + run.nodes[0]):
        step = expm(gap * dt * linear) @ expm(dt / len(run.nodes) * jacobians[point]) @ step
    growth_of_step = np.log(np.abs(np.linalg.eigvals(np.nan_to_num(step))).max())
    true_growth = max(eigenvalues[point].real.max() * dt, 0)
    excess = growth_of_step - true_growth
    blows_up = excess > 0.1 and excess * np.ptp(run.times) / dt > _NOTICEABLE
    return 2 / frequencies[point] if blows_up else None


def _odd_stride(state: NDArray, points: int) -> int:
    """Return a stride that takes about so many points. An odd one meets every column of a grid of 2ⁿ."""
    stride = state[0].size // points
    return stride if stride % 2 else stride + 1


@lru_cache(maxsize=16)
def _jacobian(parts: Splitting) -> sp.Matrix:
    """Return the Jacobian of the pointwise drift, for a change of μ with the wavevector k."""

    def slope(rate: sp.Expr, z: sp.Symbol) -> sp.Expr:
        total = derivative(rate, z)
        for name, operator in parts.nonlocal_fields.items():
            total += derivative(rate, name) * operator.symbol * derivative(operator.argument, z)
        return total

    return sp.Matrix([[slope(rate, z) for z in parts.z] for rate in parts.pointwise_drift])
