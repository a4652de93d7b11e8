"""Whether a split step resonates with the grid's modes, and whether that makes them grow.

The pointwise flow kicks the modes once a stage. Two waves of one wavenumber whose phases part by whole turns
in a step look alike to it, so it couples them as if they had one frequency. If their energies have opposite
signs, as those of ψ and its conjugate do, both can grow (Weideman and Herbst's instability).

They do so only if a mode of the grid falls in a narrow band, which the state moves. So a run is warned at its
start only if what those modes hold could grow into the solution, and at its end if they do stand out.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from msgen.algebra.chain import derivative
from msgen.algebra.evaluate import Values
from msgen.algebra.operators import WAVENUMBERS
from msgen.kernels.spectral.space import FourierSpace
from msgen.schemes.split.splitting import Splitting

_NOTICEABLE = 2.0  # the logarithm of a growth over the run
_HARMFUL = 1e-2  # a mode's share of the largest one
_MODES, _POINTS, _TURNS = 32, 1024, 4  # how many shells of wavenumbers, points and resonances are looked at
_SPIKE, _FLOOR = 20.0, 1e-7  # by how much a shell of modes stands out, and the least share that matters


@dataclass(frozen=True)
class Resonance:
    gain: float  # the logarithm of the most that a mode could grow over the run
    shell: int  # the first in which modes resonate
    safe_step: float  # below which none does


class Resonances:
    """Of one run, from the arguments of its stepper. `nodes` are the times of the stages within a step."""

    def __init__(
        self, parts: Splitting, nodes: list[float], arguments: Mapping[str, Any], steps: int
    ) -> None:
        self._parts, self._nodes, self._jet = parts, nodes, parts.structure.jet
        self._dt, self._walls = arguments["dt"], arguments.get("walls")
        shape = np.shape(arguments["initial"])[-self._jet.dimension :]
        self._starts = np.reshape(arguments["initial"], (-1, self._jet.size, *shape))
        self._parameters = np.atleast_2d(arguments["parameters"])
        walled = None if self._walls is None else np.any(self._walls[0], axis=1).tolist()
        self._space = FourierSpace(shape, arguments["domain"], walled=walled)
        self._jumps = arguments.get("jumps")
        self._highest = np.pi * np.array(shape) / self._space.lengths
        self._times = arguments.get("t_start", 0.0) + np.linspace(0, steps * self._dt, 101)

    @np.errstate(all="ignore")
    def at_start(self) -> list[str]:
        unstable = []
        for member in range(max(len(self._starts), len(self._parameters))):
            start = self._starts[member % len(self._starts)]
            if (found := self._of(start, member)) is not None:
                peaks = self._peaks(start[None] - self._ramps)[0]
                seed = np.nan_to_num(peaks[:, found.shell + 1 :] / peaks.max(axis=1, keepdims=True)).max(
                    initial=1e-16
                )
                unstable += [found] * bool(found.gain > np.log(_HARMFUL / seed))
        return self._message("which can make them grow exponentially", unstable)

    @np.errstate(all="ignore")
    def at_end(self, states: NDArray) -> list[str]:
        """`states` are (members, components, *points). A spike stands far above the shells just below it."""
        change, unstable = self._peaks(states - self._starts), []
        below = np.maximum.reduce([change[..., i : i - 4] for i in range(3)])
        spikes = np.pad(change[..., 4:] > _SPIKE * below, [(0, 0), (0, 0), (4, 0)])
        spikes &= change > _FLOOR * change.max(axis=2, keepdims=True)
        if spikes.any():
            spikes &= change > _SPIKE * self._peaks(self._starts - self._ramps)
        for member in np.flatnonzero(spikes.any(axis=(1, 2))):
            if (found := self._of(states[member], member)) is not None:
                unstable += [found] * bool(spikes[member, :, max(found.shell - 1, 0) :].any())
        return self._message("and some of them have grown out of the rest of the spectrum", unstable)

    @cached_property
    def _ramps(self) -> Any:
        if self._jumps is None or not np.any(self._jumps):
            return 0.0
        mesh = np.meshgrid(*(np.arange(n) / n for n in self._space.shape), indexing="ij")
        return np.tensordot(np.transpose(self._jumps), mesh, 1)

    def _message(self, consequence: str, unstable: list[Resonance]) -> list[str]:
        if not unstable:
            return []
        safe = float(f"{0.95 * min(found.safe_step for found in unstable):.2g}")
        return [
            f"The split step dt = {self._dt:g} resonates with the grid's high modes, {consequence}. Use dt "
            f"below {safe:g}, or fewer cells, or Gauss(2) in time."
        ]

    def _peaks(self, states: NDArray) -> NDArray:
        """The largest mode in each shell of |k|, by member and stepped component."""
        space = self._space
        radius = np.sqrt(sum(space.axis_wavenumbers(i) ** 2 for i in range(space.dimension))).ravel()
        shell = np.minimum(radius / np.linalg.norm(self._highest) * _MODES, _MODES - 1).astype(np.int8)
        order = np.argsort(shell, kind="stable")
        firsts = np.minimum(np.searchsorted(shell[order], range(_MODES)), len(order) - 1)
        modes = [
            space.forward(states[:, a], None if self._walls is None else self._walls[0][:, a])
            for a in self._parts.stepped
        ]
        sizes = np.abs(modes).reshape(len(modes), len(states), -1)[..., order]
        return np.maximum.reduceat(sizes, firsts, axis=2).swapaxes(0, 1)

    def _of(self, state: NDArray, member: int) -> Resonance | None:
        """By freezing the state at each point in turn, for wavenumbers on the way to the highest."""
        parts, dt = self._parts, abs(self._dt)
        values = self._parameters[member % len(self._parameters)]
        known = {p.symbol: value for p, value in zip(parts.structure.parameters, values, strict=True)}
        k = np.linspace(0, 1, _MODES + 1)[1:, None] * self._highest
        generator, noises = self._linear_part(known, k)
        if not (generator.size and np.isfinite(generator).all()):
            return None
        rates, vectors = np.linalg.eig(generator)
        gaps = rates.imag[:, :, None] - rates.imag[:, None, :]
        turns = np.floor(gaps.max(axis=(1, 2)) * dt / (2 * np.pi))
        # The first few wavenumbers at which a further whole turn is reached.
        if not len(modes := np.flatnonzero(np.diff(turns, prepend=0) > 0)[:_TURNS]):
            return None
        slopes, fastest = self._pointwise_part(known, k[modes], state), 0.0
        for mode, inverse, slope in zip(modes, np.linalg.pinv(vectors[modes]), slopes, strict=True):
            coupling = (slope.reshape(len(slope), -1) @ np.kron(inverse.T, vectors[mode])).reshape(
                slope.shape
            )
            square = coupling * coupling.swapaxes(1, 2)
            growth = np.sqrt((np.abs(square) + square.real) / 2).mean(axis=0)  # the real part of the root
            # Kicks at unequal intervals partly cancel, and a noise in the linear part scatters the phases.
            whole = turns[mode] - np.arange(min(_TURNS, turns[mode] - max(turns[:mode], default=0)))
            growth *= np.abs(np.exp(2j * np.pi * np.outer(whole, self._nodes)).mean(axis=1)).max(initial=0)
            shifts = [np.diag(inverse @ noise[mode] @ vectors[mode]) for noise in noises]
            scatter = sum(np.abs(shift[:, None] - shift) ** 2 / 2 for shift in shifts)
            growth = np.where(growth > 0, growth**2 / (growth + scatter), 0)
            growth += (rates[mode].real[:, None] + rates[mode].real) / 2
            fastest = max(fastest, growth[gaps[mode] * dt >= 2 * np.pi].max(initial=0))
        gain = fastest * np.ptp(self._times)
        return Resonance(gain, int(modes[0]), 2 * np.pi / gaps.max()) if gain > _NOTICEABLE else None

    def _linear_part(self, known: dict[sp.Symbol, Any], k: NDArray) -> tuple[NDArray, list[NDArray]]:
        """The drift's matrix at each wavenumber, and each noise's, on average over the run."""
        values = Values({**known, self._jet.t: self._times, **dict(zip(WAVENUMBERS, k.T, strict=False))})
        generator, noises = _sampled(values, self._parts.linear.drift, (len(k),)), []
        for driver in self._parts.linear.drivers:
            matrix, factor = _sampled(values, driver.matrix, (len(k),)), values(driver.factor)
            if driver.noise is None:
                generator += np.mean(factor) * matrix
            else:
                noises.append(np.sqrt(np.mean(factor**2)) * matrix)
        return generator, noises

    def _pointwise_part(self, known: dict[sp.Symbol, Any], k: NDArray, state: NDArray) -> NDArray:
        """The Jacobian of the drift, by wavenumber and point."""
        jet, space, count = self._jet, self._space, math.prod(self._space.shape)
        # An odd stride meets every column of a grid whose sides are powers of two.
        chosen = np.unravel_index(np.arange(0, count, count // _POINTS | 1), space.shape)
        values = Values(known | dict.fromkeys(self._parts.potentials, 0.0) | {jet.t: self._times[0]})
        values.update(zip(WAVENUMBERS, k.T[..., None], strict=False))
        values.update({x: points[i] for x, points, i in zip(jet.x, space.points(), chosen, strict=True)})
        values.update({z: row[chosen] for z, row in zip(jet.z, state, strict=False)})
        slopes = _sampled(values, _jacobian(self._parts), (len(k), len(chosen[0])))
        return np.where(np.isfinite(slopes), slopes, 0)


@lru_cache(maxsize=16)
def _jacobian(parts: Splitting) -> sp.Matrix:
    """Of the pointwise drift, for a change of μ with the wavenumber k."""

    def slope(rate: sp.Expr, z: sp.Symbol) -> sp.Expr:
        potentials = parts.potentials.items()
        chain = (derivative(rate, v) * p.symbol * derivative(p.argument, z) for v, p in potentials)
        return sp.Add(derivative(rate, z), *chain)

    return sp.Matrix([[slope(rate, z) for z in parts.z] for rate in parts.pointwise_drift])


def _sampled(values: Values, matrix: sp.Matrix, shape: tuple[int, ...]) -> NDArray:
    """(*shape, rows, columns)."""
    entries = [np.broadcast_to(values(entry), shape) for entry in matrix]
    return np.stack(entries, axis=-1, dtype=complex).reshape(*shape, *matrix.shape)
