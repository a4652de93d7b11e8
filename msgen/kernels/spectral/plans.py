"""The tables that tell the traced transforms what to do on one grid."""

import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msgen.kernels.arrays import aligned
from msgen.kernels.internals import LANES
from msgen.kernels.spectral.space import FourierSpace

RADICES, FOLDING_RADICES = [8, 4, 3, 5, 7], [4, 8, 16]
# A last pass has no twiddle factors, which leaves registers for a larger radix.
LAST_RADICES = [1, 2, 3, 4, 5, 7, 8, *[16] * (LANES > 4)]
# The head of a plan. Each pass's radix, span and twiddles follow, then the order of the last one's blocks.
LENGTH, PADDED, PASSES, FOLDS, ORDER, CHIRP, FIRST_PASS = range(7)
UNTANGLE, HALF_CELL, NOT_FIRST = 0, 2, 4  # the rows of a series' table

# A sweep takes a complex row to a complex one, a real row to a complex one, or a real row to a real one.
PERIODIC, HALVING, WALLED = range(3)
PHYSICAL, SPECTRUM, SPARE = range(3)  # the places in which an array may lie
SWEEP = [
    "kind",
    # Its array is (outer, points or modes, inner) in doubles.
    *("outer", "points", "modes", "inner"),
    # The places of the points and of the modes.
    *("before", "after"),
    # Each row of the caller's has `parts` here, and `twins` of those make `groups` jobs.
    *("parts", "twins", "groups"),
    # Where its tables start.
    *("plan", "table", "series"),
]
# Of a padded line's modes, so many at its start and at its end are kept. The highest mode counts in both.
PADDING = ["modes", "leading", "trailing", "has_highest"]


def unit_roots(k: NDArray, n: int) -> NDArray:
    return np.exp(-2j * math.pi * (k % n) / n)


@functools.cache
def radices_of(n: int) -> tuple[int, ...] | None:
    """The fewest passes that make up this length, or None if it has a large prime factor."""
    if n in LAST_RADICES:
        return (n,)
    options = [(radix, *rest) for radix in RADICES if n % radix == 0 and (rest := radices_of(n // radix))]
    return min(options, key=lambda radices: (len(radices), max(radices), -radices[-1]), default=None)


def padded_length(n: int, flat: bool) -> int:
    """n if it can be transformed as it is, or else the length of Bluestein's convolution."""
    width = LANES if flat else 1

    def smooth(length: int) -> bool:
        return length % width == 0 and length >= width**2 and radices_of(length // width) is not None

    return n if smooth(n) else next(filter(smooth, itertools.count(2 * n)))


@functools.lru_cache(maxsize=32)
def plan_fft(n: int, flat: bool, folding: int | None = None) -> tuple[NDArray, NDArray]:
    """The plan and the table for Lines of length n. `folding` is the pass, 0 or −1, that had better fold."""
    padded = padded_length(n, flat)
    span = length = padded // (LANES if flat else 1)
    radices = radices_of(length) or ()
    if folding == 0:  # a power of two stands last, so one moves to the front
        firsts = [(r, *rest) for r in (8, 4) if length % r == 0 and (rest := radices_of(length // r))]
        radices = next((first for first in firsts if len(first) == len(radices)), radices)
    folds = (
        folding is not None
        and not flat
        and padded == n
        and len(radices) > 1
        and radices[folding] in FOLDING_RADICES
    )

    lanes = unit_roots(np.outer(np.arange(length * flat), np.arange(LANES)), padded)
    chirps = np.zeros((2, padded * (padded > n)), complex)
    if padded > n:
        chirps[0, :n] = unit_roots(np.arange(n) ** 2, 2 * n)
        chirps[1, :n] = chirps[1, -np.arange(n)] = chirps[0, :n].conj()
        chirps[1] = np.fft.fft(chirps[1], norm="forward")
    tables = [np.stack([table.real, table.imag], axis=1).ravel() for table in (lanes, chirps)]
    passes, order, digits = list[int](), np.zeros(1, np.int64), np.arange(length // radices[-1])
    for radix in radices[:-1]:
        span //= radix
        passes += [radix, span, sum(map(len, tables))]
        tables.append(
            unit_roots(np.outer(np.arange(span), np.arange(1, radix)).ravel(), span * radix).view(float)
        )
        order, digits = order + digits % radix * span, digits // radix
    passes += [-radices[-1], len(digits), 0]
    head = [n, padded, len(radices), folds, FIRST_PASS + len(passes), len(tables[0])]
    return np.array([*head, *passes, *(order + digits)], np.int64), np.concatenate(tables)


def series_table(n: int) -> NDArray:
    """For k ≤ n/2: −i exp(−2πik/n), exp(−iπk/2n), and whether k > 0."""
    k = np.arange(n // 2 + 1)
    untangle, half_cell = -1j * unit_roots(k, n), unit_roots(k, 4 * n)
    return np.concatenate([untangle.real, untangle.imag, half_cell.real, half_cell.imag, k > 0])


def plan_sweeps(
    space: FourierSpace, padded: FourierSpace, batch: int, flat: bool, grows: bool, planes: int | None
) -> dict[str, NDArray]:
    """Return the "sweeps" by direction and axis, and the "plans" and "tables" to which they point.

    The modes are those of `space`, and the points those of `padded`. `batch` members share each point.
    Between walls a line gains an entry, and `grows` says whether it may do so in place, as it can if one
    thread takes the jobs from the array's end.
    """
    kinds = [WALLED if w else HALVING if i == space.halved else PERIODIC for i, w in enumerate(space.walled)]
    places = _places(kinds, grows, is_padded=padded.shape != space.shape)
    sweeps = []
    plans: list[NDArray] = []
    tables: list[NDArray] = []
    for folding, (axis, kind) in itertools.product((0, -1), enumerate(kinds)):
        n = padded.shape[axis]
        is_packed = kind != PERIODIC and n % 2 == 0  # as a complex line of half the length
        outer = math.prod((planes or space.modes[0], *space.modes[1:])[:axis])
        inner = math.prod(padded.shape[axis + 1 :]) * batch
        folds = is_packed and kind == WALLED
        plan, table = plan_fft(n // 2 if is_packed else n, flat, folding if folds else None)
        entries = {
            "kind": kind,
            "outer": outer,
            "points": n,
            "modes": space.modes[axis],
            "inner": inner,
            "before": places[axis],
            "after": places[axis + 1],
            "parts": 2 if kind == WALLED and is_complex(space, axis) else 1,
            "twins": 2 if kind != PERIODIC and not is_packed else 1,
            "groups": -(-outer // LANES) if inner == 1 else outer * -(-inner // LANES),
            "plan": sum(map(len, plans)),
            "table": sum(map(len, tables)),
            "series": sum(map(len, tables)) + len(table),
        }
        sweeps.append([entries[name] for name in SWEEP])
        if kind != PERIODIC:
            table = np.concatenate([table, series_table(n)])
        plans.append(plan)
        tables.append(np.pad(table, (0, -len(table) % LANES)))
    return {
        "sweeps": np.array(sweeps, np.int64).reshape(2, space.dimension, -1),
        "plans": np.concatenate(plans),
        "tables": np.concatenate(tables, out=aligned(sum(map(len, tables)))),
    }


def _places(kinds: list[int], grows: bool, is_padded: bool) -> list[int]:
    """Return where the array lies before the forward transform, and after that along each axis."""
    places = [SPECTRUM]
    for kind in kinds[:0:-1]:
        after = places[0]
        fits = kind == PERIODIC or (kind == WALLED and grows and after == SPECTRUM)
        if fits and not is_padded:
            places.insert(0, after)
        else:
            places.insert(0, SPARE + 1 if after == SPARE else SPARE)
    return [PHYSICAL, *places]


def plan_padding(space: FourierSpace, padded: FourierSpace) -> NDArray:
    """Return for each axis where its kept modes lie among the padded ones, as PADDING names the entries."""
    rows = []
    for axis, period in enumerate(space.periods):
        leading = period // 2 + 1
        has_highest = period % 2 == 0
        has_negative = not space.walled[axis] and axis != space.halved
        trailing = period // 2 if has_negative else 0
        rows.append([padded.modes[axis], leading, trailing, has_highest])
    return np.array(rows, np.int64)


def is_complex(space: FourierSpace, axis: int) -> bool:
    """Whether the values are complex when the forward transform comes to an axis."""
    return not space.real or (space.halved is not None and space.halved < axis)


def route_rows(space: FourierSpace, rows: int, parity: Any, inverse: bool) -> tuple[NDArray, NDArray]:
    """By axis and by each row of its jobs: its parity and complex factor, and its row before and after.

    A sine series has the factor −i. All of a row's factors are applied as soon as it has its place among the
    modes, which may exchange its two parts, so that the later sweeps can work in place.
    """
    odd, row = np.zeros((rows, space.dimension), bool), np.arange(2 * rows)
    if parity is not None and len(parity):
        odd[: len(parity)] = np.array(space.walled) & (np.array(parity) < 0)
    phases, placing = np.where(odd, -1j, 1).prod(axis=1), space.halved or 0
    factors, routes = (
        np.zeros((space.dimension, 2 * rows, 3)),
        np.zeros((space.dimension, 2 * rows, 2), np.int64),
    )
    for axis, walled in enumerate(space.walled):
        by_part = walled and is_complex(space, axis)
        owner = row // 2 if by_part else row % max(rows, 1)
        phase = phases[owner] * np.where(by_part & (row % 2 == 1), 1j, 1)
        placed, factor = 2 * owner + (phase.real == 0), np.ones(2 * rows, complex)
        if axis == space.halved:
            before, after, factor = owner, 2 * owner, phase.conj() if inverse else phase
        elif axis < placing:
            before = after = owner
        elif space.halved is not None or (not walled and any(space.walled[:axis])):
            before = after = row if walled else 2 * owner
        else:
            before = placed if axis else row if walled else 2 * owner
            after = placed
            factor *= phase.real + phase.imag if walled and not any(space.walled[:axis]) else 1
        routes[axis] = np.transpose([before, after])
        factor = factor * (1 if inverse else 0.5)
        factors[axis] = np.transpose([np.where(odd[owner, axis], -1, 1), factor.real, factor.imag])
    return factors, routes
