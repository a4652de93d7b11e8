"""Noises that vary in space: at each point the rate Σⱼ σⱼ(x) ΔWⱼ/Δt, and the tilt Σⱼ σⱼ(x) 6Aⱼ/Δt."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import Array, aligned
from msgen.kernels.internals import LANES
from msgen.kernels.lanes import Index, Whole, where
from msgen.kernels.layout import Layout, share
from msgen.kernels.system import DT, POINTS, TEAM, System
from msgen.kernels.tracing import Variable, loop, when

_AT_ONCE = 4  # tabulated modes in one pass over the points
_SUMS_AHEAD = 16  # the rates and tilts of coming steps that one pass over a long table adds up
_LONG_TABLE = 24  # modes


def allocate_noise(
    work: Any, layout: Layout, system: System, modes: Sequence[Any], points: Sequence[NDArray], domain: Any
) -> None:
    """The modes of a noise are an array (modes, *points), or a dict with some of these entries:

        white       (*points): each point has a Brownian motion of its own, in C order, times this number
        filter      if it stands behind a multiplier: see Filtering
        count       otherwise, how many modes there are
        table       (modes, *points) or (members, modes, *points): modes that are given at the points
        tabulated   which modes those are
        waves       modes that are sums of plane waves: see WaveGrid

    A component, a slope or a filtered copy of a noise has an entry of its own, as NOISES lists them, with the
    profiles that the modes have in it. It takes the Brownian motions of that noise.

    Each noise gets only the arrays that its kind of modes needs, and only for those is code emitted.
    """
    shape = tuple(map(len, points))
    described = [_as_dict(given) for given in modes]
    counts = [math.prod(shape) if "white" in given else given["count"] for given in described]
    if any(counts[view] != counts[noise] for view, noise in system.views_of.items()):
        raise ValueError("Wrong `modes` for this solver: all views of one noise need as many modes.")
    own_counts = [0 if noise in system.views_of else count for noise, count in enumerate(counts)]
    work.channels = np.cumsum([0, *own_counts], dtype=np.int64)
    work.noise = layout.rows(len(modes) * any(system.correlated) * (1 + system.area), work.x.shape[1])

    waves = {}
    for noise, given in enumerate(described):
        if noise in system.idle:
            continue
        first = work.channels[system.views_of.get(noise, noise)]
        if "white" in given:
            setattr(work, f"white{noise}", _laid_out(layout, given["white"], shape, len(shape)))
        if "table" in given:
            _allocate_table(work, layout, noise, _laid_out(layout, given["table"], shape, len(shape) + 1))
            setattr(work, f"tabulated{noise}", first + np.array(given["tabulated"], np.int64))
        if "waves" in given:
            waves[noise] = {**given["waves"], "first": first}
    if waves:
        system.synthesis.of(layout, system.dimension).allocate(work, points, domain, waves)
    if system.filtered:
        filters = [described[noise] for noise in system.filtered]
        system.filtering.of(layout, system.dimension).allocate(work, shape, domain, filters)


def _as_dict(given: Any) -> Mapping[str, Any]:
    if given is None:
        return {"count": 1}
    if isinstance(given, Mapping):
        return given
    return {"count": len(given), "table": given, "tabulated": range(len(given))}


def _laid_out(layout: Layout, given: Any, shape: tuple[int, ...], rank: int) -> NDArray:
    """Return values at the points for the lanes. Beyond `rank` axes, a table may have one of members."""
    values = np.asarray(given, float)
    is_table = rank > len(shape)
    if values.shape[values.ndim - len(shape) :] != shape or values.ndim not in (rank, rank + is_table):
        raise ValueError(f"Wrong shape of `modes` for this solver: the grid has {shape} points.")
    if values.ndim > rank and layout.by_member:
        return layout.on_members(values)
    return layout.on_points(values.reshape(-1, *shape))


def _allocate_table(work: Any, layout: Layout, noise: int, table: NDArray) -> None:
    """A long table does not stay in the cache. It is stored point by point, for `add_long_table`."""
    if layout.by_member or len(table) < _LONG_TABLE:
        setattr(work, f"table{noise}", table)
        return
    count, vectors, _ = table.shape
    by_point = aligned(vectors, count, LANES)
    by_point[...] = table.swapaxes(0, 1)
    setattr(work, f"long_table{noise}", by_point)
    setattr(work, f"ahead{noise}", layout.rows(_SUMS_AHEAD, vectors))
    setattr(work, f"weights_ahead{noise}", np.zeros((work.counters[TEAM], count, _SUMS_AHEAD)))


def sum_modes(system: System, layout: Layout, work: Any, rank: Index, k: Index) -> None:
    """Fill this thread's share of work.noise for step k. All the threads must call it, for k = 0, 1, ..."""
    sources = [(work.increments, 1), (work.areas, 6)][: 1 + system.area]
    for noise in np.flatnonzero(system.correlated).tolist():
        if noise in system.idle:
            continue
        rows = {noise + i * len(system.correlated): source for i, source in enumerate(sources)}
        if hasattr(work, f"white{noise}"):
            amplitudes = getattr(work, f"white{noise}")
            driver = system.views_of.get(noise, noise)
            for row, (increments, factor) in rows.items():
                scale_white(layout, work, rank, amplitudes, driver, row, increments, k, factor)
                if noise in system.filtered:
                    filtering = system.filtering.of(layout, system.dimension)
                    filtering.apply(work, rank, system.filtered.index(noise), row)
            continue
        started = k < 0
        if hasattr(work, "wave_ranges"):
            started = work.wave_ranges[noise] < work.wave_ranges[noise + 1]
            for row, (increments, factor) in rows.items():
                given = increments.address(k, *[0] * (len(increments.shape) - 1))
                system.synthesis.of(layout, system.dimension).fill(work, rank, noise, row, given, factor)
        if hasattr(work, f"table{noise}"):
            add_tabulated(work, rank, noise, rows, k, started)
        if hasattr(work, f"long_table{noise}"):
            add_long_table(work, rank, noise, rows, k, started)


def add_long_table(
    work: Any, rank: Index, noise: int, rows: Mapping[int, Any], k: Index, started: Any
) -> None:
    """As `add_tabulated`. Reading the table costs more than the sums, so one pass serves several steps."""
    table = getattr(work, f"long_table{noise}")
    channels = getattr(work, f"tabulated{noise}")
    ahead = getattr(work, f"ahead{noise}")
    weights = getattr(work, f"weights_ahead{noise}")
    steps = _SUMS_AHEAD // len(rows)
    with when((k % steps).equals(0)):
        last = work.increments.shape[0] - 1
        for mode in loop(0, channels.shape[0]):
            for step in loop(0, steps):
                coming = where(k + step < last, k + step, last)
                for i, (given, factor) in enumerate(rows.values()):
                    rate = given[coming, channels[mode]] / work.settings[DT] * factor
                    weights[rank, mode, step * len(rows) + i] = rate
        for point in loop(*share(work, rank, work.counters[POINTS])):
            sums = [Variable(0.0) for _ in range(_SUMS_AHEAD)]
            for mode in loop(0, channels.shape[0]):
                value = table[point, mode]
                for j, total in enumerate(sums):
                    total.value += weights[rank, mode, j] * value
            for j, total in enumerate(sums):
                ahead[j, point] = total.value
    for point in loop(*share(work, rank, work.counters[POINTS])):
        for i, row in enumerate(rows):
            own = ahead[k % steps * len(rows) + i, point]
            work.noise[row, point] = where(started, work.noise[row, point], 0.0) + own


def add_tabulated(
    work: Any, rank: Index, noise: int, rows: Mapping[int, Any], k: Index, started: Any
) -> None:
    """`started` says whether the rows already hold the sum of other modes."""
    table = getattr(work, f"table{noise}")
    channels = getattr(work, f"tabulated{noise}")
    count = channels.shape[0]
    per_dt = 1 / work.settings[DT]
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
    layout: Layout,
    work: Any,
    rank: Index,
    amplitudes: Array,
    noise: int,
    row: Whole,
    increments: Array,
    k: Index,
    factor: int,
) -> None:
    """Fill a row with the increments of an independent white noise, each times its point's amplitude."""
    scale = factor / work.settings[DT]
    first, last = share(work, rank, work.counters[POINTS])
    start = work.channels[noise]
    if layout.by_member:
        for point in loop(first, last):
            work.noise[row, point] = increments[k, start + point] * scale * amplitudes[0, point]
        return
    # The increments are not padded to whole vectors.
    count = work.channels[noise + 1] - start
    vectors = Array.at(increments.address(k, start))
    whole = count // LANES
    for point in loop(first, where(last < whole, last, whole)):
        work.noise[row, point] = vectors[point] * scale * amplitudes[0, point]
    with when(whole < last):
        for i in loop(whole * LANES, count):
            work.noise[row, 0, i] = increments[k, start + i] * scale * amplitudes[0, 0, i]
