"""Whether the fields of a block have their stationary variances under an exponential step.

A step draws one or two numbers for each kick. Their weights can serve a block of one or two fields, but not a
larger one, nor two kicks that share a noise. There the variance that the steps build up is compared with the
exact one, for the linear part alone.
"""

from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import derivative
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import WAVENUMBERS
from msgen.errors import NoiseWarning, Notice
from msgen.kernels.exponential.kicks import OVER_WHOLE, kick_responses
from msgen.kernels.spectral.variance import LinearResponse, accumulated, adjoint, propagators
from msgen.schemes.exponential.semilinear import SemilinearSystem
from msgen.schemes.fourier.driven_modes import DrivenModes
from msgen.schemes.inputs import StepperInputs
from msgen.schemes.split.sampled import sampled
from msgen.schemes.symbols import rates
from msgen.symbolic.naming import shown_name
from msgen.symbolic.structure import Structure

_HARMFUL = 0.03  # an error's share of a mode's variance
_SETTLED = 0.5  # the share of its stationary variance that a mode must gain within the run, to be judged
_NEGLIGIBLE = 1e-20  # of the largest variance in a mode
_SAMPLED = 256  # modes of a larger grid, which stand for the others
_MOST_HALVINGS = 40


@dataclass(frozen=True, eq=False)
class _Block:
    """Some modes of one member, each of which obeys dμ = A μ dt + Σⱼ bⱼ dWⱼ."""

    linear: NDArray  # A, as (modes, rows, rows)
    columns: NDArray  # b, as (modes, rows, kicks)
    kicked: list[int]  # the first row that each kick enters
    correlations: NDArray  # of the dWⱼ
    parts: int  # how many numbers a step draws for each kick
    span: float  # of the run

    @np.errstate(all="ignore")
    def shares(self, dt: float) -> NDArray:
        """Return the stationary variance under the step over the exact one, as (modes, rows)."""
        strengths, directions = np.linalg.eigh(self.correlations)
        root = directions * np.sqrt(np.maximum(strengths, 0))
        exact = LinearResponse(dt * self.linear, self.columns @ root)
        wanted = accumulated(exact.propagator, exact.covariance)

        by_kick = [
            kick_responses(dt * self.linear, self.columns[..., j], row, self.parts)[OVER_WHOLE]
            for j, row in enumerate(self.kicked)
        ]
        added = np.zeros_like(wanted)
        for part, deviation in enumerate([1, np.sqrt(3)][: self.parts]):
            weights = deviation * np.stack([each[..., part] for each in by_kick], axis=-1) @ root
            added += weights @ adjoint(weights)
        reached = accumulated(exact.propagator, added)

        flow = propagators(self.span * self.linear)
        variances = _diagonal(wanted)
        is_settled = _diagonal(flow @ wanted @ adjoint(flow)) < (1 - _SETTLED) * variances
        is_driven = variances > _NEGLIGIBLE * variances.max(axis=1, keepdims=True)
        return np.where(is_settled & is_driven, _diagonal(reached) / variances, 1.0)

    def is_sound(self, dt: float) -> bool:
        return not _is_wrong(self.shares(dt)).any()

    def sound_step(self, dt: float) -> float:
        """Return a shorter step at which no variance is wrong."""
        for _ in range(_MOST_HALVINGS):
            dt = float(f"{dt / 2:.2g}")
            if self.is_sound(dt) and self.is_sound(0.7 * dt):
                break
        return dt


def wrong_variances(
    structure: Structure, system: SemilinearSystem, inputs: StepperInputs, steps: int, area: bool
) -> list[Notice]:
    """Return a notice for the first member and block that is found wrong, if any."""
    if system.averaged or not structure.forced:
        return []
    dt = abs(inputs.dt)
    _, firsts = np.unique(inputs.parameter_rows, axis=0, return_index=True)
    for rows in system.blocks:
        kicks = [j for j, column in enumerate(system.kick_columns) if any(column[e] != 0 for e in rows)]
        expressions = [system.kicks.expressions[j] for j in kicks]
        shares_a_noise = any(sum(kick.has(rate) for kick in expressions) > 1 for rate in rates(structure))
        if not kicks or len(rows) == 1 or (len(rows) == 2 and not shares_a_noise):
            continue
        columns = sp.Matrix([[system.kick_columns[j][e] for j in kicks] for e in rows])
        kicked = [next(i for i, entry in enumerate(columns[:, j]) if entry != 0) for j in range(len(kicks))]
        names = [shown_name(structure, system.stepped[e]) for e in rows]
        for first in firsts:
            driven = DrivenModes(structure, None, inputs, first)
            k = _wavevectors(driven)
            if not k.size:
                continue
            values = Values(driven.constants | dict(zip(WAVENUMBERS, k, strict=False)))
            block = _Block(
                linear=sampled(values, system.drift[rows, rows], k.shape[1:]),
                columns=sampled(values, columns, k.shape[1:]),
                kicked=kicked,
                correlations=_correlations(driven, expressions),
                parts=1 + area,
                span=steps * dt,
            )
            text = _complaint(block, dt, np.linalg.norm(k, axis=0), names)
            if text:
                return [Notice(NoiseWarning, text)]
    return []


def _wavevectors(driven: DrivenModes) -> NDArray:
    """Return a sample of the driven wavevectors, without the highest mode, which is judged by itself."""
    k = driven.wavevectors
    k = k[:, ~driven.is_highest(k).any(axis=0)]
    ranks = np.argsort(np.linalg.norm(k, axis=0), kind="stable")
    stride = 1 + len(ranks) // _SAMPLED
    return k[:, ranks[::-stride]]


def _correlations(driven: DrivenModes, kicks: list[sp.Expr]) -> NDArray:
    """Return the mean over space of Σ cᵢ cⱼ, where cᵢ is the factor of one noise in kick i."""
    total = np.zeros((len(kicks), len(kicks)))
    for rate in rates(driven.structure):
        factors = [driven.at_points(derivative(kick, rate)) + np.zeros(driven.space.shape) for kick in kicks]
        flat = np.nan_to_num(np.reshape(factors, (len(kicks), -1)).real)
        total += flat @ flat.T / flat.shape[1]
    return total


def _complaint(block: _Block, dt: float, wavenumbers: NDArray, names: list[str | None]) -> str:
    """Return the text that says which modes are wrong, and which step will do. It is empty if none is."""
    shares = block.shares(dt)
    wrong = _is_wrong(shares) & np.array([name is not None for name in names])
    if not wrong.any():
        return ""
    fields = ", ".join(str(name) for name, modes in zip(names, wrong.T, strict=True) if modes.any())
    k = wavenumbers[wrong.any(axis=1)]
    return (
        f"Exponential() cannot give each of these coupled fields its variance at dt = {dt:g}. Modes of "
        f"{fields} with |k| from {k.min():.3g} to {k.max():.3g} have {shares[wrong].min():.3g} to "
        f"{shares[wrong].max():.3g} times their stationary variance. Use dt below {block.sound_step(dt):g}, "
        "or Gauss(1) in time."
    )


def _diagonal(covariances: NDArray) -> NDArray:
    return np.diagonal(covariances, axis1=1, axis2=2).real


def _is_wrong(shares: NDArray) -> NDArray:
    return np.abs(shares - 1) > _HARMFUL
