"""Noises that are sums of plane waves, added up by one inverse transform however many they are."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import Array
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, where
from msgen.kernels.layout import Layout, share
from msgen.kernels.spectral.transform import Transform
from msgen.kernels.spectral.waves import WaveGrid
from msgen.kernels.system import DT, TEAM
from msgen.kernels.tracing import loop, routine, when

NODES, CELL_VECTORS, USED_VECTORS = range(3)  # work.wave_sizes
FIRST_ENTRY, NODE, ADDS = range(3)  # work.wave_spectra[spectrum]
BY_SPECTRUM = ("synthesis_factors", "synthesis_rows")  # what the transform knows of a row's parity


class Synthesis:
    def __init__(self, layout: Layout, dimension: int) -> None:
        self.layout = layout
        self.transform = Transform(layout, dimension, name="synthesis")

    @classmethod
    @functools.cache
    def of(cls, layout: Layout, dimension: int) -> "Synthesis":
        return cls(layout, dimension)

    def allocate(self, work: Any, points: Sequence[NDArray], domain: Any, noises: Mapping[int, Any]) -> None:
        """`noises` holds the waves of those that have some, by their number. Their "first" is a channel."""
        grid = WaveGrid(points, domain, list(noises.values()))
        layout = self.layout
        transform = self.transform
        space = grid.space
        owned = [(n, s) for n, waves in noises.items() for s in grid.spectra(waves)]
        plane = math.prod(space.modes[1:])
        planes = 1 + max(spectrum.places.max(initial=0) for _, spectrum in owned) // plane
        vectors = [layout.vectors(size) for size in (math.prod(space.shape), planes * plane)]
        parities = [[spectrum.parity] for _, spectrum in owned]
        arrays = transform.allocate(space, work.counters[TEAM], 1, planes=planes)
        routes = [transform.routes(space, 1, None, parity) for parity in parities]
        arrays |= {name: np.array([route[name] for route in routes]) for name in BY_SPECTRUM}
        for name, array in arrays.items():
            setattr(work, name, array)

        work.wave_sizes = np.array([grid.nodes, *vectors], np.int64)
        work.wave_modes = layout.rows(2, layout.vectors(math.prod(space.modes)))
        work.wave_values = layout.rows(int(len(owned) > len(noises)), vectors[0])
        work.wave_ranges = np.searchsorted([n for n, _ in owned], range(len(work.channels))).astype(np.int64)
        firsts = np.cumsum([0, *(len(s.modes) for _, s in owned)])
        keys = [(n, s.node) for n, s in owned]
        rows = [(firsts[i], key[1], key in keys[:i]) for i, key in enumerate(keys)]
        work.wave_spectra = np.array([*rows, (firsts[-1], 0, 0)], np.int64)
        row = work.wave_modes[0].size // layout.batch
        entries = [
            np.stack([noises[n]["first"] + s.modes, s.parts * row + s.places], axis=1) for n, s in owned
        ]
        work.wave_entries = np.concatenate(entries).astype(np.int64)
        members = max(len(s.weights) for _, s in owned)
        weights = np.hstack([np.broadcast_to(s.weights, (members, len(s.modes))) for _, s in owned])
        work.wave_weights = layout.on_members(weights) if members > 1 else weights[0].copy()

    @routine
    def fill(self, work: Any, rank: Index, noise: Index, row: Index, given: Index, factor: Index) -> None:
        """work.noise[row] = factor/Δt Σⱼ σⱼ(x) ΔWⱼ over a noise's waves. `given` is the address of ΔW."""
        increments = Array.at(given, [1, LANES] if self.layout.by_member else [1])
        spectra = work.wave_spectra
        nodes = work.wave_sizes[NODES]
        target = work.noise.address(row, 0, 0)
        for spectrum in loop(work.wave_ranges[noise], work.wave_ranges[noise + 1]):
            self._scatter(work, rank, spectrum, increments, factor.lanes() / work.settings[DT])
            adds = spectra[spectrum, ADDS].equals(1)
            direct = nodes.equals(1) & ~adds
            values = Array.at(where(direct, target, work.wave_values.address(0, 0, 0)), [1, nodes, LANES])
            own = work.replace(**{name: entry_of(getattr(work, name), spectrum) for name in BY_SPECTRUM})
            self.transform.to_physical(own, rank, work.wave_modes, values, 1)
            with when(~direct):
                for cell in loop(*share(work, rank, work.wave_sizes[CELL_VECTORS])):
                    point = cell * nodes + spectra[spectrum, NODE]
                    work.noise[row, point] = where(adds, work.noise[row, point], 0.0) + values[0, cell]

    def _scatter(self, work: Any, rank: Index, spectrum: Index, increments: Array, factor: Any) -> None:
        for i in loop(*share(work, rank, work.wave_sizes[USED_VECTORS])):
            work.wave_modes[0, i] = work.wave_modes[1, i] = 0.0
        self.layout.barrier(work)
        with when(rank.equals(0)):
            for entry in loop(*(work.wave_spectra[spectrum + i, FIRST_ENTRY] for i in range(2))):
                channel = work.wave_entries[entry, 0]
                place = work.wave_entries[entry, 1]
                index = (0, place) if self.layout.by_member else (0, 0, place)
                work.wave_modes[index] += increments[channel] * factor * work.wave_weights[entry]
        self.layout.barrier(work)


def entry_of(array: Array, i: Index) -> Array:
    return Array.at(array.address(i, *[0] * (len(array.shape) - 1)), array.shape[1:], array.kind)
