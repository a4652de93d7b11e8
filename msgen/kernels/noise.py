"""Noises that vary in space: at each point the rate Σⱼ σⱼ(x) ΔWⱼ/Δt, and the tilt Σⱼ σⱼ(x) 6Aⱼ/Δt."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import Array
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, Whole, where
from msgen.kernels.layout import Layout, share
from msgen.kernels.system import DT, POINTS, System
from msgen.kernels.tracing import loop, when

_AT_ONCE = 4  # tabulated modes in one pass over the points


def allocate_noise(
    work: Any, layout: Layout, system: System, modes: Sequence[Any], points: Sequence[NDArray], domain: Any
) -> None:
    """The modes of a noise are an array (modes, *points), or a dict with some of these entries:

        white       (*points): each point has a Brownian motion of its own, in C order, times this number
        count       otherwise, how many modes there are
        table       (modes, *points) or (members, modes, *points): modes that are given at the points
        tabulated   which modes those are
        waves       modes that are sums of plane waves: see WaveGrid

    Each noise gets only the arrays that its kind of modes needs, and only for those is code emitted.
    """
    shape, counts, waves = tuple(map(len, points)), list[int](), {}
    for noise, given in enumerate(modes):
        if given is not None and not isinstance(given, Mapping):
            given = {"count": len(given), "table": given, "tabulated": range(len(given))}
        given = given or {"count": 1}
        for name in given.keys() & {"white", "table"}:
            values, rank = np.asarray(given[name], float), len(shape) + (name == "table")
            if values.shape[-len(shape) :] != shape or values.ndim not in (rank, rank + (name == "table")):
                raise ValueError(f"Wrong shape of `modes` for this solver: the grid has {shape} points.")
            if values.ndim > rank and layout.by_member:
                setattr(work, f"{name}{noise}", layout.on_members(values))
            else:
                setattr(work, f"{name}{noise}", layout.on_points(values.reshape(-1, *shape)))
        if "table" in given:
            setattr(work, f"tabulated{noise}", sum(counts) + np.array(given["tabulated"], np.int64))
        if "waves" in given:
            waves[noise] = given["waves"]
        counts.append(math.prod(shape) if "white" in given else given["count"])
    work.channels = np.cumsum([0, *counts], dtype=np.int64)
    work.noise = layout.rows(len(modes) * any(system.correlated) * (1 + system.area), work.x.shape[1])
    if waves:
        system.synthesis.of(layout, system.dimension).allocate(work, points, domain, waves)


def sum_modes(system: System, layout: Layout, work: Any, rank: Index, k: Index) -> None:
    """Fill this thread's share of work.noise for step k. All the threads must call it."""
    sources = [(work.increments, 1), (work.areas, 6)][: 1 + system.area]
    for noise in np.flatnonzero(system.correlated).tolist():
        rows = {noise + i * len(system.correlated): source for i, source in enumerate(sources)}
        if hasattr(work, f"white{noise}"):
            for row, (increments, factor) in rows.items():
                scale_white(layout, work, rank, noise, row, increments, k, factor)
            continue
        started = k < 0
        if hasattr(work, "wave_ranges"):
            started = work.wave_ranges[noise] < work.wave_ranges[noise + 1]
            for row, (increments, factor) in rows.items():
                given = increments.address(k, *[0] * (len(increments.shape) - 1))
                system.synthesis.of(layout, system.dimension).fill(work, rank, noise, row, given, factor)
        if hasattr(work, f"table{noise}"):
            add_tabulated(work, rank, noise, rows, k, started)


def add_tabulated(
    work: Any, rank: Index, noise: int, rows: Mapping[int, Any], k: Index, started: Any
) -> None:
    """`started` says whether the rows already hold the sum of other modes."""
    table, channels = getattr(work, f"table{noise}"), getattr(work, f"tabulated{noise}")
    count, per_dt = channels.shape[0], 1 / work.settings[DT]
    for first in loop(0, count, _AT_ONCE):
        modes = [where(first + j < count, first + j, first) for j in range(_AT_ONCE)]
        rates = {
            row: [
                where(first + j < count, given[k, channels[m]] * per_dt * factor, 0.0)
                for j, m in enumerate(modes)
            ]
            for row, (given, factor) in rows.items()
        }
        adds = started | ~first.equals(0)
        for point in loop(*share(work, rank, work.counters[POINTS])):
            values = [table[mode, point] for mode in modes]
            for row, weights in rates.items():
                terms = (weight * value for weight, value in zip(weights, values, strict=True))
                work.noise[row, point] = sum(terms, where(adds, work.noise[row, point], 0.0))


def scale_white(
    layout: Layout, work: Any, rank: Index, noise: int, row: Whole, increments: Array, k: Index, factor: int
) -> None:
    amplitudes, scale = getattr(work, f"white{noise}"), factor / work.settings[DT]
    (first, last), start = share(work, rank, work.counters[POINTS]), work.channels[noise]
    if layout.by_member:
        for point in loop(first, last):
            work.noise[row, point] = increments[k, start + point] * scale * amplitudes[0, point]
        return
    # The increments are not padded to whole vectors.
    count = work.channels[noise + 1] - start
    vectors, whole = Array.at(increments.address(k, start)), count // LANES
    for point in loop(first, where(last < whole, last, whole)):
        work.noise[row, point] = vectors[point] * scale * amplitudes[0, point]
    with when(whole < last):
        for i in loop(whole * LANES, count):
            work.noise[row, 0, i] = increments[k, start + i] * scale * amplitudes[0, 0, i]
