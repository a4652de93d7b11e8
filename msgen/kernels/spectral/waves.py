"""Noise modes that are sums of plane waves, as entries of spectra whose transforms add them up."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.spectral.space import FourierSpace

_ROUND_OFF = 1e-13


def half_periods(k: NDArray, domain: Any) -> NDArray:
    """How many of them each wavevector has across the box in each direction, or NaN if not a whole number."""
    count = k * np.ptp(domain, axis=1) / np.pi
    return np.where(abs(count - count.round()) <= _ROUND_OFF * abs(count), count.round(), np.nan)


class WaveSpectrum(NamedTuple):
    """Entries, each of which adds its mode's increment times a weight to one part of a spectrum."""

    node: int  # the point of each cell at which its transform holds
    parity: tuple[int, ...]
    modes: NDArray
    parts: NDArray  # 0 real, 1 imaginary
    places: NDArray
    weights: NDArray  # (members or 1, entries)


class WaveGrid:
    """A grid of equal cells, each with the same nodes, for waves that fit its box or one twice as long.

    The waves of a noise are given as {"mode": j, "k": k, "amplitude": a}, with a row for each. Each adds
    Re(a exp(i k·x)) to its mode j. The amplitudes may have a first axis of members.

    Each node is a uniform grid, on which a wave is one entry of a spectrum. A direction with an odd number of
    half periods takes a cosine and a sine series instead, of which one is usually empty.
    """

    def __init__(self, points: Sequence[NDArray], domain: Any, noises: Sequence[Mapping[str, Any]]) -> None:
        self.domain = np.array(domain, dtype=float)
        n = len(points[0])
        length = np.ptp(self.domain[0])
        self.nodes = next(
            s
            for s in range(1, n + 1)
            if n % s == 0 and np.allclose((points[0][s:] - points[0][:-s]) / length, s / n, 1e-6, 0)
        )
        counts = np.concatenate([half_periods(np.asarray(waves["k"]), self.domain) for waves in noises])
        if np.isnan(counts).any():
            raise ValueError(
                "A wave of `modes` has no whole number of half periods in the box. Give it as a table."
            )
        shape = (n // self.nodes, *map(len, points[1:]))
        self.space = FourierSpace(shape, self.domain, walled=(counts % 2).any(axis=0))
        own = [x[0] - low for x, (low, _) in zip(self.space.points(), self.domain, strict=True)]
        self.origins = [
            np.subtract([points[0][m], *(x[0] for x in points[1:])], own) for m in range(self.nodes)
        ]

    def spectra(self, waves: Mapping[str, Any]) -> list[WaveSpectrum]:
        """At least one for each node."""
        k = np.asarray(waves["k"], float)
        amplitude = np.atleast_2d(waves["amplitude"]) / 2
        k = np.concatenate([k, -k])
        amplitude = np.concatenate([amplitude, amplitude.conj()], axis=1)
        modes = np.tile(waves["mode"], 2)
        counts = half_periods(k, self.domain).astype(np.int64)
        size = math.prod(self.space.modes)
        found = list[WaveSpectrum]()
        for node, origin in enumerate(self.origins):
            phases = k @ origin
            spectra = []
            negligible = np.zeros(modes.max() + 1)
            np.maximum.at(negligible, modes, 1e-15 * (4 + abs(phases)) * abs(amplitude).max(axis=0))
            for parity in itertools.product(*([1, -1] if walled else [0] for walled in self.space.walled)):
                index, shares = zip(
                    *(self._fold(i, counts[:, i], p) for i, p in enumerate(parity)), strict=True
                )
                keys = modes * size + np.ravel_multi_index(index, self.space.modes, "clip")
                keys, place = np.unique(keys, return_inverse=True)
                sums = np.zeros((len(keys), len(amplitude)), complex)
                np.add.at(sums, place, (amplitude * np.exp(1j * phases) * math.prod(shares)).T)
                sums = np.stack([sums.real, sums.imag], axis=1)
                kept, parts = np.nonzero(abs(sums).max(axis=2) > negligible[keys // size, None])
                keys = keys[kept]
                weights = sums[kept, parts].T
                spectra.append(WaveSpectrum(node, parity, keys // size, parts, keys % size, weights))
            found += [spectrum for spectrum in spectra if len(spectrum.modes)] or spectra[:1]
        return found

    def total(self, spectra: Sequence[WaveSpectrum], increments: NDArray) -> NDArray:
        """Σⱼ σⱼ(x) increments[:, j] in NumPy, as (members, *points)."""
        members = len(increments)
        space = self.space
        values = np.zeros((members, space.shape[0], self.nodes, *space.shape[1:]))
        for spectrum in spectra:
            modes = np.zeros((math.prod(space.modes), members), complex)
            terms = increments[:, spectrum.modes] * spectrum.weights * 1j**spectrum.parts
            np.add.at(modes, spectrum.places, terms.T)
            values[:, :, spectrum.node] += space.inverse(modes.T.reshape(-1, *space.modes), spectrum.parity)
        return values.reshape(members, -1, *space.shape[1:])

    def _fold(self, i: int, count: NDArray, parity: int) -> tuple[NDArray, NDArray]:
        """Along one direction: the mode as which the grid sees each wave, and the wave's share in it."""
        n = self.space.shape[i]
        if not parity:
            index = count // 2 % n
            return index, index < self.space.modes[i]  # the others are conjugates of these
        turns, m = np.divmod(count + n - 1, 2 * n)
        m = m - n + 1
        sign = 1 - 2 * (turns % 2)  # at the cells' centres, 2n more half periods flip the sign
        if parity > 0:
            return abs(m), sign * np.select([m == 0, m == n], [1, 0], 0.5)
        return abs(m), sign * np.where(m == n, 1, np.sign(m) / 2)
