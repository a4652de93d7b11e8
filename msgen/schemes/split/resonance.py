"""Whether a split step resonates with the grid's modes, and how fast that makes them grow.

The pointwise flow kicks the modes once a stage. Two waves of one wavenumber whose phases part by whole turns
in a step look alike to it, so it couples them as if they had one frequency. If their energies have opposite
signs, as those of ψ and its conjugate do, both then grow (Weideman and Herbst's instability).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import derivative
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import WAVENUMBERS
from msgen.schemes.split.splitting import Splitting

GAIN = 5.0  # a growth by e to this power over the run is worth a warning
_MODES, _POINTS, _TURNS = 48, 2048, 4  # how many wavenumbers, points and resonances are looked at


@dataclass(frozen=True)
class Resonance:
    rate: float  # of growth, at most
    safe_step: float  # below which no mode resonates


@np.errstate(all="ignore")
def resonance(
    parts: Splitting,
    known: Mapping[sp.Symbol, Any],
    highest: NDArray,
    times: NDArray,
    dt: float,
    nodes: list[float],
) -> Resonance | None:
    """`known` has the parameters, and x and μ at some points. `highest` is the grid's largest wavevector."""
    jacobian, jet = _jacobian(parts), parts.structure.jet
    k = np.linspace(0, 1, _MODES + 1)[1:, None] * highest
    at_modes = Values({**known, jet.t: times, **dict(zip(WAVENUMBERS, k.T, strict=False))})
    generator, noises = _sampled(at_modes, parts.linear.drift, _MODES), []
    for driver in parts.linear.drivers:
        matrix = _sampled(at_modes, driver.matrix, _MODES)
        if driver.noise is None:
            generator = generator + np.mean(at_modes(driver.factor)) * matrix
        else:
            noises.append(np.sqrt(np.mean(at_modes(driver.factor) ** 2)) * matrix)
    if not np.isfinite(generator).all():
        return None
    values, vectors = np.linalg.eig(generator)
    gaps = values.imag[:, :, None] - values.imag[:, None, :]
    turns, fastest = np.floor(gaps.max(axis=(1, 2)) * abs(dt) / (2 * np.pi)), 0.0
    if not turns.any():
        return None
    # The first few wavenumbers at which a further whole turn is reached.
    for mode in np.flatnonzero(np.diff(turns, prepend=0) > 0)[:_TURNS]:
        inverse, local = np.linalg.pinv(vectors[mode]), dict(zip(WAVENUMBERS, k[mode], strict=False))
        at_points = Values({**known, jet.t: times[0], **local, **dict.fromkeys(parts.potentials, 0.0)})
        coupling = (
            inverse @ np.nan_to_num(_sampled(at_points, jacobian, -1), posinf=0, neginf=0) @ vectors[mode]
        )
        rates = np.sqrt(coupling * coupling.swapaxes(1, 2)).real.mean(axis=0)
        # Kicks at unequal intervals partly cancel, and a noise in the linear part scatters the phases.
        whole = np.arange(max(turns[:mode], default=0) + 1, turns[mode] + 1)[:_TURNS]
        rates *= np.abs(np.exp(2j * np.pi * np.outer(whole, nodes)).mean(axis=1)).max(initial=0)
        shifts = [np.diag(inverse @ noise[mode] @ vectors[mode]) for noise in noises]
        scatter = sum(np.abs(shift[:, None] - shift) ** 2 / 2 for shift in shifts)
        rates = (
            np.nan_to_num(rates**2 / (rates + scatter)) + (values[mode].real[:, None] + values[mode].real) / 2
        )
        fastest = max(fastest, rates[gaps[mode] * abs(dt) >= 2 * np.pi].max(initial=0))
    return Resonance(fastest, 2 * np.pi / gaps.max())


def sample_points(count: int) -> slice:
    """An odd stride, which meets every column of a grid whose sides are powers of two."""
    return slice(None, None, count // _POINTS | 1)


@lru_cache(maxsize=16)
def _jacobian(parts: Splitting) -> sp.Matrix:
    """Of the pointwise drift, for a change of μ with the wavenumber k."""

    def slope(rate: sp.Expr, z: sp.Symbol) -> sp.Expr:
        chain = (
            derivative(rate, v) * p.symbol * derivative(p.argument, z) for v, p in parts.potentials.items()
        )
        return sp.Add(derivative(rate, z), *chain)

    return sp.Matrix([[slope(rate, z) for z in parts.z] for rate in parts.pointwise_drift])


def _sampled(values: Values, matrix: sp.Matrix, count: int) -> NDArray:
    """(count, rows, columns), or for a count of −1 as many as there are values."""
    entries = np.broadcast_arrays(np.zeros(max(count, 1), complex), *map(values, matrix))[1:]
    return np.stack(entries, axis=-1, dtype=complex).reshape(-1, *matrix.shape)
