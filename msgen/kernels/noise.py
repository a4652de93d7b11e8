"""Noises that vary in space: Σₖ σₖ(x) ΔWₖ/Δt at the points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index
from msgen.kernels.layout import Layout, share
from msgen.kernels.system import DT, POINTS, StepWork, System
from msgen.kernels.tracing import loop


def allocate_noise(work: StepWork, layout: Layout, tables: Sequence[NDArray], correlated: Any) -> None:
    """`tables` holds each noise's modes at the points."""
    work.channels = np.cumsum([0, *map(len, tables)], dtype=np.int64)
    work.modes = layout.on_points(np.concatenate(tables)) if any(correlated) else work.x
    work.noise = aligned(len(correlated) * any(correlated), work.x.shape[1], LANES)


def sum_modes(system: System, work: StepWork, rank: Index, k: Index) -> None:
    """Fill this thread's share of work.noise for step k."""
    first, last = share(work, rank, work.counters[POINTS])
    for noise in np.flatnonzero(system.correlated):
        for point in loop(first, last):
            work.noise[noise, point] = 0.0
        for channel in loop(work.channels[noise], work.channels[noise + 1]):
            rate = work.increments[k, channel] * (1 / work.settings[DT])
            for point in loop(first, last):
                work.noise[noise, point] += rate * work.modes[channel, point]
