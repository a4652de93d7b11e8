"""Whether the modes that an additive noise drives have their stationary variance under a split step.

The weighted kicks see to that for the linear part. They cannot allow for a pointwise term that pulls a field
back within a step, nor always for a block of more than two fields. So the pointwise drift is frozen at its
median slope, and the variance that the step then builds up in each mode is compared with the exact one.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import derivative
from msgen.algebra.operators import WAVENUMBERS
from msgen.errors import NoiseWarning, Notice
from msgen.kernels.spectral.variance import LinearResponse, accumulated, adjoint, propagators
from msgen.kernels.split.weights import kick_weights
from msgen.schemes.split.sampled import SampledRun, sampled
from msgen.schemes.split.splitting import Splitting
from msgen.schemes.symbols import rates
from msgen.symbolic.structure import Noise

_HARMFUL = 0.03  # an error's share of a mode's variance
_SAMPLES = {1: 128, 2: 12, 3: 5}  # how many wavenumbers are looked at in each direction, by dimension
_POINTS = 256  # and about how many points
_MOST_HALVINGS = 40


@dataclass(frozen=True, eq=False)
class DrivenModes:
    """Some modes of one member, each of which obeys dμ = (A + J) μ dt + B dW."""

    parts: Splitting
    nodes: list[float]
    wavenumbers: NDArray  # |k|
    linear: NDArray  # A, by mode
    weighted: NDArray  # the matrix for which the kicks are weighted
    slope: NDArray  # J
    columns: NDArray  # B

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DrivenModes) and self._key == other._key

    @property
    def _key(self) -> tuple[object, ...]:
        arrays = (self.wavenumbers, self.linear, self.weighted, self.slope, self.columns)
        return self.parts, len(self.nodes), *(array.tobytes() for array in arrays)

    def shares(self, dt: float) -> dict[str, NDArray]:
        """Return for each field the stationary variance of each mode under the step, over the exact one."""
        exact = LinearResponse(dt * (self.linear + self.slope), self.columns)
        wanted = accumulated(exact.propagator, exact.covariance)
        reached = accumulated(*self._step(dt))
        shares = {}
        for name, rows in _judged(self.parts).items():
            variance = wanted[:, rows, rows].real.sum(axis=1)
            shares[name] = np.where(variance > 0, reached[:, rows, rows].real.sum(axis=1) / variance, 1.0)
        return shares

    def is_sound(self, dt: float) -> bool:
        return not any(_is_wrong(share).any() for share in self.shares(dt).values())

    def _step(self, dt: float) -> tuple[NDArray, NDArray]:
        """Return the matrix of one split step, and the covariance that the step adds."""
        size = len(self.slope)
        stages = len(self.nodes)
        filters, corrections = self._weights(dt)
        # The first matrix follows the state, and each of the others the kick of a stage.
        images = np.zeros((1 + stages, len(self.linear), size, size), complex)
        images[0] = np.eye(size)
        time = 0.0
        for stage, node in enumerate(self.nodes):
            images = propagators((node - time) * dt * self.linear) @ images
            images = propagators((node - stage / stages) * dt * self.slope[None]) @ images
            images[1 + stage] = filters
            images = propagators(((stage + 1) / stages - node) * dt * self.slope[None]) @ images
            time = node
        images = propagators((1 - time) * dt * self.linear) @ images
        kicks = (images[1:] + corrections) @ self.columns
        return images[0], (kicks @ adjoint(kicks)).mean(axis=0)

    def _weights(self, dt: float) -> tuple[NDArray, NDArray]:
        """Return the solver's filters and each stage's corrections, as matrices on the real components."""
        linear = self.parts.linear
        count, size, _ = self.weighted.shape
        # The parts of a complex field at k hold its modes at both k and −k.
        both = np.concatenate([self.weighted, self.weighted.conj()]) if linear.paired else self.weighted
        weights = np.zeros((1 + len(self.nodes), count, size, size), complex)
        weights[0] = np.eye(size)
        for field in self.parts.kicks.fields:
            block = next(block for block in linear.blocks if field in block)
            places = np.array([linear.places_of(member) for member in block])
            generators = both[:, places[:, :1], places[:, 0]]
            if linear.paired:
                generators = generators + 1j * both[:, places[:, 1:], places[:, 0]]
            filters, corrections = kick_weights(dt * generators, block.index(field), self.nodes)
            source = linear.places_of(field)
            weights[0][:, source, source] = _on_parts(filters, linear.paired)[:, 0, :1]
            for stage, i in np.ndindex(len(self.nodes), len(block)):
                correction = _on_parts(corrections[:, i, stage], linear.paired)
                weights[1 + stage][:, places[i][:, None], source] = correction
        return weights[0], weights[1:]


def lacking_variances(run: SampledRun, states: NDArray) -> list[Notice]:
    """Return a notice for the first member and noise that is found wrong, if any.

    `states` are (members or 1, components, *points).
    """
    dt = abs(run.dt)
    for member in run.distinct_members():
        state = states[member % len(states)]
        if not np.isfinite(state).all():
            continue
        for noise, rate in zip(run.parts.structure.noises, rates(run.parts.structure), strict=True):
            modes = _driven_modes(run, member, state, noise, rate)
            text = None if modes is None else _complaint(modes, dt)
            if text:
                return [Notice(NoiseWarning, text)]
    return []


@lru_cache(maxsize=16)
def pointwise_slopes(parts: Splitting) -> sp.Matrix:
    """Return the Jacobian of the pointwise drift."""
    return sp.Matrix([[derivative(rate, z) for z in parts.z] for rate in parts.pointwise_drift])


def _driven_modes(
    run: SampledRun, member: int, state: NDArray, noise: Noise, rate: sp.Symbol
) -> DrivenModes | None:
    """Return the modes that the noise drives and that settle within the run, or None if there are none."""
    parts = run.parts
    additive = parts.pointwise_noise.diff(rate)
    if additive.is_zero_matrix or additive.has(*parts.z):
        return None
    values = run.values(member, state, stride=state[0].size // _POINTS | 1)
    points = (len(values[run.jet.x[0]]),)
    slopes = pointwise_slopes(parts)
    slope = np.median(sampled(values, slopes, points).real, axis=0)
    # What the state adds is rounded, so that the members of an ensemble mostly share one verdict.
    resting = run.values(member, np.zeros_like(state), stride=state[0].size // _POINTS | 1)
    slope_at_rest = np.median(sampled(resting, slopes, points).real, axis=0)
    mantissas, exponents = np.frexp(slope - slope_at_rest)
    slope = slope_at_rest + np.ldexp(np.round(16 * mantissas) / 16, exponents)
    coefficients = sampled(values, additive, points).real[:, :, 0]
    columns = np.linalg.qr(coefficients)[1].T  # few columns with the same B Bᵀ

    k = _wavevectors(run, noise)
    linear = run.linear_part(member, k)[0]
    reached = _reached(linear + slope, columns)
    slowest = np.linalg.eigvals((linear + slope)[:, reached][:, :, reached]).real.max(axis=1, initial=-np.inf)
    settled = -slowest * np.ptp(run.times) > 0.5
    if not reached.any() or not settled.any():
        return None
    k = k[settled]
    values = run.values(member)
    values.update(zip(WAVENUMBERS, k.T, strict=False))
    weighted = sampled(values, parts.linear.drift + parts.kicks.losses, (len(k),))
    return DrivenModes(parts, run.nodes, np.linalg.norm(k, axis=1), linear[settled], weighted, slope, columns)


def _reached(matrices: NDArray, columns: NDArray) -> NDArray:
    """Return which components a noise with these columns moves, itself or through the matrices."""
    links = np.asarray(matrices.any(axis=0))
    reached = np.asarray(columns.any(axis=1))
    for _ in links:
        reached = reached | links[:, reached].any(axis=1)
    return reached


def _wavevectors(run: SampledRun, noise: Noise) -> NDArray:
    """Return a sample of the grid's wavevectors. A noise with few modes is taken to drive the lowest."""
    space = run.space
    axes = []
    for period, length, walled in zip(space.periods, space.lengths, space.walled, strict=True):
        highest = period // 2
        if not noise.white:
            highest = min(highest, int(noise.channels ** (1 / space.dimension) / 2))
        numbers = np.unique(np.linspace(0, highest, _SAMPLES[space.dimension]).round())
        axes.append(numbers * np.pi / length * (1 if walled else 2))
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, space.dimension)


def _on_parts(symbol: NDArray, paired: bool) -> NDArray:
    """Return the matrices by which a multiplier acts on a real field, or on the parts of a complex one.

    For a complex field the symbol holds its values at the wavevectors, and then at their opposites.
    """
    if not paired:
        return symbol[:, None, None]
    forward, backward = np.split(symbol, 2)
    real = (forward + backward.conj()) / 2
    imag = (forward - backward.conj()) / 2j
    return np.moveaxis(np.array([[real, -imag], [imag, real]]), -1, 0)


def _is_wrong(shares: NDArray) -> NDArray:
    return ~(np.abs(shares - 1) <= _HARMFUL)


def _judged(parts: Splitting) -> dict[str, list[int]]:
    """Return the places in μ of each field that is stepped. A complex one is judged as a whole."""
    judged = {}
    for field in parts.structure.fields:
        rows = [e for e, a in enumerate(parts.stepped) if a in field.components]
        if rows and not field.hidden:
            judged[field.name] = rows
    return judged


@lru_cache(maxsize=256)
def _complaint(modes: DrivenModes, dt: float) -> str:
    """Return the text that says which modes are wrong, and which step will do. It is empty if none is."""
    findings = []
    for name, shares in modes.shares(dt).items():
        wrong = _is_wrong(shares)
        if not wrong.any():
            continue
        worst = shares[np.abs(shares - 1).argmax()]
        amount = f"as little as {worst:.0%}" if worst < 1 else f"as much as {worst:.0%}"
        if not worst < 10:
            amount = "over ten times"
        k = modes.wavenumbers[wrong]
        findings.append(
            f"modes of {name} with |k| from {k.min():.3g} to {k.max():.3g} have {amount} of their stationary "
            "variance"
        )
    if not findings:
        return ""
    safe = dt
    for _ in range(_MOST_HALVINGS):
        safe = float(f"{safe / 2:.2g}")
        if modes.is_sound(safe) and modes.is_sound(0.7 * safe):
            break
    return f"With the split step dt = {dt:g}, {', and '.join(findings)}. Use dt below {safe:g}."
