"""Noises that vary in space: Σₖ σₖ(x) ΔWₖ/Δt at the points."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index
from msgen.kernels.layout import Layout, share
from msgen.kernels.system import DT, POINTS, StepWork, System
from msgen.kernels.tracing import loop


def allocate_noise(work: StepWork, layout: Layout, tables: Sequence[NDArray], system: System) -> None:
    """`tables` holds each noise's modes at the points."""
    correlated = system.correlated
    work.channels = np.cumsum([0, *map(len, tables)], dtype=np.int64)
    work.modes = layout.on_points(np.concatenate(tables)) if any(correlated) else work.x
    work.noise = aligned(len(correlated) * any(correlated) * (1 + system.area), work.x.shape[1], LANES)


def sum_modes(system: System, work: StepWork, rank: Index, k: Index) -> None:
    """Fill this thread's share of work.noise for step k."""
    first, last = share(work, rank, work.counters[POINTS])
    for tilt, noise in product(range(1 + system.area), np.flatnonzero(system.correlated)):
        row = noise + tilt * len(system.correlated)
        for point in loop(first, last):
            work.noise[row, point] = 0.0
        for channel in loop(work.channels[noise], work.channels[noise + 1]):
            rate = (6 * work.areas[k, channel] if tilt else work.increments[k, channel]) * (
                1 / work.settings[DT]
            )
            for point in loop(first, last):
                work.noise[row, point] += rate * work.modes[channel, point]
